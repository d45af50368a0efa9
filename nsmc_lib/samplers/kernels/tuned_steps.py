"""The proposals among which `SelfTuning` chooses. Points are columns."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, special

from nsmc_lib.compiled import Particles, Stream, Workspace, workspace
from nsmc_lib.model import Density
from nsmc_lib.samplers.kernels.clusters import MOST_SPLITS
from nsmc_lib.samplers.kernels.independence import MixtureDraw
from nsmc_lib.samplers.metropolis import advance
from nsmc_lib.samplers.targets import Target

POWERS = np.array([1.0, 2, 4, 8, 16])  # 2 is a normal, and 16 is nearly uniform on an ellipsoid
TAILS = 0.05  # the share of draws that are from Student t's, so that no particle is out of reach
LEAPS = 0.1  # the share of steps that use the full difference, which can jump between modes
SPREAD = 4  # other steps are scaled up or down by up to this factor, since a funnel's width varies
STRAY_STEPS = 4  # walk steps after each draw. Doubling them preserved no more modes.


@dataclass(frozen=True)
class CrankNicolson:
    """pCN (Cotter and others, 2013), which keeps a normal distribution invariant.

    The normal has this `mean`, and `root` is a square root of its covariance: triangular, or just
    the diagonal. With `scale` 1, the step is an independent draw from the normal.
    """

    mean: np.ndarray
    root: np.ndarray
    scale: float = 1.0
    _in_scores = True

    @property
    def n_fitted(self) -> float:
        return self.root.size / 2 * (self.root.ndim - 1)

    def whitened(self, offsets: np.ndarray) -> np.ndarray:
        if self.root.ndim == 1:
            return offsets / self.root[:, None]
        return linalg.solve_triangular(self.root, offsets, lower=True, check_finite=False)

    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        old = self.whitened(x - self.mean[:, None])
        rng.fill_normal((new := work.candidates.x).ravel())
        new[:] = self.scale * new + (1 - self.scale**2) ** 0.5 * old
        work.log_ratio[:] = (np.einsum("ji,ji->i", new, new) - np.einsum("ji,ji->i", old, old)) / 2
        new[:] = self.root[:, None] * new if self.root.ndim == 1 else self.root @ new
        new += self.mean[:, None]


@dataclass(frozen=True)
class Differences:
    """A step along the difference of two frozen `points` (ter Braak, 2006)."""

    points: np.ndarray
    scale: float = 1.0
    _in_scores = True

    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        rng.fill_uniform(uniforms := np.empty(4 * x.shape[1]))
        *pair, kind, size = uniforms.reshape(4, -1)
        first, second = (self.points[:, (u * self.points.shape[1]).astype(int)] for u in pair)
        lengths = np.where(kind < LEAPS, 1, self.scale * SPREAD ** (2 * size - 1))
        work.candidates.x[:] = x + lengths * (first - second)


@dataclass(frozen=True)
class FlatToppedDraw:
    """An independent draw from the clusters of `Independence`, each with a flatter top.

    A cluster's density is exp(-(r / radius)^power), at a whitened distance r. The prior above a
    threshold has an edge, so tails beyond it would only waste calls.
    """

    mixture: MixtureDraw
    power: float
    radius: float
    _in_scores = True

    @classmethod
    def fit(cls, x: np.ndarray, best: np.ndarray, ahead: float) -> Self:
        """Fit by maximum likelihood, then widen, since a fit is too tight around its own points.

        A share `ahead` of the draws go to the `best` points, where the next levels will lie.
        """
        mixture, (d, n) = MixtureDraw.fit(x), x.shape
        _, memberships, squares = mixture.explain(x)
        r = np.sqrt(squares[memberships[:-1].argmax(axis=0), np.arange(n)])[:, None] + 1e-100
        radii = r.max() * (POWERS / d * ((r / r.max()) ** POWERS).mean(axis=0)) ** (1 / POWERS)
        k = np.argmin(d * np.log(radii) + special.gammaln(1 + d / POWERS) + d / POWERS)
        margin = math.sqrt(1 + (d + 2) * (mixture.shares.size - 1) / n)
        if best.shape[1] > 2 * d + 2 and ahead > 0.02:
            later = MixtureDraw.fit(best, depth=min(mixture.shares.size - 2, MOST_SPLITS))
            shares = np.r_[ahead * later.shares[:-1], (1 - ahead) * mixture.shares[:-1]]
            mixture = replace(
                mixture,
                shares=np.append(shares, mixture.shares[-1]),
                means=np.vstack([later.means[:-1], mixture.means]),
                roots=np.vstack([later.roots[:-1], mixture.roots]),
            )
        return cls(mixture, float(POWERS[k]), float(radii[k] * margin))

    @property
    def n_fitted(self) -> float:
        return self.mixture.n_fitted

    @property
    def _shares(self) -> np.ndarray:
        return (1 - TAILS) * self.mixture.shares[:-1] / self.mixture.shares[:-1].sum()

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_parts(x))

    def log_parts(self, x: np.ndarray) -> np.ndarray:
        """The log of each cluster's term in the density. The last row is for the t tails."""
        (tails, _, squares), d = self.mixture.explain(x), len(x)
        half_axes = np.einsum("kjj->kj", self.mixture.roots[:-1]) * self.radius
        log_volumes = np.log(half_axes).sum(axis=1)
        log_volumes += d / 2 * math.log(math.pi) + math.lgamma(1 + d / self.power)
        log_heights = np.log(self._shares) - log_volumes + math.lgamma(1 + d / 2)
        falls = np.fmin(squares[:-1] / self.radius**2, 1e30) ** (self.power / 2)
        return np.vstack([log_heights[:, None] - falls, math.log(TAILS) + tails])

    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        mixture, y, (d, n) = self.mixture, work.candidates.x, x.shape
        mixture.fill(y, rng)
        rng.fill_normal((z := np.empty((d, n))).ravel())
        rng.fill_uniform(uniforms := np.empty(2 * n))
        lengths = special.gammaincinv(d / self.power, uniforms[:n]) ** (1 / self.power)
        z *= self.radius * lengths / np.linalg.norm(z, axis=0)
        parts = np.searchsorted(self._shares.cumsum(), uniforms[n:])  # past the last: a t draw
        for k in range(self._shares.size):
            y[:, parts == k] = mixture.means[k, :, None] + mixture.roots[k] @ z[:, parts == k]
        work.log_ratio[:] = self.log_density(x) - self.log_density(y)


@dataclass(frozen=True)
class DrawThenWalk:
    """An independent draw, and then a walk for the *strays*: the particles in no cluster.

    Draws seldom move a stray, so a small mode that the fit missed would die out unseen. The walk
    rejects steps into clusters, so it is invariant although the other particles skip it.
    """

    draw: FlatToppedDraw
    walk: Differences
    _in_scores = True

    @property
    def n_fitted(self) -> float:
        return self.draw.n_fitted

    def is_stray(self, x: np.ndarray) -> np.ndarray:
        return self.draw.log_parts(x).argmax(axis=0) == self.draw.mixture.shares.size - 1

    def advance(
        self,
        density: Density,
        target: Target,
        particles: Particles,
        n_steps: int,
        work: Workspace,
        rng: Stream,
    ) -> tuple[int, int]:
        spent, accepted = advance(self.draw, density, target, particles, n_steps, work, rng)
        if (places := self.is_stray(particles.x).nonzero()[0]).size:
            strays, work = particles.take(places), workspace(len(particles.x), places.size)
            spent += advance(_AmongStrays(self), density, target, strays, STRAY_STEPS, work, rng)[0]
            for whole, part in zip(particles, strays, strict=True):
                whole[..., places] = part
        return spent, accepted


@dataclass(frozen=True)
class _AmongStrays:
    of: DrawThenWalk

    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        self.of.walk.propose(x, work, target, rng)
        work.log_ratio[:] = np.where(self.of.is_stray(work.candidates.x), 0, -np.inf)
