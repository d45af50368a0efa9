"""Multinomial and stratified resampling."""

import numpy as np

from nsmc_lib.compiled import Stream, compiled, vectorised

SCHEMES = ("multinomial", "stratified")


def resample(weights: np.ndarray, n: int, scheme: str, rng: Stream) -> np.ndarray:
    """n ancestors, in increasing order. The weights need not sum to 1."""
    # Numba accepts an array far faster than it returns one.
    positions, ancestors = np.empty(n), np.empty(n, np.int64)
    place = _one_in_each_stratum if scheme == "stratified" else _sorted_uniforms
    _look_up(weights, positions, place(rng.state, positions), ancestors)
    return ancestors


@compiled
def _one_in_each_stratum(state: np.ndarray, positions: np.ndarray) -> float:
    """Fill `positions` with increasing points on a line, and return its length."""
    Stream(state).fill_uniform(positions)
    for i in range(positions.size):
        positions[i] += i
    return float(positions.size)


@compiled
def _sorted_uniforms(state: np.ndarray, positions: np.ndarray) -> float:
    """Likewise. Partial sums of exponentials are sorted uniforms, with no sorting."""
    Stream(state).fill_exponential(positions)
    length = 0.0
    for i in range(positions.size):
        length += positions[i]
        positions[i] = length
    return length + Stream(state).exponential()


@vectorised
def _look_up(
    weights: np.ndarray, positions: np.ndarray, length: float, ancestors: np.ndarray
) -> None:
    """Lay the weights end to end along the line, and find the one at each position."""
    # Leaving out the zero weights makes sure that rounding can never select one.
    owners, cdf = np.empty(weights.size, np.int64), np.empty(weights.size + 3)
    n_owners, total = np.uint64(0), 0.0
    for i in range(weights.size):
        total += weights[i]
        owners[n_owners], cdf[n_owners] = i, total
        n_owners += np.uint64(weights[i] > 0)
    for i in range(-1, 3):
        cdf[np.int64(n_owners) + i] = np.inf

    k = np.uint64(0)
    for i in range(positions.size):  # merge two sorted lists, four at a time to save branches
        position, n_passed = positions[i] * (total / length), 4
        while n_passed == 4:
            a, b, c, d = cdf[k], cdf[k + np.uint64(1)], cdf[k + np.uint64(2)], cdf[k + np.uint64(3)]
            n_passed = (position >= a) + (position >= b) + (position >= c) + (position >= d)
            k += np.uint64(n_passed)
        ancestors[i] = owners[k]
