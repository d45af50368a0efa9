"""The checked calls of a reader's own functions."""

from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from nsmc_lib.checks import ModelError
from nsmc_lib.model.blocks import Block
from nsmc_lib.model.prior import Prior, Product, UnitCube

_WANTS_A_DICT = (
    "It is given an array. If it wants a dict, pass "
    "lambda x: log_likelihood(dict(zip(names, x.T))), where names = list(prior)."
)
# A phrase in an error's message, and the remedy to suggest.
_REMEDIES = {
    "returned a tuple": "To keep only the first item, pass lambda x: log_likelihood(x)[0].",
    "returned a masked": "For L = 0 there, return np.ma.filled(value, -np.inf).",
    "required positional": "It is given one array. Bind other arguments with "
    "functools.partial(log_likelihood, data=data), or pass lambda x: log_likelihood(*x.T).",
    "required keyword": "Bind them with functools.partial(log_likelihood, data=data).",
    "only integers, slices": f"{_WANTS_A_DICT} A discrete parameter is a float: index with int(k).",
    "must be a mapping": _WANTS_A_DICT,
    "'numpy.ndarray' object has no attribute": _WANTS_A_DICT,
}


class PythonDensity:
    """Calls a reader's functions on copies of the points, and checks what comes back."""

    def __init__(self, model: Any, prior: Prior | UnitCube | Product) -> None:
        self.model, self.prior = model, prior

    def likelihood_alone(self) -> Self:
        """A copy for workers, with none of the prior except its transform of the points."""
        model, prior = self.model, self.prior
        if isinstance(prior, Prior) or isinstance(prior, Product) and prior.keeps_values:
            prior = Prior(_left_behind, _left_behind)
        elif isinstance(prior, Product):
            prior = Product(
                [Block(b.width, _left_behind, _left_behind, values=b.values) for b in prior.blocks]
            )
        bare = SimpleNamespace(log_likelihood=model.log_likelihood, vectorized=model.vectorized)
        return type(self)(bare, prior)

    def to_parameters(self, points: np.ndarray) -> np.ndarray:
        """Convert rows from the sampling space to the parameters that the likelihood sees."""
        if isinstance(self.prior, Prior) or not len(points):
            return points
        if isinstance(self.prior, Product):
            return self.prior.values(points)
        transform, vectorized = self.prior.transform, self.model.vectorized
        try:
            u = np.array(points)  # a transform may overwrite its argument
            if vectorized:
                values = _floats(transform(u))
            else:
                values = np.array([_floats(transform(row)) for row in u])
            if len(values) != len(u) or np.isnan(values).any():
                raise ValueError(
                    "it returned None, NaN, a masked value or the wrong number of points"
                )
            return values.reshape(len(u), -1)
        except Exception as error:
            raise ModelError(
                f"The prior transform failed ({error}). With vectorized={vectorized} it must "
                f"take and return shape {'(n, d)' if vectorized else '(d,)'}"
            ) from error

    def fill_log_prior(self, x: np.ndarray, out: np.ndarray) -> None:
        values = _floats(self.prior.log_density(x.T.copy()))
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
            points = self.to_parameters(x.T[wanted])  # the likelihood may have overwritten them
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
            remedy = _remedy(error) or (
                f"It must take one point, shape {points.shape[1:]}, and return one number. If it "
                "takes many points at once, pass vectorized=True."
            )
            raise ModelError(
                f"The log-likelihood failed at {points[len(values)].tolist()} with {error!r}. "
                + remedy
            ) from error
        return np.array(values)

    def _at_once(self, points: np.ndarray) -> np.ndarray:
        points = np.require(points, requirements=["C", "W"])
        try:
            return _numbers(self.model.log_likelihood(points), len(points))
        except Exception as error:
            remedy = _remedy(error) or (
                f"With vectorized=True it must take shape {points.shape} and return shape "
                f"({len(points)},). If it takes one point at a time, pass vectorized=False."
            )
            raise ModelError(f"The log-likelihood failed with {error!r}. {remedy}") from error


def _left_behind(*arguments: Any) -> np.ndarray:
    raise RuntimeError("This copy of the model has no prior")


def _floats(value: Any) -> np.ndarray:
    """A copy, with NaN for whatever is masked."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    return np.array(value, dtype=float)


def _numbers(value: Any, n: int) -> np.ndarray:
    if np.ma.is_masked(value):  # the data under a mask is arbitrary
        raise TypeError("it returned a masked value")
    if isinstance(value, tuple) and (len(value) != n or n > 1 and np.ndim(value[0])):
        raise TypeError(f"it returned a tuple of {len(value)}")
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"it returned {type(value).__name__} where real numbers were expected")
    if array.size != n or max(array.shape, default=1) != n:
        raise ValueError(f"it returned shape {array.shape}")
    return array.astype(float).ravel()


def _remedy(error: Exception) -> str | None:
    return next((remedy for sign, remedy in _REMEDIES.items() if sign in str(error)), None)
