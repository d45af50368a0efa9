"""A pilot: a waste-free run of ANS-SMC, which finds the posterior and a schedule that leads to it.

Its depth is not known beforehand, so it chooses the number of chains anew at each level, to spread
its allowance over the levels that seem to remain. Throughout, `ahead` is the share of Z that is
estimated to lie above the latest threshold. The first pilot goes on *scouting* far past the bulk
of the posterior, in case a spike hides there. A later one stops where the first's schedule does.
"""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled.particles import Particles, join
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore.survey import Survey
from nsmc_lib.evidence.explore.tuning import FEWEST_STEPS, TunedKernel
from nsmc_lib.evidence.proposal import Points, points_of
from nsmc_lib.result import Plan, Schedule, normalise
from nsmc_lib.samplers import limits
from nsmc_lib.samplers.ans_smc import climb
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Constraint

# The surviving fraction, as in the paper: each level is one unit of log prior mass.
ALPHA = math.exp(-1)
# With more than this ahead, the pilot has not reached the bulk, and with less than that it is past.
BEFORE_BULK, PAST_BULK = 0.5, 1e-3
# Scouting ends here. Each factor of ten costs 2.3 more levels, and finds a better hidden spike.
SCOUTED = 1e-10
# The schedule of the final runs ends here, since their last shell takes in whatever is left.
LAST_LEVEL = 1e-2
# Shares of the budget at which the first pilot gives up scouting, and gives up altogether.
END_SCOUTING, END_PILOT = 0.5, 0.6
# A later pilot may overrun by this share of its allowance, or that of the calls left if less.
OVERRUN, OVERRUN_OF_REST = 0.5, 0.25

# The fewest chains, in all and for each parameter, whose survivors still span every direction.
FEWEST_CHAINS, CHAINS_A_PARAMETER = 30, 4
# The most MCMC steps a level, and more for each parameter. Hard levels gain from more, at a cost.
MOST_STEPS, STEPS_A_PARAMETER = 16, 2
# A guess at the calls that a chain makes at one level, used until the first level has shown it.
FIRST_CHAIN_COST = 4
# On a floor, the first level may take this share of the allowance, and this many draws.
FIRST_LEVEL_SHARE, MOST_FIRST_DRAWS = 1 / 3, 100_000
# The cost of tuning a level, in steps of each chain.
TUNING_STEPS = 0.75
# The fewest calls reckoned for a step, which keeps a run of free rejections from inflating a level.
LEAST_STEP_COST = 0.2
# An overspent pilot still plans with this share of its allowance, so that it ends with some chains.
RESERVE = 1 / 8
# Before the bulk, the levels to go are at least this share of those done, plus so many.
LEVELS_TO_GO_SHARE, FEWEST_LEVELS_TO_GO = 0.25, 4
# Levels' worth of calls held back for passing the bulk, for scouting, and while scouting.
SPARE_LEVELS, LEVELS_FOR_SCOUTING, LEVELS_WHILE_SCOUTING = 2, 4, 10
# Scouting needs no precision, so it takes this share of the steps.
SCOUTING_STEPS = 0.25
# Many chains are needed only while small modes may be found or lost. Scouting, or so far beyond
# the guessed depth (a multiple, plus a number), the chains are cut to that multiple of the fewest.
LATE_DEPTH, LATE_CHAINS = (2, 30), 10
# Further still, the run is probably not going to end, and should fail cheaply.
ENDLESS_DEPTH, ENDLESS_CHAINS = (4, 200), 2

# Posterior points that a pilot keeps. More describe small modes better, and slow the fitting.
POINTS_KEPT = 8000
# Particles whose log-likelihoods differ by less are on a plateau, and have not collapsed.
PLATEAU = 0.01
# For this many levels, values below that come from the prior's own range and not from a pole.
LEVELS_BEFORE_A_POLE, TINY_VALUE = 100, 1e-130


class Pilot(NamedTuple):
    plan: Plan
    points: Points
    log_prior_masses: np.ndarray
    n_chains: int
    chain_cost: float  # likelihood calls for each chain of a final run
    chain_variance: float  # a guess at the variance of log Z, times the number of chains
    unexplored: float  # the share of Z that seemed to lie ahead when the pilot ended
    was_cut_short: bool
    least_accepted: float

    @property
    def passed_bulk(self) -> bool:
        return self.unexplored <= PAST_BULK

    def points_given(self, log_evidence: float) -> Points:
        """Its points, reweighted so that they sum to no more than that evidence.

        A small adaptive run overestimates each level's prior mass by about the same factor, which
        inflates the late points against the early ones. So the excess is taken off level by level.
        """
        depths = np.searchsorted(Schedule(self.plan).levels, self.points.log_likelihood)
        excess = self.points.log_total - log_evidence
        if not 0 < excess < math.inf or not (bulk := self.points.weights @ depths):
            return self.points
        drifts = excess * np.minimum(depths / bulk, 1)
        return self.points._replace(log_weights=self.points.log_weights - drifts)


class ScoresUnsuitable(Exception):
    """The model's own coordinates suit it better than normal scores."""


def fewest_chains(ndim: int) -> int:
    return max(FEWEST_CHAINS, CHAINS_A_PARAMETER * ndim)


def run_pilot(
    coordinates: Coordinates,
    rng: np.random.Generator,
    survey: Survey,
    most_chains: int,
    allowance: float,
    depth: float,
    earlier: Pilot | None,
    may_restart: bool,
) -> Pilot:
    """Sizes each level so that about `depth` of them cost `allowance` calls."""
    run = _PilotRun(coordinates, rng, survey, most_chains, allowance, depth, earlier)
    run.may_restart = may_restart
    result = climb(run, run.kernel, ALPHA, run.after_level)
    if result.log_evidence == -math.inf and may_restart:
        raise limits.zero_everywhere(coordinates.calls.count)

    ahead = normalise(result.shell_log_evidences)[0][::-1].cumsum()[::-1][1:]
    levels = run.kernel.levels[: max(int(np.sum(ahead > LAST_LEVEL)), 1)]
    targets, moves = tuple(run.targets[: len(levels)]), tuple(level.move for level in levels)
    moving_cost = sum(level.move.n_steps * level.evaluations_a_step for level in levels)
    return Pilot(
        Plan(targets, moves, "stratified", True, run.oversampling),
        points_of(result).thinned(POINTS_KEPT, rng),
        result.log_prior_masses[: len(levels) + 1],
        n_chains=int(np.median(run.sizes)),
        chain_cost=run.oversampling + moving_cost,
        chain_variance=(1 / ALPHA - 1) * (1 + float(ahead @ ahead)),  # as if chains mixed fully
        unexplored=run.ahead,
        was_cut_short=run.was_cut_short,
        least_accepted=min(level.accepted for level in levels),
    )


class _PilotRun(Run):
    """A run that starts from the survey's draws, and sets its own size and end as it goes."""

    may_restart: bool  # in other coordinates

    def __init__(
        self,
        coordinates: Coordinates,
        rng: np.random.Generator,
        survey: Survey,
        most_chains: int,
        allowance: float,
        depth: float,
        earlier: Pilot | None,
    ) -> None:
        space, self._calls = coordinates.space, coordinates.calls
        self._coordinates, self._survey, self._earlier = coordinates, survey, earlier
        self._allowance, self._end, self._depth = allowance, self._calls.count + allowance, depth
        self._fewest, self._most = fewest_chains(space.ndim), most_chains
        n = int(np.clip(allowance / (FIRST_CHAIN_COST * depth), self._fewest, most_chains))
        super().__init__(
            space, n, rng, None, "stratified", True, max(int(ALPHA / survey.support), 1)
        )
        self.kernel = TunedKernel(MOST_STEPS + STEPS_A_PARAMETER * space.ndim)
        self.kernel.step_limit = allowance / (depth * n)
        self.ahead, self.was_cut_short, self.sizes = 1.0, False, [n]

    def draw(self) -> Particles:
        affordable = max(FIRST_LEVEL_SHARE * self._allowance, self._fewest)
        most = min(max(self._survey.draws.n, MOST_FIRST_DRAWS), affordable)
        parts = [] if self._earlier else [self._survey.draws]
        if (more := int(min(self.n * self.oversampling, most)) - sum(p.n for p in parts)) > 1:
            parts.append(self.space.draw(self.rng, more))
        self.n_evaluations += sum(part.n for part in parts)
        return join(parts)

    def after_level(self, threshold: Constraint, ahead: float) -> bool:
        """Whether to stop. If not, the next level is sized."""
        self.ahead = 1.0 if math.isnan(ahead) else ahead
        may_restart = self.may_restart and self.ahead > BEFORE_BULK
        if may_restart and self._coordinates.is_bent(self.kernel.survivors.x):
            raise ScoresUnsuitable
        if self._has_collapsed(ahead):
            return True
        self.was_cut_short = self._calls.count > self._last_call()
        is_level_with_earlier = self._earlier and threshold >= self._earlier.plan.targets[-1]
        if (
            self.was_cut_short
            or self.ahead < SCOUTED
            or self._is_scouting
            and is_level_with_earlier
        ):
            return True
        self._resize()
        return False

    @property
    def _is_scouting(self) -> bool:
        return self.ahead < PAST_BULK

    def _last_call(self) -> float:
        if self._earlier:
            return self._end + min(OVERRUN * self._allowance, OVERRUN_OF_REST * self._calls.left)
        return self._calls.budget * (END_SCOUTING if self._is_scouting else END_PILOT)

    def _levels_to_pay_for(self) -> float:
        done = len(self.moves)
        if self.ahead > BEFORE_BULK:
            to_go = max(self._depth - done, LEVELS_TO_GO_SHARE * done + FEWEST_LEVELS_TO_GO)
        else:
            to_go = math.log(self.ahead / PAST_BULK + 1) + SPARE_LEVELS
        to_go += 0 if self._earlier else LEVELS_FOR_SCOUTING
        return to_go + LEVELS_WHILE_SCOUTING * self._is_scouting

    def _most_chains(self) -> int:
        def is_beyond(multiple: int, more: int) -> bool:
            return len(self.moves) > multiple * self._depth + more

        if is_beyond(*ENDLESS_DEPTH):
            return ENDLESS_CHAINS * self._fewest
        if self._is_scouting or is_beyond(*LATE_DEPTH):
            return min(self._most, LATE_CHAINS * self._fewest)
        return self._most

    def _resize(self) -> None:
        """As many chains as can take the steps that the last level wanted, then as many steps."""
        level, left = self.kernel.levels[-1], self._end - self._calls.count
        calls_a_level = max(left, RESERVE * self._allowance) / self._levels_to_pay_for()
        step_cost = max(level.evaluations_a_step, LEAST_STEP_COST)
        steps = level.move.n_steps * (SCOUTING_STEPS if self._is_scouting else 1)
        chain_cost = step_cost * (max(steps, FEWEST_STEPS) + TUNING_STEPS)
        self.n = int(np.clip(calls_a_level / chain_cost, self._fewest, self._most_chains()))
        self.kernel.step_limit = calls_a_level / (self.n * step_cost)
        if self._is_scouting:
            self.kernel.step_limit = min(self.kernel.step_limit, steps)
        else:
            self.sizes.append(self.n)

    def _has_collapsed(self, ahead: float) -> bool:
        """In the model's own coordinates: scores resolve more than the likelihood is given."""
        particles = self.kernel.survivors
        is_sloping = particles.log_likelihood.max() > particles.log_likelihood.min() + PLATEAU
        if not (self._coordinates.scores.size and is_sloping):
            return False
        x = self._coordinates.to_model(particles.x)
        if len(self.moves) < LEVELS_BEFORE_A_POLE:
            x[np.abs(x).max(axis=1) < TINY_VALUE] = 0
        return limits.is_exhausted(self, particles._replace(x=x), 0.0, ahead)
