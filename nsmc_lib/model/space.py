"""A model as the samplers see it. Points are columns, and come before any prior transform."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from nsmc_lib import _moved
from nsmc_lib.checks import ModelError
from nsmc_lib.compiled import Particles
from nsmc_lib.model.blocks import Block, unchanged

__getattr__ = functools.partial(_moved.renamed, __name__)
Sample = Callable[[np.random.Generator, int], np.ndarray]


class Density(Protocol):
    """Batch evaluation at the columns of x, written into `out`."""

    def fill_log_prior(self, x: np.ndarray, out: np.ndarray) -> None: ...

    def fill_log_likelihood(self, x: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
        """Only the entries where `wanted` is true need be filled."""


class Circle(NamedTuple):
    name: str
    span: tuple[float, float]  # of its values
    coordinate: int
    low: float  # `low` and `high` are the ends of that coordinate
    high: float


@dataclass(frozen=True)
class SamplingSpace:
    ndim: int
    names: tuple[str, ...]
    sample: Sample  # of the prior, as rows
    density: Density
    to_parameters: Callable[[np.ndarray], np.ndarray] = unchanged  # rows, as the reader has them
    # Given a proposal and a number of chains, a faster proposal that gives chains of the same law.
    shortcut: Callable[[Any, int], Any] = unchanged
    blocks: tuple[Block, ...] = ()  # of the prior
    circles: tuple[Circle, ...] = ()

    def log_prior(self, x: np.ndarray) -> np.ndarray:
        self.density.fill_log_prior(np.ascontiguousarray(x), out := np.empty(x.shape[1]))
        return out

    def log_likelihood(self, x: np.ndarray) -> np.ndarray:
        out, wanted = np.empty(x.shape[1]), np.ones(x.shape[1], dtype=bool)
        self.density.fill_log_likelihood(np.require(x, requirements=["C", "W"]), wanted, out)
        return out

    def draw(self, rng: np.random.Generator, n: int) -> Particles:
        x = columns_from(self.sample, rng, n)
        return Particles(x, self.log_prior_of_draws(x), self.log_likelihood(x))

    def log_prior_of_draws(self, x: np.ndarray) -> np.ndarray:
        log_prior = self.log_prior(x)
        usable = (log_prior > -np.inf) & np.isfinite(x).all(axis=0)
        if not usable.all():
            point = dict(zip(self.names, x[:, usable.argmin()].tolist(), strict=False))
            raise ModelError(f"The prior has zero density at one of its own draws: {point}")
        return log_prior


def columns_from(sample: Sample, rng: np.random.Generator, n: int) -> np.ndarray:
    draws = np.asarray(sample(rng, n), dtype=float)
    if draws.ndim not in (1, 2) or len(draws) != n:
        raise ModelError(f"The prior's sample(rng, {n}) gave shape {draws.shape}, not ({n}, d)")
    return np.array(draws.reshape(n, -1).T, order="C")
