"""The kernel Stein discrepancy, by which Table 3 measures the quality of a sample."""

import numpy as np

from nsmc_lib.jit import compiled, vectorised
from nsmc_lib.samplers.kernels.metropolis import BLOCK


def kernel_stein_discrepancy(points: np.ndarray, scores: np.ndarray) -> float:
    """sqrt(sum of k_p(x_i, x_j) over all i, j) / n, for the base kernel (1 + |x - y|^2)^(-1/2).

    Row i of `scores` is the gradient of the log target density at row i of `points`.
    """
    x, s = (np.array(rows.T, dtype=float, order="C") for rows in (points, scores))
    total = 0.0
    for start in range(0, len(points), BLOCK):
        block = slice(start, start + BLOCK)
        total += _block_sum(x, s, x[:, block].copy(), s[:, block].copy(), start)
    return float(np.sqrt(total) / len(points))


@vectorised
def _block_sum(x: np.ndarray, s: np.ndarray, y: np.ndarray, t: np.ndarray, start: int) -> float:
    """A block's pairs with itself, and twice its pairs with the points before it."""
    ndim, size = y.shape
    square, cross, inner = np.empty(size), np.empty(size), np.empty(size)
    total = 0.0
    for k in range(start + size):
        for i in range(size):
            square[i] = cross[i] = inner[i] = 0.0
        for j in range(ndim):
            _accumulate(x[j, k], s[j, k], y[j], t[j], square, cross, inner)
        row = 0.0
        for i in range(size):
            q = 1 / (1 + square[i])
            row += np.sqrt(q) * (inner[i] + q * (cross[i] + ndim - 3 * square[i] * q))
        total += row if k >= start else 2 * row
    return total


@compiled
def _accumulate(
    x: float,
    s: float,
    y: np.ndarray,
    t: np.ndarray,
    square: np.ndarray,
    cross: np.ndarray,
    inner: np.ndarray,
) -> None:
    for i in range(y.size):
        gap, score = x - y[i], t[i]
        square[i] += gap * gap
        cross[i] += gap * (s - score)
        inner[i] += s * score
