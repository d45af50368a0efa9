"""Priors that fill fewer dimensions than they have parameters. Points are rows.

A density on a plane can't be compared with a proposal's, which fills the space around it. So such
a prior is rewritten in its free coordinates.
"""

from dataclasses import dataclass

import numpy as np

from nsmc_lib.model.blocks import Block

# Relative widths. One below _ROUNDING is rounding error. One below _THIN may come from float32 or a
# singular matrix's root, or be a true ridge, so the density is probed to decide.
_ROUNDING, _THIN = 1e-13, 3e-6
# Steps from a draw, as shares of the prior's width, at which to look for the edge of its support.
_STEPS = 2.0 ** np.arange(-40, 0)
# The share of draws midway between the walls that marks a surface. A thin shell has about 1 / 4.
_MOSTLY = 0.9
_N_PROBED = 200


@dataclass(frozen=True)
class Plane:
    """All the parameters, as an affine function of the `free` ones."""

    free: np.ndarray
    offset: np.ndarray
    slopes: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = np.tile(self.offset, (len(z), 1))
        for j in np.flatnonzero(self.slopes.any(axis=0)):  # no BLAS, whose digits depend on len(z)
            x[:, j] += (z * self.slopes[:, j]).sum(axis=1)
        x[:, self.free] = z
        return x


def flattened(block: Block, draws: np.ndarray) -> Block:
    """The block in its free coordinates if its draws lie in a plane, or else unchanged."""
    plane = _plane_of(draws, _THIN)
    if plane and not _is_blind_across(plane, block, draws[:_N_PROBED]):
        plane = _plane_of(draws, _ROUNDING)
    if plane is None:
        return block

    def log_density(z: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = block.log_density(plane(z))
        return np.where(values < np.inf, values, -np.inf)  # rounding can land on a pole

    def sample(rng: np.random.Generator, n: int) -> np.ndarray:
        """Redraw any point with a share below 1e-16, which is lost in 1 minus the others."""
        z = block.sample(rng, n)[:, plane.free]
        while (is_lost := log_density(z) == -np.inf).any():
            z[is_lost] = block.sample(rng, n)[:, plane.free][is_lost]
        return z

    return Block(
        plane.free.size,
        sample,
        log_density,
        values=plane,
        is_normalised=False,
        coordinates=lambda x: x[:, plane.free],
    )


def spread_of(draws: np.ndarray) -> np.ndarray:
    """A width for each column that is robust to heavy tails and to repeated values."""
    distances = np.abs(draws - np.median(draws, axis=0))
    usual = np.quantile(distances, 0.9, axis=0)
    return np.where(usual > 0, usual, distances.max(axis=0))


def _plane_of(draws: np.ndarray, tolerance: float) -> Plane | None:
    centre, spread = np.median(draws, axis=0), spread_of(draws)
    free = varying = np.flatnonzero(spread > _ROUNDING / 100 * np.abs(centre))
    offset, slopes = centre.copy(), np.zeros((varying.size, centre.size))
    if varying.size > 1:
        scaled = np.c_[np.ones(len(draws)), (draws - centre)[:, varying] / spread[varying]]
        scaled /= np.abs(scaled).max(axis=1, keepdims=True)  # so that no outlier dominates
        is_free = _independent(scaled, tolerance)
        free, tied = varying[is_free[1:]], varying[~is_free[1:]]
        fit = np.linalg.lstsq(scaled[:, is_free], scaled[:, ~is_free])[0]
        fit[np.abs(fit) < tolerance] = 0
        slopes = np.zeros((free.size, centre.size))
        slopes[:, tied] = _tidied(fit[1:] * spread[tied] / spread[free, None], 1.0, fit[1:] != 0)
        left = np.median(draws[:, tied] - draws[:, free] @ slopes[:, tied], axis=0)
        offset[tied] = _tidied(left, spread[tied], False)
    return Plane(free, offset, slopes) if free.size < centre.size else None


def _independent(columns: np.ndarray, tolerance: float) -> np.ndarray:
    """Which columns are linearly independent of the earlier ones, by Gram-Schmidt."""
    root = np.asarray(np.linalg.qr(columns, mode="r"))
    basis, is_free = np.zeros_like(root), np.zeros(len(root), dtype=bool)
    for j, column in enumerate(root.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)  # twice, to remove the first pass's rounding
        if (size := np.linalg.norm(rest)) > tolerance * np.linalg.norm(column):
            basis[:, j], is_free[j] = rest / size, True
    return is_free


def _tidied(
    values: np.ndarray, scale: np.ndarray | float, is_nonzero: np.ndarray | bool
) -> np.ndarray:
    """Round near-integers exactly, since a density may test a constraint with ==."""
    whole = np.rint(values)
    is_whole = (np.abs(values - whole) < _THIN / 10 * scale) & ~((whole == 0) & is_nonzero)
    return np.where(is_whole, whole, values)


def _is_blind_across(plane: Plane, block: Block, draws: np.ndarray) -> bool:
    """Whether the density stays the same at three times each draw's distance from the plane."""
    on = plane(draws[:, plane.free])
    change = block.log_density(on + 3 * (draws - on)) - block.log_density(draws)
    return bool(np.mean(np.abs(change) < 0.01) > 0.6)


def is_on_a_surface(block: Block, draws: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether nearly every draw lies midway between two close walls of the support.

    That is true on a sphere whose density tests the radius to a tolerance, but not in a thin shell.
    """
    x = draws[:_N_PROBED]
    reach = np.minimum(spread_of(draws), np.abs(x)) * (x != np.rint(x))
    direction, floor = reach * rng.standard_normal(x.shape), block.log_density(x) - 1
    forward, back = (
        sum(~(block.log_density(x + sign * step * direction) > floor) for step in _STEPS)
        for sign in (1, -1)
    )
    return bool(np.mean((forward == back) & (forward > 0)) > _MOSTLY)
