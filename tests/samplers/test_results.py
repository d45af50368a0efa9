"""Identities that hold exactly in every run, whatever the seed and settings."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from known_answers import bump, gaussian
from scipy import special, stats

import nsmc_lib as nsmc

MODEL = bump()
seeds, sizes, alphas = st.integers(0, 2**32), st.integers(20, 300), st.floats(0.2, 0.9)
schemes = st.sampled_from(["multinomial", "stratified"])
quick = settings(derandomize=True, deadline=None, max_examples=30)
SAMPLERS = {
    "NS": nsmc.nested_sampling,
    "ANS-SMC": nsmc.ans_smc,
    "ATA-SMC": nsmc.ata_smc,
    "NS-SMC": lambda model, *args, **kwargs: nsmc.ns_smc(model, [-3, -2, -0.5], *args, **kwargs),
    "TA-SMC": lambda model, *args, **kwargs: nsmc.ta_smc(model, [0, 0.3, 1], *args, **kwargs),
}


@pytest.mark.parametrize("sampler", SAMPLERS)
@quick
@given(sizes, seeds)
def test_result_is_consistent_and_repeats_with_its_seed(sampler, n, seed):
    result, again, other = (SAMPLERS[sampler](MODEL, n, seed=s) for s in (seed, seed, seed + 1))
    assert result.log_evidence == again.log_evidence != other.log_evidence
    assert result.weights.min() >= 0
    assert result.weights.sum() == pytest.approx(1)
    assert result.samples.shape == (result.weights.size, 2)
    np.testing.assert_allclose(
        result.log_likelihoods, MODEL.log_likelihood(result.samples), atol=1e-12
    )
    if "NS" in sampler:
        assert special.logsumexp(result.shell_log_evidences) == pytest.approx(result.log_evidence)


@quick
@given(sizes, alphas, seeds, schemes)
def test_prior_mass_shrinks_by_the_realised_fraction_not_by_alpha(n, alpha, seed, resampling):
    result = nsmc.ans_smc(MODEL, n, seed=seed, alpha=alpha, resampling=resampling, epsilon=0.01)
    n_discarded, n_levels = math.floor(n * (1 - alpha) + 1e-9), len(result.schedule)
    masses = (1 - n_discarded / n) ** np.arange(n_levels + 1)
    np.testing.assert_allclose(np.exp(result.log_prior_masses), masses)

    shares = np.repeat(masses / n, [n_discarded] * n_levels + [n])  # the last shell takes all n
    assert math.exp(result.log_evidence) == pytest.approx(shares @ np.exp(result.log_likelihoods))


@quick
@given(sizes, seeds, st.booleans())
def test_every_sample_lies_between_its_shells_thresholds(n, seed, waste_free):
    result = nsmc.ns_smc(MODEL, [-2.0, -1.0, 0.0], n, seed=seed, waste_free=waste_free)
    shell = np.searchsorted([-2.0, -1.0, 0.0], result.log_likelihoods)
    shares = np.exp(result.shell_log_evidences - result.log_evidence)
    np.testing.assert_allclose(np.bincount(shell, result.weights), shares, atol=1e-12)


@quick
@given(sizes, seeds)
def test_dead_points_come_in_order(n, seed):
    result = nsmc.nested_sampling(MODEL, n, seed=seed, epsilon=0.01)
    dead, live = np.split(result.log_likelihoods, [-n])
    assert np.all(np.diff([*dead, live.min()]) >= 0)


@quick
@given(alphas, st.floats(1, 14), seeds)
def test_first_temperature_leaves_the_asked_effective_sample_size(alpha, decades, seed):
    calls = []

    def log_likelihood(x):
        calls.append(-(10 ** (decades + 1)) * x[:, 0] ** 2)
        return calls[-1]

    model = nsmc.Model(log_likelihood, stats.norm(), vectorized=True)
    temperatures = nsmc.ata_smc(model, 200, seed=seed, alpha=alpha, n_steps=3).schedule.levels
    weights = special.softmax(temperatures[0] * calls[0])
    assert 1 / (weights @ weights) == pytest.approx(200 * alpha, rel=1e-4)
    assert np.all(np.diff(temperatures) > 0)
    assert temperatures[-1] == 1


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_evaluations_are_the_calls_made(sampler):
    calls = []
    model = nsmc.Model(lambda x: calls.append(x) or -(x[0] ** 2), stats.norm())
    assert SAMPLERS[sampler](model, 10, seed=1, n_steps=3).n_evaluations == len(calls)


@pytest.mark.parametrize("pair", [(nsmc.ans_smc, nsmc.ns_smc), (nsmc.ata_smc, nsmc.ta_smc)])
def test_running_a_schedule_leaves_it_unchanged(pair):
    pilot, sampler = pair
    model = gaussian()
    schedule = pilot(model, 100, seed=1).schedule
    first, _, again = (sampler(model, schedule, 50, seed=seed) for seed in (2, 3, 2))
    np.testing.assert_array_equal(first.samples, again.samples)


def test_ans_smc_stops_at_the_first_level_that_meets_its_rule():
    levels = nsmc.ans_smc(MODEL, 100, seed=1, epsilon=0, stop_above=0.3).schedule.levels
    assert levels[-2] <= 0.3 < levels[-1]
