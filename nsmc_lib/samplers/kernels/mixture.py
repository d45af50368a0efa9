"""A mixture of Student t distributions, and its fit to points. Points are columns."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsmc_lib.compiled import Stream, exp, vectorised
from nsmc_lib.samplers.kernels.clusters import MOST_SPLITS, cluster_of, divide, regular_fit

_DEFENSIVE_SHARE = 0.1  # the weight of a wide last component, which covers the tails
_BATCH = 256  # points handled at once, so that they stay in the CPU's cache


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray  # shape (k,)
    means: np.ndarray  # (k, d)
    roots: np.ndarray  # (k, d, d), lower triangular
    degrees: int  # of freedom: an even number

    @classmethod
    def fit(cls, x: np.ndarray, worth: float = 1.0, depth: int = MOST_SPLITS) -> Self:
        """A component for each cluster of distinct points, and a wide one for them all.

        Each point counts as `worth` independent ones. There are at most 2^depth clusters.
        """
        sizes, means, roots = map(np.array, zip(*divide(x, worth, depth), strict=True))
        roots *= np.sqrt(1 + (len(x) + 2) / sizes)[:, None, None]  # widen small clusters
        whole = cluster_of(x, worth)
        return cls(
            np.append((1 - _DEFENSIVE_SHARE) * sizes**0.5 / np.sum(sizes**0.5), _DEFENSIVE_SHARE),
            np.vstack([means, whole.mean]),
            np.vstack([roots, whole.root[None] * widening(len(x))]),
            degrees=4 + 2 * (len(x) // 4),  # particles stick wherever the tails are too light
        )

    def refined(self, x: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """One EM step towards the points. The wide component stays as it is."""
        _, memberships, distances = self.explain(x)
        pulls = memberships * (self.degrees + len(x)) / (self.degrees + distances)
        counts = memberships[:-1].sum(axis=1) + len(x)
        memory = len(x) if weights is None else len(x) + len(x) ** 2 / 4
        if weights is not None:  # each component's weights are scaled to their effective number
            weighted = memberships * weights
            counts = weighted[:-1].sum(axis=1) + 1e-300
            squares = np.einsum("ki,ki->k", weighted, weighted) + 1e-300
            pulls *= weights * (weighted.sum(axis=1) / squares)[:, None]
        means, roots = self.means.copy(), self.roots.copy()
        for k, pull in enumerate(pulls[:-1]):
            # The old component acts as extra points, so that one with few points can't collapse.
            old = means[k][:, None] + len(x) ** 0.5 * np.hstack([roots[k], -roots[k]])
            (near,) = (pull > 1e-3).nonzero()
            pull = np.append(pull[near], np.full(2 * len(x), memory / (2 * len(x))))
            means[k], roots[k] = regular_fit(np.hstack([x.take(near, axis=1), old]), pull)
        shares = np.append((1 - self.shares[-1]) * counts / counts.sum(), self.shares[-1])
        return replace(self, shares=shares, means=means, roots=roots)

    @property
    def mean(self) -> np.ndarray:
        return self.shares @ self.means

    def fill(self, y: np.ndarray, rng: Stream) -> None:
        """Overwrite each column of y with a draw."""
        rng.fill_normal(noise := np.empty(y.size))  # flat, so that one compiled version serves all
        _draw(self.shares, self.means, self.roots, self.degrees, noise, y, rng)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._explain(batch)[0] for batch in _batches(x)])

    def explain(self, x: np.ndarray) -> list[np.ndarray]:
        """Each point's log density, responsibilities and squared distances to the components."""
        return [np.hstack(part) for part in zip(*map(self._explain, _batches(x)), strict=True)]

    def _explain(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _explain(self.shares, self.means, self.roots, self.degrees, x)


def widening(ndim: int) -> float:
    """The wide component's scale: the most that keeps its draws near the typical radius."""
    return 1 + 2 / ndim**0.5


def _batches(x: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(x[:, i : i + _BATCH]) for i in range(0, x.shape[1], _BATCH)]


@vectorised
def _draw(
    shares: np.ndarray,
    means: np.ndarray,
    roots: np.ndarray,
    degrees: int,
    noise: np.ndarray,
    y: np.ndarray,
    rng: Stream,
) -> None:
    ndim, n = y.shape
    for i in range(n):
        k, u = 0, rng.uniform()
        while k + 1 < shares.size and u >= shares[k]:
            k, u = k + 1, u - shares[k]
        chi_square = 0.0
        for _ in range(degrees // 2):
            chi_square += 2 * rng.exponential()
        stretch = np.sqrt(degrees / chi_square)
        for j in range(ndim):
            offset = 0.0
            for m in range(j + 1):
                offset += roots[k, j, m] * noise[i * ndim + m]
            y[j, i] = means[k, j] + stretch * offset


@vectorised
def _explain(
    shares: np.ndarray, means: np.ndarray, roots: np.ndarray, degrees: int, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ndim, n = x.shape
    z, top, total = np.empty((ndim, n)), np.empty(n), np.empty(n)
    for i in range(n):
        top[i], total[i] = -1e300, 0.0
    distances, terms = np.empty((shares.size, n)), np.empty((shares.size, n))
    log_constant = math.lgamma((degrees + ndim) / 2) - math.lgamma(degrees / 2)
    log_constant -= ndim / 2 * math.log(degrees * math.pi)
    for k in range(shares.size):
        log_height = log_constant + np.log(shares[k])
        for i in range(n):
            distances[k, i] = 0.0
        for j in range(ndim):  # forward substitution, for all the points at once
            log_height -= np.log(roots[k, j, j])
            for i in range(n):
                z[j, i] = x[j, i] - means[k, j]
            for m in range(j):
                for i in range(n):
                    z[j, i] -= roots[k, j, m] * z[m, i]
            for i in range(n):
                z[j, i] /= roots[k, j, j]
                distances[k, i] += z[j, i] * z[j, i]
        for i in range(n):
            terms[k, i] = log_height - (degrees + ndim) / 2 * np.log(1 + distances[k, i] / degrees)
            top[i] = max(top[i], terms[k, i])
    for k in range(shares.size):
        for i in range(n):
            terms[k, i] = exp(terms[k, i] - top[i])
            total[i] += terms[k, i]
    for k in range(shares.size):
        for i in range(n):
            terms[k, i] /= total[i]
    for i in range(n):
        top[i] += np.log(total[i])
    return top, terms, distances
