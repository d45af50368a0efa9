"""Algorithm 2: nested sampling via SMC, on a fixed schedule."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from nsmc_lib.checks import Seed
from nsmc_lib.model import Model, SamplingSpace
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.replay import Counts, replay
from nsmc_lib.samplers.result import Result, Schedule
from nsmc_lib.samplers.run import Kernel, Run
from nsmc_lib.samplers.shells import Shells
from nsmc_lib.samplers.targets import UNCONSTRAINED, Constraint
from nsmc_lib.system import brief_interrupts


@brief_interrupts
def ns_smc(
    model: Model | SamplingSpace,
    schedule: Schedule | Sequence[float] | np.ndarray,
    n_particles: Counts = 1000,
    *,
    seed: Seed,
    n_steps: Counts | None = None,
    kernel: Kernel | None = None,
    resampling: str | None = None,
    waste_free: bool | None = None,
    history: bool = False,
    workers: int | Executor = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """NS-SMC (Algorithm 2), on a fixed schedule. Its estimate of Z is unbiased.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    schedule : Schedule or list of float
        The `schedule` of a run of `ans_smc`, or rising thresholds on log L. A threshold keeps the
        points strictly above it. One that is repeated is a plateau to be crossed in stages: its
        j-th copy also keeps a share exp(-j) of the points at that level.
    n_particles : int or list of int
        N, the size of the population. For a schedule of T levels, it may be T + 1 numbers: the
        first draws, and then the size at each level. Z is unbiased for any sizes that are fixed
        beforehand. But with too few, most runs are too low, a rare one is far too high, and some
        die out before the last threshold.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator
        The source of all randomness. Use another seed than the pilot's.
    n_steps : int or list of int, optional
        MCMC steps in a move, or T numbers, in place of the schedule's. Too few add variance, but no
        bias in Z. If `schedule` is a list, the default is twice the number of parameters, and at
        least 10.
    kernel : optional
        In place of the schedule's kernels; for a list, `RandomWalk()` by default. It is fitted to
        separate draws from the prior, which keeps Z unbiased but suits only mild problems.
    resampling : {"multinomial", "stratified"}, optional
        By default the schedule's, and multinomial for a list.
    waste_free : bool, optional
        Keep every state of each MCMC chain, as in `ans_smc`. By default as in the schedule, and
        False for a list.
    history : bool
        Keep every population, as the result's `history`. It changes no other result.
    workers : int or concurrent.futures.Executor
        Processes that share the likelihood calls. They don't change the result.
    progress : bool, optional
        Whether to show the level, log Z so far and the calls. By default a terminal or a notebook
        does, once the run has taken three seconds.
    checkpoint : path, optional
        A file from which the same call resumes, after an interruption. It stays afterwards. Give
        each run, a pilot too, a file of its own.

    Returns
    -------
    Result
        Its `log_evidence` is -inf if the run found no positive likelihood.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> pilot = nsmc.ans_smc(model, 500, seed=1)
    >>> run = nsmc.ns_smc(model, pilot.schedule, 2000, seed=2)
    >>> abs(run.log_evidence - -1.099) < 4 * run.log_evidence_error
    True
    """
    options = (workers, progress, checkpoint), n_steps, kernel, resampling, history, waste_free
    with replay(model, schedule, Constraint, n_particles, seed, *options) as (run, levels):
        return follow_levels(run, levels)


def follow_levels(run: Run, levels: Sequence[tuple[Constraint, Move]]) -> Result:
    """The loop of Algorithm 2."""
    shells, previous = Shells(run), UNCONSTRAINED
    particles = run.draw()
    for threshold, move in levels:
        ties = previous.tie_breakers(particles.log_likelihood, run.stream)
        survives = threshold.admits(particles.log_likelihood, ties)
        if not np.count_nonzero(survives):
            break
        shells.peel(particles, survives)
        particles = run.resample_and_move(particles, survives.astype(float), threshold, move)
        previous = threshold
    shells.close(particles)
    return shells.result(is_adaptive=False, n_missed=len(levels) - len(run.moves))
