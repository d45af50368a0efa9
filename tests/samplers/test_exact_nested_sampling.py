"""With exact draws, -log X_t is Gamma(t, rate N), so quadrature gives the mean of NS and NS*."""

import math

import numpy as np
import pytest
from known_answers import Rejected, assert_law, assert_mean, bump, replicate
from scipy import stats

import nsmc_lib as nsmc

MODEL, N, T = bump(), 3, 8
SHRINKAGE = {"NS": math.exp(-1 / N), "NS*": (N - 1) / N}


def _run(seed, n=N, iterations=T, **options):
    budget = {"epsilon": 0, "max_evaluations": n + iterations}
    return nsmc.nested_sampling(MODEL, n, seed=seed, kernel=MODEL.exact_sampler, **budget | options)


def _expectation(weighting, fill_in):
    def mean(function, t):
        return stats.gamma(t, scale=1 / N).expect(function, ub=60)

    masses = SHRINKAGE[weighting] ** np.arange(T + 1)
    levels = [mean(lambda s: np.exp(MODEL.log_likelihood_at(-s)), t) for t in range(1, T + 1)]
    rest = mean(lambda s: MODEL.evidence(math.exp(-s)) * math.exp(s), T)
    return -np.diff(masses) @ levels + fill_in * masses[-1] * rest


@pytest.mark.slow
@pytest.mark.parametrize("fill_in", [True, False])
@pytest.mark.parametrize(("weighting", "other"), [("NS", "NS*"), ("NS*", "NS")])
def test_mean_is_that_of_its_own_weighting_and_not_the_others(weighting, other, fill_in):
    def run(rng):
        return math.exp(_run(rng, weighting=weighting, fill_in=fill_in).log_evidence)

    estimates = replicate(run, 3000)
    assert_mean(estimates, _expectation(weighting, fill_in))
    if fill_in:  # without the last points, the two means are too close to tell apart
        with pytest.raises(Rejected):
            assert_mean(estimates, _expectation(other, fill_in))


def test_the_quadrature_finds_ns_star_unbiased():
    assert _expectation("NS*", fill_in=True) == pytest.approx(MODEL.evidence(), rel=1e-6)


@pytest.mark.parametrize("weighting", SHRINKAGE)
def test_weights_are_those_of_algorithm_1(weighting):
    result = _run(1, weighting=weighting)
    masses = SHRINKAGE[weighting] ** np.arange(T + 1)
    terms = np.append(-np.diff(masses), [masses[-1] / N] * N) * np.exp(result.log_likelihoods)
    assert result.log_evidence == pytest.approx(math.log(terms.sum()))
    np.testing.assert_allclose(result.weights, terms / terms.sum())
    np.testing.assert_allclose(np.exp(result.log_prior_masses), masses)


def test_a_seed_gives_both_weightings_the_same_path():
    np.testing.assert_array_equal(_run(1, weighting="NS").samples, _run(1, weighting="NS*").samples)


def test_prior_mass_shrinks_by_a_beta_variable():
    dead = _run(1, n=500, iterations=6000, fill_in=False).samples
    masses = np.append(1, (dead**2).sum(axis=1))
    assert_law(masses[1:] / masses[:-1], stats.beta(500, 1).cdf)


def test_skillings_rule_stops_once_little_can_remain():
    result = nsmc.nested_sampling(MODEL, 50, seed=1, kernel=MODEL.exact_sampler, epsilon=1e-3)
    bound = result.log_likelihoods.max() + result.log_prior_masses[-1]
    found = np.logaddexp.reduce(result.shell_log_evidences[:-1])
    assert 0.9e-3 < math.exp(bound - found) < 1e-3


def test_ans_smc_dropping_one_particle_a_level_has_the_ns_star_weights():
    result = nsmc.ans_smc(MODEL, 7, seed=1, kernel=MODEL.exact_sampler, alpha=6 / 7, epsilon=0.01)
    masses = (6 / 7) ** np.arange(len(result.schedule) + 1)
    terms = np.append(-np.diff(masses), [masses[-1] / 7] * 7) * np.exp(result.log_likelihoods)
    assert result.log_evidence == pytest.approx(math.log(terms.sum()))
