"""The kernel Stein discrepancy, by which Table 3 measures the quality of a sample."""

import numpy as np

from nsmc_lib.compiled import compiled, vectorised
from nsmc_lib.compiled.simd import WIDTH, Vector, full, load, sqrt, store


def kernel_stein_discrepancy(points: np.ndarray, scores: np.ndarray) -> float:
    """sqrt(sum of k_p(x_i, x_j) over all i, j) / n, for the base kernel (1 + |x - y|^2)^(-1/2).

    Row i of `scores` is the gradient of the log target density at row i of `points`.
    """
    # Resampled copies are adjacent, so count them and don't repeat their work.
    (firsts,) = np.append(True, (np.diff(points, axis=0) != 0).any(axis=1)).nonzero()
    padding = -firsts.size % WIDTH
    counts = np.pad(np.diff(firsts, append=len(points)).astype(float), (0, padding))
    x, s = (np.pad(rows[firsts].astype(float), ((0, padding), (0, 0))) for rows in (points, scores))
    return float(np.sqrt(_sum_over_pairs(x, s, counts)) / len(points))


@vectorised
def _sum_over_pairs(x: np.ndarray, s: np.ndarray, counts: np.ndarray) -> float:
    """Sum by blocks: the pairs within a block once, and those with earlier points twice."""
    n, ndim = x.shape
    y, t, sums = np.empty((ndim, WIDTH)), np.empty((ndim, WIDTH)), np.zeros(WIDTH)
    for start in range(0, n, WIDTH):
        for j in range(ndim):
            for i in range(WIDTH):
                y[j, i], t[j, i] = x[start + i, j], s[start + i, j]
        store(sums, 0, load(sums, 0) + load(counts, start) * _block(x, s, counts, y, t, start))
    return sums.sum()


@compiled
def _block(
    x: np.ndarray, s: np.ndarray, counts: np.ndarray, y: np.ndarray, t: np.ndarray, start: int
) -> Vector:
    total = full(0.0)
    for k in range(start + WIDTH):
        square, cross, inner = full(0.0), full(0.0), full(0.0)
        for j in range(len(y)):
            gap, score = x[k, j] - load(y[j], 0), load(t[j], 0)
            square += gap * gap
            cross += gap * (s[k, j] - score)
            inner += s[k, j] * score
        q = 1.0 / (1.0 + square)
        kernel = sqrt(q) * (inner + q * (cross + len(y) - 3.0 * square * q))
        total += (counts[k] if k >= start else 2 * counts[k]) * kernel
    return total
