"""SMC through the tempered posteriors: TA-SMC on fixed temperatures, ATA-SMC on adaptive ones."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles, exp, strict_math, vectorised
from nsmc_lib.model import Model
from nsmc_lib.samplers.adaptation import AdaptiveRun
from nsmc_lib.samplers.families import Generation
from nsmc_lib.samplers.limits import collapsed_coordinate, refuse_stuck_counts, zero_everywhere
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.replay import Counts, replay
from nsmc_lib.samplers.result import Result, Schedule, normalise
from nsmc_lib.samplers.run import Kernel, Run
from nsmc_lib.samplers.supervision import supervised
from nsmc_lib.samplers.targets import Tempered
from nsmc_lib.system import brief_interrupts


@brief_interrupts
def ta_smc(
    model: Model,
    schedule: Schedule | Sequence[float] | np.ndarray,
    n_particles: Counts = 1000,
    *,
    seed: checks.Seed,
    n_steps: Counts | None = None,
    kernel: Kernel | None = None,
    resampling: str | None = None,
    history: bool = False,
    workers: int | Executor = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """SMC through tempered posteriors, on a fixed schedule. Its estimate of Z is unbiased.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    schedule : Schedule or list of float
        The `schedule` of a run of `ata_smc`, or rising inverse temperatures that end at 1.
    n_particles : int or list of int
        N, the size of the population. For a schedule of T levels, it may be T + 1 numbers: the
        first draws, and then the size at each level. With too few, most runs are too low, and a
        rare one is far too high.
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
        Its samples have equal weights.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> round(nsmc.ta_smc(model, [0.2, 0.5, 1], 2000, seed=1).log_evidence)  # truly -1.099
    -1
    """
    options = (workers, progress, checkpoint), n_steps, kernel, resampling, history
    with replay(model, schedule, Tempered, n_particles, seed, *options) as (run, levels):
        targets, moves = map(iter, zip(*levels, strict=True))
        return _anneal(run, lambda *_: next(targets), lambda *_: next(moves), is_adaptive=False)


@brief_interrupts
def ata_smc(
    model: Model,
    n_particles: int = 1000,
    *,
    seed: checks.Seed,
    n_steps: int | None = None,
    kernel: Kernel | None = None,
    resampling: str = "multinomial",
    alpha: float = math.exp(-1),
    cross_fit: bool = False,
    history: bool = False,
    workers: int | Executor = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """SMC through tempered posteriors, which chooses its inverse temperatures as it goes.

    Adapting biases its estimate of Z. So use it as a pilot, and report `ta_smc` on its schedule.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    n_particles : int
        N, the size of the population. With too few, modes are lost and log Z is biased.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator
        The source of all randomness.
    n_steps : int, optional
        MCMC steps in a move: by default twice the number of parameters, and at least 10. With too
        few, particles stay near their ancestors, and log Z is biased and noisy.
    kernel : optional
        The MCMC move: `RandomWalk()` by default, or a `CoordinateWalk`, `Metropolis`,
        `Transition`, `Independence` or `SelfTuning`, which also chooses `n_steps`.
    resampling : {"multinomial", "stratified"}
        Stratified resampling adds less noise, but makes the error bar approximate.
    alpha : float
        Each step in the inverse temperature leaves an effective sample size of `alpha` N. Lower
        means fewer steps, and a noisier estimate.
    cross_fit : bool
        Move each half of the population by a kernel that is fitted to the other half. That removes
        most of the bias from fitting, if each half has several survivors for each parameter. A
        `tune` is called for each half, and once more on the whole for the schedule.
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
        With the `schedule` for `ta_smc`.

    Raises
    ------
    ConvergenceError
        If the particles collapse, or the evidence seems infinite.
    ModelError
        If the likelihood fails, or is zero at every point tried.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> float(nsmc.ata_smc(model, 500, seed=1, alpha=0.9).schedule.levels[-1])
    1.0
    """
    settings = checks.count("n_particles", n_particles, 2), seed, n_steps, resampling
    run = AdaptiveRun(model, *settings, kernel=kernel, cross_fit=cross_fit, history=history)
    alpha = checks.fraction("alpha", alpha)

    def next_target(particles: Particles, temperature: float) -> Tempered:
        step = temperature_step(particles.log_likelihood, alpha, 1 - temperature)
        if step == 0:
            raise zero_everywhere(run.n_evaluations)
        if temperature + step == temperature or collapsed_coordinate(particles.x)[0] >= 0:
            refuse_stuck_counts(run, particles)
            raise checks.ConvergenceError(
                f"The run did not converge: the particles collapsed at temperature "
                f"{temperature:.3g}, so the estimate is not to be trusted."
            )
        return Tempered(1.0 if step == 1 - temperature else min(temperature + _coarse(step), 1.0))

    call = {
        "sampler": "ata_smc",
        "n_steps": run.n_steps,
        "alpha": alpha,
        "cross_fit": bool(cross_fit),
    }
    with supervised(run, (workers, progress, checkpoint), kernel, **call):
        return _anneal(run, next_target, run.kernel.fit, is_adaptive=True)


def _anneal(
    run: Run,
    next_target: Callable[[Particles, float], Tempered],
    next_move: Callable[[Run, Particles, np.ndarray, Tempered], Move],
    is_adaptive: bool,
) -> Result:
    particles = run.draw()
    temperature, log_evidence, log_totals = 0.0, 0.0, [0.0]
    while temperature < 1:
        target = next_target(particles, temperature)
        weights = np.empty(particles.log_likelihood.size)
        log_total = _reweigh(target.temperature - temperature, particles.log_likelihood, weights)
        log_evidence += log_total - math.log(weights.size)
        last_weighted = len(run.moves), run.families(particles)
        if log_total == -math.inf:
            break
        run.on_level(len(log_totals), log_evidence)
        move = next_move(run, particles, weights, target)
        particles = run.resample_and_move(particles, weights, target, move)
        temperature = target.temperature
        log_totals.append(log_evidence)
    return run.result(
        particles.x,
        run.diagnostics([Generation(*last_weighted)], weights, is_adaptive),
        log_evidence=log_evidence,
        weights=np.full(particles.n, (log_evidence > -math.inf) / particles.n),
        log_likelihoods=particles.log_likelihood,
        schedule=run.schedule(),
        history=run.history(Tempered(0.0), log_totals),
    )


@strict_math
def _reweigh(step: float, log_likelihood: np.ndarray, weights: np.ndarray) -> float:
    """Fill in normalised weights, proportional to L^step. Returns log sum(L^step)."""
    for i in range(weights.size):
        weights[i] = step * log_likelihood[i]
    normalised, log_total = normalise(weights)
    for i in range(weights.size):
        weights[i] = normalised[i]
    return log_total


def _coarse(step: float) -> float:
    """Rounded to 14 bits, for the reason given at `covariance.coarsen`."""
    fraction, exponent = math.frexp(step)
    return math.ldexp(round(fraction * 2**14), exponent - 14)


@vectorised
def temperature_step(log_likelihood: np.ndarray, alpha: float, longest: float) -> float:
    """The step, at most `longest`, that keeps an ESS of alpha times the particles with L > 0.

    Newton's method on log(log(n / ESS)) against log(step), which is nearly a line, inside a
    bisection bracket. SciPy's root finders would cost more than the moves at N = 100.
    """
    top, n = -np.inf, 0
    for value in log_likelihood:
        top, n = max(top, value), n + (value > -np.inf)
    if n == 0:
        return 0.0
    low, high, log_step = -740.0, np.inf, np.log(longest)
    for _ in range(100):
        step = np.exp(log_step)
        sum_w = sum_w2 = sum_wa = sum_w2a = 0.0
        for i in range(log_likelihood.size):
            a = max(step * (log_likelihood[i] - top), -300.0)
            w = exp(a)
            sum_w, sum_w2 = sum_w + w, sum_w2 + w * w
            sum_wa, sum_w2a = sum_wa + w * a, sum_w2a + w * w * a
        loss = max(np.log(n * sum_w2 / sum_w**2), 1e-300)
        excess = np.log(loss / -np.log(alpha))
        if excess <= 0 and high == np.inf:
            return longest
        low, high = (low, log_step) if excess > 0 else (log_step, high)
        if abs(excess) < 1e-6:
            break
        log_step -= excess * loss / (2 * (sum_w2a / sum_w2 - sum_wa / sum_w))
        if not low < log_step < high:
            log_step = (low + high) / 2
    return min(step, longest)
