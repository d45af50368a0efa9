"""Models that nobody chose: as many as one likes, each with a known evidence.

The likelihood is a density p that can be sampled exactly, rotated, scaled and shifted at random,
times a constant. So Z is that constant times the prior's mean over draws of p, and those draws,
weighted by the prior, are draws from the posterior.
"""

import math
from typing import NamedTuple

import numpy as np
from reported_models import stretch_chain
from scipy import optimize, special, stats

import nsmc_lib as nsmc

DRAWS_FOR_TRUTH = 400_000  # which gives log Z to about 0.001
CHAIN_LENGTH = 2000


def _log_phi(x, sd=1.0):
    return -0.5 * (x / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))


# Each shape returns sample(n) and log_density(rows), in about unit scale.


def _normal(rng, d):
    return lambda n: rng.normal(size=(n, d)), lambda z: _log_phi(z).sum(axis=1)


def _student(rng, d):
    law = stats.multivariate_t(np.zeros(d), df=rng.uniform(3, 10))
    return lambda n: law.rvs(n, random_state=rng), lambda z: np.atleast_1d(law.logpdf(z))


def _skewed(rng, d):
    shapes = np.exp(rng.uniform(0, 2, d))  # of log-gamma margins

    def log_density(z):
        return (shapes * z - np.exp(np.minimum(z, 300)) - special.gammaln(shapes)).sum(axis=1)

    return lambda n: np.log(rng.gamma(shapes, size=(n, d))), log_density


def _banana(rng, d):
    curvature, second = rng.uniform(0.2, 1.5), np.eye(d)[1]

    def bend(z):
        return curvature * (z[:, :1] ** 2 - 1) * second

    def sample(n):
        return (z := rng.normal(size=(n, d))) + bend(z)

    return sample, lambda z: _log_phi(z - bend(z)).sum(axis=1)


def _funnel(rng, d):
    steepness = rng.uniform(0.3, 1.0)

    def widths(z):
        return np.exp(np.clip(steepness * z[:, :1], -100, 100) * (np.arange(d) > 0))

    def sample(n):
        return (z := rng.normal(size=(n, d))) * widths(z)

    return sample, lambda z: _log_phi(z, widths(z)).sum(axis=1)


def _two_modes(rng, d):
    share, width, centre = rng.uniform(0.1, 0.5), rng.uniform(0.5, 1.5), rng.normal(size=d)
    centre *= rng.uniform(4, 12) / np.linalg.norm(centre)

    def sample(n):
        z = rng.normal(size=(n, d))
        return np.where(rng.random((n, 1)) < share, centre + width * z, z)

    def log_density(z):
        second = math.log(share) + _log_phi(z - centre, width).sum(axis=1)
        return np.logaddexp(math.log1p(-share) + _log_phi(z).sum(axis=1), second)

    return sample, log_density


def _outliers(rng, d):
    share, width = rng.uniform(0.02, 0.3), rng.uniform(3, 10)

    def sample(n):
        return rng.normal(size=(n, d)) * np.where(rng.random((n, d)) < share, width, 1)

    def log_density(z):
        parts = math.log1p(-share) + _log_phi(z), math.log(share) + _log_phi(z, width)
        return np.logaddexp(*parts).sum(axis=1)

    return sample, log_density


SHAPES = {
    "normal": _normal,
    "Student t": _student,
    "skewed": _skewed,
    "banana": _banana,
    "funnel": _funnel,
    "two modes": _two_modes,
    "outliers": _outliers,
}


class RandomModel(NamedTuple):
    shape: str
    model: nsmc.Model
    log_evidence: float
    prior: object  # frozen, with a value for each parameter
    posterior: np.ndarray  # independent draws, as rows

    def log_posterior(self, x):
        return self.prior.logpdf(x).sum(axis=1) + self.model.log_likelihood(x)


def random_model(rng):
    shape, d = str(rng.choice(list(SHAPES))), int(rng.integers(2, 11))
    sample, log_density = SHAPES[shape](rng, d)
    scales = 10 ** rng.uniform(-2, 2, (d, 1))
    matrix = scales * stats.ortho_group.rvs(d, random_state=rng) * 10 ** rng.uniform(-0.5, 0.5, d)
    shift, log_constant = 10 * scales[:, 0] * rng.normal(size=d), rng.uniform(-500, 100)
    inverse, log_height = np.linalg.inv(matrix), log_constant - np.linalg.slogdet(matrix)[1]

    x = shift + sample(DRAWS_FOR_TRUTH) @ matrix.T
    widths = x.std(axis=0) * 10 ** rng.uniform(0.7, 1.7)
    centres = x.mean(axis=0) + widths * rng.uniform(-0.7, 0.7, d)
    is_normal = rng.random() < 0.5
    prior = (
        stats.norm(centres, widths)
        if is_normal
        else stats.uniform(centres - 2 * widths, 4 * widths)
    )
    log_weights = prior.logpdf(x).sum(axis=1)
    return RandomModel(
        shape,
        nsmc.Model(
            lambda x: log_height + log_density((x - shift) @ inverse.T), prior, vectorized=True
        ),
        log_constant + special.logsumexp(log_weights) - math.log(len(x)),
        prior,
        rng.choice(x, CHAIN_LENGTH, p=special.softmax(log_weights)),
    )


def with_burn_in(case, rng):
    """An ensemble of walkers that start from the prior."""
    walkers = case.prior.rvs((4 * case.model.ndim + 4, case.model.ndim), random_state=rng)
    return stretch_chain(case.log_posterior, walkers, int(10 ** rng.uniform(2, 3)), rng)


def without_a_tail(case, rng):
    """Exact draws, less the outer 5% to 30% of one parameter on one side."""
    values = rng.choice([-1, 1]) * case.posterior[:, rng.integers(case.model.ndim)]
    return case.posterior[values < np.quantile(values, rng.uniform(0.7, 0.95))]


def best_fit(case, rng):
    first, scales = case.posterior[0], case.posterior.std(axis=0)
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda u: min(-case.log_posterior(first + scales * u[None])[0], 1e100), 0 * first
        )
    return first + scales * found.x


STARTS = {
    "none": lambda case, rng: None,
    "exact draws": lambda case, rng: case.posterior,
    "draws with burn-in": with_burn_in,
    "draws without a tail": without_a_tail,
    "best fit": best_fit,
}
