"""Triangular square roots of covariances, found without forming the covariance.

Squaring would lose a direction that is 1e-8 times thinner than the others.
"""

import math

import numpy as np

from nsmc_lib.compiled import compiled, vectorised


@vectorised
def mean_and_root(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of the columns of x, and lower-triangular R with R R' their covariance."""
    ndim, n = x.shape
    total = 0.0
    for i in range(n):
        total += weights[i]
    scales = np.empty(n)
    for i in range(n):
        scales[i] = np.sqrt(weights[i] / total)
    mean, root, rows = np.empty(ndim), np.empty((ndim, ndim)), np.empty((ndim, n))
    for j in range(ndim):  # modified Gram-Schmidt on the centred rows
        row = rows[j]
        for i in range(n):
            row[i] = x[j, i] * scales[i]
        mean[j] = _project_out(row, scales)
        for k in range(ndim):
            root[j, k] = _project_out(row, rows[k]) if k < j else 0.0
        square = 0.0
        for i in range(n):
            square += row[i] * row[i]
        root[j, j] = np.sqrt(square)
        inverse = 1 / root[j, j] if square > 0 else 0.0
        for i in range(n):
            row[i] *= inverse
    return mean, root


@vectorised
def coarsen(root: np.ndarray) -> None:
    """Round each row to 14 bits of its diagonal entry.

    Processors differ in the last digit. Feedback between the particles and the proposal would
    amplify that until two runs with one seed had nothing in common. Rounding breaks the loop.
    """
    for j in range(len(root)):
        if 1e-290 < root[j, j] < np.inf:
            unit = math.ldexp(1.0, math.frexp(root[j, j])[1] - 14)
            for k in range(j + 1):
                root[j, k] = np.rint(root[j, k] / unit) * unit


@vectorised
def _project_out(row: np.ndarray, unit: np.ndarray) -> float:
    dot = 0.0
    for i in range(row.size):
        dot += row[i] * unit[i]
    for i in range(row.size):
        row[i] -= dot * unit[i]
    return dot


@compiled
def rank_one_update(root: np.ndarray, v: np.ndarray, weight: float) -> bool:
    """Turn R R' into R R' + weight v v', overwriting v. False if that is nearly singular."""
    for k in range(v.size):
        shift = v[k] / root[k, k]
        growth = 1 + weight * shift * shift
        if not 1e-4 < growth < np.inf:
            return False
        stretch = np.sqrt(growth)
        weight /= growth
        for j in range(k + 1, v.size):
            v[j] -= shift * root[j, k]
            root[j, k] = stretch * (root[j, k] + weight * shift * v[j])
        root[k, k] *= stretch
    return True
