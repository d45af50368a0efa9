"""No run goes on for ever. Each that can't get on names the cause, and a remedy that works."""

import re

import numpy as np
import pytest
from scipy import stats

import nsmc_lib as nsmc

NORMAL = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
NOTHING = nsmc.Model(lambda x: np.full(len(x), -np.inf), stats.uniform(0, 1e-3), vectorized=True)
WIDE = nsmc.Metropolis(lambda rng, x: x + rng.standard_normal(x.shape))
NAN = nsmc.Metropolis(lambda rng, x: x * np.nan)


def rare_sum(law, d, bar):
    return nsmc.Model(
        lambda x: 1e6 * np.minimum(x.sum(axis=1) - bar, 0), law(np.zeros(d)), vectorized=True
    )


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (rare_sum(stats.expon, 20, stats.gamma(20).isf(1e-6)), 1000),
        pytest.param(
            rare_sum(stats.norm, 100, 10 * stats.norm.isf(1e-6)), 200, marks=pytest.mark.slow
        ),
    ],
)
def test_a_crawl_is_stopped_and_its_remedy_works(model, n):
    with pytest.raises(nsmc.ConvergenceError, match="stopped rising.*thin sheet") as caught:
        nsmc.ans_smc(model, n, seed=2)
    remedy = {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", str(caught.value))}
    pilot = nsmc.ans_smc(model, seed=2, epsilon=0.5, **remedy)
    run = nsmc.ns_smc(model, pilot.schedule, remedy["n_particles"], seed=3)
    assert abs(run.log_evidence - np.log(1e-6)) < 4.5 * run.log_evidence_error < 2


@pytest.mark.parametrize(
    ("log_likelihood", "d", "log_z"),
    [
        # The particles are thin across a ridge, and then climb far out along it.
        (lambda x: -5e11 * (x[:, 0] - x[:, 1]) ** 2 - 50 * (x[:, 0] - 18) ** 2, 2, -338.89),
        # The thresholds rise at a steady rate, after a first leap.
        (lambda x: -4 * np.log1p((x**2).sum(axis=1) * 1e24), 4, -114.46),
    ],
)
def test_a_long_and_sound_run_is_let_be(log_likelihood, d, log_z):
    model = nsmc.Model(log_likelihood, [stats.norm()] * d, vectorized=True)
    run = nsmc.ans_smc(model, 300, seed=1, n_steps=30)
    assert len(run.schedule) > 110 and run.log_evidence == pytest.approx(log_z, abs=5)


@pytest.mark.parametrize("kernel", [WIDE, NAN])
@pytest.mark.parametrize(("sampler", "n"), [(nsmc.ans_smc, 1000), (nsmc.nested_sampling, 10)])
def test_moves_that_make_no_calls_end_the_run(sampler, n, kernel):
    with pytest.raises(nsmc.ConvergenceError, match="NaN, or fall outside the prior"):
        sampler(NOTHING, n, seed=1, kernel=kernel)


def test_a_run_that_only_calls_or_a_threshold_would_end_is_ended():
    with pytest.raises(nsmc.ConvergenceError, match="made 0 calls"):
        nsmc.nested_sampling(NORMAL, 10, seed=1, kernel=NAN, epsilon=0, max_evaluations=1000)
    flat_top = nsmc.Model(lambda x: np.minimum(x[:, 0], 1), stats.norm(), vectorized=True)
    with pytest.raises(nsmc.ConvergenceError, match="at log L = 1. Put stop_above below"):
        nsmc.ans_smc(flat_top, 100, seed=1, epsilon=0, stop_above=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nsmc.ans_smc(NORMAL, 10**7, seed=1, waste_free=True, n_steps=10**4), "memory"),
        (
            lambda: nsmc.ns_smc(NORMAL, [-1], 10**7, seed=1, waste_free=True, n_steps=10**4),
            "memory",
        ),
        (lambda: nsmc.ans_smc(NORMAL, seed=1, waste_free="no"), "True or False"),
        (lambda: nsmc.ns_smc(NORMAL, [-1], {10: 100, 20: 200}, seed=1), "whole number"),
        (lambda: nsmc.ans_smc(NORMAL, seed=1, stop_above="3"), "stop_above must"),
        (lambda: nsmc.ans_smc(NORMAL, seed=1, workers=0), "workers must"),
        (lambda: nsmc.ta_smc(NORMAL, nsmc.ta_smc(NOTHING, [1], seed=1).schedule, seed=2), "died"),
    ],
)
def test_a_setting_that_would_mislead_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_no_stop_above_may_be_given_as_none():
    assert nsmc.ans_smc(NORMAL, 100, seed=1, stop_above=None).status == "ok"
