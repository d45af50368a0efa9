"""Algorithm 1: nested sampling, with the weights of NS or of NS*."""

import math
import os
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles, Stream, compiled, empty, join, workspace
from nsmc_lib.compiled.jit import compiled_if_possible
from nsmc_lib.compiled.particles import copy_one
from nsmc_lib.model import Density, Model
from nsmc_lib.samplers.diagnostics import Diagnostics
from nsmc_lib.samplers.insertions import Insertions
from nsmc_lib.samplers.kernels.random_walk import GaussianStep, RandomWalk
from nsmc_lib.samplers.kernels.self_tuning import MEMORY, SelfTuning
from nsmc_lib.samplers.limits import Headway, no_calls
from nsmc_lib.samplers.metropolis import CustomStep, InTurn, advance
from nsmc_lib.samplers.result import Result, normalise
from nsmc_lib.samplers.run import Kernel, Run, checked
from nsmc_lib.samplers.supervision import supervised
from nsmc_lib.samplers.targets import UNCONSTRAINED, Constraint
from nsmc_lib.system import brief_interrupts

WEIGHTINGS = ("NS", "NS*")
MOST_IDLE_STEPS = 20_000  # steps in a row with no call: far more than a usable kernel would take


@brief_interrupts
def nested_sampling(
    model: Model,
    n_particles: int = 1000,
    *,
    seed: checks.Seed,
    n_steps: int | None = None,
    kernel: Kernel | None = None,
    weighting: str = "NS",
    fill_in: bool = True,
    epsilon: float = 1e-8,
    max_evaluations: int | None = None,
    workers: int | Executor = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """Nested sampling (Algorithm 1), which replaces one live point at a time.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    n_particles : int
        N, the number of live points. The error of log Z falls as one over its square root. With too
        few, modes are lost.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator
        The source of all randomness.
    n_steps : int, optional
        MCMC steps in a move: by default twice the number of parameters, and at least 10. With too
        few, particles stay near their ancestors, and log Z is biased and noisy.
    kernel : optional
        The MCMC move: `RandomWalk()` by default, or a `CoordinateWalk`, `Metropolis`,
        `Transition` or `SelfTuning`, which also chooses `n_steps`.
    weighting : {"NS", "NS*"}
        The prior mass after t iterations is taken to be exp(-t / N), or ((N - 1) / N) ** t. A seed
        gives the same path under both.
    fill_in : bool
        Add the last live points to the estimate. Without them, an early stop leaves Z too low.
    epsilon : float
        Stop once the best live point's likelihood, times the prior mass left, is under this share
        of Z. A larger value may stop short of a spike. It may be 0 if `max_evaluations` is set.
    max_evaluations : int, optional
        Also stop once this many likelihood calls are spent.
    workers : int or concurrent.futures.Executor
        Processes that share the first N likelihood calls. The rest come one at a time, so workers
        can't speed them up. They don't change the result.
    progress : bool, optional
        Whether to show the level, log Z so far and the calls. By default a terminal or a notebook
        does, once the run has taken three seconds.
    checkpoint : path, optional
        A file from which the same call resumes, after an interruption. It stays afterwards. Give
        each run, a pilot too, a file of its own.

    Returns
    -------
    Result
        It has no `schedule`.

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
    >>> round(nsmc.nested_sampling(model, 100, seed=1, epsilon=0.01).log_evidence)  # truly -1.099
    -1
    """
    checks.choice("weighting", weighting, WEIGHTINGS)
    run = Run(model, n_particles, seed, n_steps, kernel=checked(kernel))
    oversight = workers, progress, checkpoint
    with supervised(run, oversight, kernel, sampler="nested_sampling", n_steps=run.n_steps):
        path = descend(run, kernel or RandomWalk(), epsilon, max_evaluations)
    return path.weigh(weighting, fill_in)


def log_shrinkage(weighting: str, n: int) -> float:
    """The log of the factor by which one iteration is taken to shrink the prior mass."""
    return -1 / n if weighting == "NS" else math.log1p(-1 / n)


@dataclass(frozen=True)
class Path:
    """The dead points of a run in order, then its N live points: yet to be weighted."""

    run: Run
    points: Particles
    diagnostics: Diagnostics

    def weigh(self, weighting: str, fill_in: bool = True) -> Result:
        n_dead, shrinkage = self.points.n - self.run.n, log_shrinkage(weighting, self.run.n)
        kept = self.points.n if fill_in else n_dead
        log_masses = shrinkage * np.arange(n_dead + 1)
        log_weights = self.points.log_likelihood[:kept].copy()
        log_weights[:n_dead] += log_masses[:-1] + math.log(-math.expm1(shrinkage))
        log_weights[n_dead:] += log_masses[-1] - math.log(self.run.n)
        weights, log_evidence = normalise(log_weights)
        return self.run.result(
            self.points.x[:, :kept],
            self.diagnostics,
            log_evidence=log_evidence,
            weights=weights,
            log_likelihoods=self.points.log_likelihood[:kept],
            log_prior_masses=log_masses,
            shell_log_evidences=np.append(log_weights[:n_dead], normalise(log_weights[n_dead:])[1]),
        )


def descend(run: Run, kernel: Kernel, epsilon: float, max_evaluations: int | None) -> Path:
    """Run the iterations in stretches, refitting the kernel and checking progress between them."""
    n = checks.count("n_particles", run.n, 2)
    epsilon = checks.fraction("epsilon", epsilon, allow_zero=max_evaluations is not None)
    budget = (
        2**62 if max_evaluations is None else checks.count("max_evaluations", max_evaluations, n)
    )
    live = run.draw()
    ties = UNCONSTRAINED.tie_breakers(live.log_likelihood, run.stream)
    heap = np.lexsort((ties, live.log_likelihood))
    stretches, t, log_evidence, is_done = [], 0, -math.inf, False
    pairs, records = [np.column_stack([live.log_likelihood, ties])], []
    headway, idle_steps = Headway(steps_a_level=n * run.n_steps), 0
    while not is_done:
        lowest = Constraint(live.log_likelihood.item(heap[0]), ties.item(heap[0]))
        move = kernel.fit(run, live, np.ones(n), lowest)
        step = InTurn(move.proposals) if len(move.proposals) > 1 else move.proposals[0]
        # A fitted covariance is rounded, so refit it before it shrinks to the rounding error.
        needs_checks = epsilon > 0 or isinstance(step, GaussianStep | CustomStep | InTurn)
        dead = empty(run.space.ndim, n if needs_checks else 10 * n)
        # The loop picks single points at random, which is faster if each is contiguous in memory.
        live = live._replace(x=np.asfortranarray(live.x))
        proposal, born = run.prepared(step, 1), np.empty((dead.n, 2))
        n_dead, spent, accepted, log_evidence, is_done = _iterate(
            run.space.density, proposal, UNCONSTRAINED, move.n_steps, live, ties, heap,
            dead, born, t, log_evidence, live.log_likelihood.max(), epsilon,
            budget - run.n_evaluations, run.stream,
        )  # fmt: skip
        live = live._replace(x=np.ascontiguousarray(live.x))
        stretches.append(Particles(*(part[..., :n_dead] for part in dead)))
        pairs.append(born[:n_dead])
        rate, level = accepted / (n_dead * move.n_steps), dead.log_likelihood[n_dead - 1]
        if isinstance(step, GaussianStep) or isinstance(kernel, SelfTuning):  # as in `adaptation`
            memory = MEMORY  # the most that self-tuned steps are meant to leave
            if isinstance(step, GaussianStep):
                memory = math.exp(-accepted / n_dead * step.scale**2 / 2)
            leverage = run.space.ndim / n  # near 1, the fit has thin directions that never mix
            run.fitting_biases[len(stretches) - 1] = n_dead / n * leverage * max(memory, leverage)
        records.append((move.n_steps, rate, level))
        t += n_dead
        run.n_evaluations += spent
        run.on_level(t // n, log_evidence)
        idle_steps = 0 if spent else idle_steps + n_dead * move.n_steps
        if not epsilon and idle_steps > MOST_IDLE_STEPS:  # only the budget can end this run
            raise no_calls(idle_steps, 0)
        if epsilon > 0 and not is_done:
            log_ahead = normalise(live.log_likelihood)[1] - math.log(n) - t / n
            remaining = math.exp(log_ahead - float(np.logaddexp(log_ahead, log_evidence)))
            is_done = headway.is_exhausted(run, live, -t / n, remaining)
    n_steps, rates, thresholds = np.array(records).T
    insertions = Insertions(pairs, n)
    diagnostics = Diagnostics(insertions, n_steps, rates, thresholds, True, 0, run.fitting_biases)
    return Path(run, join([*stretches, live]), diagnostics)


@compiled_if_possible
def _iterate(
    density: Density,
    proposal: Any,
    threshold: Constraint,
    n_steps: int,
    live: Particles,
    ties: np.ndarray,
    heap: np.ndarray,
    dead: Particles,
    born: np.ndarray,
    t: int,
    log_evidence: float,
    best: float,
    epsilon: float,
    budget: int,
    rng: Stream,
) -> tuple[int, int, int, float, bool]:
    """The loop of Algorithm 1 from iteration t, until `dead` is full or the run is done.

    `born` receives the pair (log L, V) of each new point. Returns the counts of iterations,
    evaluations and accepted steps, then log Z so far, and whether the run is done.
    """
    ndim, n = live.x.shape
    point, work, spare = empty(ndim, 1), workspace(ndim, 1), np.empty(ndim)
    log_width = np.log(-np.expm1(-1 / n))
    heap_levels, spent, accepted = np.empty(n), 0, 0
    for i in range(n):
        heap_levels[i] = live.log_likelihood[heap[i]]
    for k in range(dead.x.shape[1]):
        worst = heap[0]
        threshold = Constraint(live.log_likelihood[worst], ties[worst])
        copy_one(live, worst, dead, k)

        # As in the authors' runs, the kernel sees the live points with the copy among them.
        start = heap[1 + int(rng.uniform() * (n - 1))]
        copy_one(live, start, point, 0)
        is_fitted = proposal.follow(live.x[:, worst], live.x[:, start], n, spare)
        counts = advance(proposal, density, threshold, point, n_steps, work, rng)
        spent, accepted = spent + counts[0], accepted + counts[1]
        is_fitted &= proposal.follow(live.x[:, start], point.x[:, 0], n, spare)
        new_level = point.log_likelihood[0]
        ties[worst] = rng.exponential() + (new_level == threshold.level) * threshold.tie
        born[k, 0], born[k, 1] = new_level, ties[worst]
        copy_one(point, 0, live, worst)
        _sift_down(heap, heap_levels, ties, new_level)

        is_done = spent >= budget
        if epsilon > 0:
            best = max(best, new_level)
            log_evidence = np.logaddexp(log_evidence, threshold.level - (t + k) / n + log_width)
            is_done |= best - (t + k + 1) / n < np.log(epsilon) + log_evidence
        if is_done or not is_fitted:
            return k + 1, spent, accepted, log_evidence, is_done
    return dead.x.shape[1], spent, accepted, log_evidence, False


@compiled
def _sift_down(heap: np.ndarray, levels: np.ndarray, ties: np.ndarray, level: float) -> None:
    """Restore the order of the heap, by (log L, V), after log L at its top has become `level`.

    `levels` has log L for each heap entry. Unsigned indices skip Numba's check for negative ones.
    """
    top, parent, one, last = heap[0], np.uint64(0), np.uint64(1), np.uint64(heap.size - 1)
    while parent + parent < last:
        left = parent + parent + one
        right = left + one if left < last else left
        child = left + np.uint64(levels[right] < levels[left])
        if levels[right] == levels[left] and ties[heap[right]] < ties[heap[left]]:
            child = right
        if level < levels[child] or level == levels[child] and ties[top] < ties[heap[child]]:
            break
        heap[parent], levels[parent], parent = heap[child], levels[child], child
    heap[parent], levels[parent] = top, level
