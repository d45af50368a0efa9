"""An independence proposal: a mixture of Student t distributions, fitted to the particles."""

from dataclasses import dataclass

import numpy as np

from nsmc_lib.compiled import Particles, Stream, Workspace
from nsmc_lib.samplers.kernels.covariance import mean_and_root
from nsmc_lib.samplers.kernels.mixture import Mixture
from nsmc_lib.samplers.kernels.random_walk import GaussianStep
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.resampling import resample
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Target

_MOST_POINTS = 3000  # the most that the mixture is fitted to


@dataclass(frozen=True)
class Independence:
    """A kernel that alternates draws from a fitted Student t mixture with a random walk.

    The draws cross between modes, and the walk frees particles where the mixture is too thin. It
    fits many numbers, so it biases an adaptive run with few particles more than `RandomWalk` does.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> nsmc.ans_smc(model, 500, seed=1, kernel=nsmc.Independence(), epsilon=0.01).warnings
    ()
    """

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        mixture = fit_mixture(run, particles, weights)
        return Move((mixture, mixture.walk(1.5)), run.n_steps)


class MixtureDraw(Mixture):
    @property
    def n_fitted(self) -> float:
        return self.roots.size / 2

    def walk(self, scale: float) -> GaussianStep:
        """A random walk with scale^2 / d times the average covariance of the clusters."""
        shares = self.shares[:-1] / self.shares[:-1].sum()
        columns = np.hstack(list(self.roots[:-1] * np.sqrt(shares)[:, None, None]))
        both_signs = np.hstack([columns, -columns]) * np.sqrt(columns.shape[1])
        root = mean_and_root(both_signs, np.ones(both_signs.shape[1]))[1]
        return GaussianStep(root, scale / len(root) ** 0.5, self.mean)

    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        self.fill(work.candidates.x, rng)
        work.log_ratio[:] = self.log_density(x) - self.log_density(work.candidates.x)


def fit_mixture(run: Run, particles: Particles, weights: np.ndarray) -> MixtureDraw:
    n_effective = weights.sum() ** 2 / (weights @ weights)
    n = int(np.clip(round(n_effective), 1, _MOST_POINTS))
    x = np.unique(particles.x[:, resample(weights, n, "stratified", run.stream)], axis=1)
    # The states of one chain are far from independent, so count at most one point a chain.
    return MixtureDraw.fit(x, worth=min(1, run.n / x.shape[1]))
