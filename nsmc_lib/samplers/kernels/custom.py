"""Kernels made from a reader's own NumPy functions, whose points are rows."""

import contextlib
import copy
import inspect
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsmc_lib.compiled import Particles, Stream, Workspace, vectorised
from nsmc_lib.model import Density
from nsmc_lib.samplers.metropolis import CustomStep, Move, judge
from nsmc_lib.samplers.run import CustomKernel, Run
from nsmc_lib.samplers.targets import Target

Tune = Callable[..., Mapping[str, Any]]
_ONE_A_POINT = "The log ratio from propose must have one number a point: sum it over axis 1"
# A ratio summed over 2,500 rows grows at least 50-fold. Chance never changes 32 probes 7-fold.
_MANY_ROWS, _PROBES, _GROWTH = 2500, 32, 7


class InvalidMove(ValueError):
    """A step ended at a point where its target is zero."""


@dataclass(frozen=True)
class Metropolis(CustomKernel):
    """A kernel from your own proposal. The library accepts or rejects, breaks ties and counts.

    Parameters
    ----------
    propose : callable
        `propose(rng, x, **tuned)` takes floats of shape (n, d), a point in each row, and returns
        candidates y of that shape. Unless it is symmetric it returns `(y, log_ratio)`, where
        `log_ratio` is log q(x | y) - log q(y | x), of shape (n,). Take all randomness from `rng`.
        A candidate outside the prior's support is rejected without a call of the likelihood.
    tune : callable, optional
        `tune(x, weights)` returns the dict `tuned`. An adaptive run calls it before each move, with
        weights that sum to 1 and describe the next target. NS calls it every N iterations. The
        schedule keeps each answer, and a fixed run replays those. `tune` also gets any of these
        that it names, unless you have given it a value other than None:

        - `log_likelihoods`: at x.
        - `target`: the next target, as described for `Transition`.
        - `rng`: the run's generator.
        - `evaluate`: a function from rows of points to their log L, whose calls the run counts.
          Outside the prior's support it gives -inf, with no call.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> kernel = nsmc.Metropolis(lambda rng, x: x + 0.5 * rng.standard_normal(x.shape))
    >>> round(nsmc.ans_smc(model, 2000, seed=1, kernel=kernel).log_evidence)  # truly -1.099
    -1
    """

    propose: Callable[..., Any]
    tune: Tune | None = None

    def __post_init__(self) -> None:
        _require_functions("propose(rng, x)", self.propose, self.tune)

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        tuned = _tuned(self.tune, run, particles, weights, target)
        return Move((MetropolisStep(self.propose, tuned),), run.n_steps)


@dataclass(frozen=True)
class Transition(CustomKernel):
    """A kernel from a whole step of your own, such as slice sampling or a Gibbs sweep.

    Parameters
    ----------
    move : callable
        `move(rng, x, log_likelihoods, target, **tuned)` returns the new x, their log-likelihoods,
        and the total number of evaluations that it spent. x has a point in each row. The step must
        leave `prior(x) * exp(target.log_factor(log L(x)))` invariant, which `check_kernel` tests.
        For a threshold, `log_factor` is 0 above it, -inf below, and at it the log of the share of
        ties that is kept. For an inverse temperature, it is that times log L.
        `target.threshold` (on log L) and `target.inverse_temperature` give the number itself, and
        the one that does not apply is None.
    tune : callable, optional
        As for `Metropolis`.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> def redraw(rng, x, log_likelihoods, target):  # proposes from the prior
    ...     y = rng.standard_normal(x.shape)
    ...     new = model.log_likelihood(y)
    ...     gain = target.log_factor(new) - target.log_factor(log_likelihoods)
    ...     take = gain > -rng.exponential(size=len(x))
    ...     x[take], log_likelihoods[take] = y[take], new[take]
    ...     return x, log_likelihoods, len(x)
    >>> nsmc.check_kernel(model, nsmc.Transition(redraw), seed=1).passed
    True
    """

    move: Callable[..., Any]
    tune: Tune | None = None
    _calls_likelihood = True

    def __post_init__(self) -> None:
        _require_functions("move(rng, x, log_likelihoods, target)", self.move, self.tune)

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        tuned = _tuned(self.tune, run, particles, weights, target)
        return Move((TransitionStep(self.move, tuned),), run.n_steps)


class MetropolisStep(CustomStep):
    def advance(
        self,
        density: Density,
        target: Target,
        particles: Particles,
        n_steps: int,
        work: Workspace,
        rng: Stream,
    ) -> tuple[int, int]:
        x, new, n_evaluations, n_accepted = particles.x.T.copy(), work.candidates, 0, 0
        for step in range(n_steps):
            y, log_ratio = _candidates(self.call(x.copy()), x.shape)
            if not step and len(x) > 1 and np.ndim(log_ratio) == 0 and abs(log_ratio) > 0:
                self._refuse_a_total(x)
            work.log_ratio[:] = log_ratio
            columns = np.ascontiguousarray(y.T) if isinstance(density, tuple) else y.T
            n_evaluations += judge(density, target, particles, columns, work, rng)
            if (np.isnan(work.log_ratio) & (new.log_prior > -np.inf)).any():
                raise ValueError("propose returned NaN for log q(x | y) - log q(y | x)")
            n_accepted += _copy_rows(np.ascontiguousarray(y), work.keep, x)
            np.copyto(particles.log_prior, new.log_prior, where=work.keep)
            np.copyto(particles.log_likelihood, new.log_likelihood, where=work.keep)
        particles.x[:] = x.T
        return n_evaluations, n_accepted

    def _refuse_a_total(self, x: np.ndarray) -> None:
        """Reject a scalar log ratio that is a sum or mean over rows: its size depends on their
        number. A scalar is otherwise allowed, since all rows may share one random scale.
        """

        def size(n: int) -> float:
            trial = replace(self, rng=np.random.default_rng(0))
            batches = (x[np.arange(i, i + n) % len(x)] for i in range(_PROBES))
            return sum(np.abs(_candidates(trial.call(b), b.shape)[1]).mean() for b in batches)

        if not (one := size(1)) / _GROWTH <= size(_MANY_ROWS) <= one * _GROWTH:
            raise ValueError(_ONE_A_POINT + ". It gave a single number for all the points.")


class TransitionStep(CustomStep):
    _calls_likelihood = True

    def advance(
        self,
        density: Density,
        target: Target,
        particles: Particles,
        n_steps: int,
        work: Workspace,
        rng: Stream,
    ) -> tuple[int, int]:
        x, log_likelihoods = particles.x.T.copy(), particles.log_likelihood
        n_evaluations = n_accepted = 0
        for _ in range(n_steps):
            answer = self.call(x.copy(), log_likelihoods.copy(), target)
            y, log_likelihoods, spent = _moved(answer, x.shape)
            if not (target.log_factor(log_likelihoods) > -np.inf).all():
                raise InvalidMove(
                    "move went where target.log_factor(log_likelihoods) is -inf. "
                    "Keep the old point wherever the new one is not allowed."
                )
            n_evaluations, n_accepted = n_evaluations + spent, n_accepted + _n_changed(x, y)
            x[:] = y
        particles.x[:], particles.log_likelihood[:] = x.T, log_likelihoods
        columns = particles.x if isinstance(density, tuple) else x.T
        density.fill_log_prior(columns, particles.log_prior)
        if not (particles.log_prior > -np.inf).all():
            point = x[particles.log_prior.argmin()].tolist()
            raise InvalidMove(f"move went to {point}, where the prior is zero")
        return n_evaluations, n_accepted


@vectorised
def _copy_rows(y: np.ndarray, keep: np.ndarray, x: np.ndarray) -> int:
    """Copy the accepted rows of y into x. Returns the number of rows that changed."""
    n_changed = 0
    for i in range(len(x)):
        n_different = 0
        for j in range(x.shape[1] if keep[i] else 0):
            n_different += x[i, j] != y[i, j]
            x[i, j] = y[i, j]
        n_changed += n_different > 0
    return n_changed


def _n_changed(x: np.ndarray, y: np.ndarray) -> int:
    """The number of rows that differ. Accepting the current point doesn't count as a move."""
    return int(np.count_nonzero((x != y).any(axis=1)))


def _require_functions(form: str, function: Any, tune: Any) -> None:
    if not callable(function):
        raise ValueError(f"The first argument must be a function {form}, not {function!r}")
    if not (tune is None or callable(tune)):
        raise ValueError(
            f"tune must be a function tune(x, weights), not {tune!r}. "
            "Bind fixed settings with functools.partial."
        )


def _tuned(
    tune: Tune | None, run: Run, particles: Particles, weights: np.ndarray, target: Target
) -> dict[str, Any]:
    if tune is None:
        return {}

    def evaluate(x: Any) -> np.ndarray:
        x = _array(x, (len(np.atleast_2d(x)), run.space.ndim), "evaluate takes points as rows").T
        values, inside = np.full(x.shape[1], -np.inf), run.space.log_prior(x) > -np.inf
        values[inside] = run.space.log_likelihood(x[:, inside])
        run.n_evaluations += int(inside.sum())
        return values

    wanted, known = _unset_arguments(tune), particles.log_likelihood
    if "log_likelihoods" in wanted and np.isnan(known[0]):  # `replay` leaves its draws unevaluated
        known[:] = evaluate(particles.x.T)
    offered = dict(log_likelihoods=known.copy(), target=target, rng=run.rng, evaluate=evaluate)
    if unknown := [name for name in wanted if name not in offered and wanted[name]]:
        raise ValueError(f"After x and weights, tune may take {', '.join(offered)}: not {unknown}")
    extras = {name: value for name, value in offered.items() if name in wanted}
    tuned = tune(particles.x.T.copy(), weights / weights.sum(), **extras)
    if not (isinstance(tuned, Mapping) and all(isinstance(name, str) for name in tuned)):
        raise ValueError(
            f"tune must return a dict of keyword arguments, such as {{'scale': 0.5}}, "
            f"not {_described(tuned)}"
        )
    return copy.deepcopy(dict(tuned))  # a tuner may go on to change what it returned


def _unset_arguments(tune: Tune) -> dict[str, bool]:
    """The arguments of `tune` after x and weights that we may fill, and whether each is required.

    One with a default other than None is left alone: it may be a `target` acceptance rate, say. For
    a wrapper with **kwargs, the wrapped function's arguments are listed, but as optional.
    """
    try:
        own = inspect.signature(tune, follow_wrapped=False).parameters
        passes_on = any(each.kind == each.VAR_KEYWORD for each in own.values())
        arguments = list((inspect.signature(tune).parameters if passes_on else own).values())[2:]
    except ValueError:  # it is written in C
        return {}
    named = (each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    unset = (each for each in named if each.default is None or each.default is each.empty)
    return {each.name: each.default is each.empty and each.name in own for each in unset}


def _candidates(answer: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, Any]:
    y, log_ratio = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, 0.0)
    y = _array(y, shape, "propose must return y, or (y, log_ratio), with y in the shape of x")
    if not isinstance(log_ratio, numbers.Real):
        log_ratio = _array(log_ratio, shape[:1], _ONE_A_POINT)
    return y, log_ratio


def _moved(answer: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, int]:
    if not (isinstance(answer, tuple | list) and len(answer) == 3):
        raise ValueError(
            f"move must return (x, log_likelihoods, n_evaluations), not {_described(answer)}. "
            "For a function that only proposes, use Metropolis."
        )
    x = _array(answer[0], shape, "move must return x in the shape that it was given")
    log_likelihoods = _array(answer[1], shape[:1], "move must return one log-likelihood a point")
    if not (log_likelihoods < np.inf).all():
        raise ValueError("move returned a log-likelihood of NaN or +inf. For L = 0, return -inf.")
    if not (isinstance(answer[2], numbers.Real) and 0 <= float(answer[2]) < np.inf):
        raise ValueError(
            "move must return n_evaluations as one number, the total over all the points, "
            f"not {_described(answer[2])}"
        )
    return x, log_likelihoods, round(float(answer[2]))


def _array(value: Any, shape: tuple[int, ...], demand: str) -> np.ndarray:
    with contextlib.suppress(ValueError):  # NumPy's, for a ragged list
        array = np.asarray(value)
        if array.shape == shape and array.dtype.kind in "fiub" and not isinstance(value, tuple):
            return array.astype(float, copy=False)
    raise ValueError(f"{demand}. Expected shape {shape}, not {_described(value)}")


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)}"
    return repr(value)
