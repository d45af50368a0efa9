"""The two-factor model in batched NumPy. It imports nothing else, so any environment can use it."""

import math
from pathlib import Path

import numpy as np

DATA = np.loadtxt(
    Path(__file__).parents[1] / "nsmc_lib/paper/data/exchange_rates.csv",
    delimiter=",",
    skiprows=1,
)
N_ROWS, NDIM = len(DATA), 17
SCATTER = DATA.T @ DATA
COLUMNS, ROWS = np.nonzero(np.tri(6, 2).T)
DIAGONAL = 6 + np.flatnonzero(ROWS == COLUMNS)
_CONSTANT = 6 * (1.1 * math.log(0.05) - math.lgamma(1.1)) + math.log(4 / (2 * math.pi) ** 5.5)


def sample(rng: np.random.Generator, n: int) -> np.ndarray:
    x = np.hstack([np.log(0.05 / rng.standard_gamma(1.1, (n, 6))), rng.standard_normal((n, 11))])
    x[:, DIAGONAL] = np.log(np.abs(x[:, DIAGONAL]))
    return x


def _free_loadings(x: np.ndarray) -> np.ndarray:
    free = x[:, 6:].copy()
    free[:, DIAGONAL - 6] = np.exp(x[:, DIAGONAL])
    return free


def log_prior(x: np.ndarray) -> np.ndarray:
    variances = (1.1 * x[:, :6] + 0.05 * np.exp(-x[:, :6])).sum(axis=1)
    loadings = x[:, DIAGONAL].sum(axis=1) - 0.5 * (_free_loadings(x) ** 2).sum(axis=1)
    return _CONSTANT - variances + loadings


def log_likelihood(x: np.ndarray) -> np.ndarray:
    loadings = np.zeros((len(x), 6, 2))
    loadings[:, ROWS, COLUMNS] = _free_loadings(x)
    covariance = loadings @ loadings.transpose(0, 2, 1)
    covariance[:, range(6), range(6)] += np.exp(x[:, :6])
    trace = np.einsum("nij,ij->n", np.linalg.inv(covariance), SCATTER)
    return -0.5 * (N_ROWS * (6 * math.log(2 * math.pi) + np.linalg.slogdet(covariance)[1]) + trace)
