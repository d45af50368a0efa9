"""Multinomial and stratified resampling."""

import numpy as np

from nsmc_lib.compiled import Stream, vectorised

SCHEMES = ("multinomial", "stratified")


def resample(weights: np.ndarray, n: int, scheme: str, rng: Stream) -> np.ndarray:
    """n ancestors, in increasing order. The weights need not sum to 1."""
    ancestors = np.empty(n, np.int64)  # Numba accepts an array far faster than it returns one
    _resample(weights, scheme == "stratified", rng.state, ancestors)
    return ancestors


@vectorised
def _resample(
    weights: np.ndarray, stratified: bool, state: np.ndarray, ancestors: np.ndarray
) -> None:
    n = ancestors.size
    positions, rng = np.empty(n), Stream(state)
    if stratified:
        rng.fill_uniform(positions)
        for i in range(n):
            positions[i] += i
        length = float(n)
    else:  # partial sums of exponentials are sorted uniforms, with no sorting
        rng.fill_exponential(positions)
        length = 0.0
        for i in range(n):
            length += positions[i]
            positions[i] = length
        length += rng.exponential()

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
    for i in range(n):  # merge two sorted lists, four entries at a time to save branches
        position, n_passed = positions[i] * (total / length), 4
        while n_passed == 4:
            a, b, c, d = cdf[k], cdf[k + np.uint64(1)], cdf[k + np.uint64(2)], cdf[k + np.uint64(3)]
            n_passed = (position >= a) + (position >= b) + (position >= c) + (position >= d)
            k += np.uint64(n_passed)
        ancestors[i] = owners[k]
