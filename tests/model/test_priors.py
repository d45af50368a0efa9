"""Every form of prior, and each recipe of docs/priors.md, gives the right answers."""

import math
import re

import numpy as np
import pytest
from known_answers import GAUSSIAN_LOG_EVIDENCE, assert_law, assert_mean, replicate
from own_priors import assert_evidence, never
from places import ROOT
from scipy import integrate, special, stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.advice import sorted_parameters
from nsmc_lib.model.prior import ScipyPrior


def _log_likelihood(x):
    return -0.5 * ((x - 1) ** 2).sum(axis=-1) - np.log(2 * np.pi)


def _overwriting_transform(u):
    u[:] = special.ndtri(u)
    return u


STANDARD_NORMALS = {
    "list": [stats.norm(), stats.norm()],
    "tuple": (stats.norm(), stats.gennorm(2, scale=2**0.5)),
    "dict": {"a": stats.norm(), "b": stats.norm()},
    "array arguments": stats.norm([0, 0], [1, 1]),
    "multivariate": stats.multivariate_normal([0, 0]),
    "random variables": [stats.Normal(), stats.Normal()],
    "Prior": nsmc.Prior(
        lambda rng, n: rng.normal(size=(n, 2)), lambda x: -0.5 * (x * x).sum(axis=1)
    ),
    "UnitCube": nsmc.UnitCube(special.ndtri, 2),
    "UnitCube that overwrites": nsmc.UnitCube(_overwriting_transform, 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", STANDARD_NORMALS)
def test_evidence_and_posterior(form):
    model = nsmc.Model(_log_likelihood, STANDARD_NORMALS[form], vectorized=True)

    def run(rng):
        result = nsmc.ans_smc(model, 500, seed=rng, epsilon=0.1)
        mean, variance = (
            result.weights @ result.samples,
            result.weights @ (result.samples - 0.5) ** 2,
        )
        return [result.log_evidence, *mean, *variance]

    assert_mean(replicate(run, 30), [GAUSSIAN_LOG_EVIDENCE, 0.5, 0.5, 0.5, 0.5], max_se=0.02)


@pytest.mark.parametrize("form", STANDARD_NORMALS)
def test_one_point_at_a_time_equals_vectorised(form):
    models = (nsmc.Model(_log_likelihood, STANDARD_NORMALS[form], vectorized=v) for v in (0, 1))
    a, b = (nsmc.ata_smc(model, 20, seed=1, n_steps=2) for model in models)
    assert a.log_evidence == pytest.approx(b.log_evidence)
    np.testing.assert_allclose(a.samples, b.samples)


def test_density_of_a_mixed_list_equals_scipys():
    pair = stats.multivariate_normal([0, 1], [[2, 1], [1, 2]])
    singles = [stats.uniform(-1, 3), stats.norm(2, 0.3), stats.gamma(3), stats.beta(2, 5)]
    x = np.random.default_rng(1).uniform(-1.5, 2.5, (500, 6))
    expected = pair.logpdf(x[:, :2]) + sum(d.logpdf(x[:, 2 + j]) for j, d in enumerate(singles))
    assert 0 < np.isfinite(expected).sum() < 500
    np.testing.assert_allclose(ScipyPrior([pair, *singles]).log_density(x), expected)


@pytest.mark.parametrize(
    ("prior", "names", "expected"),
    [
        (stats.norm(), None, ("x0",)),
        ([stats.norm(), stats.expon()], None, ("x0", "x1")),
        ({"s": stats.expon(), "b": stats.norm([0, 0])}, None, ("s", "b[0]", "b[1]")),
        (nsmc.UnitCube(lambda u: [u[0], 1 - u[0]], 1), ["p", "q"], ("p", "q")),
    ],
)
def test_names_label_the_columns_of_the_samples(prior, names, expected):
    model = nsmc.Model(lambda x: 0.0, prior, names=names)
    assert model.names == expected
    assert nsmc.ata_smc(model, 10, seed=1).samples.shape == (10, len(expected))


@pytest.mark.parametrize("sampler", [nsmc.ans_smc, nsmc.ata_smc, nsmc.nested_sampling])
def test_likelihood_is_never_called_outside_the_support(sampler):
    seen = []
    model = nsmc.Model(lambda x: seen.append(x[0]) or -5 * x[0], stats.uniform())
    sampler(model, 10, seed=1, n_steps=3, kernel=nsmc.CoordinateWalk(1.0))
    assert 0 < min(seen) < max(seen) < 1


@pytest.mark.parametrize("vectorized", [False, True])
def test_likelihood_may_overwrite_its_argument(vectorized):
    def overwriting(x):
        value = _log_likelihood(x)
        x[:] = 0
        return value

    a, b = (
        nsmc.ans_smc(nsmc.Model(f, stats.norm([0, 0]), vectorized=vectorized), 20, seed=1)
        for f in (overwriting, _log_likelihood)
    )
    np.testing.assert_array_equal(a.samples, b.samples)


@pytest.mark.parametrize(
    "wrap", [int, np.float32, np.array, lambda v: np.array([v]), lambda v: [v]]
)
def test_likelihood_may_return_any_one_real_number(wrap):
    model = nsmc.Model(lambda x: wrap(-3.0), stats.norm())
    assert nsmc.ata_smc(model, 10, seed=1).log_evidence == pytest.approx(-3)


def test_an_angle_stays_where_its_prior_draws_it():
    model = nsmc.Model(lambda x: 20 * np.cos(x[:, 0] - 3) - 20, stats.vonmises(1), vectorized=True)
    estimate = nsmc.estimate_evidence(model, seed=1)
    assert np.abs(estimate.samples).max() <= np.pi
    assert abs(estimate.log_evidence + 3.61006) < 4.5 * estimate.log_evidence_error


PAGE = (ROOT / "docs/priors.md").read_text(encoding="utf-8")


def recipe(heading):
    names = {}
    for text in (PAGE.split("## Recipes")[1], PAGE.split(f"### {heading}")[1]):
        exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    return names["prior"]


@pytest.mark.slow
def test_ordered():
    prior, rng = recipe("Ordered"), np.random.default_rng(0)
    ours, exact = prior.transform(rng.random((5000, 7))), np.sort(rng.normal(size=(5000, 7)))
    for a, b in zip(ours.T, exact.T, strict=True):
        assert_law(a, b)
    assert sorted_parameters(nsmc.Model(never, prior, vectorized=True)) == 0
    y = np.linspace(-1.5, 1.5, 7)  # so far apart that the order cuts nothing off the posterior
    truth = math.lgamma(8) + stats.norm.logpdf(y, 0, math.hypot(1, 0.05)).sum()
    assert_evidence(lambda x: stats.norm.logpdf(x, y, 0.05).sum(axis=1), prior, truth)


@pytest.mark.slow
def test_conditional():
    def log_likelihood(a, b):
        return -50 * ((a * b) ** 0.6 / (a + b) ** 0.2 - 9) ** 2

    def integrand(b, a):
        return math.exp(log_likelihood(a, b)) / (a * math.log(10) * (a - 5))

    truth = math.log(integrate.dblquad(integrand, 5, 50, 5, lambda a: min(a, 12))[0])
    assert_evidence(lambda x: log_likelihood(*x.T), recipe("One parameter conditional"), truth)


def test_constrained():
    area = 0.2 * (1 - math.log(0.2))
    integral = 0.2**6 / 36 * (1 - 6 * math.log(0.2))  # of (xy)^5 over that area
    truth = math.log(integral / area)
    assert_evidence(lambda x: 5 * np.log(x).sum(axis=1), recipe("A constraint"), truth)
