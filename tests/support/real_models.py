"""Kinds of prior and likelihood that scientists bring, each reduced to a known evidence."""

import math

import numpy as np
from hard_models import NORMAL, UNIFORM, batched, log_phi
from scipy import special, stats

import nsmc_lib as nsmc


def _decades(x):
    means, sds = np.array([[3e-3, 7e-7, 0, 0, 0], [3e-4, 1e-7, 1e-4, 1e-5, 1e-6]])
    return stats.norm.logpdf(x, means, sds).sum(axis=1)


def _floored(floor):
    def log_likelihood(x):
        return np.where(x[:, 0] < 3e-5, log_phi(x[:, 1], 0.5, 0.05), floor)

    return batched(log_likelihood, [UNIFORM] * 2), -10.41431


def second_mode(ndim, width):
    """Two modes of equal mass, one 0.05 wide."""

    def log_likelihood(x):
        return np.logaddexp(log_phi(x, 0.3, 0.05).sum(axis=1), log_phi(x, 0.7, width).sum(axis=1))

    return batched(log_likelihood, stats.uniform(np.zeros(ndim), 1)), math.log(2)


def period_search(seed=0):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 3000, 50)
    y = 2 * np.sin(2 * np.pi * 0.137 * t + 1) + rng.standard_normal(50)

    def log_likelihood(x):
        phases = 2 * np.pi * x[:, :1] * t
        return log_phi(y, x[:, 1:2] * np.sin(phases) + x[:, 2:3] * np.cos(phases) + x[:, 3:]).sum(1)

    # The amplitudes integrate exactly. A peak in f is 1e-5 wide, and far above all others.
    frequencies, step = np.linspace(0.136, 0.138, 2001, retstep=True)
    phases = 2 * np.pi * frequencies[:, None] * t
    design = np.stack([np.sin(phases), np.cos(phases), np.ones_like(phases)], axis=1)
    precision, pull = design @ design.transpose(0, 2, 1) + np.eye(3) / 25, design @ y
    gain = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=1)
    marginal = log_phi(y).sum() + (gain - np.linalg.slogdet(25 * precision)[1]) / 2
    prior = {"f": stats.uniform(0, 0.5)} | dict.fromkeys("abc", stats.norm(0, 5))
    return batched(log_likelihood, prior), special.logsumexp(marginal) + math.log(2 * step)


def _at_the_seam(**options):
    model = nsmc.Model(lambda x: 20 * math.cos(x[0] - 3) - 20, {"a": stats.vonmises(1)}, **options)
    return model, -3.61006


def _simplex(p):
    return special.xlogy([12, 3, 0, 7], p).sum(axis=1)


def _vague(x):
    with np.errstate(over="ignore"):
        return -15 * np.log(x[:, 0]) - 70 / x[:, 0]


def _count_and_noise(count):
    return batched(lambda x: log_phi(x.sum(axis=1), 6, 0.5), {"k": count, "x": NORMAL}), -2.86207


def _histogram():
    prior = stats.rv_histogram(([1, 3], [0, 1, 2]), density=False)
    return batched(lambda x: np.log(x[:, 0]), prior), math.log(0.25 * 0.5 + 0.75 * 1.5)


def _kernel_density():
    prior = stats.gaussian_kde([-1.0, 0.0, 2.5])
    sd = math.sqrt(prior.covariance.item() + 0.01)
    truth = special.logsumexp(log_phi(prior.dataset, 2, sd)) - math.log(3)
    return batched(lambda x: log_phi(x[:, 0], 2, 0.1), prior), truth


# name: (model, log Z)
MODELS = {
    "a density that repeats": (
        batched(lambda x: log_phi(x, 3.5, 0.15), stats.vonmises(1)),
        -7.84645,
    ),
    "an angle at the seam": _at_the_seam(),
    "the same, marked periodic": _at_the_seam(periodic=["a"]),
    "a narrower second mode": second_mode(10, 0.02),
    "many decades": (batched(_decades, [stats.loguniform(1e-12, 1)] * 5), 43.53055),
    "a floor at -1e10": _floored(-1e10),
    "a floor at -1e25": _floored(-1e25),
    "a floor at -1e100": _floored(-1e100),
    "a period search": period_search(),
    "a simplex": (batched(_simplex, stats.dirichlet([1] * 4)), -25.90771),
    "draws that overflow": (batched(_vague, stats.invgamma(0.001, scale=0.001)), -45.45208),
    "a count": _count_and_noise(stats.binom(10, 0.3)),
    "a count, in SciPy's new style": _count_and_noise(stats.Binomial(n=10, p=0.3)),
    "a count far in its tail": (
        batched(lambda k: k[:, 0] * math.log(6), stats.poisson(2)),
        2 * (6 - 1),
    ),
    "a fixed value": (nsmc.Model(lambda x: log_phi(*x), {"a": NORMAL, "b": 1.0}), -1.51551),
    "a histogram": _histogram(),
    "a kernel density": _kernel_density(),
}
