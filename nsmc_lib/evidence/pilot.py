"""The adaptive run that settles every choice before the unbiased runs start."""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.evidence.tuning import TunedKernel
from nsmc_lib.model import Model, space_of
from nsmc_lib.progress import Progress
from nsmc_lib.result import Plan, Schedule, normalise
from nsmc_lib.samplers import limits
from nsmc_lib.samplers.ans_smc import climb
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Constraint

ALPHA = math.exp(-1)
# Shares of Z that lie ahead. The pilot scouts far past the bulk, in case a spike hides there;
# the final runs stop soon after it, since their last shell takes in whatever is left.
_PAST_BULK, _SCOUTED, _LAST_LEVEL = 1e-3, 1e-10, 1e-2
# Shares of a budget: the pilot's aim, and where it gives up scouting, and gives up altogether.
_AIM, _END_SCOUTING, _END_PILOT = 0.4, 0.5, 0.65
_FEWEST_CHAINS, _HITS_WANTED, _FLAT_TRIES = 30, 30, 20_000
_AS_GOOD_AS_ZERO = -1e30  # a log-likelihood below this is a stand-in for -inf


class Pilot(NamedTuple):
    schedule: Schedule
    n_evaluations: int
    chain_cost: float  # evaluations for each chain of a final run
    chain_variance: float  # a guess at the variance of log Z, times the number of chains
    unexplored: float  # the share of Z that seemed to lie ahead when the pilot ended
    was_cut_short: bool
    least_accepted: float
    has_collapsed: bool


def run_pilot(model: Model, rng: np.random.Generator, budget: float, progress: Progress) -> Pilot:
    d = model.ndim
    most_steps, usual_levels = 16 + 2 * d, 15 + 3 * d
    fewest = max(_FEWEST_CHAINS, 4 * d)  # so that the survivors span every direction
    if budget < (least := 2 * fewest * (most_steps + 4)):
        raise ValueError(f"The budget is too small to start: this model needs {least:,} or more")
    n_chains = int(np.clip(_AIM * budget / (usual_levels * (5 + d)), fewest, max(2000, 40 * d)))
    support, surveyed = _survey(model, rng, _AIM * budget)
    oversampling = round(1 / support)
    n_chains = min(n_chains, max(fewest, 100_000 // oversampling))
    if n_chains * oversampling > _AIM * budget:
        oversampling = max(int(_AIM * budget / n_chains), 1)
    run = Run(model, n_chains, rng, None, "stratified", True, oversampling)
    run.n_evaluations = surveyed
    kernel = TunedKernel(most_steps)
    unexplored, was_cut_short = 1.0, False

    def is_done(threshold: Constraint, remaining: float) -> bool:
        nonlocal unexplored, was_cut_short
        progress.update(f"Pilot: level {len(run.moves)}, {run.n_evaluations:,} likelihood calls")
        unexplored = 1.0 if math.isnan(remaining) else remaining
        kernel.is_scouting = is_scouting = unexplored < _PAST_BULK
        # Many chains are needed only while small modes may still be found, or lost.
        is_late = is_scouting or len(run.moves) > 2 * usual_levels
        run.n = min(n_chains, max(400, 20 * d)) if is_late else n_chains
        was_cut_short = run.n_evaluations > budget * (_END_SCOUTING if is_scouting else _END_PILOT)
        return unexplored < _SCOUTED or was_cut_short

    result = climb(run, kernel, ALPHA, is_done)
    if result.log_evidence == -math.inf:
        raise limits.zero_everywhere(run.n_evaluations)

    ahead = normalise(result.shell_log_evidences)[0][::-1].cumsum()[::-1][1:]
    levels = kernel.levels[: max(int(np.sum(ahead > _LAST_LEVEL)), 1)]
    targets, moves = tuple(run.targets[: len(levels)]), tuple(level.move for level in levels)
    schedule = Schedule(Plan(targets, moves, "stratified", True, oversampling))
    costs = [level.move.n_steps * level.evaluations_a_step for level in levels]
    return Pilot(
        schedule,
        run.n_evaluations,
        chain_cost=float(oversampling + sum(costs)),
        chain_variance=(1 / ALPHA - 1) * (1 + float(ahead @ ahead)),
        unexplored=unexplored,
        was_cut_short=was_cut_short,
        least_accepted=min(level.accepted for level in levels),
        has_collapsed=any(level.thinnest < 8 * np.finfo(float).eps for level in levels),
    )


def _survey(model: Model, rng: np.random.Generator, allowance: float) -> tuple[float, int]:
    """The share of the prior where L rises above its floor, and the draws that it took to tell.

    MCMC has nothing to climb on a floor, so a small share is crossed by drawing more points.
    """
    values = space_of(model).draw(rng, 100).log_likelihood
    while True:
        floor = values.min()
        hits, is_zero = np.count_nonzero(values > floor), floor < _AS_GOOD_AS_ZERO
        most = min(limits.MAX_ZERO_TRIES if is_zero else _FLAT_TRIES, allowance)
        more = int(min(values.size, most - values.size))
        if hits >= _HITS_WANTED or more < 1:
            break
        values = np.append(values, space_of(model).draw(rng, more).log_likelihood)
    if is_zero and not hits:
        raise limits.zero_everywhere(values.size)
    return hits / values.size or 1.0, values.size
