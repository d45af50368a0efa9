"""Multinomial and stratified resampling."""

import numpy as np

from nsmc_lib.jit import vectorised
from nsmc_lib.stream import Stream

SCHEMES = ("multinomial", "stratified")


def resample(weights: np.ndarray, n: int, scheme: str, rng: Stream) -> np.ndarray:
    """n ancestors, in increasing order. The weights need not sum to 1."""
    return _resample(weights, n, scheme == "stratified", rng)


@vectorised
def _resample(weights: np.ndarray, n: int, stratified: bool, rng: Stream) -> np.ndarray:
    positions, length = np.empty(n), 0.0
    for i in range(n):  # partial sums of exponentials are sorted uniforms, with no sorting
        length = i + rng.uniform() if stratified else length + rng.exponential()
        positions[i] = length
    length = n if stratified else length + rng.exponential()

    # Leaving out the zero weights makes sure that rounding can never select one.
    owners, cdf = np.empty(weights.size, np.int64), np.empty(weights.size)
    n_owners, total = 0, 0.0
    for i in range(weights.size):
        total += weights[i]
        owners[n_owners], cdf[n_owners] = i, total
        n_owners += weights[i] > 0
    cdf[n_owners - 1] = np.inf

    ancestors, i, k = np.empty(n, np.int64), 0, 0
    while i < n:  # a merge of two sorted lists, with no branch to mispredict
        ancestors[i] = owners[k]
        is_past = positions[i] * (total / length) >= cdf[k]
        i, k = i + 1 - is_past, k + is_past
    return ancestors
