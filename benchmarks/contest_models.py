"""Seven models, each in its prior's normal scores, written once for NumPy and for JAX.

Each likelihood takes one point or rows of them. Nothing here imports the library, since a peer's
environment lacks it.
"""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks import numpy_sonar


class Entry(NamedTuple):
    log_likelihood: Callable
    ndim: int
    log_evidence: float
    budget: int  # ours


def models(xp: Any, ndtr: Callable) -> dict[str, Entry]:
    """`xp` is numpy or jax.numpy, and `ndtr` is the normal distribution function to match."""

    def oxygen_demand(z: Any) -> Any:
        t, y, u = np.array([1, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8]), ndtr(z)
        squares = ((y + 60 * u[..., :1] * xp.expm1(-6 * u[..., 1:] * t)) ** 2).sum(axis=-1)
        return math.log(8) - 3 * xp.log(math.pi * squares)

    def eight_schools(z: Any) -> Any:
        y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
        means = 5 * z[..., :1] + 5 * xp.tan(np.pi / 2 * ndtr(z[..., 1:2])) * z[..., 2:]
        return (-(((y - means) / sigma) ** 2) / 2 - np.log(sigma * (2 * np.pi) ** 0.5)).sum(axis=-1)

    def egg_box(z: Any) -> Any:
        return (2 + xp.cos(5 * np.pi * ndtr(z)).prod(axis=-1)) ** 5

    def logistic(signed: np.ndarray) -> Callable:
        def log_likelihood(z: Any) -> Any:
            odds = z @ signed.T
            return xp.minimum(odds, 0).sum(axis=-1) - xp.log((1 + xp.exp(-abs(odds))).prod(axis=-1))

        return log_likelihood

    sonar = logistic(numpy_sonar.SIGNED * numpy_sonar.WIDTHS)
    return {
        "Oxygen demand": Entry(oxygen_demand, 2, -16.2082, 100_000),
        "Pima": Entry(logistic(10 * _signed_pima()), 6, -259.856, 400_000),
        "Eight schools": Entry(eight_schools, 10, -31.3113, 100_000),
        "Egg box": Entry(egg_box, 2, 235.85594, 400_000),
        "Regression of 10": Entry(*regression(10, 100, 1), 400_000),
        "Regression of 30": Entry(*regression(30, 200, 1), 1_700_000),
        "Sonar": Entry(sonar, 61, numpy_sonar.LOG_EVIDENCE, 4_000_000),
    }


def regression(d: int, n_rows: int, noise: float) -> tuple[Callable, int, float]:
    """With N(0, 1) priors, and predictors whose correlation is 0.9^|i - j|."""
    rng, lags = np.random.default_rng(d), abs(np.subtract.outer(range(d), range(d)))
    design = rng.standard_normal((n_rows, d)) @ np.linalg.cholesky(0.9**lags).T
    y = design @ rng.standard_normal(d) + noise * rng.standard_normal(n_rows)
    gram, moment = design.T @ design / noise**2, design.T @ y / noise**2
    constant = stats.norm.logpdf(y, 0, noise).sum()
    truth = stats.multivariate_normal(cov=design @ design.T + noise**2 * np.eye(n_rows)).logpdf(y)
    return lambda x: constant + ((moment - x @ gram / 2) * x).sum(axis=-1), d, truth


def _signed_pima() -> np.ndarray:
    with (Path(__file__).parents[1] / "nsmc_lib/paper/data/pima.csv").open() as file:
        rows = list(csv.DictReader(file))
    x = np.array([[row[k] for k in ("npreg", "glu", "bmi", "ped", "age")] for row in rows], float)
    design = np.c_[np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)]
    return np.where([[row["type"] == "Yes"] for row in rows], design, -design)
