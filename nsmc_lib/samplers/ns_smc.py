"""Algorithm 2: nested sampling via SMC, on a fixed schedule."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from nsmc_lib import checks
from nsmc_lib.checks import Seed
from nsmc_lib.model import Model, SamplingSpace, space_of
from nsmc_lib.samplers import sizes
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.pilot import Pilot
from nsmc_lib.samplers.replay import Counts, replay
from nsmc_lib.samplers.result import Result, Schedule
from nsmc_lib.samplers.run import Kernel, Run, checked
from nsmc_lib.samplers.shells import Shells
from nsmc_lib.samplers.supervision import supervised
from nsmc_lib.samplers.targets import UNCONSTRAINED, Constraint
from nsmc_lib.system import brief_interrupts


@brief_interrupts
def ns_smc(
    model: Model | SamplingSpace,
    schedule: Schedule | Sequence[float] | np.ndarray | None = None,
    n_particles: Counts | None = None,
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
    budget: int | None = None,
    target_error: float | None = None,
) -> Result:
    """NS-SMC (Algorithm 2): an unbiased estimate of the evidence Z, and a sample of the posterior.

    With no `schedule`, it needs no tuning. A small pilot chooses the levels, the moves and the
    particles at each, and looks far past the bulk of the posterior for a spike. All that is then
    frozen for the run that gives the estimate. It suits up to about a hundred parameters. A
    narrow mode can be missed, with no warning, unless it sits on the very top of a broad one. A
    larger `budget` makes that less likely.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    schedule : Schedule or list of float, optional
        The `schedule` of an earlier run, or rising thresholds on log L. A threshold keeps the
        points strictly above it. One that is repeated is a plateau to be crossed in stages: its
        j-th copy also keeps a share exp(-j) of the points at that level.
    n_particles : int or list of int, optional
        N, the size of the population: 1,000 by default if there is a `schedule`. For a schedule of
        T levels, it may be T + 1 numbers: the first draws, and then the size at each level. Z is
        unbiased for any sizes that are fixed beforehand. But with too few, most runs are too low, a
        rare one is far too high, and some die out before the last threshold.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator
        The source of all randomness. With a `schedule`, use another seed than the one that made it.
    n_steps : int or list of int, optional
        MCMC steps in a move, or T numbers, in place of the schedule's. Too few add variance, but no
        bias in Z. If `schedule` is a list, the default is twice the number of parameters, and at
        least 10.
    kernel : optional
        In place of the schedule's kernels; for a list, `RandomWalk()` by default. It is fitted to
        separate draws from the prior, which keeps Z unbiased but suits only mild problems. With no
        `schedule`, the pilot fits it at each level, and the default is `SelfTuning()`.
    resampling : {"multinomial", "stratified"}, optional
        By default the schedule's; multinomial for a list, and stratified with no schedule.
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
    budget : int, optional
        About how many likelihood calls to make, the pilot's included. The sizes are fixed
        beforehand, so the run spends 0.7 to 1.1 times this, or from 0.6 in a funnel. Too small a
        budget is refused, with a figure to try. It needs no `schedule`, or one that `ns_smc` made.
    target_error : float, optional
        The standard error to aim at in log Z: 0.1 if there is no `budget`, `schedule` or
        `n_particles`. Halving it takes four times the calls. Given a budget too, the cheaper
        applies. If the run meets a region that the pilot missed, its error is larger.

    Returns
    -------
    Result
        Look at its `status` first. Its `n_evaluations` include the pilot's. Its `log_evidence` is
        -inf if a run on a schedule found no positive likelihood.

    Raises
    ------
    ConvergenceError
        If the pilot's particles collapse, or the evidence seems infinite.
    ModelError
        If the likelihood fails, or the pilot finds it zero at every point tried.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> run = nsmc.ns_smc(model, seed=1)
    >>> run.status, abs(run.log_evidence - -1.099) < 4 * run.log_evidence_error
    ('ok', True)
    >>> again = nsmc.ns_smc(model, run.schedule, 2000, seed=2)
    """
    calls, error = sizes.wishes(budget, target_error, n_particles)
    oversight = workers, progress, checkpoint
    options: dict = {"resampling": resampling, "history": history, "waste_free": waste_free}
    if schedule is None:
        if n_particles is not None:
            n_particles = checks.population(n_particles, space_of(model).ndim, 1)
        pilot = Pilot(model, seed, calls, n_steps, checked(kernel))
        call = {"sampler": "ns_smc in one call", "budget": budget and calls, "target_error": error}
        call |= {"n_steps": pilot.given_steps, "size": n_particles}
        with supervised(pilot, oversight, kernel, **call) as hand_over:
            schedule = pilot.schedule_for_a_run()
            if n_particles is None:
                n_particles = sizes.allocated(schedule, calls, error, pilot.n_evaluations)
            with replay(model, schedule, Constraint, n_particles, pilot.rng, **options) as fixed:
                return follow_levels(hand_over(fixed[0]), fixed[1])
    if budget is not None or target_error is not None:
        n_particles = sizes.allocated(schedule, calls, error, 0)
    options |= {"n_steps": n_steps, "kernel": kernel}
    n_particles = 1000 if n_particles is None else n_particles
    with replay(model, schedule, Constraint, n_particles, seed, oversight, **options) as fixed:
        return follow_levels(*fixed)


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
