"""A population of particles, laid out with the particle index last so that loops vectorise."""

from typing import NamedTuple

import numpy as np

from nsmc_lib.jit import compiled, inlined


class Particles(NamedTuple):
    x: np.ndarray  # shape (d, n)
    log_prior: np.ndarray
    log_likelihood: np.ndarray

    @property
    def n(self) -> int:
        return self.x.shape[1]

    def take(self, indices: np.ndarray) -> "Particles":
        return Particles(
            self.x.take(indices, axis=1), self.log_prior[indices], self.log_likelihood[indices]
        )


class Workspace(NamedTuple):
    """Scratch space for a Metropolis-Hastings step."""

    candidates: Particles
    log_ratio: np.ndarray  # log q(x | y) - log q(y | x); a symmetric proposal leaves it at 0
    keep: np.ndarray
    uniforms: np.ndarray


def join(populations: list[Particles]) -> Particles:
    return Particles(*(np.concatenate(parts, axis=-1) for parts in zip(*populations, strict=True)))


@inlined
def empty(ndim: int, n: int) -> Particles:
    return Particles(np.empty((ndim, n)), np.empty(n), np.empty(n))


@inlined
def workspace(ndim: int, n: int) -> Workspace:
    return Workspace(empty(ndim, n), np.zeros(n), np.empty(n, np.bool_), np.empty(n))


@compiled
def copy_range(source: Particles, start: int, into: Particles, at: int, n: int) -> None:
    """Copy n particles, from position `start` of one population to position `at` of another."""
    for j in range(source.x.shape[0]):
        _copy(source.x[j, start:], into.x[j, at:], n)
    _copy(source.log_prior[start:], into.log_prior[at:], n)
    _copy(source.log_likelihood[start:], into.log_likelihood[at:], n)


@compiled
def _copy(source: np.ndarray, into: np.ndarray, n: int) -> None:
    for i in range(n):
        into[i] = source[i]
