"""The compiled densities, the gradient and the Stein discrepancy against plain references."""

import math

import numpy as np
import pytest
from known_answers import assert_law, assert_mean
from scipy import integrate, special, stats

from nsmc_lib.model import space_of
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis, exchange_rates
from nsmc_lib.paper.factor_analysis.stein import kernel_stein_discrepancy
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab

VARIANCE_PRIOR = stats.invgamma(1.1, scale=0.05)


def _unpack(point, m, factors):
    loadings, rest = np.zeros((m, factors)), iter(point[m:])
    for column in range(factors):
        loadings[column, column] = math.exp(next(rest))
        loadings[column + 1 :, column] = [next(rest) for _ in range(column + 1, m)]
    return np.exp(point[:m]), loadings


def _log_likelihood(point, data, factors):
    variances, loadings = _unpack(point, data.shape[1], factors)
    covariance = loadings @ loadings.T + np.diag(variances)
    return stats.multivariate_normal(cov=covariance).logpdf(data).sum()


def _log_prior(point, m, factors):
    variances, loadings = _unpack(point, m, factors)
    diagonal, below = loadings.diagonal(), loadings[np.tril_indices(m, -1, factors)]
    jacobian = np.log(variances).sum() + np.log(diagonal).sum()
    free = stats.halfnorm.logpdf(diagonal).sum() + stats.norm.logpdf(below).sum()
    return VARIANCE_PRIOR.logpdf(variances).sum() + free + jacobian


def _draws(model, n):
    return model.prior.sample(np.random.default_rng(1), n)


@pytest.mark.parametrize(("m", "factors"), [(6, 0), (6, 1), (6, 2), (6, 3), (2, 2), (11, 4)])
def test_factor_likelihood_and_prior_with_its_jacobians(m, factors):
    data = exchange_rates()[1] if m == 6 else np.random.default_rng(0).normal(size=(30, m))
    model = FactorAnalysis(factors, data)
    points = _draws(model, 150)  # more than one block
    expected = [_log_likelihood(point, data, factors) for point in points]
    np.testing.assert_allclose(model.log_likelihood(points), expected, rtol=1e-9)
    expected = [_log_prior(point, m, factors) for point in points]
    np.testing.assert_allclose(model.prior.log_density(points), expected, atol=1e-9)


def test_factor_likelihood_of_only_some_particles():
    model = FactorAnalysis(2)
    points, out = _draws(model, 300), np.empty(300)
    wanted = np.random.default_rng(2).random(300) < 0.3
    space_of(model).density.fill_log_likelihood(points.T.copy(), wanted, out)
    np.testing.assert_allclose(out[wanted], model.log_likelihood(points)[wanted])


def test_factor_prior_draws():
    points = _draws(FactorAnalysis(2), 5000)
    assert_law(np.exp(points[:, :6]).ravel(), VARIANCE_PRIOR.cdf)
    assert_law(np.exp(points[:, [6, 12]]).ravel(), stats.halfnorm.cdf)
    assert_law(np.delete(points, [*range(7), 12], axis=1).ravel(), stats.norm.cdf)


def test_factor_prior_density_integrates_to_one():
    axis = np.linspace(-25, 25, 501)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    density = np.exp(FactorAnalysis(1, np.ones((3, 1))).prior.log_density(grid))
    assert density.sum() * 0.1**2 == pytest.approx(1)


@pytest.mark.parametrize("factors", [1, 2, 3])
def test_score_is_the_gradient_of_the_reference_posterior(factors):
    model, data = FactorAnalysis(factors), exchange_rates()[1]

    def log_posterior(point):
        return _log_likelihood(point, data, factors) + _log_prior(point, 6, factors)

    points = _draws(model, 3)
    for point, score in zip(points, model.score(points), strict=True):
        steps = 1e-5 * np.eye(model.ndim)
        slopes = [(log_posterior(point + h) - log_posterior(point - h)) / 2e-5 for h in steps]
        np.testing.assert_allclose(score, slopes, rtol=1e-5, atol=1e-3)


def test_spike_and_slab_likelihood_and_prior():
    model, radii = SpikeAndSlab(), np.geomspace(1e-3, 2, 400)
    directions = stats.uniform_direction(10).rvs(radii.size, random_state=1)
    points = radii[:, None] * directions
    slab = math.log(0.1) + stats.norm(0, 0.1).logpdf(points).sum(axis=1)
    spike = math.log(0.9) + stats.norm(0, 0.01).logpdf(points).sum(axis=1)
    np.testing.assert_allclose(model.log_likelihood(points), np.logaddexp(slab, spike), atol=1e-10)
    expected = np.where(radii <= 1, math.log(special.gamma(6) / math.pi**5), -np.inf)
    np.testing.assert_allclose(model.prior.log_density(points), expected)


def test_spike_and_slab_prior_draws_fill_the_ball():
    points = _draws(SpikeAndSlab(), 20_000)
    assert_law(np.linalg.norm(points, axis=1) ** 10, stats.uniform.cdf)
    assert_law(points[:, 3], stats.beta(5.5, 5.5, loc=-1, scale=2).cdf)


@pytest.mark.parametrize("log_mass", [0.0, -20.0, -40.0])
def test_spike_and_slab_evidence_is_the_integral_over_prior_mass(log_mass):
    model, grid = SpikeAndSlab(), np.linspace(-100, log_mass, 4001)
    expected = integrate.simpson(np.exp(model.log_likelihood_at(grid) + grid), x=grid)
    assert model.evidence(math.exp(log_mass)) == pytest.approx(expected, rel=1e-6)


def _stein_kernel(x, s, y, t, h=1e-4):
    """The Stein operator applied to the base kernel, by finite differences."""

    def k(a, b):
        return (1 + ((a - b) ** 2).sum(axis=-1)) ** -0.5

    total = k(x, y) * (s * t).sum(axis=-1)
    for j, e in enumerate(h * np.eye(x.shape[-1])):
        total += t[..., j] * (k(x + e, y) - k(x - e, y)) / (2 * h)
        total += s[..., j] * (k(x, y + e) - k(x, y - e)) / (2 * h)
        total += (k(x + e, y + e) - k(x + e, y - e) - k(x - e, y + e) + k(x - e, y - e)) / (
            4 * h * h
        )
    return total


@pytest.mark.parametrize("n", [1, 7, 128, 300])
def test_stein_discrepancy_equals_its_definition(n):
    points, scores = np.random.default_rng(n).normal(size=(2, n, 3))
    pairs = _stein_kernel(points[:, None], scores[:, None], points[None], scores[None])
    assert kernel_stein_discrepancy(points, scores) == pytest.approx(pairs.mean() ** 0.5, rel=1e-5)


def test_stein_discrepancy_of_exact_draws_has_only_its_diagonal_terms():
    samples = np.random.default_rng(1).normal(size=(1000, 20, 3))
    squares = [kernel_stein_discrepancy(x, -x) ** 2 for x in samples]
    assert_mean(squares, (3 + 3) / 20, max_se=0.005)  # (d + E|score|^2) / n
