"""Priors and likelihoods as scientists bring them: each is right, or is told what to change."""

import math

import numpy as np
import pytest
from hard_models import NORMAL, batched, log_phi
from real_models import MODELS
from scipy import special, stats

import nsmc_lib as nsmc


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
