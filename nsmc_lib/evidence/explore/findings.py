"""What every stage of the search is given, and what the stages have found so far."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from nsmc_lib.calls.counter import Calls
from nsmc_lib.evidence.core import Coordinates, Design, Effort, ImportanceProposal, Peak, Points
from nsmc_lib.evidence.core.prior_constant import prior_constant
from nsmc_lib.evidence.explore.fitting import Fitter
from nsmc_lib.evidence.explore.roughness import Roughness
from nsmc_lib.evidence.explore.settings import DEFAULTS, Settings
from nsmc_lib.evidence.explore.survey import Survey, survey
from nsmc_lib.evidence.explore.tails import PriorScales
from nsmc_lib.samplers import Mixture, Schedule, ScheduleParts

_CONSTANT_DRAWS = 10_000  # prior draws for a first estimate of a `Prior`'s constant


class Stage(StrEnum):
    """The values are stored in checkpoints."""

    FIND_MODES = "look_for_modes"
    FIRST_PILOT = "run_first_pilot"
    FIT = "fit_proposal"
    SECOND_SEARCH = "search_further"
    FRESH_PILOT = "run_fresh_pilot"
    REFIT = "refit_proposal"
    LAST_WALKS = "finish_walks"
    TEST_RESOLUTION = "finish"
    PLAN = "done"


class Request(NamedTuple):
    calls: Calls
    rng: np.random.Generator
    target_error: float | None = None
    enough: float = 0.0  # an earlier estimate with this error needs no extension
    rows: np.ndarray | None = None  # a start's rows, as the likelihood sees them
    earlier: Design | None = None  # the design of a start that is an estimate
    settings: Settings = DEFAULTS

    @property
    def has_start(self) -> bool:
        return self.rows is not None or self.earlier is not None

    @property
    def size_multiple(self) -> int:
        return 1 if self.target_error else self.settings.limits.budget_multiple

    def most_mode_calls(self, ndim: int) -> float:
        return self.size_multiple * self.settings.limits.mode_calls.at(ndim)


class Pilot(NamedTuple):
    schedule: ScheduleParts
    points: Points
    log_prior_masses: np.ndarray
    n_chains: int
    chain_cost: float  # likelihood calls for each chain of a final run
    chain_variance: float  # a guess at the variance of log Z, times the number of chains
    unexplored: float  # the share of Z that seemed to lie ahead when the pilot ended
    was_cut_short: bool
    passed_bulk: bool

    def points_given(self, log_evidence: float) -> Points:
        """The pilot's points, reweighted to remove any excess over `log_evidence`.

        A small adaptive run overestimates each level's prior mass by about the same factor, which
        inflates the late points against the early ones. So the excess is taken off level by level.
        """
        depths = np.searchsorted(Schedule(self.schedule).levels, self.points.log_likelihood)
        excess = self.points.log_total - log_evidence
        if not 0 < excess < math.inf or not (bulk := self.points.weights @ depths):
            return self.points
        drifts = excess * np.minimum(depths / bulk, 1)
        return self.points._replace(log_weights=self.points.log_weights - drifts)


@dataclass
class Findings:
    coordinates: Coordinates
    stage: Stage = Stage.FIND_MODES  # the next one
    budget: float = math.inf  # the calls that were left when the search for modes began
    effort: Effort = Effort()
    roughness: Roughness = Roughness()
    peaks: list[Peak] = field(default_factory=list)
    pilots: list[Pilot] = field(default_factory=list)
    affords_pilots: bool = True
    start_was_fitted: bool = False  # whether a start gave the first mixture, and not just peaks
    first_guess: float = -math.inf  # a guess at log Z, from a start
    holes: Points | None = None  # high-density points that a start's first proposal missed
    uncovered: float = 1.0  # the share of the last pilot's posterior beyond the cap; 1 if unknown
    is_checked: bool = False  # whether a fresh pilot has measured `uncovered`
    is_unresolved: bool = False  # whether moving to the next float changes the likelihood
    # Each is None until the stage that makes it, and no earlier stage reads it.
    survey: Survey = None  # type: ignore[assignment]
    fitter: Fitter = None  # type: ignore[assignment]

    @property
    def ndim(self) -> int:
        return self.coordinates.space.ndim

    @property
    def best_pilot(self) -> Pilot:
        return max(self.pilots, key=lambda one: (one.passed_bulk, one.n_chains))

    @property
    def log_guess(self) -> float:
        if self.fitter.log_evidence > -math.inf:
            return self.fitter.log_evidence
        return self.pilots[0].points.log_total if self.pilots else self.first_guess

    def take_survey(self, request: Request) -> None:
        settings = request.settings
        fewest, most = settings.pilots.fewest(self.ndim), settings.limits.survey_draws
        n = int(np.clip(settings.shares.survey * self.budget, fewest, most))
        allowance = settings.shares.survey_on_a_floor * self.budget
        self.survey = survey(self.coordinates.space, request.rng, n, allowance, settings.floors)

    def expected_levels(self, settings: Settings) -> float:
        """A guess at the number of levels needed to pass the bulk of the posterior."""
        pilots, d = settings.pilots, self.ndim
        if not self.peaks or not self.coordinates.is_normalised:
            return pilots.levels_without_peak.at(d)
        best = max(self.peaks, key=lambda peak: peak.log_mass)
        log_likelihood = best.height - self.coordinates.space.log_prior(best.mean[:, None])[0]
        information = log_likelihood - best.log_mass - d / 2 + math.log(self.survey.support)
        information = float(np.clip(information, 0, pilots.most_information.at(d)))
        deviations, levels = pilots.margin_for_bulk
        return information + deviations * math.sqrt(d / 2) + levels

    def first_log_constant(self, rng: np.random.Generator) -> float | None:
        """The log of the prior's normalising constant, or None if it can't be estimated."""
        if self.coordinates.is_normalised:
            return 0.0
        constant = prior_constant(self.coordinates.space, rng, _CONSTANT_DRAWS)
        return constant[0] if constant else None

    def begin_fitting(
        self,
        request: Request,
        mixture: Mixture,
        log_constant: float | None,
        points: Points,
        seen: np.ndarray,
        round_share: float,
    ) -> None:
        """`points` stand for the posterior, and the proposal must reach the columns of `seen`.

        Without the prior's constant, the proposal is the prior itself.
        """
        space, settings = self.coordinates.space, request.settings
        after_pilot, after_start = settings.fitting.first_prior_shares
        prior_share = after_start if request.has_start else after_pilot
        prior_share = 1.0 if log_constant is None else prior_share
        least = self.survey.least_log_prior(space, seen)
        proposal = ImportanceProposal(space, mixture, prior_share, log_constant or 0.0, least)
        most = request.size_multiple * settings.limits.round_calls.at(self.ndim**2)
        prior = PriorScales(self.survey.centres(self.coordinates), self.survey.widths)
        size = min(round_share * self.budget, most)
        self.fitter = Fitter(settings, proposal, prior, self.roughness.noise, size, points)
