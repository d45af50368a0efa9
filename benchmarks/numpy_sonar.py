"""The logistic regression of Sonar, with the priors of Chopin and Ridgway (2017), in NumPy."""

from pathlib import Path

import numpy as np

_TABLE = np.loadtxt(Path(__file__).parents[1] / "nsmc_lib/paper/data/sonar.csv", str, delimiter=",")
_RAW = _TABLE[:, :-1].astype(float)
_FEATURES = np.column_stack([np.ones(len(_RAW)), 0.5 * (_RAW - _RAW.mean(0)) / _RAW.std(0)])
SIGNED = np.where(_TABLE[:, -1:] == "R", _FEATURES, -_FEATURES)
WIDTHS = np.array([20.0] + [5.0] * 60)
LOG_EVIDENCE = -125.43  # by importance sampling, to 0.015


def sample(rng: np.random.Generator, n: int) -> np.ndarray:
    return WIDTHS * rng.standard_normal((n, WIDTHS.size))


def log_prior(x: np.ndarray) -> np.ndarray:
    return -0.5 * x**2 @ WIDTHS**-2


def log_likelihood(x: np.ndarray) -> np.ndarray:
    z = x @ SIGNED.T
    return np.minimum(z, 0).sum(axis=1) - np.log((1 + np.exp(-abs(z))).prod(axis=1))
