"""From parameters, as the likelihood sees them, back to the coordinates of an estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from nsmc_lib.evidence.start.cube import ACCURACY, LIMIT, Inversion, is_cube
from nsmc_lib.evidence.start.scores import bisected, scores_within
from nsmc_lib.model import SamplingSpace
from nsmc_lib.model.blocks import Block, Map, unchanged
from nsmc_lib.model.rank import spread_of

# Scores are found by bisection within +/- FURTHEST, to a precision of 200 / 2^46.
FURTHEST, N_HALVINGS = 100.0, 46
# The score given to a value on the prior's boundary, where a best fit may lie.
ON_THE_EDGE = 6.0
# The relative error of a value that was kept as a float32, or printed.
ROUNDING = 1e-6
# The share of rows that may be dropped, if a `UnitCube`'s transform can't be inverted there.
MOST_DROPPED = 0.05
_CHECK_THE_ROWS = (
    "Check the order of the columns, and that each is in the terms that the likelihood sees. Drop "
    "any rows that came from a wider prior."
)


def to_scores(
    space: SamplingSpace, rows: np.ndarray, rng: np.random.Generator, scored: Any
) -> np.ndarray:
    """Columns of normal scores for the coordinates in `scored`, and the space's own for the rest.

    A count gets a random score within its interval. For a `UnitCube` a few rows may be dropped.
    """
    rows = np.array(rows, dtype=float)
    for name, (low, high), *_ in space.circles:
        angles = rows[:, space.names.index(name)]
        turns = np.clip((angles - low) / (high - low) % 1, 1e-12, 1 - 1e-12)
        angles[:] = low + turns * (high - low)
    is_scored = np.isin(np.arange(space.ndim), scored)
    if is_cube(space):
        z = _in_the_cube(space, rows, rng)
        return np.where(is_scored, z, special.ndtr(z)).T
    parts, column, coordinate = [], 0, 0
    for block in space.blocks:
        n = block.values(block.sample(np.random.default_rng(0), 2)).shape[1]
        own, names = rows[:, column : column + n], space.names[column : column + n]
        if block.from_scores and is_scored[coordinate]:
            parts.append(_scores(block.from_scores, own, names))
        else:
            parts.append(_coordinates(block, own, names, rng))
        column, coordinate = column + n, coordinate + block.width
    return np.hstack(parts).T


def _scores(quantiles: Map, rows: np.ndarray, names: Sequence[str]) -> np.ndarray:
    low, high = (quantiles(np.full((1, len(names)), end)) for end in (-FURTHEST, FURTHEST))
    inside = np.clip(rows, low, high)
    slack = ROUNDING * np.minimum(np.abs(rows), high - low) + 1e-299
    _refuse(np.abs(rows - inside) > slack, rows, names, "lies outside its prior")
    z = bisected(lambda z: quantiles(z) >= inside, rows.shape, FURTHEST, N_HALVINGS)
    return np.where((inside == low) | (inside == high), np.clip(z, -ON_THE_EDGE, ON_THE_EDGE), z)


def _coordinates(
    block: Block, rows: np.ndarray, names: Sequence[str], rng: np.random.Generator
) -> np.ndarray:
    draws, slack = block.sample(np.random.default_rng(0), 64), ROUNDING * np.abs(rows) + 1e-299
    if block.values is unchanged:
        x, cause = rows, ""
    elif block.coordinates:
        x, cause = block.coordinates(rows), "breaks its prior's constraint, such as a fixed sum"
        slack = slack + ACCURACY * spread_of(block.values(draws))
    elif not block.width:
        x, cause = rows[:, :0], f"differs from its fixed value, {block.values(draws)[0, 0]:g}"
    else:
        x = scores_within(block.values, rows, rng, FURTHEST, N_HALVINGS)
        cause = "is no value that its prior can take"
    _refuse(~(np.abs(block.values(x) - rows) <= slack), rows, names, cause)
    with np.errstate(all="ignore"):
        is_outside = ~(block.log_density(x) > -np.inf)
        if is_outside.any():
            blamed = _blamed(block, x[is_outside.argmax()], draws[0])
            _refuse(is_outside[:, None] & blamed, rows, names, "lies outside its prior")
    return x


def _blamed(block: Block, point: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """The parameters to blame: change `draw` to `point` entry by entry, until it is outside."""
    path = np.where(np.tri(point.size + 1, point.size, -1, dtype=bool), point, draw)
    first = max(int(np.argmin(block.log_density(path) > -np.inf)), 1)
    return np.diff(block.values(path[first - 1 : first + 1]), axis=0) != 0


def _in_the_cube(space: SamplingSpace, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    distinct, copies = np.unique(rows, axis=0, return_inverse=True)
    inversion = Inversion(space, distinct, rng)
    inversion.solve()
    is_solved, misses = inversion.is_solved, inversion.misses
    reached = np.vstack([inversion.drawn, distinct[is_solved]])
    is_beyond = (distinct < np.nanmin(reached, axis=0)) | (distinct > np.nanmax(reached, axis=0))
    at_an_edge = (np.abs(inversion.z) > LIMIT - 1).any(axis=1, keepdims=True)
    is_outside = is_beyond & at_an_edge & (misses > 1)
    _refuse(is_outside[copies], rows, space.names, "lies outside what the prior transform can give")
    if is_solved.mean() < 1 - MOST_DROPPED:
        tried = misses[~is_solved & inversion.z.any(axis=1)]
        name = space.names[int(np.median(tried, axis=0).argmax()) if tried.size else 0]
        raise ValueError(
            f"The rows can't be mapped into the UnitCube: no point was found at which the "
            f"transform gives their {name!r} along with the other parameters. {_CHECK_THE_ROWS} "
            "Derived parameters must agree with the rest. If the transform jumps, write the prior "
            "with SciPy distributions or as a Prior, which need no inverting."
        )
    return inversion.z[copies[is_solved[copies]]]


def _refuse(is_wrong: np.ndarray, rows: np.ndarray, names: Sequence[str], cause: str) -> None:
    if is_wrong.any():
        i, j = np.argwhere(is_wrong)[0]
        raise ValueError(
            f"In {is_wrong.any(axis=1).sum():,} of {len(rows):,} rows a parameter is unusable: in "
            f"row {i}, {names[j]!r} is {rows[i, j]:.10g}, which {cause}. {_CHECK_THE_ROWS}"
        )
