"""Priors as a reader would write them, and the check of the evidence that one gives."""

import numpy as np
from scipy import stats

import nsmc_lib as nsmc


def never(x):
    raise AssertionError("The likelihood was called")


def assert_evidence(log_likelihood, prior, truth, **options):
    model = nsmc.Model(log_likelihood, prior, vectorized=True, **options)
    estimate = nsmc.estimate_evidence(model, seed=1)
    assert abs(estimate.log_evidence - truth) < 4.5 * estimate.log_evidence_error < 0.5
    return estimate


def inside(is_inside, log_density=0.0):
    return np.where(is_inside, log_density, -np.inf)


def simplex(dtype=float, tests_the_sum=True):
    return nsmc.Prior(
        lambda rng, n: rng.dirichlet(np.ones(3), n).astype(dtype),
        lambda x: inside(
            (x > 0).all(axis=1) & (np.isclose(x.sum(axis=1), 1) | (not tests_the_sum))
        ),
    )


def conditional(has_its_term):
    def sample(rng, n):
        a = 5 * 10 ** rng.random(n)
        return np.c_[a, rng.uniform(5, a)]

    def log_density(x):
        a, b = x.T
        return inside((b > 5) & (b < a) & (a < 50), -np.log(a) - has_its_term * np.log(a - 5))

    return nsmc.Prior(sample, log_density)


SUM_TO_ZERO = stats.multivariate_normal(cov=np.eye(3) - 1 / 3, allow_singular=True)
