"""Small models with known evidence, each of a kind that has troubled some sampler."""

import math

import numpy as np
from scipy import stats

import nsmc_lib as nsmc

NORMAL, UNIFORM = stats.norm(0, 1), stats.uniform(0, 1)
SMOOTH = -0.5 * math.log(4 * math.pi)


def log_phi(x, mean=0.0, sd=1.0):
    return -0.5 * ((x - mean) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


def batched(log_likelihood, prior):
    return nsmc.Model(log_likelihood, prior, vectorized=True)


def _plateaus(x):
    ring = np.floor(5 * np.log(2 * np.abs(x - 0.5).max(axis=1)) / math.log(0.7))
    return -(0.7 ** (2 * ring / 5)) / 0.32


def _half(floor):
    return batched(lambda x: np.where(x[:, 0] > 0, log_phi(x[:, 0]), floor), NORMAL)


def _sliver(floor, width=0.001):
    return batched(lambda x: np.where(x[:, 0] < width, np.log(2 * x[:, 1]), floor), [UNIFORM] * 2)


def _overwriting_likelihood(x):
    value = log_phi(x[0])
    x[:] = 0
    return value


def _overwriting_transform(u):
    u *= 20
    u -= 10
    return u


def _egg_box(x):
    return (2 + np.cos(x[:, 0] / 2) * np.cos(x[:, 1] / 2)) ** 5


def _shells(d):
    centre = np.eye(d)[0] * 3.5

    def log_likelihood(x):
        radii = (np.linalg.norm(x - c, axis=1) for c in (centre, -centre))
        return np.logaddexp(*(log_phi(radius, 2, 0.1) for radius in radii))

    return batched(log_likelihood, stats.uniform(np.full(d, -6), 12))


def _unequal_modes(x):
    wide, narrow = log_phi(x, -3, 1.0).sum(axis=1), log_phi(x, 3, 0.3).sum(axis=1)
    return np.logaddexp(wide, narrow) - math.log(2)


def _banana(x):
    return log_phi(x[:, 0]) + log_phi(x[:, 1], x[:, 0] ** 2 - 5, 0.05)


# name: (model, log Z)
MODELS = {
    "smooth": (nsmc.Model(lambda x: log_phi(x[0]), NORMAL), SMOOTH),
    "returns shape (1,)": (nsmc.Model(log_phi, NORMAL), SMOOTH),
    "constant": (nsmc.Model(lambda x: -3, [UNIFORM] * 2), -3),
    "flat top on a flat floor": (
        batched(lambda x: np.log(np.where(x[:, 0] < 0.1, 100, 1)), UNIFORM),
        math.log(10.9),
    ),
    "small top on a flat floor": (
        batched(lambda x: np.log(np.where(x[:, 0] < 0.001, 1e4, 1)), UNIFORM),
        math.log(10.999),
    ),
    "many plateaus": (batched(_plateaus, [UNIFORM] * 5), -2.09845),
    "zero on half the prior": (_half(-np.inf), SMOOTH - math.log(2)),
    "sentinel on half the prior": (_half(-1e300), SMOOTH - math.log(2)),
    "zero almost everywhere": (_sliver(-np.inf), math.log(0.001)),
    "sentinel almost everywhere": (_sliver(-1e100, 1e-4), math.log(1e-4)),
    "huge magnitude": (batched(lambda x: log_phi(x[:, 0]) - 1e9, NORMAL), SMOOTH - 1e9),
    "huge and positive": (batched(lambda x: log_phi(x[:, 0]) + 1e12, NORMAL), SMOOTH + 1e12),
    "unbounded at the edge": (batched(lambda x: np.log(0.1 * x[:, 0] ** -0.9), [UNIFORM] * 2), 0),
    "unbounded at the far edge": (
        batched(lambda x: np.log(0.5 / np.sqrt(1 - x[:, 0])), UNIFORM),
        0,
    ),
    "nearly singular": (batched(lambda x: log_phi(x[:, 0], x[:, 1], 1e-9), [NORMAL] * 2), SMOOTH),
    "nearly singular in five dimensions": (
        batched(lambda x: log_phi(x.sum(axis=1), 0, 1e-10), [NORMAL] * 5),
        log_phi(0, 0, math.sqrt(5)),
    ),
    "scales nine decades apart": (
        batched(
            lambda x: log_phi(x[:, 0], 0.5, 1e-10) + log_phi(x[:, 1], 0.5, 0.05), [UNIFORM] * 2
        ),
        0,
    ),
    "first temperature below 1e-12": (batched(lambda x: log_phi(x, 0, 1e-8), NORMAL), log_phi(0)),
    "overwriting likelihood": (
        nsmc.Model(_overwriting_likelihood, stats.uniform(-10, 20)),
        -math.log(20),
    ),
    "overwriting transform": (
        nsmc.Model(_overwriting_likelihood, nsmc.UnitCube(_overwriting_transform, 1)),
        -math.log(20),
    ),
    "egg box": (batched(_egg_box, [stats.uniform(0, 10 * math.pi)] * 2), 235.85594),
    "thin shells, d = 2": (_shells(2), -1.74564),
    "thin shells, d = 5": (_shells(5), -5.67360),
    "thin shells, d = 10": (_shells(10), -14.59049),
    "unequal modes": (
        batched(_unequal_modes, stats.uniform(np.full(4, -10), 20)),
        -4 * math.log(20),
    ),
    "banana": (batched(_banana, [stats.uniform(-20, 40)] * 2), -2 * math.log(40)),
    "heavy-tailed prior": (
        batched(lambda x: log_phi(x, 3, 0.01).sum(axis=1), [stats.cauchy()] * 2),
        2 * stats.cauchy.logpdf(3),
    ),
    "far in the prior's tail": (
        batched(lambda x: log_phi(x[:, 0], 10, 0.1), NORMAL),
        log_phi(10, 0, math.sqrt(1.01)),
    ),
}
