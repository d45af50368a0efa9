"""Algorithm 3: NS-SMC with its thresholds, kernels and stopping time chosen as it goes."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles
from nsmc_lib.model import Model
from nsmc_lib.samplers.adaptation import AdaptiveRun
from nsmc_lib.samplers.limits import Headway, is_exhausted
from nsmc_lib.samplers.result import Result
from nsmc_lib.samplers.run import Kernel, Run
from nsmc_lib.samplers.shells import Shells
from nsmc_lib.samplers.supervision import supervised
from nsmc_lib.samplers.targets import UNCONSTRAINED, Constraint
from nsmc_lib.system import brief_interrupts


@brief_interrupts
def ans_smc(
    model: Model,
    n_particles: int = 1000,
    *,
    seed: checks.Seed,
    n_steps: int | None = None,
    kernel: Kernel | None = None,
    resampling: str = "multinomial",
    waste_free: bool = False,
    alpha: float = math.exp(-1),
    epsilon: float = 1e-5,
    stop_above: float = math.inf,
    cross_fit: bool = False,
    history: bool = False,
    workers: int | Executor = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """Adaptive NS-SMC (Algorithm 3), which chooses its thresholds and kernels as it goes.

    Adapting biases its estimate of Z. So use it as a pilot, and report `ns_smc` on its schedule.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    n_particles : int
        N, the size of the population. With too few, modes are lost, and a kernel that is fitted to
        the particles can bias log Z by several units.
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
    waste_free : bool
        Keep every state of each of the N chains, and not only the last. Every population then has
        N (`n_steps` + 1) particles, the first draws too.
    alpha : float
        The share of the particles that survives each threshold. Lower means fewer levels, with
        fewer survivors to fit the kernel to.
    epsilon : float
        Stop once at most this share of Z seems to lie above the threshold. A larger value saves
        calls, and may stop short of a narrow spike. It may be 0 if `stop_above` is set.
    stop_above : float
        Also stop once a threshold on log L exceeds this.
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
        With the `schedule` for `ns_smc`.

    Raises
    ------
    ConvergenceError
        If the particles collapse, the thresholds stop rising, or the evidence seems infinite.
    ModelError
        If the likelihood fails, or is zero at every point tried.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> pilot = nsmc.ans_smc(model, 2000, seed=1)
    >>> round(pilot.log_evidence)  # the truth is -1.099
    -1
    """
    settings = n_particles, seed, n_steps, resampling, waste_free
    run = AdaptiveRun(model, *settings, kernel=kernel, cross_fit=cross_fit, history=history)
    alpha = checks.fraction("alpha", alpha)
    stop_above = math.inf if stop_above is None else stop_above
    if np.asarray(stop_above).dtype.kind not in "fiu" or np.size(stop_above) != 1:
        raise ValueError(f"stop_above must be a value of log L, not {stop_above!r}")
    epsilon = checks.fraction("epsilon", epsilon, allow_zero=stop_above < math.inf)
    if _n_discarded(run.n, alpha) < 1:
        raise ValueError(f"n_particles={run.n} is too few for alpha={alpha:.3g} to discard any")

    def is_done(threshold: Constraint, remaining: float) -> bool:
        return (epsilon > 0 and remaining <= epsilon) or threshold.level > stop_above

    headway = Headway(run.n * run.n_steps / -math.log(alpha), None if epsilon else stop_above)
    call = {
        "sampler": "ans_smc",
        "n_steps": run.n_steps,
        "alpha": alpha,
        "cross_fit": bool(cross_fit),
    }
    with supervised(run, (workers, progress, checkpoint), kernel, **call):
        return climb(run, run.kernel, alpha, is_done, headway.is_exhausted)


def climb(
    run: Run,
    kernel: Kernel,
    alpha: float,
    is_done: Callable[[Constraint, float], bool],
    is_exhausted: Callable[[Run, Particles, float, float], bool] = is_exhausted,
) -> Result:
    """The loop of Algorithm 3, for any stopping rule."""
    shells, threshold = Shells(run), UNCONSTRAINED
    particles = run.draw()
    surviving = alpha / run.oversampling
    while True:
        log_likelihood = particles.log_likelihood
        ties = threshold.tie_breakers(log_likelihood, run.stream)
        threshold = _order_statistic(log_likelihood, ties, _n_discarded(particles.n, surviving))
        survives = threshold.admits(log_likelihood, ties)

        remaining = shells.peel(particles, survives)

        weights = survives.astype(float)
        move = kernel.fit(run, particles, weights, threshold)
        particles = run.resample_and_move(particles, weights, threshold, move)
        log_mass = shells.log_mass
        if is_done(threshold, remaining) or is_exhausted(run, particles, log_mass, remaining):
            break
        surviving = alpha
    shells.close(particles)
    return shells.result(is_adaptive=True)


def _n_discarded(n: int, alpha: float) -> int:
    # The 1e-9 stops alpha = (N - 1) / N from discarding no particle, through rounding.
    return min(math.floor(n * (1 - alpha) + 1e-9), n - 1)


def _order_statistic(log_likelihood: np.ndarray, ties: np.ndarray, k: int) -> Constraint:
    """The k-th smallest pair (log L, V)."""
    ordered = log_likelihood.copy()
    ordered.partition(k - 1)
    level = ordered.item(k - 1)
    (tied := ties[log_likelihood == level]).sort()
    return Constraint(level, tied.item(k - 1 - np.count_nonzero(log_likelihood < level)))
