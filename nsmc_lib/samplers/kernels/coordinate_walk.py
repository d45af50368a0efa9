"""The coordinate walk of Section 6.1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled import Particles, Stream, Workspace, compiled
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Target


class CoordinateWalk:
    """A kernel that proposes a normal step in one coordinate, chosen at random (Section 6.1).

    Parameters
    ----------
    step_sizes : float or list of float
        The step's standard deviation is drawn from these. They are not adapted, so they should
        span the widths of the prior and the posterior. Too small a step goes nowhere.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> kernel = nsmc.CoordinateWalk([1, 0.1, 0.01])
    >>> nsmc.ans_smc(model, 500, seed=1, kernel=kernel, n_steps=30).warnings
    ()
    """

    def __init__(self, step_sizes: float | Sequence[float]) -> None:
        sizes = np.array(step_sizes, dtype=float).ravel()
        if not (sizes.size and np.all((sizes > 0) & (sizes < np.inf))):
            raise ValueError(f"step_sizes must be positive numbers, not {step_sizes!r}")
        self._proposals = (CoordinateStep(sizes),)

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        return Move(self._proposals, run.n_steps)


class CoordinateStep(NamedTuple):
    sizes: np.ndarray

    @compiled
    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        y = work.candidates.x
        ndim, n = y.shape
        for j in range(ndim):
            for i in range(n):
                y[j, i] = x[j, i]
        uniforms, normals = work.spare[0], work.spare[1]
        rng.fill_uniform(uniforms)
        rng.fill_normal(normals)
        for i in range(n):
            axis, size = axis_and_size(uniforms[i], ndim, self.sizes.size)
            y[axis, i] += self.sizes[size] * normals[i]

    @compiled
    def follow(self, old: np.ndarray, new: np.ndarray, n: int, spare: np.ndarray) -> bool:
        return True  # nothing depends on the live points


@compiled
def axis_and_size(uniform: float, ndim: int, n_sizes: int) -> tuple:
    """Two indices from one uniform: the axis from its whole part, the size from the remainder."""
    axis = np.int32(uniform * ndim)
    return axis, np.int32((uniform * ndim - axis) * n_sizes)
