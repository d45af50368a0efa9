"""Priors and likelihoods as scientists bring them: each is right, or is told what to change."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hard_models import NORMAL, batched, log_phi
from real_models import MODELS, second_mode
from scipy import special, stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.explore import roughness


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_defaults_are_right(name):
    model, truth = MODELS[name]
    estimate = nsmc.estimate_evidence(model, seed=1)
    assert abs(estimate.log_evidence - truth) <= 4.5 * estimate.log_evidence_error < 0.45
    assert not estimate.warnings


def test_every_kind_of_parameter_is_seen_in_its_own_terms():
    def log_likelihood(x):
        count, fixed, shares = x[:, 0], x[:, 1], x[:, 2:]
        assert np.all(count % 1 == 0) and np.all(fixed == 7) and np.allclose(shares.sum(axis=1), 1)
        return count * math.log(2) + 3 * np.log(shares[:, 0])

    prior = {"k": stats.poisson(2), "c": 7, "p": stats.dirichlet([1, 1, 1])}
    estimate = nsmc.estimate_evidence(batched(log_likelihood, prior), seed=1, budget=50_000)
    summary, size = estimate.summary(), estimate.effective_sample_size
    assert list(summary.index) == ["k", "c", "p[0]", "p[1]", "p[2]"]
    # The posterior is Poisson(4) times Dirichlet(4, 1, 1).
    misses = np.abs(summary["mean"] - [4, 7, 4 / 6, 1 / 6, 1 / 6])
    assert np.all(misses <= 4.5 * summary["sd"] / math.sqrt(size) + 1e-9) and size > 2000
    assert summary.loc["k", "median"] == 4


@pytest.mark.parametrize(
    "prior",
    [{"a": stats.uniform(0, 360)}, nsmc.UnitCube(lambda u: 360 * u, 1)],
    ids=["SciPy", "UnitCube"],
)
def test_a_mode_across_the_seam_is_one_mode(prior):
    def log_likelihood(x):
        return 200 * np.cos(np.radians(x[:, 0] - 2)) - 200

    model = nsmc.Model(log_likelihood, prior, vectorized=True, names=["a"], periodic=["a"])
    estimate = nsmc.estimate_evidence(model, seed=1, budget=30_000)
    mean, sd, low, _, high, _ = estimate.summary().loc["a"]
    assert (
        abs(estimate.log_evidence - math.log(special.i0e(200))) < 4.5 * estimate.log_evidence_error
    )
    assert abs(mean - 2) < 4.5 * sd / math.sqrt(estimate.effective_sample_size)
    assert sd == pytest.approx(math.degrees(200**-0.5), rel=0.05) and low < 0 < high
    assert 0 <= estimate.samples.min() < 1 and 359 < estimate.samples.max() <= 360


@pytest.mark.parametrize(
    ("name", "message"), [("b", "none of the names"), ("x", "two ends"), ("k", "continuous")]
)
def test_what_cannot_be_periodic_is_refused(name, message):
    with pytest.raises(nsmc.ModelError, match=message):
        nsmc.Model(lambda x: 0.0, {"x": NORMAL, "k": stats.binom(3, 0.5)}, periodic=[name])


def test_a_masked_value_is_named_and_the_remedy_works():
    def log_likelihood(v):
        y = np.array([1.2, -0.7, 2.1, 0.3, -1.5])
        return -0.5 * (y @ y / v[0] + 5 * np.ma.log(2 * np.pi * v[0]))

    prior = stats.uniform(-1, 6)
    with pytest.raises(nsmc.ModelError, match=r"masked.*np\.ma\.filled"):
        nsmc.estimate_evidence(nsmc.Model(log_likelihood, prior), seed=1)
    mended = nsmc.Model(lambda v: np.ma.filled(log_likelihood(v), -np.inf), prior)
    estimate = nsmc.estimate_evidence(mended, seed=1, budget=10_000)
    assert abs(estimate.log_evidence + 9.17273) < 4.5 * estimate.log_evidence_error < 0.2


@pytest.mark.slow
def test_the_edge_of_the_cube_is_named_and_the_remedy_works():
    def run(prior):
        return nsmc.estimate_evidence(batched(lambda x: log_phi(x[:, 0], 8, 0.1), prior), seed=1)

    with pytest.raises(nsmc.ConvergenceError, match="cube's edge.*SciPy prior"):
        run(nsmc.UnitCube(special.ndtri, 1))
    estimate = run(NORMAL)
    assert abs(estimate.log_evidence + 32.60708) < 4.5 * estimate.log_evidence_error < 0.1


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.wishart(3, np.eye(2)), "matrices.*Cholesky"),
        (stats.invwishart(3, np.eye(2)), "matrices.*Cholesky"),
        (stats.vonmises_fisher([0, 0, 1], 2), "directions.*periodic"),
        (stats.multinomial(3, [0.5, 0.5]), "counts.*UnitCube"),
        (stats.vonmises(2, scale=0.5), "scale.*likelihood"),
    ],
)
def test_a_refused_prior_is_told_the_way_round(prior, message):
    with pytest.raises(nsmc.ModelError, match=f"'a'.*{message}"):
        nsmc.Model(lambda x: 0.0, {"a": prior})


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("log_likelihood", "remedy"),
    [
        (lambda x: (-x[..., 0], {"derived": 1}), r"log_likelihood\(x\)\[0\]"),
        (lambda x: -x["a"], r"dict\(zip\(names"),
        (lambda x: -x.get("a"), r"dict\(zip\(names"),
        (lambda x, data: 0.0, r"functools\.partial"),
        (lambda x, *, data: 0.0, r"functools\.partial"),
    ],
    ids=["tuple", "dict", "dict's method", "argument", "keyword"],
)
def test_another_convention_gets_its_one_line_remedy(log_likelihood, remedy, vectorized):
    model = nsmc.Model(log_likelihood, {"a": NORMAL}, vectorized=vectorized)
    with pytest.raises(nsmc.ModelError, match=remedy) as caught:
        nsmc.estimate_evidence(model, seed=1)
    assert "vectorized" not in str(caught.value)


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
