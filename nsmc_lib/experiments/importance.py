"""Importance sampling from a mixture of Student t distributions, fitted by EM."""

import math
from collections.abc import Callable

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]

DEGREES = 15  # of freedom of every component
DEFENSIVE_SHARE = 0.05
_DRAWS_AT_ONCE = 50_000
_BATCH = 1000  # points handled at once, so that they stay in the CPU's cache


class Mixture:
    """k Student t components: `shares` (k,), `means` (k, d) and scale matrices (k, d, d)."""

    def __init__(self, shares: np.ndarray, means: np.ndarray, scales: np.ndarray) -> None:
        self.shares, self.means, self.scales = shares / shares.sum(), means, scales
        self._roots = np.linalg.cholesky(scales)
        d = means.shape[1]
        self._log_heights = (
            np.log(self.shares)
            - np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
            + math.lgamma((DEGREES + d) / 2)
            - math.lgamma(DEGREES / 2)
            - d / 2 * math.log(DEGREES * math.pi)
        )
        # A squared distance is linear in the pairwise products of (1, x), so that one matrix
        # product gives the distances of many points from all the components.
        whiten = np.linalg.inv(self._roots)
        affine = np.concatenate([-whiten @ means[..., None], whiten], axis=2)
        rows, columns = np.triu_indices(d + 1)
        self._forms = (affine.mT @ affine)[:, rows, columns] * np.where(rows == columns, 1, 2)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """n draws, ordered by component."""
        parts, counts = [], rng.multinomial(n, self.shares)
        for count, mean, root in zip(counts, self.means, self._roots, strict=True):
            stretch = np.sqrt(DEGREES / rng.chisquare(DEGREES, (count, 1)))
            parts.append(mean + stretch * rng.standard_normal((count, mean.size)) @ root.T)
        return np.concatenate(parts)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [self._explain(_products(points[batch]))[0] for batch in _batches(len(points))]
        )

    def refit(self, points: np.ndarray) -> "Mixture":
        """One EM step towards the points."""
        k, d = self.means.shape
        counts, sums = np.zeros(k), np.zeros_like(self._forms)
        for batch in _batches(len(points)):
            products = _products(points[batch])
            _, memberships, distances = self._explain(products)
            counts += memberships.sum(axis=1)
            sums += (memberships * (DEGREES + d) / (DEGREES + distances)) @ products.T
        moments = np.empty((k, d + 1, d + 1))
        rows, columns = np.triu_indices(d + 1)
        moments[:, rows, columns] = moments[:, columns, rows] = sums
        # The old component counts as d more points, which keeps a starved one from collapsing.
        means = (moments[:, 0, 1:] + d * self.means) / (moments[:, 0, :1] + d)
        centre = np.concatenate([-means[..., None], np.tile(np.eye(d), (k, 1, 1))], axis=2)
        scatter = centre @ moments @ centre.mT + d * self.scales
        return Mixture(counts + d, means, scatter / (counts + d)[:, None, None])

    def defended(self) -> "Mixture":
        """With one more component that spans all the others, to reach what they miss."""
        mean = self.shares @ self.means
        offsets = self.means - mean
        spreads = self.scales + offsets[:, :, None] * offsets[:, None]
        scale = 1.5 * np.tensordot(self.shares, spreads, axes=1)
        shares = np.append((1 - DEFENSIVE_SHARE) * self.shares, DEFENSIVE_SHARE)
        return Mixture(shares, np.vstack([self.means, mean]), np.vstack([self.scales, scale[None]]))

    def _explain(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's log density, and its membership of and squared distance from each part."""
        distances = self._forms @ products
        power = (DEGREES + self.means.shape[1]) / 2
        terms = self._log_heights[:, None] - power * np.log(1 + distances / DEGREES)
        top = terms.max(axis=0)
        terms = np.exp(terms - top)
        total = terms.sum(axis=0)
        return top + np.log(total), terms / total, distances


def fit_mixture(rng: np.random.Generator, points: np.ndarray, n_components: int) -> Mixture:
    """A mixture fitted to points, starting from some of them as its centres."""
    centres = rng.choice(points, n_components, replace=False)
    scales = np.tile(np.cov(points.T), (n_components, 1, 1))
    mixture = Mixture(np.ones(n_components), centres, scales)
    for stride in [4] * 20 + [1] * 5:  # a quarter of the points will do for the rough work
        mixture = mixture.refit(points[::stride])
    return mixture


def log_weights(
    rng: np.random.Generator, target: LogDensity, mixture: Mixture, n: int
) -> np.ndarray:
    """The log weights of n draws. The mean weight is unbiased for the target's integral."""
    proposal, parts = mixture.defended(), []
    for start in range(0, n, _DRAWS_AT_ONCE):
        points = proposal.sample(rng, min(_DRAWS_AT_ONCE, n - start))
        parts.append(target(points) - proposal.log_density(points))
    return np.concatenate(parts)


def _batches(n: int) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, n, _BATCH)]


def _products(points: np.ndarray) -> np.ndarray:
    """For each point a column: the upper triangle of (1, x)(1, x)', row by row."""
    x = np.vstack([np.ones(len(points)), points.T]).copy(order="C")
    return np.concatenate([x[j] * x[j:] for j in range(len(x))])
