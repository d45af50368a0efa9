"""The probability of a rare event, by NS-SMC with its last level at the event's edge.

The likelihood is 1 inside the event. Outside it, log L rises with the score, but is so low that it
adds exactly nothing to Z. Only the order of log L steers a run, so the score's units don't matter.
"""

import functools
import math
import numbers
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles
from nsmc_lib.model import Model, columns_from
from nsmc_lib.samplers import sizes
from nsmc_lib.samplers.kernels.self_tuning import Level
from nsmc_lib.samplers.limits import Headway
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.ns_smc import follow_levels
from nsmc_lib.samplers.pilot import USUAL_LEVELS, Pilot
from nsmc_lib.samplers.replay import replay
from nsmc_lib.samplers.result import RareEvent, Result, as_rare_event
from nsmc_lib.samplers.run import Kernel, Run, checked
from nsmc_lib.samplers.supervision import supervised
from nsmc_lib.samplers.targets import Constraint
from nsmc_lib.system import brief_interrupts

OUTSIDE = -3000.0  # log L when the score is 1 below the edge. Other gaps move it by under 750.
RAREST = -700  # the log of the least probability that a float can hold
# The search for a missed route makes SEARCH_DRAWS draws, or at most SEARCH_SHARE of the budget,
# with the prior's variance times 1 + REACH / d. That adds 6^2 to a typical draw's squared radius.
SEARCH_DRAWS, SEARCH_SHARE, REACH = 40_000, 0.05, 36
FORMAT_1_DRAWS = 10_000  # in place of SEARCH_DRAWS, when a checkpoint of format 1 is resumed
# The search is unbiased, so it exceeds k times the truth at most 1 time in k (Markov).
SURPRISE = 30
MINOR = 0.1  # a smaller share of the probability may lie outside the run's draws by chance


@brief_interrupts
def rare_event(
    score: Callable[[np.ndarray], Any],
    prior: Any,
    *,
    above: float,
    seed: checks.Seed,
    budget: int | None = None,
    target_error: float | None = None,
    vectorized: bool = False,
    kernel: Kernel | None = None,
    workers: int | Executor = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> RareEvent:
    """The probability that `score(x) > above`, with draws of that event. The estimate is unbiased.

    This is `ns_smc` in one call, with levels on the score. They follow the score upward, so they
    can miss a route to the event along which it stays low until the last. Draws from a widened
    prior then look for one, and the run fails if they find it. With ten inputs or more, they can
    overlook it. So if a system can fail in several ways, give each its own call. The sum of those
    probabilities is an upper bound, and is close unless two ways often fail together.

    Parameters
    ----------
    score : callable
        Takes one point, an array of shape (d,), and returns a number that rises toward the event.
        For a failure `g(x) < 0`, give `-g(x)` and `above=0`. Its units don't matter.
    prior : dict, list, SciPy distribution, Prior or UnitCube
        The law of x, as for `Model`.
    above : float
        The event's edge, which is itself outside the event.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator
        The source of all randomness.
    budget : int, optional
        About how many calls of `score` to make, in all.
    target_error : float, optional
        The standard error wanted, as a share of the probability: 0.1 if there is no `budget`.
    vectorized : bool
        If True, `score` maps shape (n, d) to shape (n,), which is much faster.
    kernel : optional
        In place of `SelfTuning()`.
    workers : int or concurrent.futures.Executor
        Processes that share the calls. They don't change the result.
    progress : bool, optional
        Whether to show the level and the calls. By default a terminal or a notebook does.
    checkpoint : path, optional
        A file from which the same call resumes, after an interruption.

    Returns
    -------
    RareEvent
        A `Result` with `probability` and `probability_error`. Look at its `status` first.

    Raises
    ------
    ConvergenceError
        If the score stops rising short of the event, which may be impossible.
    ModelError
        If the score fails, or gives NaN.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> total = lambda x: x.sum(axis=1)
    >>> event = nsmc.rare_event(total, [stats.norm()] * 4, above=10, seed=1, vectorized=True)
    >>> abs(event.probability - 2.87e-7) < 4 * event.probability_error
    True
    >>> bool(total(event.draws()).min() > 10)
    True
    """
    if not callable(score):
        raise checks.ModelError(f"score must be a function, not {score!r}")
    if not (isinstance(above, numbers.Real) and math.isfinite(above)):
        raise ValueError(f"above must be a finite number, not {above!r}")
    calls, error = sizes.wishes(budget, target_error, None)
    model = Model(functools.partial(_as_likelihood, score, above), prior, vectorized=vectorized)
    pilot = _EventPilot(model, seed, calls, None, checked(kernel))
    call = {"above": float(above), "budget": budget and calls, "target_error": error}
    oversight = workers, progress, checkpoint
    try:
        with supervised(pilot, oversight, kernel, sampler="rare_event", **call) as hand_over:
            schedule = pilot.schedule_for_a_run()
            most = FORMAT_1_DRAWS if pilot.checkpoint_format == 1 else SEARCH_DRAWS
            n_search = int(min(most, SEARCH_SHARE * calls))
            n_particles = sizes.allocated(schedule, calls, error, pilot.n_evaluations + n_search)
            with replay(model, schedule, Constraint, n_particles, pilot.rng) as (run, levels):
                result = follow_levels(hand_over(run), levels)
                doubts = _other_route(run, result, n_search)
    except checks.ZeroLikelihoodError:
        raise checks.ModelError(
            "The score had one value at every point tried. Make it rise toward the event, or "
            "allow more calls."
        ) from None
    except checks.ModelError as fault:
        fault.args = (_in_terms_of_the_score(fault.args[0]),)
        raise
    except checks.ConvergenceError as fault:
        reached = above - math.exp(min(OUTSIDE - pilot.targets[-1][0], 700))
        raise checks.ConvergenceError(
            f"The score stopped rising at about {reached:.6g}, short of {above:g}. The event may "
            "be impossible, or rarer than 1e-300, or lie beyond a flat stretch or a lower peak."
        ) from fault
    return as_rare_event(result, run.n_evaluations, doubts)


def _as_likelihood(score: Callable[[np.ndarray], Any], above: float, x: np.ndarray) -> np.ndarray:
    if (values := np.asarray(score(x))).dtype.kind not in "fiub":
        raise TypeError(f"it returned {values.dtype} where real numbers were expected")
    gaps = above - values.astype(float)
    return np.where(gaps < 0, 0.0, OUTSIDE - np.log(np.maximum(gaps, 5e-324)))


def _in_terms_of_the_score(message: str) -> str:
    message = message.replace(" Return -inf where the likelihood is zero.", "")
    return message.replace("log-likelihood", "score").replace("log_likelihood", "score")


class _EventPilot(Pilot):
    """A pilot that stops, without moving, as soon as a threshold lies inside the event."""

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Any) -> Move:
        if target.level < 0:
            return super().fit(run, particles, weights, target)
        self._share_inside = np.mean(particles.log_likelihood == 0)
        self._levels.append(Level(Move((), 1), particles))
        return self._levels[-1].move

    def _is_done(self, threshold: Constraint, ahead: float) -> bool:
        if len(self.moves) == 1:
            self._headway = Headway(self.n * self.n_steps, goal=0)
        self._n_full = len(self.moves)
        return threshold.level == 0 or super()._is_done(threshold, 1.0)

    def _is_exhausted(self, run: Run, particles: Particles, log_mass: float, ahead: float) -> bool:
        if log_mass < RAREST:
            raise checks.ConvergenceError
        return super()._is_exhausted(run, particles, log_mass, 1.0)

    def _is_nothing(self, log_likelihood: float) -> bool:
        return log_likelihood < 0

    def _levels_to_go(self) -> float:
        return USUAL_LEVELS  # the spread of a score says nothing about the levels left

    def _levels_needed(self, result: Result, ahead: np.ndarray) -> int:
        return len(self.moves) - 1

    def _variances(self, result: Result, ahead: np.ndarray, n_levels: int) -> np.ndarray:
        kept = np.exp(np.diff(result.log_prior_masses[: n_levels + 1]))
        return 1 / np.append(kept, self._share_inside) - 1


def _other_route(run: Run, result: Result, n: int) -> tuple[str, ...]:
    """Look for a missed route by importance sampling. Draws of negligible weight cost no call."""
    space = run.space
    draws = columns_from(space.sample, run.rng, 2 * n)
    centre, draws = np.median(draws[:, n:], axis=1, keepdims=True), draws[:, :n]
    stretch = math.sqrt(1 + REACH / space.ndim)
    x = centre + stretch * (draws - centre)
    with np.errstate(all="ignore"):
        log_ratios = space.log_prior(x) - space.log_prior(draws) + space.ndim * math.log(stretch)
    log_unit = max(result.log_evidence, RAREST)  # the terms are in units of the run's answer
    log_terms = log_ratios - math.log(n) - log_unit
    matters = log_terms > -math.log(n)
    run.n_evaluations += int(matters.sum())
    x, terms = x[:, matters], np.exp(log_terms[matters])
    terms *= space.log_likelihood(x) == 0
    points, error = space.to_parameters(x.T), result.log_evidence_error
    unseen = terms * _is_outlying(points, result.samples[result.weights > 0])
    is_higher = terms.sum() > min(SURPRISE, 1 + 3 * math.hypot(error, *terms))  # by three errors
    if not (is_higher or unseen.sum() > max(error, MINOR)):
        return ()
    point = points[(unseen if unseen.any() else terms).argmax()]
    return (
        "The levels missed a route to the event. Draws from a widened prior put its probability "
        f"near {max(terms.sum(), 1 + unseen.sum()) * math.exp(log_unit):.1e}, and reached it at "
        f"{np.array2string(point, precision=3, threshold=12)}. Give each way of failing its own "
        "call, with a score that rises steadily toward it.",
    )


def _is_outlying(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Whether each point's Mahalanobis distance from the draws' mean exceeds all of theirs."""
    if not draws.size:
        return np.zeros(len(points), bool)
    centre, scales = draws.mean(axis=0), np.ptp(draws, axis=0)
    scales[scales == 0] = np.inf
    own, others = ((each - centre) / scales for each in (draws, points))
    precision = np.linalg.pinv(own.T @ own)
    own, others = ((each @ precision * each).sum(axis=1) for each in (own, others))
    return others > own.max()
