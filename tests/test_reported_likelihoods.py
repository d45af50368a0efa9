"""Likelihoods and posteriors that users bring: rounded, rough, heavy-tailed or of a huge size."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hard_models import NORMAL, batched, log_phi
from real_models import second_mode
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.explore import roughness

TWO_MODES, LOG_TWO = second_mode(5, 0.0125)
ROUGHENED = {
    "float32": (lambda values, x: (values - 1e4).astype(np.float32), -1e4),
    "a solver's tolerance": (lambda values, x: values + 1e-4 * np.sin(1e9 * x.sum(axis=1) ** 2), 0),
    "a smooth ripple": (lambda values, x: values + 1e-4 * np.sin(1e6 * x).sum(axis=1), 0),
    "two printed decimals": (lambda values, x: values.round(2), 0),
}


def roughened(name):
    spoil, shift = ROUGHENED[name]
    model = batched(lambda x: spoil(TWO_MODES.log_likelihood(x), x), stats.uniform(np.zeros(5), 1))
    return model, LOG_TWO + shift


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUGHENED)
def test_a_rough_likelihood_loses_no_mode(name):
    model, truth = roughened(name)
    estimate = nsmc.estimate_evidence(model, seed=1)
    assert abs(estimate.log_evidence - truth) < 4.5 * estimate.log_evidence_error < 0.1


@pytest.mark.slow
def test_with_the_smooth_step_it_does(monkeypatch):
    monkeypatch.setattr(roughness, "measure", lambda *_: roughness.Roughness())
    model, truth = roughened("float32")
    assert any(nsmc.estimate_evidence(model, seed=s).log_evidence < truth - 0.5 for s in range(6))


def cauchy(x):
    return -np.log1p(x * x).sum(axis=1)


def funnel(x):
    return log_phi(x[:, 0], 1, 1.5) + stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1] / 2)).sum(1)


# name: (model, true means, a budget)
POSTERIORS = {
    "normal": (batched(lambda x: log_phi(x, 2).sum(axis=1), [NORMAL] * 4), np.ones(4), 10_000),
    "Cauchy": (batched(cauchy, [stats.uniform(-1000, 2000)] * 4), np.zeros(4), 40_000),
    "funnel": (
        batched(funnel, [stats.uniform(-14, 30), stats.uniform([-200] * 3, 400)]),
        np.array([1, 0, 0, 0]),
        40_000,
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", POSTERIORS)
@pytest.mark.slow
def test_the_error_of_a_mean_holds_or_is_infinite(name):
    model, truth, budget = POSTERIORS[name]
    estimates = [nsmc.estimate_evidence(model, seed=seed, budget=budget) for seed in range(8)]
    means, errors = np.transpose(
        [e.summary()[["mean", "mean_error"]] for e in estimates], (2, 0, 1)
    )
    z = np.abs(means - truth) / errors
    assert z.max() < 4.5 and np.sum(z <= 2) >= stats.binom(z.size, 0.9545).ppf(1e-5)
    if name == "normal":
        assert np.isfinite(errors).all() and np.sqrt(np.mean(z**2)) > 0.4, "too wide to be of use"
    if name == "Cauchy":  # the control
        naive = [e.summary()["sd"] / math.sqrt(e.effective_sample_size) for e in estimates]
        assert np.max(np.abs(means) / naive) > 4.5


def test_arviz_is_told_the_warnings_and_what_the_draws_are_worth():
    estimate = nsmc.estimate_evidence(POSTERIORS["normal"][0], seed=1, budget=20_000)
    assert estimate.to_arviz(100).posterior.attrs["warnings"] == ""
    thin = replace(estimate, effective_sample_size=400.0, warnings=("Too few.",))
    with pytest.warns(RuntimeWarning, match="4,000 draws are worth only 400"):
        attributes = replace(thin, names=("Rp/Rs", "b", "c", "d")).to_arviz().posterior.attrs
    assert attributes["effective_sample_size"] == 400
    assert attributes["warnings"].startswith("Too few.\nThese 4,000 draws")


def test_a_slash_in_a_name_is_kept_from_arviz():
    estimate = nsmc.estimate_evidence(batched(log_phi, {"Rp/Rs": NORMAL}), seed=1, budget=10_000)
    assert list(estimate.to_arviz(10).posterior.data_vars) == ["Rp\N{DIVISION SLASH}Rs"]


@pytest.mark.parametrize("budget", [None, 10**7])
def test_ten_thousand_parameters_are_refused_before_any_call(budget):
    with pytest.raises(nsmc.ModelError, match="10,000 parameters.*Integrate out"):
        nsmc.estimate_evidence(batched(lambda x: 1 / 0, [NORMAL] * 10_000), seed=1, budget=budget)


def test_a_sorting_transform_is_named_at_once_and_its_remedy_works():
    def ordered(u):
        return 1 - np.cumprod((1 - u) ** (1 / np.arange(len(u), 0, -1)))

    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(RuntimeWarning, match=r"7! copies.*1 - np.cumprod\(\(1 - u\)"),
    ):
        nsmc.estimate_evidence(nsmc.Model(lambda x: 1 / 0, nsmc.UnitCube(np.sort, 7)), seed=1)
    centres = np.arange(1, 8) / 8
    model = nsmc.Model(lambda x: log_phi(x, centres, 0.015).sum(), nsmc.UnitCube(ordered, 7))
    estimate = nsmc.estimate_evidence(model, seed=1, budget=40_000)
    assert abs(estimate.log_evidence - math.lgamma(8)) < 4.5 * estimate.log_evidence_error < 0.15


def test_a_prior_is_always_called_under_the_readers_error_state():
    states = set()
    prior = nsmc.Prior(
        lambda rng, n: rng.normal(size=(n, 1)),
        lambda x: states.add(np.geterr()["divide"]) or log_phi(x[:, 0]),
    )
    with np.errstate(all="ignore"):
        nsmc.estimate_evidence(batched(lambda x: log_phi(x, 1, 0.3), prior), seed=1, budget=8000)
    assert states == {"ignore"}
