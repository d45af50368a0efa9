"""`estimate_evidence`, with its default settings, on models that trouble other samplers."""

import numpy as np
import pytest
from hard_models import MODELS, NORMAL, UNIFORM, batched, log_phi

import nsmc_lib as nsmc
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab

ROUNDING = 1e-5  # of the known answers
pytestmark = pytest.mark.filterwarnings("ignore:The error is:RuntimeWarning")


def assert_right(model, truth):
    estimate = nsmc.estimate_evidence(model, seed=1)
    assert abs(estimate.log_evidence - truth) <= 4.5 * estimate.log_evidence_error + ROUNDING
    assert estimate.log_evidence_error < 0.2
    assert not [doubt for doubt in estimate.warnings if "trusted" in doubt]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_evidence_is_right(name):
    assert_right(*MODELS[name])


@pytest.mark.slow
def test_the_spike_is_found_behind_the_slab():
    model = SpikeAndSlab()
    assert_right(model, np.log(model.evidence()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_likelihood", "error", "message"),
    [
        (lambda x: np.where(x > 0.5, np.nan, 0), nsmc.ModelError, r"NaN at \[0\.\d+\].*-inf"),
        (lambda x: np.where(x > 0.5, np.inf, 0), nsmc.ModelError, r"\+inf at \[0\.\d+\].*-inf"),
        (lambda x: 0.0, nsmc.ModelError, "vectorized=False"),
        (lambda x: np.full(len(x), -np.inf), nsmc.ModelError, "zero .* at all 300,000 points"),
        (lambda x: np.full(len(x), -1e300), nsmc.ModelError, "zero .* at all 300,000 points"),
        (lambda x: log_phi(x, 0.5, 1e-18), nsmc.ConvergenceError, "collapsed.*not to be trusted"),
        (lambda x: -np.log(x), nsmc.ConvergenceError, "did not converge"),
        (lambda x: -2 * np.log(1 - x), nsmc.ConvergenceError, "did not converge"),
    ],
    ids=["NaN", "+inf", "shape", "zero", "sentinel", "too narrow", "1/x", "1/(1-x)^2"],
)
def test_a_hopeless_model_gets_a_message(log_likelihood, error, message):
    with pytest.raises(error, match=message):
        nsmc.estimate_evidence(batched(log_likelihood, UNIFORM), seed=1)


@pytest.mark.slow
def test_a_likelihood_that_outgrows_an_unbounded_prior_does_not_run_for_ever():
    with pytest.raises(nsmc.ConvergenceError, match="did not converge"):
        nsmc.estimate_evidence(batched(lambda x: x**2, NORMAL), seed=1)


@pytest.mark.slow
def test_a_slanted_ridge_narrower_than_a_float_is_not_trusted():
    model = batched(lambda x: log_phi(x[:, 0], x[:, 1], 1e-20), [UNIFORM] * 2)
    with pytest.warns(RuntimeWarning) as caught:
        nsmc.estimate_evidence(model, seed=1, budget=500_000)
    assert any("collapsed to the spacing of floats" in str(each.message) for each in caught)
