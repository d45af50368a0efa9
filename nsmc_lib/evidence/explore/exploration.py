"""The stages that come before the final runs, in order, and the share of a budget that each gets.

They settle the coordinates, the schedule and the proposal. Each stage is a method of `Exploration`
that names the next one, so a checkpoint can be taken between any two.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nsmc_lib.compiled.particles import Particles
from nsmc_lib.evidence.constant import prior_constant
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore import components, roughness
from nsmc_lib.evidence.explore.fitting import Fitter
from nsmc_lib.evidence.explore.peaks import Effort, Peak, Search, least_log_prior
from nsmc_lib.evidence.explore.pilot import (
    BEFORE_BULK,
    Pilot,
    ScoresUnsuitable,
    fewest_chains,
    run_pilot,
)
from nsmc_lib.evidence.explore.roughness import Roughness
from nsmc_lib.evidence.explore.rounds import Rounds
from nsmc_lib.evidence.explore.survey import DRAWS_FOR_SCALES, Survey, survey
from nsmc_lib.evidence.explore.warm_search import WarmSearch
from nsmc_lib.evidence.proposal import ImportanceProposal, Points, pooled
from nsmc_lib.result import Plan
from nsmc_lib.samplers import limits
from nsmc_lib.samplers.kernels.mixture import Mixture

# Shares of a budget. What a stage gets, the final runs lose.
SURVEY, SURVEY_ON_A_FLOOR, MODES, FIRST_PILOT, FRESH_PILOT, ROUND = 0.01, 0.3, 0.12, 0.2, 0.1, 0.025
# A search is wide with a budget of this for each of d + 2. Below it, a lone peak gets that share
# for a second search. A lower bar warns less often, and lets more missed modes pass in silence.
WIDE_SEARCH, MORE_MODES = 2000, 0.15
# That search takes no more than this share of the calls that are left.
MORE_MODES_OF_REST = 0.5
# The peak also gets this share of the first proposal.
LONE_PEAK_SHARE = 0.85
# Its rounds get this share of the budget, and Laplace's approximation counts in them as that many
# draws for each d squared. More steadies small rounds, and follows a skewed peak less.
LONE_PEAK_ROUND, LAPLACE_WORTH = 0.04, 1.0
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
# A lone peak gets its second search if the proposal's efficiency is above the first. Above the
# second, the proposal has found the bulk of the posterior even if no pilot did.
PROMISING, FOUND = 0.1, 0.25
# Of the fitting's draws, this many are kept to the end.
DRAWS_KEPT = 4000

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
    uncovered: float = 1.0  # the share of the last pilot's posterior beyond the cap; 1 if unknown
    is_checked: bool = False  # whether a fresh pilot has measured that
    roughness: Roughness = Roughness()
    effort: Effort = Effort()
    is_unresolved: bool = False  # whether a change of one float moves the likelihood

    @property
    def smallest_budget(self) -> int:
        return SMALLEST_BUDGET * fewest_chains(self.coordinates.space.ndim)

    def advance(self, rng: np.random.Generator) -> None:
        self.stage = getattr(self, self.stage)(rng)

    @property
    def fitter(self) -> Fitter:
        return self.rounds.fitter

    @property
    def guide(self) -> Pilot:
        """The pilot whose schedule the final runs follow."""
        if not self.pilots:  # NS-SMC with no levels is one draw from the prior for each chain
            return Pilot(Plan((), ()), self.fitter.pilot_points, np.zeros(1), 0, 1, 1, 1, False, 1)
        return max(self.pilots, key=lambda one: (one.passed_bulk, one.n_chains))

    @property
    def is_lost(self) -> bool:
        """Whether neither the first pilot nor a peak has led to the bulk of the posterior."""
        first, fits_a_peak = self.pilots[0], self.peaks and self.fitter.efficiency > FOUND
        return first.was_cut_short and not (first.passed_bulk or fits_a_peak)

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
        calls = self.coordinates.calls
        calls.stage, self.budget = "Looking for modes", calls.left
        self._take_survey(rng)
        if self.survey.is_empty:
            raise limits.zero_everywhere(self.survey.draws.n)
        self.peaks = [] if self.survey.is_flat else self._search(rng)
        return "run_first_pilot"

    def run_first_pilot(self, rng: np.random.Generator) -> str:
        try:
            pilot = self._pilot(rng, may_restart=True)
        except ScoresUnsuitable:
            self.coordinates = Coordinates(self.coordinates.model, self.coordinates.calls, False)
            return "look_for_modes"
        peaks = self.peaks
        if len(peaks) > 1 and not self.coordinates.calls.is_replaying_format_1:
            (search := self._search_from_peaks()).merge_peaks()
            self.peaks = search.peaks

        def mixture() -> Mixture:
            clusters = components.clustered(pilot.points, pilot.n_chains, rng)
            if self._is_lone_peak:  # so small a pilot describes it less well than its Hessian does
                return components.with_peaks(clusters, self.peaks, LONE_PEAK_SHARE)
            return components.with_peaks(clusters, peaks)

        proposal = self._first_proposal(mixture, pilot.points.x, rng)
        most = ROUND_CALLS + ROUND_CALLS_A_COVARIANCE * self.coordinates.space.ndim**2
        size = min(ROUND * self.budget, self._size_multiple * most)
        self.rounds = Rounds(
            Fitter(proposal, pilot.points, noise=self.roughness.noise), size, self.target_error
        )
        if self._is_lone_peak:
            self.rounds.usual_size = LONE_PEAK_ROUND * self.budget
            x = components.draws(components.of_peaks(self.peaks), rng)
            x = x[:, self.coordinates.space.log_prior(x) > proposal.least_log_prior]
            self.fitter.start = Points(x, *np.zeros((2, x.shape[1]))).summing_to(
                LAPLACE_WORTH * len(x) ** 2
            )
        return "fit_proposal"

    def fit_proposal(self, rng: np.random.Generator) -> str:
        self._refit(PLAIN_ROUNDS, END - 2 * FRESH_PILOT, rng)
        if self._is_lone_peak and self.fitter.efficiency > PROMISING:
            return "search_further"
        return "run_fresh_pilot"

    def search_further(self, rng: np.random.Generator) -> str:
        """One peak needs few calls for its evidence, so more can go to making sure it is alone."""
        calls, proposal = self.coordinates.calls, self.fitter.proposal
        calls.stage, allowance = (
            "Looking for more modes",
            min(MORE_MODES * self.budget, MORE_MODES_OF_REST * calls.left),
        )
        search = self._search_from_peaks()
        search.look_around(allowance, rng)
        self.peaks, self.effort = search.peaks, search.effort
        if len(self.peaks) == 1:
            return "run_fresh_pilot" if self._covers_last_pilot(rng) else "refit_proposal"
        mixture = components.with_peaks(proposal.mixture, self.peaks[1:])
        self.fitter.proposal = proposal._replace(mixture=mixture)
        return "refit_proposal"

    def run_fresh_pilot(self, rng: np.random.Generator) -> str:
        """An independent look at the posterior, to measure the share that the proposal misses."""
        calls = self.coordinates.calls
        has_a_schedule = not self.pilots or self.pilots[0].passed_bulk
        is_affordable = calls.count <= (END - FRESH_PILOT) * calls.budget
        if not (has_a_schedule and is_affordable and len(self.pilots) < MOST_PILOTS):
            return "finish"
        pilot = self._pilot(rng)
        if not pilot.points.x.size:
            return "finish"
        self.is_checked |= pilot.unexplored <= BEFORE_BULK
        return "finish_walks" if self._covers_last_pilot(rng) else "refit_proposal"

    def refit_proposal(self, rng: np.random.Generator) -> str:
        self._refit(1, END, rng)
        return "run_fresh_pilot"

    def finish_walks(self, rng: np.random.Generator) -> str:
        self._refit(0, END, rng)
        return "finish"

    def finish(self, rng: np.random.Generator) -> str:
        """Tests whether floats can resolve the posterior."""
        coordinates, fitter = self.coordinates, self.fitter
        if fitter.recent:
            fitter.recent = [pooled(fitter.recent).thinned(DRAWS_KEPT, np.random.default_rng(0))]
        points = self._evaluated_points().thinned(NUDGED_POINTS, rng)
        x = coordinates.to_model(points.x)
        nudged = np.nextafter(x, rng.choice([-np.inf, np.inf], x.shape))
        inside = coordinates.model.log_prior(nudged) > -np.inf
        changes = coordinates.calls.evaluate(nudged[:, inside]) - points.log_likelihood[inside]
        n_changed = np.count_nonzero(np.abs(changes) > NUDGE_CHANGE)
        self.is_unresolved = n_changed > NUDGED_SHARE * changes.size
        return DONE

    def _covers_last_pilot(self, rng: np.random.Generator) -> bool:
        """Measures `uncovered`. If that is too much, the proposal takes in what it missed."""
        calls, fitter = self.coordinates.calls, self.fitter
        samples = [one.points_given(fitter.log_evidence) for one in self.pilots]
        log_cap = fitter.log_evidence + self.rounds.log_reach(calls)
        missed = fitter.proposal.beyond(samples[-1], log_cap)
        # A pilot that stopped short has not met most of the posterior, but has not missed it.
        gap = 0 if self._is_lone_peak and not self.pilots[-1].passed_bulk else LOST_MODE_GAP
        log_total = max(samples[-1].log_total, fitter.log_evidence - gap)
        self.uncovered = math.exp(missed.log_total - log_total)
        if self.uncovered < self._covered:
            return True
        fitter.extend(
            missed, self.uncovered, self.pilots[-1].n_chains, self.rounds.size(calls), rng
        )
        fitter.pilot_points = pooled([s.summing_to(1) for s in self._guides(samples)])
        return False

    def _guides(self, samples: list[Points]) -> list[Points]:
        return samples

    def _evaluated_points(self) -> Points:
        return self.fitter.pilot_points

    @property
    def _is_lone_peak(self) -> bool:
        """Whether a search that was not wide found just one."""
        is_narrow = self.budget < WIDE_SEARCH * (self.coordinates.space.ndim + 2)
        is_current = not self.coordinates.calls.is_replaying_format_1
        return is_narrow and is_current and len(self.peaks) == 1

    def _search_from_peaks(self) -> WarmSearch:
        search = WarmSearch(self.coordinates, self.survey, 0, self.roughness, self.effort)
        search.take_in(np.transpose([peak.mean for peak in self.peaks]), self.peaks)
        return search

    @property
    def _size_multiple(self) -> int:
        return 1 if self.target_error else BUDGET_EFFORT

    @property
    def _covered(self) -> float:
        if not self.target_error:
            return COVERED
        return COVERED_OF_TARGET * self.target_error * max(len(self.pilots) - 1, 1) ** 2

    @property
    def _most_mode_calls(self) -> float:
        most = MODE_CALLS + MODE_CALLS_A_PARAMETER * self.coordinates.space.ndim
        return self._size_multiple * most

    def _take_survey(self, rng: np.random.Generator) -> None:
        space = self.coordinates.space
        n = int(np.clip(SURVEY * self.budget, fewest_chains(space.ndim), MOST_SURVEY_DRAWS))
        self.survey = survey(space, rng, n, SURVEY_ON_A_FLOOR * self.budget)

    def _search(self, rng: np.random.Generator) -> list[Peak]:
        allowance = min(MODES * self.budget, self._most_mode_calls)
        if not self.coordinates.calls.is_replaying_format_1:  # whose runs made no such calls
            x, _, values = self.survey.draws
            self.roughness = roughness.measure(
                self.coordinates.space, x, values, self.survey.widths
            )
        if self.coordinates.model.circles:
            self._turn_angles(SEAM_SHARE * allowance)
            allowance *= 1 - SEAM_SHARE
        search = Search(self.coordinates, self.survey, allowance, self.roughness, self.effort)
        search.climb_from_the_best()
        search.look_for_others(rng)
        self.effort = search.effort
        return search.peaks

    def _turn_angles(self, allowance: float) -> None:
        """So that each seam lies opposite the best mode."""
        search, draws = (
            Search(self.coordinates, self.survey, allowance, self.roughness, self.effort),
            self.survey.draws,
        )
        search.climb_from_the_best()
        best = draws.x[:, draws.log_likelihood.argmax()]
        self.coordinates = self.coordinates.centred_on(
            max(search.peaks, key=lambda peak: peak.log_mass).mean if search.peaks else best
        )
        turned = Particles(self.coordinates.from_unturned(draws.x), *draws[1:])
        self.survey = self.survey._replace(draws=turned)

    def depth(self) -> float:
        """A guess at the levels that lead past the bulk of the posterior."""
        space, d = self.coordinates.space, self.coordinates.space.ndim
        if not self.peaks or not self.coordinates.is_normalised:
            return DEPTH + DEPTH_A_PARAMETER * d
        best = max(self.peaks, key=lambda peak: peak.log_mass)
        log_likelihood = best.height - space.log_prior(best.mean[:, None])[0]
        information = log_likelihood - best.log_mass - d / 2 + math.log(self.survey.support)
        information = float(np.clip(information, 0, MOST_INFORMATION + INFORMATION_A_PARAMETER * d))
        return information + BULK_DEVIATIONS * math.sqrt(d / 2) + BULK_LEVELS

    def _pilot(self, rng: np.random.Generator, may_restart: bool = False) -> Pilot:
        coordinates, d = self.coordinates, self.coordinates.space.ndim
        coordinates.calls.stage = f"Pilot {len(self.pilots) + 1}"
        usual = min(CHAINS + CHAINS_A_PARAMETER * d, USUAL_MOST_CHAINS)
        most = self._size_multiple * max(usual, LEAST_CHAINS_A_PARAMETER * d)
        earlier = self.pilots[0] if self.pilots else None
        allowance = (FRESH_PILOT if earlier else FIRST_PILOT) * self.budget
        depth = len(earlier.plan.targets) + EXTRA_LEVELS if earlier else self.depth()
        pilot = run_pilot(
            coordinates, rng, self.survey, most, allowance, depth, earlier, may_restart
        )
        self.effort = self.effort.plus(pilots=1)
        self.pilots.append(pilot)
        return pilot

    def _first_proposal(
        self, mixture: Callable[[], Mixture], seen: np.ndarray, rng: np.random.Generator
    ) -> ImportanceProposal:
        """If a `Prior`'s constant can't be found, the proposal is the prior itself."""
        space, draws = self.coordinates.space, self.survey.draws
        is_normalised = self.coordinates.is_normalised
        constant = (0.0, 0.0) if is_normalised else prior_constant(space, rng, CONSTANT_DRAWS)
        return ImportanceProposal(
            space,
            mixture(),
            FIRST_PRIOR_SHARE if constant else 1.0,
            constant[0] if constant else 0.0,
            least_log_prior(np.append(draws.log_prior, space.log_prior(seen)), space.ndim),
            self.survey.widths,
            self.coordinates.centres(draws.x[:, :DRAWS_FOR_SCALES]),
        )

    def _refit(self, n_plain: int, end: float, rng: np.random.Generator) -> None:
        self.coordinates.calls.stage = "Fitting the proposal"
        self.rounds.refit(n_plain, end, self.coordinates.calls, rng)
