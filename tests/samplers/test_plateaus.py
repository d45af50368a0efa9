"""Every sampler on likelihoods with ties: constants, steps, and regions where L is zero."""

import math

import numpy as np
import pytest
from known_answers import GAUSSIAN_LOG_EVIDENCE, assert_mean, assert_unbiased, gaussian, replicate
from scipy import stats

import nsmc_lib as nsmc


def _on_unit_interval(log_likelihood):
    return nsmc.Model(lambda x: log_likelihood(x[:, 0]), stats.uniform(), vectorized=True)


def _half_zero(zero):
    return _on_unit_interval(lambda x: np.where(x > 0.5, np.log(x), zero)), math.log(3 / 8)


MODELS = {
    "flat top": (_on_unit_interval(lambda x: np.where(x < 0.1, math.log(100), 0)), math.log(10.9)),
    "stairs": (_on_unit_interval(lambda x: np.floor(4 * x) * math.log(2)), math.log(15 / 4)),
    "plateau on a slope": (_on_unit_interval(lambda x: np.log(x.clip(0.5))), math.log(5 / 8)),
    "half zero": _half_zero(-np.inf),
    "half sentinel": _half_zero(-1e300),
}


def _ns_smc(model, seed):
    return nsmc.ns_smc(model, nsmc.ans_smc(model, 30, seed=seed).schedule, 20, seed=seed + 1)


def _ta_smc(model, seed):
    return nsmc.ta_smc(model, nsmc.ata_smc(model, 30, seed=seed).schedule, 20, seed=seed + 1)


SAMPLERS = {
    "NS": lambda model, seed: nsmc.nested_sampling(model, 20, seed=seed, epsilon=0.1),
    "NS*": lambda model, seed: nsmc.nested_sampling(
        model, 20, seed=seed, epsilon=0.1, weighting="NS*"
    ),
    "ANS-SMC": lambda model, seed: nsmc.ans_smc(model, 37, seed=seed),
    "NS-SMC": _ns_smc,
    "ATA-SMC": lambda model, seed: nsmc.ata_smc(model, 37, seed=seed),
    "TA-SMC": _ta_smc,
}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("level", [-3.0, 0.0, 1e4])
def test_a_constant_likelihood_is_its_own_evidence(sampler, level):
    result = SAMPLERS[sampler](_on_unit_interval(lambda x: np.full(len(x), level)), 1)
    assert result.log_evidence == pytest.approx(level, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("sampler", [nsmc.ans_smc, nsmc.ata_smc], ids=["ANS-SMC", "ATA-SMC"])
def test_adaptive_smc_finds_the_evidence(sampler, name):
    # Adapting costs a bias of order 1 / N, far below the standard error here.
    model, truth = MODELS[name]
    assert_unbiased(lambda rng: sampler(model, 1000, seed=rng), truth, 30, max_se=0.04)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_nested_sampling_finds_the_evidence(name):
    model, truth = MODELS[name]
    # Steps this long mix at once on the unit interval, and NS* is then unbiased.
    options = {"weighting": "NS*", "kernel": nsmc.CoordinateWalk(0.4), "n_steps": 8}
    assert_unbiased(
        lambda rng: nsmc.nested_sampling(model, 25, seed=rng, epsilon=0.5, **options),
        truth,
        60,
        max_se=0.08,
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("family", ["NS-SMC", "waste-free NS-SMC", "TA-SMC"])
@pytest.mark.slow
def test_fixed_schedules_stay_unbiased(family, name):
    model, truth = MODELS[name]
    if family == "TA-SMC":
        sampler, pilot = nsmc.ta_smc, nsmc.ata_smc(model, 100, seed=1, n_steps=2, alpha=0.7)
    else:
        options = {"n_steps": 2, "epsilon": 0.4, "waste_free": family != "NS-SMC"}
        sampler, pilot = nsmc.ns_smc, nsmc.ans_smc(model, 100, seed=1, alpha=0.6, **options)
    assert_unbiased(
        lambda rng: sampler(model, pilot.schedule, 10, seed=rng), truth, 500, max_se=0.06
    )


def test_thresholds_typed_exactly_on_the_plateaus_stay_unbiased():
    model, truth = MODELS["stairs"]
    levels = np.arange(4) * math.log(2)
    assert_unbiased(lambda rng: nsmc.ns_smc(model, levels, 5, seed=rng, n_steps=1), truth, 600)


def test_thresholds_within_a_plateau_hold_the_masses_that_the_pilot_aimed_at():
    model = _on_unit_interval(lambda x: np.zeros(len(x)))
    pilot = nsmc.ans_smc(model, 20_000, seed=1, n_steps=1, alpha=0.5, epsilon=0.01)
    log_masses = nsmc.ns_smc(model, pilot.schedule, 20_000, seed=2).log_prior_masses
    assert len(log_masses) == 8
    se = math.sqrt(2 / 20_000)  # of the log of a fraction near 1/2, from pilot and run
    np.testing.assert_allclose(np.diff(log_masses), math.log(0.5), atol=5 * se)


@pytest.mark.parametrize("sampler", ["NS", "ANS-SMC"])
def test_nested_methods_search_on_when_every_first_draw_has_zero_likelihood(sampler):
    model = _on_unit_interval(lambda x: np.where(x < 0.002, 0.0, -np.inf))
    result = SAMPLERS[sampler](model, 1)
    assert result.log_evidence > -np.inf
    assert np.all(result.samples[result.weights > 0] < 0.002)


def test_a_huge_offset_ties_the_floats_but_only_shifts_the_evidence():
    plain = gaussian()
    model = nsmc.Model(
        lambda x: plain.log_likelihood(x) - 1e9, stats.norm(np.zeros(2), 1), vectorized=True
    )
    estimates = replicate(lambda rng: nsmc.ans_smc(model, 500, seed=rng).log_evidence + 1e9, 30)
    assert_mean(estimates, GAUSSIAN_LOG_EVIDENCE, max_se=0.02)
