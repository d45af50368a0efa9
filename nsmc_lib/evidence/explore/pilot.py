"""An adaptive run of NS-SMC, which finds the posterior and a schedule that leads to it."""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled.particles import Particles, join
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore.survey import Survey
from nsmc_lib.evidence.explore.tuning import TunedKernel
from nsmc_lib.evidence.proposal import Points
from nsmc_lib.result import Plan, Result, Schedule, normalise
from nsmc_lib.samplers import limits
from nsmc_lib.samplers.ans_smc import climb
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Constraint

ALPHA = math.exp(-1)
# Shares of Z that lie ahead. The first pilot scouts far past the bulk, in case a spike hides
# there; the final runs stop soon after it, since their last shell takes in whatever is left.
_PAST_BULK, _SCOUTED, _LAST_LEVEL = 1e-3, 1e-10, 1e-2
_END_SCOUTING, _END_PILOT = 0.5, 0.6  # shares of the budget, at which the first pilot gives up
_POINTS_KEPT = 8000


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

    def points_given(self, log_evidence: float) -> Points:
        """Its points, with any excess over that evidence taken off evenly, level by level.

        A small adaptive run gains too much at each level, which hides what it met early on.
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
    return max(30, 4 * ndim)  # so that the survivors span every direction


def points_of(result: Result) -> Points:
    with np.errstate(divide="ignore"):
        log_weights = np.log(result.weights) + result.log_evidence
    return Points(result.samples.T, result.log_likelihoods, log_weights)


class _Run(Run):
    first: Particles

    def draw(self) -> Particles:
        self.n_evaluations += self.first.n
        return self.first


def run_pilot(
    coordinates: Coordinates,
    rng: np.random.Generator,
    survey: Survey,
    most_chains: int,
    allowance: float,
    depth: float,
    earlier: Pilot | None = None,
) -> Pilot:
    """Sizes each level so that about `depth` of them cost `allowance` calls."""
    space, calls, fewest = (
        coordinates.space,
        coordinates.calls,
        fewest_chains(coordinates.space.ndim),
    )
    end, oversampling = calls.count + allowance, max(int(ALPHA / survey.support), 1)
    n_chains = int(np.clip(allowance / (4 * depth), fewest, most_chains))
    run = _Run(space, n_chains, rng, None, "stratified", True, oversampling)
    n_first = int(
        min(n_chains * oversampling, max(survey.draws.n, 100_000), max(allowance / 3, fewest))
    )
    first = [] if earlier else [survey.draws]
    if (more := n_first - sum(draws.n for draws in first)) > 1:
        first.append(space.draw(rng, more))
    run.first = join(first)
    kernel = TunedKernel(16 + 2 * space.ndim)
    unexplored, was_cut_short, sizes = 1.0, False, [n_chains]

    def is_done(threshold: Constraint, remaining: float) -> bool:
        nonlocal unexplored, was_cut_short
        unexplored = 1.0 if math.isnan(remaining) else remaining
        is_past = unexplored < _PAST_BULK
        if not earlier and unexplored > 0.5 and coordinates.is_bent(kernel.survivors.x):
            raise ScoresUnsuitable
        if _is_exhausted(coordinates, run, kernel.survivors, remaining):
            return True
        if earlier:
            was_cut_short = calls.count > end + min(allowance / 2, calls.left / 4)
            if is_past and threshold >= earlier.plan.targets[-1]:
                return True
        else:
            was_cut_short = calls.count > calls.budget * (_END_SCOUTING if is_past else _END_PILOT)
        return was_cut_short or unexplored < _SCOUTED

    def resize(threshold: Constraint, remaining: float) -> bool:
        if is_done(threshold, remaining):
            return True
        t, level = len(run.moves), kernel.levels[-1]
        to_go = (
            max(depth - t, t / 4 + 4)
            if unexplored > 0.5
            else math.log(unexplored / _PAST_BULK + 1) + 2
        )
        is_scouting = unexplored < _PAST_BULK
        a_level = max(end - calls.count, allowance / 8) / (
            to_go + (0 if earlier else 4) + 10 * is_scouting
        )
        a_step = max(level.evaluations_a_step, 0.2)
        # Many chains are needed only while small modes may still be found, or lost.
        most = min(most_chains, 10 * fewest) if is_scouting or t > 2 * depth + 30 else most_chains
        most = 2 * fewest if t > 4 * depth + 200 else most  # it is probably not going to end
        steps = level.move.n_steps / (4 if is_scouting else 1)
        run.n = int(np.clip(a_level / (a_step * (max(steps, 3) + 0.75)), fewest, most))
        kernel.step_limit = min(a_level / (run.n * a_step), steps if is_scouting else math.inf)
        if not is_scouting:
            sizes.append(run.n)
        return False

    kernel.step_limit = allowance / (depth * n_chains)
    result = climb(run, kernel, ALPHA, resize)
    if result.log_evidence == -math.inf and not earlier:
        raise limits.zero_everywhere(calls.count)

    ahead = normalise(result.shell_log_evidences)[0][::-1].cumsum()[::-1][1:]
    levels = kernel.levels[: max(int(np.sum(ahead > _LAST_LEVEL)), 1)]
    targets, moves = tuple(run.targets[: len(levels)]), tuple(level.move for level in levels)
    return Pilot(
        Plan(targets, moves, "stratified", True, oversampling),
        points_of(result).thinned(_POINTS_KEPT, rng),
        result.log_prior_masses[: len(levels) + 1],
        n_chains=int(np.median(sizes)),
        chain_cost=oversampling + sum(one.move.n_steps * one.evaluations_a_step for one in levels),
        chain_variance=(1 / ALPHA - 1) * (1 + float(ahead @ ahead)),
        unexplored=unexplored,
        was_cut_short=was_cut_short,
        least_accepted=min(level.accepted for level in levels),
    )


def _is_exhausted(
    coordinates: Coordinates, run: Run, particles: Particles, remaining: float
) -> bool:
    """Scores can resolve more than the floats that the likelihood is given."""
    if (
        not coordinates.scores.size
        or not particles.log_likelihood.max() > particles.log_likelihood.min() + 0.01
    ):
        return False
    x = coordinates.to_model(particles.x)
    if len(run.moves) < 100:  # until then, tiny values come from the prior and not from a pole
        x[np.abs(x).max(axis=1) < 1e-130] = 0
    return limits.is_exhausted(run, particles._replace(x=x), 0.0, remaining)
