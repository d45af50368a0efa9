"""Benchmarks for the paper's method in one call, each with a known answer."""

import math
from typing import NamedTuple

import numpy as np
import published_models
from scipy import integrate, special, stats

import nsmc_lib as nsmc
from benchmarks import contest_models


def _log_phi(x, mean=0.0, sd=1.0):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))


def _normals(d):
    return stats.norm(np.zeros(d))


def _log_integral(function, low, high):
    return math.log(integrate.quad(function, low, high, epsabs=0, limit=500)[0])


class Event(NamedTuple):
    score: object
    prior: object
    above: float
    log_probability: float


def sum_of_normals(p):
    return Event(lambda x: x.sum(axis=1) / 10, _normals(100), stats.norm.isf(p), math.log(p))


def four_branches():
    def score(x):
        a, b = (x[:, 0] + x[:, 1]) / 2**0.5, x[:, 0] - x[:, 1]
        return -np.minimum(3 + 0.1 * b**2 - abs(a), 6 / 2**0.5 - abs(b))

    edge, b = 6 / 2**0.5 + 4, stats.norm(0, 2**0.5)
    inner = _log_integral(lambda v: b.pdf(v) * 2 * stats.norm.sf(7 + 0.1 * v**2), -edge, edge)
    return Event(score, _normals(2), 4, np.logaddexp(inner, math.log(2 * b.sf(edge))))


def parabola():
    truth = _log_integral(
        lambda v: stats.norm.pdf(v) * stats.norm.sf(6 - 0.3 * (v - 0.1) ** 2), -12, 12
    )
    return Event(lambda x: x[:, 1] + 0.3 * (x[:, 0] - 0.1) ** 2, _normals(2), 6, truth)


def dormant(d=2):
    """The levels follow x0, and nearly all of the probability lies along x1."""
    return Event(
        lambda x: np.maximum(x[:, 0] - 6, 12 * np.maximum(x[:, 1] - 4, 0) - 6),
        _normals(d),
        0,
        math.log(stats.norm.sf(6) + stats.norm.sf(4.5)),
    )


def regression(d, n_rows, noise):
    log_likelihood, _, truth = contest_models.regression(d, n_rows, noise)
    return nsmc.Model(log_likelihood, _normals(d), vectorized=True), truth


def centred_hierarchy(y, noise):
    """mu ~ N(0, 25), tau ~ HalfCauchy(5), and each group's mean ~ N(mu, tau^2)."""

    def sample(rng, n):
        mu, tau = 5 * rng.standard_normal((n, 1)), 5 * abs(rng.standard_cauchy((n, 1)))
        return np.hstack([mu, tau, mu + tau * rng.standard_normal((n, len(y)))])

    def log_density(x):
        mu, tau = x[:, :1], abs(x[:, 1:2])
        top = _log_phi(mu, 0, 5) - np.log1p((tau / 5) ** 2)
        return np.where(x[:, 1] > 0, top[:, 0] + _log_phi(x[:, 2:], mu, tau).sum(axis=1), -np.inf)

    def given(tau):
        covariance = 25 + np.diag(tau**2 + np.broadcast_to(noise, len(y)) ** 2)
        return stats.halfcauchy.pdf(tau, 0, 5) * stats.multivariate_normal(cov=covariance).pdf(y)

    prior = nsmc.Prior(sample, log_density)
    model = nsmc.Model(lambda x: _log_phi(y, x[:, 2:], noise).sum(axis=1), prior, vectorized=True)
    return model, _log_integral(given, 0, 200)


def groups(n, spread):
    return centred_hierarchy(np.random.default_rng(n).normal(0, math.hypot(2, spread), n), 2.0)


def _batched(log_likelihood, prior, truth):
    return nsmc.Model(log_likelihood, prior, vectorized=True), truth


def egg_box():
    prior = stats.uniform([0, 0], 10 * np.pi)
    return _batched(lambda x: (2 + np.cos(x / 2).prod(axis=1)) ** 5, prior, 235.85594)


def spike_and_slab():
    """The paper's, written as a reader would."""

    def sample(rng, n):
        x = rng.standard_normal((n, 10))
        return x / np.linalg.norm(x, axis=1, keepdims=True) * rng.random((n, 1)) ** 0.1

    def log_likelihood(x):
        slab, spike = (_log_phi(x, 0, sd).sum(axis=1) for sd in (0.1, 0.01))
        return np.logaddexp(math.log(0.1) + slab, math.log(0.9) + spike)

    prior = nsmc.Prior(sample, lambda x: np.where((x**2).sum(axis=1) < 1, 0.0, -np.inf))
    return _batched(log_likelihood, prior, special.gammaln(6) - 5 * math.log(math.pi))


def amplitudes():
    y, prior = np.array([6, 8, 10, 0, 0]), [stats.loguniform(1e-7, 1e3)] * 5
    return _batched(lambda x: _log_phi(y, x).sum(axis=1), prior, -18.071)


def cauchys():
    return _batched(lambda x: _log_phi(2, x[:, :4], 0.5).sum(axis=1), [stats.cauchy()] * 8, -10.563)


def switches():
    """A regression in which each of three predictors may be switched off."""
    rng = np.random.default_rng(3)
    design = rng.standard_normal((30, 3))
    y = design @ [1, 0.4, 0] + rng.standard_normal(30)
    each = [
        stats.multivariate_normal(cov=design * on @ design.T + np.eye(30)).logpdf(y)
        for on in np.ndindex(2, 2, 2)
    ]
    return _batched(
        lambda x: _log_phi(y, x[:, :3] * x[:, 3:] @ design.T).sum(axis=1),
        [stats.norm()] * 3 + [stats.bernoulli(0.5)] * 3,
        special.logsumexp(each) - math.log(8),
    )


_SCHOOLS = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
# name: (a function that gives an Event, or a model and its log Z; a budget)
BENCHMARKS = {
    "100 normals, 1e-6": (lambda: sum_of_normals(1e-6), 300_000),
    "100 normals, 1e-9": (lambda: sum_of_normals(1e-9), 400_000),
    "20 exponentials": (
        lambda: Event(
            lambda x: x.sum(axis=1), [stats.expon()] * 20, stats.gamma(20).isf(1e-6), math.log(1e-6)
        ),
        166_000,
    ),
    "four branches": (four_branches, 210_000),
    "parabola": (parabola, 160_000),
    "regression of 10": (lambda: regression(10, 100, 1), 816_000),
    "regression of 30": (lambda: regression(30, 200, 1), 1_700_000),
    "regression of 100": (lambda: regression(100, 200, 4), 2_100_000),
    "eight schools, centred": (lambda: centred_hierarchy(*_SCHOOLS), 249_000),
    "20 groups, centred": (lambda: groups(20, 1), 617_000),
    "egg box": (egg_box, 220_000),
}
# These trouble a plain random walk. They are run with no setting.
AWKWARD = {
    "spike and slab": spike_and_slab,
    "five amplitudes": amplitudes,
    "eight Cauchys": cauchys,
    "50 groups, centred": lambda: groups(50, 0.5),
    "three switches": switches,
    "a dormant route": dormant,
}
PUBLISHED = {
    name: lambda name=name: published_models.MODELS[name][:2]
    for name in ("oxygen demand", "Pima", "eight schools")
}


def solve(case, **options):
    """The run on a case of either kind, and how far its log Z is from the truth."""
    if isinstance(case, Event):
        run = nsmc.rare_event(case.score, case.prior, above=case.above, vectorized=True, **options)
    else:
        run = nsmc.ns_smc(case[0], **options)
    return run, run.log_evidence - case[-1]
