"""The split of Z between importance sampling and NS-SMC is unbiased, whatever the proposal."""

import functools
import math
from dataclasses import replace

import numpy as np
import published_models
import pytest
from hard_models import batched, log_phi
from hypothesis import given, settings, strategies as st
from known_answers import Rejected, assert_mean, replicate
from scipy import special, stats

import nsmc_lib as nsmc
from nsmc_lib.calls.counter import Calls
from nsmc_lib.calls.workers import Workers
from nsmc_lib.evidence.core.coordinates import Coordinates
from nsmc_lib.evidence.core.design import Sizes
from nsmc_lib.evidence.core.final_runs import FinalRuns, final_runs, log_terms
from nsmc_lib.evidence.core.prior_constant import prior_constant
from nsmc_lib.evidence.core.proposal import Points
from nsmc_lib.evidence.explore.findings import Findings, Request
from nsmc_lib.evidence.explore.stages import explore
from nsmc_lib.model import space_of
from nsmc_lib.samplers.kernels.mixture import Mixture
from nsmc_lib.system.progress import Progress

LOG_Z = math.log(2) + log_phi(1.5, 0, math.hypot(1, 0.3))
UNNORMALISED = nsmc.Prior(
    lambda rng, n: rng.standard_normal((n, 1)), lambda x: 5 - x[:, 0] ** 2 / 2
)
PROPOSALS = {"misses a mode": (1.4, 0.3), "is poor": (-0.8, 0.1)}  # its mean and width


@functools.cache
def designed_with(proposal, prior):
    model = batched(lambda x: np.logaddexp(*log_phi(x, [-1.5, 1.5], 0.3).T), prior or stats.norm())
    space = space_of(model)
    calls = Calls(Workers(space, True, 1), None, Progress(False))
    calls.budget = 20_000
    found = Findings(Coordinates(space, calls.evaluate))
    design = explore(found, Request(calls, np.random.default_rng(0)))
    calls.budget = math.inf
    mean, width = PROPOSALS[proposal]
    mixture = Mixture(np.ones(1), np.full((1, 1), mean), np.full((1, 1, 1), width), 30)
    # The constant is wrong on purpose: only the runs' own estimate of it may count.
    spoilt = {"mixture": mixture, "prior_share": 0.01, "log_constant": -5.5 if prior else 0.0}
    sized = {"sizes": Sizes(8, 30, 1600), "log_cap": design.log_guess + math.log(1600) / 2}
    proposal = design.proposal._replace(**spoilt)
    return replace(design, proposal=proposal, nested_end=math.inf, **sized), calls


@functools.cache
def terms(proposal, prior=None):
    """Each run's two terms, over Z."""
    design, calls = designed_with(proposal, prior)

    def run(rng):
        runs = final_runs(design, calls, rng, FinalRuns())
        return np.exp(log_terms(runs) - LOG_Z).mean(axis=1)

    return np.array(replicate(run, 60))


CASES = [("misses a mode", None), ("is poor", None), ("misses a mode", UNNORMALISED)]


@pytest.mark.parametrize(("proposal", "prior"), CASES)
def test_the_two_terms_sum_to_z_and_capped_importance_sampling_alone_is_biased(proposal, prior):
    assert_mean(terms(proposal, prior).sum(axis=1), 1.0, max_se=0.02)
    with pytest.raises(Rejected):
        assert_mean(terms(proposal, prior)[:, 0], 1.0)


def test_the_constant_of_a_bounded_and_skewed_prior_is_unbiased():
    prior = nsmc.Prior(
        lambda rng, n: rng.gamma(0.7, size=(n, 3)),
        lambda x: 4 + stats.gamma.logpdf(x, 0.7).sum(axis=1),
    )
    space = space_of(nsmc.Model(lambda x: 0.0, prior))
    logs, variances = np.transpose(replicate(lambda rng: prior_constant(space, rng, 10_000), 40))
    assert_mean(np.exp(logs + 4), 1.0, max_se=0.005)
    assert (
        stats.chi2(39).ppf(1e-5)
        < 39 * logs.var(ddof=1) / variances.mean()
        < stats.chi2(39).isf(1e-5)
    )


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(-30, 30), min_size=1, max_size=40), st.integers(1, 50))
def test_thinning_keeps_few_points_and_about_their_total(log_weights, n):
    size = len(log_weights)
    points = Points(np.zeros((1, size)), np.zeros(size), np.array(log_weights))
    kept = points.thinned(n, np.random.default_rng(0))
    assert kept.log_weights.size <= n + 1
    assert abs(math.expm1(special.logsumexp(kept.log_weights) - points.log_total)) <= 1 / n + 1e-9


@pytest.mark.parametrize(
    "name", ["oxygen demand", "eight schools", "Pima", "LogGamma", "two factors"]
)
@pytest.mark.slow
def test_a_published_model_is_precise_within_its_budget(name):
    model, truth, budget = published_models.MODELS[name]
    estimate = nsmc.estimate_evidence(model, seed=1, budget=budget)
    assert abs(estimate.log_evidence - truth) < 4.5 * estimate.log_evidence_error < 0.45
    assert estimate.n_evaluations <= budget and not estimate.warnings
    assert estimate.importance_share > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("budget", [2600, 10_000, 30_000])
@pytest.mark.parametrize("name", ["Rosenbrock", "galaxies", "three factors"])
def test_with_far_too_few_calls_the_budget_holds_and_there_is_a_warning(name, budget):
    estimate = nsmc.estimate_evidence(published_models.MODELS[name][0], seed=1, budget=budget)
    assert estimate.n_evaluations <= budget and estimate.warnings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["oxygen demand", "eight schools", "Pima"])
def test_one_smooth_peak_at_a_small_budget_is_right_and_mostly_unwarned(name):
    model, truth, _ = published_models.MODELS[name]
    estimates = [nsmc.estimate_evidence(model, seed=seed, budget=10_000) for seed in range(5)]
    assert sum(bool(each.warnings) for each in estimates) <= 2
    for each in estimates:
        assert abs(each.log_evidence - truth) < 4.5 * each.log_evidence_error < 1
        assert each.n_evaluations <= 10_000


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_sound_estimate_has_a_finite_error_even_if_no_pilot_got_there():
    model, truth, _ = published_models.MODELS["Pima"]
    estimate = nsmc.estimate_evidence(model, seed=1, budget=5000)
    assert abs(estimate.log_evidence - truth) < 4.5 * estimate.log_evidence_error < 2
    assert not [doubt for doubt in estimate.warnings if "collapsed" in doubt]
