"""The stages that come before the final runs, in order, and the share of a budget that each gets.

They settle the coordinates, the schedule and the proposal. Each stage is a method of `Exploration`
that names the next one, so a checkpoint can be taken between any two.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from nsmc_lib.compiled.particles import Particles
from nsmc_lib.evidence.constant import prior_constant
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore import components
from nsmc_lib.evidence.explore.fitting import Fitter
from nsmc_lib.evidence.explore.peaks import Peak, Search, least_log_prior
from nsmc_lib.evidence.explore.pilot import Pilot, ScoresUnsuitable, fewest_chains, run_pilot
from nsmc_lib.evidence.explore.rounds import Rounds
from nsmc_lib.evidence.explore.survey import DRAWS_FOR_SCALES, Survey, survey
from nsmc_lib.evidence.proposal import ImportanceProposal, Points, pooled

# Shares of a budget. What a stage gets, the final runs lose.
SURVEY, SURVEY_ON_A_FLOOR, MODES, FIRST_PILOT, FRESH_PILOT, ROUND = 0.01, 0.3, 0.12, 0.2, 0.1, 0.025
# Exploring ends here, so that the final runs get a fifth or more unless a pilot overruns.
END = 0.75
# The smallest budget, in multiples of the fewest chains: enough for a few levels of one pilot.
SMALLEST_BUDGET = 30

# A stage's size is also limited by what follows, which is all that limits it without a budget.
# Larger sizes find more modes and fit better, and they are most of the defaults' cost.
MOST_SURVEY_DRAWS = 2000
MODE_CALLS, MODE_CALLS_A_PARAMETER = 8000, 4000
ROUND_CALLS, ROUND_CALLS_A_COVARIANCE = 3000, 60
CHAINS, CHAINS_A_PARAMETER, USUAL_MOST_CHAINS, LEAST_CHAINS_A_PARAMETER = 400, 50, 1000, 20
# With only a budget to meet, those limits are this much larger, so that it buys a wider search.
BUDGET_EFFORT = 8

# With angles, this share of the search first finds where their seams should not be.
SEAM_SHARE = 1 / 3
# Without a peak, a pilot's depth is guessed as so many levels, and more for each parameter.
# Too high a guess makes the pilot needlessly small, and too low a one makes it overrun.
DEPTH, DEPTH_A_PARAMETER = 15, 3
# With a peak, it is the information by Laplace's approximation, up to these limits,
MOST_INFORMATION, INFORMATION_A_PARAMETER = 30, 10
# plus so many standard deviations of log L, and so many levels, to get past the bulk.
BULK_DEVIATIONS, BULK_LEVELS = 3, 5
# A fresh pilot is sized for the first one's schedule and this many levels more.
EXTRA_LEVELS = 3
# The first proposal's share of draws from the prior, and the free draws for a `Prior`'s constant.
FIRST_PRIOR_SHARE, CONSTANT_DRAWS = 0.1, 10_000
# Rounds of draws alone before the first walks, which need a proposal that covers the bulk.
PLAIN_ROUNDS = 2
# Each further pilot is one more chance to meet a missed mode, at a tenth of the budget.
MOST_PILOTS = 5
# A fresh pilot with less of its posterior beyond the cap is the last. For a target error the bar
# is that share of it, times the square of the number of fresh pilots.
COVERED, COVERED_OF_TARGET = 0.005, 1 / 20
# A run whose log Z is too low by more has lost the main mode, so its own shares mean little.
LOST_MODE_GAP = 3.0
# At so many posterior points, each coordinate is moved by one float. If log L changes by more
# than that at over that share of them, floats are too coarse for the posterior.
NUDGED_POINTS, NUDGE_CHANGE, NUDGED_SHARE = 8, 0.1, 0.25

DONE = "done"


@dataclass
class Exploration:
    """All that has been found so far. `stage` names the method that comes next."""

    coordinates: Coordinates
    target_error: float | None
    stage: str = "look_for_modes"
    budget: float = math.inf  # the calls that were left when these coordinates were chosen
    survey: Survey = field(init=False)
    peaks: list[Peak] = field(default_factory=list)
    pilots: list[Pilot] = field(default_factory=list)
    rounds: Rounds = field(init=False)
    uncovered: float = 1.0  # the share of the last fresh pilot's posterior beyond the cap
    is_unresolved: bool = False  # whether a change of one float moves the likelihood

    def __post_init__(self) -> None:
        least = SMALLEST_BUDGET * fewest_chains(self.coordinates.space.ndim)
        if self.coordinates.calls.budget < least:
            raise ValueError(
                f"The budget is too small to start: this model needs {least:,} or more"
            )

    def advance(self, rng: np.random.Generator) -> None:
        self.stage = getattr(self, self.stage)(rng)

    @property
    def fitter(self) -> Fitter:
        return self.rounds.fitter

    @property
    def guide(self) -> Pilot:
        """The pilot whose schedule the final runs follow."""
        return max(self.pilots, key=lambda one: (one.passed_bulk, one.n_chains))

    @property
    def log_evidence(self) -> float:
        """A guess, which sets the cap."""
        fitted = self.fitter.log_evidence
        return fitted if fitted > -math.inf else self.pilots[0].points.log_total

    @property
    def flat_value(self) -> float | None:
        """log L, if it was the same everywhere."""
        is_flat = self.survey.is_flat and np.ptp(self.fitter.pilot_points.log_likelihood) == 0
        return float(self.survey.draws.log_likelihood[0]) if is_flat else None

    def look_for_modes(self, rng: np.random.Generator) -> str:
        space, calls = self.coordinates.space, self.coordinates.calls
        calls.stage, self.budget = "Looking for modes", calls.left
        n = int(np.clip(SURVEY * self.budget, fewest_chains(space.ndim), MOST_SURVEY_DRAWS))
        self.survey = survey(space, rng, n, SURVEY_ON_A_FLOOR * self.budget)
        self.peaks = [] if self.survey.is_flat else self._search(rng)
        return "run_first_pilot"

    def run_first_pilot(self, rng: np.random.Generator) -> str:
        try:
            pilot = self._pilot(FIRST_PILOT, self._depth(), rng)
        except ScoresUnsuitable:
            self.coordinates = Coordinates(self.coordinates.model, self.coordinates.calls, False)
            return "look_for_modes"
        proposal = self._first_proposal(pilot.points, pilot.n_chains, rng)
        most = ROUND_CALLS + ROUND_CALLS_A_COVARIANCE * self.coordinates.space.ndim**2
        size = min(ROUND * self.budget, self._effort * most)
        self.rounds = Rounds(Fitter(proposal, pilot.points), size, self.target_error)
        return "fit_proposal"

    def fit_proposal(self, rng: np.random.Generator) -> str:
        self._refit(PLAIN_ROUNDS, END - 2 * FRESH_PILOT, rng)
        return "run_fresh_pilot"

    def run_fresh_pilot(self, rng: np.random.Generator) -> str:
        """An independent look at the posterior, to measure the share that the proposal misses."""
        calls, first, fitter = self.coordinates.calls, self.pilots[0], self.fitter
        is_affordable = calls.count <= (END - FRESH_PILOT) * calls.budget
        if not (first.passed_bulk and is_affordable and len(self.pilots) < MOST_PILOTS):
            return "finish"
        pilot = self._pilot(FRESH_PILOT, len(first.plan.targets) + EXTRA_LEVELS, rng)
        samples = [one.points_given(fitter.log_evidence) for one in self.pilots]
        if not samples[-1].x.size:
            return "finish"
        log_cap = fitter.log_evidence + self.rounds.log_reach(calls)
        missed = fitter.proposal.beyond(samples[-1], log_cap)
        log_total = max(samples[-1].log_total, fitter.log_evidence - LOST_MODE_GAP)
        self.uncovered = math.exp(missed.log_total - log_total)
        if self.uncovered < self._covered:
            return "finish_walks"
        fitter.extend(missed, self.uncovered, pilot.n_chains, self.rounds.size(calls), rng)
        fitter.pilot_points = pooled([sample.summing_to(1) for sample in samples])
        return "refit_proposal"

    def refit_proposal(self, rng: np.random.Generator) -> str:
        self._refit(1, END, rng)
        return "run_fresh_pilot"

    def finish_walks(self, rng: np.random.Generator) -> str:
        self._refit(0, END, rng)
        return "finish"

    def finish(self, rng: np.random.Generator) -> str:
        """Tests whether floats can resolve the posterior."""
        coordinates, points = self.coordinates, self.fitter.pilot_points.thinned(NUDGED_POINTS, rng)
        x = coordinates.to_model(points.x)
        nudged = np.nextafter(x, rng.choice([-np.inf, np.inf], x.shape))
        inside = coordinates.model.log_prior(nudged) > -np.inf
        changes = coordinates.calls.evaluate(nudged[:, inside]) - points.log_likelihood[inside]
        n_changed = np.count_nonzero(np.abs(changes) > NUDGE_CHANGE)
        self.is_unresolved = n_changed > NUDGED_SHARE * changes.size
        return DONE

    @property
    def _effort(self) -> int:
        return 1 if self.target_error else BUDGET_EFFORT

    @property
    def _covered(self) -> float:
        if not self.target_error:
            return COVERED
        return COVERED_OF_TARGET * self.target_error * (len(self.pilots) - 1) ** 2

    def _search(self, rng: np.random.Generator) -> list[Peak]:
        most = MODE_CALLS + MODE_CALLS_A_PARAMETER * self.coordinates.space.ndim
        allowance = min(MODES * self.budget, self._effort * most)
        if self.coordinates.model.circles:
            self._turn_angles(SEAM_SHARE * allowance)
            allowance *= 1 - SEAM_SHARE
        search = Search(self.coordinates, self.survey, allowance)
        search.climb_from_the_best()
        search.look_for_others(rng)
        return search.peaks

    def _turn_angles(self, allowance: float) -> None:
        """So that each seam lies opposite the best mode."""
        search, draws = Search(self.coordinates, self.survey, allowance), self.survey.draws
        search.climb_from_the_best()
        best = draws.x[:, draws.log_likelihood.argmax()]
        self.coordinates = self.coordinates.centred_on(
            max(search.peaks, key=lambda peak: peak.log_mass).mean if search.peaks else best
        )
        turned = Particles(self.coordinates.from_unturned(draws.x), *draws[1:])
        self.survey = self.survey._replace(draws=turned)

    def _depth(self) -> float:
        """A guess at the levels that lead past the bulk of the posterior."""
        space, d = self.coordinates.space, self.coordinates.space.ndim
        if not self.peaks or not self.coordinates.is_normalised:
            return DEPTH + DEPTH_A_PARAMETER * d
        best = max(self.peaks, key=lambda peak: peak.log_mass)
        log_likelihood = best.height - space.log_prior(best.mean[:, None])[0]
        information = log_likelihood - best.log_mass - d / 2 + math.log(self.survey.support)
        information = float(np.clip(information, 0, MOST_INFORMATION + INFORMATION_A_PARAMETER * d))
        return information + BULK_DEVIATIONS * math.sqrt(d / 2) + BULK_LEVELS

    def _pilot(self, share: float, depth: float, rng: np.random.Generator) -> Pilot:
        coordinates, d = self.coordinates, self.coordinates.space.ndim
        coordinates.calls.stage = f"Pilot {len(self.pilots) + 1}"
        usual = min(CHAINS + CHAINS_A_PARAMETER * d, USUAL_MOST_CHAINS)
        most = self._effort * max(usual, LEAST_CHAINS_A_PARAMETER * d)
        earlier = self.pilots[0] if self.pilots else None
        pilot = run_pilot(coordinates, rng, self.survey, most, share * self.budget, depth, earlier)
        self.pilots.append(pilot)
        return pilot

    def _first_proposal(
        self, points: Points, n_chains: int, rng: np.random.Generator
    ) -> ImportanceProposal:
        """If a `Prior`'s constant can't be found, the proposal is the prior itself."""
        space, draws = self.coordinates.space, self.survey.draws
        is_normalised = self.coordinates.is_normalised
        constant = (0.0, 0.0) if is_normalised else prior_constant(space, rng, CONSTANT_DRAWS)
        return ImportanceProposal(
            space,
            components.with_peaks(components.clustered(points, n_chains, rng), self.peaks),
            FIRST_PRIOR_SHARE if constant else 1.0,
            constant[0] if constant else 0.0,
            least_log_prior(np.append(draws.log_prior, space.log_prior(points.x)), space.ndim),
            self.survey.widths,
            self.coordinates.centres(draws.x[:, :DRAWS_FOR_SCALES]),
        )

    def _refit(self, n_plain: int, end: float, rng: np.random.Generator) -> None:
        self.coordinates.calls.stage = "Fitting the proposal"
        self.rounds.refit(n_plain, end, self.coordinates.calls, rng)
