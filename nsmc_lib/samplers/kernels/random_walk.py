"""The random walk of Section 6.2, shaped by the particles' covariance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled import Particles, Stream, Workspace, compiled
from nsmc_lib.compiled.simd import WIDTH, full, load, store
from nsmc_lib.samplers.kernels.covariance import coarsen, mean_and_root, rank_one_update
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Target


@dataclass(frozen=True)
class RandomWalk:
    """A kernel that proposes a normal step, shaped like the particles' covariance.

    Parameters
    ----------
    scale : float
        The step's covariance is `scale ** 2 / d` times that of the particles, for d parameters.
        The default suits a normal posterior, and a curved one often wants about 1. Too low a scale
        is always accepted but goes nowhere, and gets no warning.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> nsmc.ans_smc(model, 500, seed=1, kernel=nsmc.RandomWalk(1.0)).warnings
    ()
    """

    scale: float = 2.38

    def __post_init__(self) -> None:
        if not 0 < self.scale < np.inf:
            raise ValueError(f"scale must be a positive number, not {self.scale!r}")

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        mean, root = mean_and_root(particles.x, weights)
        coarsen(root)
        return Move((GaussianStep(root, self.scale / len(mean) ** 0.5, mean),), run.n_steps)


class GaussianStep(NamedTuple):
    root: np.ndarray
    scale: float
    mean: np.ndarray

    @property
    def n_fitted(self) -> float:
        return self.root.size / 2

    @compiled
    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        y = work.candidates.x
        ndim, n = y.shape
        rng.fill_normal(y)
        # y = x + scale * root @ noise, from the last row up: the rows above still hold the noise.
        for i in range(0, n - n % WIDTH, WIDTH):
            for j in range(ndim - 1, -1, -2):  # two rows at a time, which share their loads
                offsets = offsets_above = full(0.0)
                for k in range(j):
                    noise = load(y[k], i)
                    offsets += self.root[j, k] * noise
                    offsets_above += self.root[j - 1, k] * noise
                offsets += self.root[j, j] * load(y[j], i)
                store(y[j], i, load(x[j], i) + self.scale * offsets)
                if j > 0:
                    store(y[j - 1], i, load(x[j - 1], i) + self.scale * offsets_above)
        for i in range(n - n % WIDTH, n):
            for j in range(ndim - 1, -1, -1):
                offset = 0.0
                for k in range(j + 1):
                    offset += self.root[j, k] * y[k, i]
                y[j, i] = x[j, i] + self.scale * offset

    @compiled
    def follow(self, old: np.ndarray, new: np.ndarray, n: int, spare: np.ndarray) -> bool:
        """Track the covariance of n live points as `new` replaces `old`. False asks for a refit."""
        for j in range(spare.size):
            spare[j] = new[j] - self.mean[j]
            self.mean[j] += spare[j] / (n + 1)
        if not rank_one_update(self.root, spare, 1 / (n + 1)):
            return False
        for j in range(spare.size):
            spare[j] = old[j] - self.mean[j]
            self.mean[j] -= spare[j] / n
        return rank_one_update(self.root, spare, -(n + 1) / n**2)
