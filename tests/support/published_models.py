"""Models that others defined, with their evidence by quadrature or by importance sampling."""

import math
from importlib import resources

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import nsmc_lib as nsmc
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis

DATA = resources.files("nsmc_lib.paper") / "data"
_PIMA = pd.read_csv(DATA / "pima.csv")
_COVARIATES = _PIMA[["npreg", "glu", "bmi", "ped", "age"]]
_DESIGN = np.c_[np.ones(len(_PIMA)), (_COVARIATES - _COVARIATES.mean()) / _COVARIATES.std()]
_SIGNED_DESIGN = np.where(_PIMA[["type"]] == "Yes", _DESIGN, -_DESIGN)
_VELOCITIES = pd.read_csv(DATA / "galaxies.csv")["velocity"].to_numpy() / 1000


def _log_phi(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))


def oxygen_demand(x):
    """Bates and Watts (1988), with the noise integrated out."""
    t, y = np.array([1, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
    squares = ((y + x[:, :1] * np.expm1(-x[:, 1:] * t)) ** 2).sum(axis=1)
    return math.log(8) - 3 * np.log(math.pi * squares)


def pima(x):
    """The larger logistic regression of Friel and Wyse (2012)."""
    return special.log_expit(x @ _SIGNED_DESIGN.T).sum(axis=1)


def eight_schools(x):
    """Rubin (1981)."""
    y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    return _log_phi(y, x[:, 2:], sigma).sum(axis=1)


def _schools_transform(u):
    mu, tau = 5 * special.ndtri(u[:, :1]), 5 * np.tan(np.pi / 2 * u[:, 1:2])
    return np.hstack([mu, tau, mu + tau * special.ndtri(u[:, 2:])])


def log_gamma(x):
    """Beaujean and Caldwell's four modes, as Lange (2023) has them."""
    low, high = 30 * x[:, :2] - 10, 30 * x - 20
    skewed = np.logaddexp(low[:, 0] - np.exp(low[:, 0]), high[:, 0] - np.exp(high[:, 0]))
    normal = np.logaddexp(_log_phi(low[:, 1], 0, 1), _log_phi(high[:, 1], 0, 1))
    rest = (high[:, 2:6] - np.exp(high[:, 2:6])).sum(axis=1) + _log_phi(high[:, 6:], 0, 1).sum(
        axis=1
    )
    return skewed + normal + rest + 10 * math.log(30) - math.log(4)


def galaxies(x):
    """Three normals, unordered (Chib 1995, corrected by Neal)."""
    means, variances, weights = x[:, :3, None], x[:, 3:6, None], x[:, 6:, None]
    terms = np.exp(-0.5 / variances * (_VELOCITIES - means) ** 2)
    densities = (weights / np.sqrt(2 * np.pi * variances) * terms).sum(axis=1)
    return np.log(densities + 1e-300).sum(axis=1)


def rosenbrock(x):
    return -optimize.rosen(x.T)


def narrow_gaussian(x):
    """The posterior is a tenth as wide as the prior."""
    return _log_phi(x, 0, 1 / math.sqrt(99)).sum(axis=1)


def _each(family, n, *arguments, **options):
    return [family(*arguments, **options)] * n


# name: (vectorised log-likelihood, prior, log Z, a budget)
DEFINITIONS = {
    "oxygen demand": (oxygen_demand, [stats.uniform(0, 60), stats.uniform(0, 6)], -16.2082, 30_000),
    "eight schools": (eight_schools, nsmc.UnitCube(_schools_transform, 10), -31.3113, 26_000),
    "Pima": (pima, _each(stats.norm, 6, 0, 10), -259.856, 90_000),
    "LogGamma": (log_gamma, _each(stats.uniform, 10), 0.0, 300_000),
    "galaxies": (
        galaxies,
        [stats.norm([20] * 3, 10), stats.invgamma([3] * 3, scale=20), stats.dirichlet([1] * 3)],
        -226.79,  # to 0.03
        1_000_000,
    ),
    "Rosenbrock": (rosenbrock, _each(stats.uniform, 10, -5, 10), -43.108, 3_000_000),
    "Gaussian, d = 50": (
        narrow_gaussian,
        stats.norm(np.zeros(50), 1),
        50 * _log_phi(0, 0, math.sqrt(100 / 99)),
        3_000_000,
    ),
}
# name: (model, log Z, a budget)
MODELS = {
    name: (nsmc.Model(log_likelihood, prior, vectorized=True), *rest)
    for name, (log_likelihood, prior, *rest) in DEFINITIONS.items()
} | {
    "one factor": (FactorAnalysis(1), -1014.272, 780_000),
    "two factors": (FactorAnalysis(2), -903.211, 780_000),
    "three factors": (FactorAnalysis(3), -905.355, 3_000_000),
}
