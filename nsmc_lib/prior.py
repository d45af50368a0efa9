"""Priors: given by two functions, by a transform of the unit cube, or by SciPy distributions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.checks import ModelError


@dataclass(frozen=True)
class Prior:
    """`sample(rng, n)` gives shape (n, d); `log_density` maps shape (n, d) to shape (n,)."""

    sample: Callable[[np.random.Generator, int], np.ndarray]
    log_density: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class UnitCube:
    """The law of `transform(u)`, with u uniform on the unit cube of `ndim` dimensions."""

    transform: Callable[[np.ndarray], np.ndarray]
    ndim: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "ndim", checks.count("ndim", self.ndim, 1))

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.random((n, self.ndim))

    def log_density(self, u: np.ndarray) -> np.ndarray:
        return np.where(((u > 0) & (u < 1)).all(axis=1), 0.0, -np.inf)


class _Factor:
    """One frozen SciPy distribution, over one or more adjacent parameters."""

    def __init__(self, name: str, distribution: Any) -> None:
        from scipy import stats

        self.distribution = distribution
        problem = f"The prior of parameter {name!r}"
        if callable(distribution) and hasattr(distribution, "logpdf"):
            raise ModelError(f"{problem} is not frozen: write stats.norm(0, 1), not stats.norm")
        family = getattr(distribution, "dist", None)
        if isinstance(family, stats.rv_discrete) or not hasattr(distribution, "logpdf"):
            kind = "discrete" if hasattr(distribution, "logpmf") else "not a SciPy distribution"
            raise ModelError(f"{problem} is {kind}; the kernels need a continuous distribution")
        self.elementwise = hasattr(distribution, "support")
        self.shape = np.shape(distribution.support()[0]) if self.elementwise else ()
        try:
            draws = self.sample(np.random.default_rng(0), 64)
            self.width = draws.shape[1]
            self.family = family.name if type(family).__module__.startswith("scipy") else None  # type: ignore[union-attr]
            if self.family in ("uniform", "norm"):
                self.mean, self.sd = distribution.mean(), distribution.std()
                self.low, self.high = distribution.support()
            usable = np.all(self.log_density(draws).reshape(64) > -np.inf)
        except Exception as error:
            raise ModelError(f"{problem} can't be sampled and evaluated: {error}") from error
        if not usable:
            raise ModelError(f"{problem} has zero density at its own draws; check its arguments")

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        if hasattr(self.distribution, "rvs"):
            draws = self.distribution.rvs(size=(n, *self.shape), random_state=rng)
        else:
            draws = self.distribution.sample(n, rng=rng)
        return np.reshape(draws, (n, -1))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        # A logpdf call costs 50 microseconds, so the two commonest families are written out.
        if self.family == "uniform":
            inside = (x > self.low) & (x < self.high)
            return np.where(inside, -np.log(self.high - self.low), -np.inf).sum(axis=1)
        if self.family == "norm":
            z = (x - self.mean) / self.sd
            return (-0.5 * z * z - np.log(self.sd * np.sqrt(2 * np.pi))).sum(axis=1)
        values = self.distribution.logpdf(x)
        if self.family == "vonmises":  # its density repeats for ever, but its draws do not
            values = np.where(np.abs(x) <= np.pi, values, -np.inf)
        return np.reshape(values, (len(x), -1)).sum(axis=1)


class ScipyPrior:
    """The product of a dict, a list or just one of SciPy's frozen distributions."""

    def __init__(self, distributions: Any) -> None:
        named = isinstance(distributions, Mapping)
        if not named:
            listed = distributions if isinstance(distributions, Sequence) else [distributions]
            distributions = {f"x{j}": each for j, each in enumerate(listed)}
        if not distributions:
            raise ModelError("The prior is empty: give one distribution for each parameter")
        self.parts: list[tuple[_Factor, slice]] = []
        names: list[str] = []
        for name, distribution in distributions.items():
            factor = _Factor(str(name), distribution)
            self.parts.append((factor, slice(len(names), len(names) + factor.width)))
            several = [f"{name}[{j}]" for j in range(factor.width)]
            names += several if factor.width > 1 else [str(name)]
        self.names = tuple(names) if named else None

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.hstack([factor.sample(rng, n) for factor, _ in self.parts])

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.sum([factor.log_density(x[:, part]) for factor, part in self.parts], axis=0)
