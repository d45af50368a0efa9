"""Proposition 1: on a fixed schedule Z is unbiased, however few the particles or poor the moves."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from known_answers import (
    GAUSSIAN_LOG_EVIDENCE,
    Rejected,
    assert_mean,
    assert_unbiased,
    bump,
    gaussian,
    replicate,
)

import nsmc_lib as nsmc

MODEL = bump()
LOG_EVIDENCE = math.log(MODEL.evidence())
LOG_MASSES = np.log([0.6, 0.3, 0.1])
THRESHOLDS = MODEL.log_likelihood_at(LOG_MASSES)
POOR = {"kernel": nsmc.CoordinateWalk(0.1), "n_steps": 1}
REPEATS = 6000  # so that the mildest of the biased variants is off by seven standard errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_particles", "options"),
    [
        (1, {}),
        (3, {}),
        (3, {"resampling": "stratified"}),
        (2, {"waste_free": True, "n_steps": 2}),
    ],
    ids=["one particle", "multinomial", "stratified", "waste-free"],
)
def test_ns_smc_is_unbiased(n_particles, options):
    def run(rng):
        return nsmc.ns_smc(MODEL, THRESHOLDS, n_particles, seed=rng, **POOR | options)

    assert_unbiased(run, LOG_EVIDENCE, REPEATS)


@pytest.mark.slow
@pytest.mark.parametrize("resampling", ["multinomial", "stratified"])
def test_ta_smc_is_unbiased(resampling):
    def run(rng):
        return nsmc.ta_smc(MODEL, [0.2, 0.5, 1], 3, seed=rng, resampling=resampling, **POOR)

    assert_unbiased(run, LOG_EVIDENCE, REPEATS)


@pytest.mark.parametrize(
    ("pilot", "sampler", "options"),
    [
        (nsmc.ans_smc, nsmc.ns_smc, {"epsilon": 0.3}),
        (nsmc.ans_smc, nsmc.ns_smc, {"epsilon": 0.3, "waste_free": True}),
        (nsmc.ans_smc, nsmc.ns_smc, {"epsilon": 0.3, "kernel": nsmc.Independence()}),
        (nsmc.ata_smc, nsmc.ta_smc, {"alpha": 0.7}),
    ],
    ids=["NS-SMC", "waste-free NS-SMC", "independence kernel", "TA-SMC"],
)
def test_a_pilots_schedule_is_unbiased_on_a_python_model(pilot, sampler, options):
    model = gaussian()
    schedule = pilot(model, 50, seed=1, n_steps=1, **options).schedule
    assert_unbiased(lambda rng: sampler(model, schedule, 4, seed=rng), GAUSSIAN_LOG_EVIDENCE, 1500)


@pytest.mark.slow
def test_each_shell_and_the_unnormalised_posterior_are_unbiased():
    def run(rng):
        result = nsmc.ns_smc(MODEL, THRESHOLDS, 4, seed=rng, **POOR)
        shells = np.exp(result.shell_log_evidences)
        central = result.weights @ ((result.samples**2).sum(axis=1) < 0.2)
        return [*np.pad(shells, (0, 4 - shells.size)), central * math.exp(result.log_evidence)]

    inside = MODEL.evidence(np.array([1, *np.exp(LOG_MASSES), 0]))
    truth = np.array([*-np.diff(inside), MODEL.evidence(0.2)])
    assert_mean(replicate(run, REPEATS) / truth, 1.0, max_se=0.04)


def _adaptive_thresholds(rng):
    return nsmc.ans_smc(MODEL, 3, seed=rng, epsilon=0.1, **POOR)


def _adaptive_temperatures(rng):
    return nsmc.ata_smc(MODEL, 2, seed=rng, alpha=0.9, kernel=nsmc.CoordinateWalk(0.5), n_steps=5)


def _no_final_shell(rng):
    shells = nsmc.ns_smc(MODEL, THRESHOLDS, 3, seed=rng, **POOR).shell_log_evidences
    return SimpleNamespace(log_evidence=np.logaddexp.reduce(shells[: len(THRESHOLDS)]))


def _true_masses_in_place_of_estimates(rng):
    result = nsmc.ns_smc(MODEL, THRESHOLDS, 3, seed=rng, **POOR)
    masses = result.log_prior_masses[: result.shell_log_evidences.size]
    shells = result.shell_log_evidences - masses + np.append(0, LOG_MASSES)[: masses.size]
    return SimpleNamespace(log_evidence=np.logaddexp.reduce(shells))


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        _adaptive_thresholds,
        _adaptive_temperatures,
        _no_final_shell,
        _true_masses_in_place_of_estimates,
    ],
)
def test_a_biased_variant_fails_the_same_test(run):
    with pytest.raises(Rejected):
        assert_unbiased(run, LOG_EVIDENCE, REPEATS)
