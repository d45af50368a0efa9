import math

import numpy as np
import pytest
from scipy import integrate, stats

from nsmc_lib.paper.weight_choice import (
    IdealRun,
    evidence_moments,
    likelihood,
    prior_mass_mean,
    prior_mass_median,
    weigh_ideal_run,
)

SHRINKAGES = {"NS": lambda n: math.exp(-1 / n), "NS*": lambda n: (n - 1) / n}


def brute_force(run, v, weighting):
    masses = SHRINKAGES[weighting](run.n_particles) ** np.arange(run.depths.size + 1.0)
    return math.fsum(-np.diff(masses) * likelihood(np.exp(-run.depths), v))


def assert_mean_is(values, expected):
    error = values.std(axis=0, ddof=1) / math.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - expected) < 4.5 * error)


@pytest.mark.parametrize("v", [0.5, 1e-3, 1e-149])
def test_the_evidence_is_one_with_95_percent_in_the_spike(v):
    below = integrate.quad(lambda u: v * likelihood(u * v, v), 0, 1)[0]
    above = integrate.quad(lambda x: likelihood(x, v), v, 1)[0]
    assert below + above == pytest.approx(1)
    assert above == pytest.approx(0.05 * (1 - v) ** 2)


@pytest.mark.parametrize("weighting", SHRINKAGES)
@pytest.mark.parametrize(
    ("n_particles", "n_iterations"), [(100, 50_000), (100, 3000), (2, 1000), (5, 1)]
)
def test_one_pass_equals_the_plain_sum(weighting, n_particles, n_iterations):
    widths = 10.0 ** -np.arange(1, 150, 2)
    run = IdealRun(np.random.default_rng(1), n_particles, n_iterations)
    expected = [brute_force(run, v, weighting) for v in widths]
    np.testing.assert_allclose(np.exp(run.log_evidence(widths, weighting)), expected, rtol=1e-11)


@pytest.fixture(scope="module")
def replicates():
    rng = np.random.default_rng(2)
    rows = [weigh_ideal_run(rng, 8, 300, [1, 20], [0.9, 0.3, 0.01]) for _ in range(15_000)]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


@pytest.mark.parametrize("weighting", SHRINKAGES)
def test_the_estimates_have_the_exact_mean_and_spread(replicates, weighting):
    mean, sd = evidence_moments(np.array([0.9, 0.3, 0.01]), 8, weighting)
    estimates = np.exp(replicates[weighting])
    assert_mean_is(estimates, mean)
    assert_mean_is((estimates - mean) ** 2, sd**2)


def test_only_the_starred_weights_are_unbiased():
    widths = np.array([0.1, 1e-149])
    np.testing.assert_allclose(evidence_moments(widths, 100, "NS*")[0], 1)
    assert np.all(evidence_moments(widths, 100, "NS")[0] > 1.01)


def test_the_prior_mass_is_a_product_of_beta_factors(replicates):
    masses, times = np.exp(-replicates["depth"]), np.array([1, 20])
    assert stats.kstest(masses[:, 0], stats.beta(8, 1).cdf).pvalue > 1e-5
    mean, sd = prior_mass_mean(times, 8)
    assert_mean_is(masses, mean)
    assert_mean_is((masses - mean) ** 2, sd**2)
    assert_mean_is(masses < prior_mass_median(times, 8)[0], 0.5)


def test_the_median_has_the_stated_standard_error():
    median, spread = prior_mass_median(np.array(1000), 100)
    depths = np.random.default_rng(3).gamma(1000, 1 / 100, size=(2000, 1001))
    assert_mean_is((np.median(np.exp(-depths), axis=1) - median) ** 2, spread**2 / 1001)
