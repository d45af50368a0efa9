"""A Bayesian model, and the checked calls of a reader's own functions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsmc_lib.checks import ModelError
from nsmc_lib.prior import Prior, ScipyPrior, UnitCube
from nsmc_lib.space import Density, Sample, Space, columns_from, unchanged


class Model:
    """A prior and a likelihood.

    `log_likelihood` takes one point, shape (d,), or with `vectorized=True` maps shape (n, d) to
    shape (n,). `prior` is a frozen SciPy distribution, a list of them, a dict of them (which
    names the parameters), a `Prior` or a `UnitCube`. `names` names the parameters of any prior.
    """

    def __init__(
        self,
        log_likelihood: Callable[[np.ndarray], Any],
        prior: Any,
        *,
        vectorized: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        if not callable(log_likelihood):
            raise ModelError(f"log_likelihood must be a function, not {log_likelihood!r}")
        self.log_likelihood = log_likelihood
        self.vectorized = vectorized
        prior = prior if isinstance(prior, Prior | UnitCube) else ScipyPrior(prior)
        density = _PythonDensity(self, prior)

        x = columns_from(prior.sample, np.random.default_rng(0), 61)
        self.ndim = len(x)
        n_names = density.to_parameters(x.T[:2]).shape[1]
        if names is None:
            names = getattr(prior, "names", None) or [f"x{j}" for j in range(n_names)]
        self.names = tuple(map(str, names))
        if len(self.names) != n_names or len(set(self.names)) != n_names:
            raise ModelError(f"names must be {n_names} different names, not {self.names}")
        self._space = Space(self.ndim, self.names, prior.sample, density, density.to_parameters)
        self._space.log_prior_of_draws(x)


def space_of(model: Model | Space) -> Space:
    """The library's one way into a model."""
    if not isinstance(model, Model | Space):
        raise TypeError(f"model must be an nsmc_lib.Model, not {type(model).__name__}")
    return model._space if isinstance(model, Model) else model


class CompiledModel(Model):
    """A model whose density is a named tuple with compiled methods."""

    def __init__(
        self,
        density: Density,
        sample: Sample,
        names: Sequence[str] | None = None,
        shortcut: Callable[[Any, int], Any] = unchanged,
    ) -> None:
        def log_prior(points: np.ndarray) -> np.ndarray:
            out = np.empty(len(points))
            density.fill_log_prior(np.array(points.T, dtype=float, order="C"), out)
            return out

        def log_likelihood(points: np.ndarray) -> np.ndarray:
            out, wanted = np.empty(len(points)), np.ones(len(points), dtype=bool)
            density.fill_log_likelihood(np.array(points.T, dtype=float, order="C"), wanted, out)
            return out

        self.prior = Prior(sample, log_prior)
        super().__init__(log_likelihood, self.prior, vectorized=True, names=names)
        self._space = replace(self._space, density=density, shortcut=shortcut)


class _PythonDensity:
    """Calls a reader's functions on copies of the points, and checks what comes back."""

    def __init__(self, model: Model, prior: Prior | UnitCube | ScipyPrior) -> None:
        self.model, self.prior = model, prior

    def to_parameters(self, points: np.ndarray) -> np.ndarray:
        """Rows in the space that the samplers explore, as the likelihood sees them."""
        if not isinstance(self.prior, UnitCube) or not len(points):
            return points
        transform, vectorized = self.prior.transform, self.model.vectorized
        try:
            u = np.array(points)  # a transform may overwrite its argument
            if vectorized:
                values = np.array(transform(u), dtype=float)
            else:
                values = np.array([np.array(transform(row), dtype=float) for row in u])
            if len(values) != len(u) or np.isnan(values).any():
                raise ValueError("it returned None, NaN or the wrong number of points")
            return values.reshape(len(u), -1)
        except Exception as error:
            raise ModelError(
                f"The prior transform failed ({error}). With vectorized={vectorized} it must "
                f"take and return shape {'(n, d)' if vectorized else '(d,)'}"
            ) from error

    def fill_log_prior(self, x: np.ndarray, out: np.ndarray) -> None:
        values = np.asarray(self.prior.log_density(x.T.copy()), dtype=float)
        if values.size != out.size:
            raise ModelError(
                f"The prior's log_density gave shape {values.shape} for points of shape "
                f"{x.T.shape}; expected shape {out.shape}"
            )
        out[:] = np.fmax(values.ravel(), -np.inf)  # NaN, as from log(-1), is outside the support

    def fill_log_likelihood(self, x: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
        points = self.to_parameters(x.T[wanted])
        if not len(points):
            return
        values = self._at_once(points) if self.model.vectorized else self._one_by_one(points)
        if not values.max() < np.inf:
            bad = np.argmin(values < np.inf)
            raise ModelError(
                f"The log-likelihood is {'NaN' if np.isnan(values[bad]) else '+inf'} at "
                f"{points[bad].tolist()}. Return -inf where the likelihood is zero."
            )
        out[wanted] = values

    def _one_by_one(self, points: np.ndarray) -> np.ndarray:
        function, values = self.model.log_likelihood, []
        try:
            for point in points.copy():
                value = function(point)
                values.append(value if isinstance(value, float) else _numbers(value, 1)[0])
        except Exception as error:
            raise ModelError(
                f"The log-likelihood failed at {points[len(values)].tolist()} with {error!r}. It "
                f"must take one point, shape {points.shape[1:]}, and return one number. If it "
                "takes many points at once, pass vectorized=True."
            ) from error
        return np.array(values)

    def _at_once(self, points: np.ndarray) -> np.ndarray:
        try:
            return _numbers(self.model.log_likelihood(points.copy()), len(points))
        except Exception as error:
            raise ModelError(
                f"The log-likelihood failed with {error!r}. With vectorized=True it must take "
                f"shape {points.shape} and return shape ({len(points)},). If it takes one point "
                "at a time, pass vectorized=False."
            ) from error


def _numbers(value: Any, n: int) -> np.ndarray:
    if np.ma.is_masked(value):  # what lies under a mask is no likelihood
        raise TypeError("it returned a masked value: use np.ma.filled(value, -np.inf) for L = 0")
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"it returned {type(value).__name__} where real numbers were expected")
    if array.size != n or max(array.shape, default=1) != n:
        raise ValueError(f"it returned shape {array.shape}")
    return array.astype(float).ravel()
