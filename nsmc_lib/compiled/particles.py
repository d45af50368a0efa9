"""A population of particles, laid out with the particle index last so that loops vectorise."""

from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled.jit import compiled, jitable_allocating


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
    wanted: np.ndarray  # the candidates whose likelihood is needed
    keep: np.ndarray  # those that are accepted
    spare: np.ndarray  # rows of scratch space, the first for the Metropolis test
    indices: np.ndarray  # rows of scratch space for whole numbers


def join(populations: list[Particles]) -> Particles:
    return Particles(*(np.concatenate(parts, axis=-1) for parts in zip(*populations, strict=True)))


@jitable_allocating
def empty(ndim: int, n: int) -> Particles:
    return Particles(np.empty((ndim, n)), np.empty(n), np.empty(n))


@jitable_allocating
def workspace(ndim: int, n: int) -> Workspace:
    wanted, keep = np.empty(n, np.bool_), np.empty(n, np.bool_)
    return Workspace(
        empty(ndim, n), np.zeros(n), wanted, keep, np.empty((6, n)), np.empty((2, n), np.uint32)
    )


@compiled
def copy_one(source: Particles, i: int, into: Particles, at: int) -> None:
    """into[at] = source[i]."""
    for j in range(source.x.shape[0]):
        into.x[j, at] = source.x[j, i]
    into.log_prior[at], into.log_likelihood[at] = source.log_prior[i], source.log_likelihood[i]


@compiled
def copy_chosen(source: Particles, chosen: np.ndarray, into: Particles) -> None:
    """Fill `into` with source[chosen]. Any further entries of `chosen` are ignored."""
    for j in range(source.x.shape[0]):
        _take(source.x[j], chosen, into.x[j])
    _take(source.log_prior, chosen, into.log_prior)
    _take(source.log_likelihood, chosen, into.log_likelihood)


@compiled
def copy_all(source: Particles, into: Particles, at: int) -> None:
    """into[at : at + source.n] = source."""
    for j in range(source.x.shape[0]):
        _copy(source.x[j], into.x[j, at:])
    _copy(source.log_prior, into.log_prior[at:])
    _copy(source.log_likelihood, into.log_likelihood[at:])


@compiled
def _take(source: np.ndarray, chosen: np.ndarray, into: np.ndarray) -> None:
    for i in range(into.size):
        into[i] = source[np.uint64(chosen[i])]  # unsigned, to skip the test for a negative index


@compiled
def _copy(source: np.ndarray, into: np.ndarray) -> None:
    for i in range(source.size):
        into[i] = source[i]
