"""An independence proposal: a mixture of Student t distributions, fitted to the particles."""

from dataclasses import dataclass

import numpy as np

from nsmc_lib.jit import exp, vectorised
from nsmc_lib.particles import Particles, Workspace
from nsmc_lib.samplers.kernels.clusters import cluster_of, divide
from nsmc_lib.samplers.kernels.covariance import mean_and_root
from nsmc_lib.samplers.kernels.metropolis import Move
from nsmc_lib.samplers.kernels.random_walk import GaussianStep
from nsmc_lib.samplers.resampling import resample
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Target
from nsmc_lib.stream import Stream

_MOST_POINTS = 3000  # to fit to
_DEFENSIVE_SHARE = 0.1  # of a wide last component, which reaches the tails that the others miss


@dataclass(frozen=True)
class Independence:
    """Alternates draws from a fitted mixture with steps of a random walk shaped like its parts.

    The draws cross between modes, and the walk frees particles where the mixture is too thin.
    """

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        mixture = fit_mixture(run, particles, weights)
        return Move((mixture, mixture.walk(1.5)), run.n_steps)


@dataclass(frozen=True)
class MixtureDraw:
    shares: np.ndarray  # shape (k,)
    means: np.ndarray  # (k, d)
    roots: np.ndarray  # (k, d, d), lower triangular
    degrees: int  # of freedom: an even number

    @property
    def mean(self) -> np.ndarray:
        return self.shares @ self.means

    def walk(self, scale: float) -> GaussianStep:
        """A random walk with scale^2 / d times the average covariance of the clusters."""
        shares = self.shares[:-1] / self.shares[:-1].sum()
        columns = np.hstack(list(self.roots[:-1] * np.sqrt(shares)[:, None, None]))
        both_signs = np.hstack([columns, -columns]) * np.sqrt(columns.shape[1])
        root = mean_and_root(both_signs, np.ones(both_signs.shape[1]))[1]
        return GaussianStep(root, scale / len(root) ** 0.5, self.mean)

    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        parts, y = (self.shares, self.means, self.roots, self.degrees), work.candidates.x
        _draw(*parts, y, rng)
        work.log_ratio[:] = _log_density(*parts, x) - _log_density(*parts, y)


def fit_mixture(run: Run, particles: Particles, weights: np.ndarray) -> MixtureDraw:
    n_effective = weights.sum() ** 2 / (weights @ weights)
    n = int(np.clip(round(n_effective), 1, _MOST_POINTS))
    x = np.unique(particles.x[:, resample(weights, n, "stratified", run.stream)], axis=1)
    # The states of one chain are far from independent, so count at most one point a chain.
    worth = min(1, run.n / x.shape[1])
    sizes, means, roots = map(np.array, zip(*divide(x, worth), strict=True))
    roots *= np.sqrt(1 + (len(x) + 2) / sizes)[:, None, None]  # few points fit too narrowly
    whole = cluster_of(x, worth)
    return MixtureDraw(
        np.append((1 - _DEFENSIVE_SHARE) * sizes**0.5 / np.sum(sizes**0.5), _DEFENSIVE_SHARE),
        np.vstack([means, whole.mean]),
        np.vstack([roots, whole.root[None] * (1 + 2 / len(x) ** 0.5)]),
        degrees=4 + 2 * (len(x) // 4),  # particles stick wherever the tails are too light
    )


@vectorised
def _draw(
    shares: np.ndarray,
    means: np.ndarray,
    roots: np.ndarray,
    degrees: int,
    y: np.ndarray,
    rng: Stream,
) -> None:
    ndim, n = y.shape
    noise = np.empty((n, ndim))
    rng.fill_normal(noise)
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
                offset += roots[k, j, m] * noise[i, m]
            y[j, i] = means[k, j] + stretch * offset


@vectorised
def _log_density(
    shares: np.ndarray, means: np.ndarray, roots: np.ndarray, degrees: int, x: np.ndarray
) -> np.ndarray:
    """Up to a constant."""
    ndim, n = x.shape
    z, terms, top = np.empty((ndim, n)), np.zeros((shares.size, n)), np.full(n, -1e300)
    for k in range(shares.size):
        log_height = np.log(shares[k])
        for j in range(ndim):  # forward substitution, for all the points at once
            log_height -= np.log(roots[k, j, j])
            for i in range(n):
                z[j, i] = x[j, i] - means[k, j]
            for m in range(j):
                for i in range(n):
                    z[j, i] -= roots[k, j, m] * z[m, i]
            for i in range(n):
                z[j, i] /= roots[k, j, j]
                terms[k, i] += z[j, i] * z[j, i]
        for i in range(n):
            terms[k, i] = log_height - (degrees + ndim) / 2 * np.log(1 + terms[k, i] / degrees)
            top[i] = max(top[i], terms[k, i])
    total = np.zeros(n)
    for k in range(shares.size):
        for i in range(n):
            total[i] += exp(terms[k, i] - top[i])
    for i in range(n):
        top[i] += np.log(total[i])
    return top
