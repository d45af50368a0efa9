"""Priors that once gave a wrong evidence with no warning: each is right, or is refused."""

from types import SimpleNamespace

import numpy as np
import pytest
from known_answers import assert_mean
from own_priors import SUM_TO_ZERO, assert_evidence, conditional, inside, never, simplex
from scipy import special, stats

import nsmc_lib as nsmc
from nsmc_lib.model import check_prior, full_rank_space, space_of


def frozen(law):
    return nsmc.Prior(lambda rng, n: law.rvs(n, random_state=rng), law.logpdf)


def independent(law, d):
    return nsmc.Prior(
        lambda rng, n: law.rvs((n, d), random_state=rng), lambda x: law.logpdf(x).sum(axis=1)
    )


def normal(x):
    return -0.5 * (x * x).sum(axis=1)


def directions(rng, n, d=3):
    x = rng.standard_normal((n, d))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def funnel(rng, n):
    v = 3 * rng.standard_normal((n, 1))
    return np.c_[v, np.exp(v / 2) * rng.standard_normal((n, 4))]


STORED = np.random.default_rng(5).standard_normal((300, 20))
SCALES = 10.0 ** np.array([-12, 0, 12])
FULL_RANK = {
    "unnormalised": nsmc.Prior(lambda rng, n: rng.normal(size=(n, 3)), lambda x: normal(x) + 1e4),
    "Cauchy": independent(stats.cauchy(), 4),
    "heavier than Cauchy": independent(stats.t(0.2), 3),
    "bounded": independent(stats.uniform(-1, 3), 5),
    "sixty decades": independent(stats.loguniform(1e-30, 1e30), 3),
    "a pole at each end": independent(stats.beta(0.1, 0.1), 3),
    "a pole at zero": independent(stats.gamma(0.02), 3),
    "many scales": nsmc.Prior(
        lambda rng, n: SCALES * rng.normal(size=(n, 3)), lambda x: normal(x / SCALES)
    ),
    "200 parameters": nsmc.Prior(lambda rng, n: rng.normal(size=(n, 200)), normal),
    "a thin ridge": nsmc.Prior(
        lambda rng, n: (rng.normal(size=(n, 2)) * [1, 1e-8]).cumsum(axis=1),
        lambda x: normal(np.diff(x, prepend=0) / [1, 1e-8]),
    ),
    "a thin shell": nsmc.Prior(
        lambda rng, n: directions(rng, n) * rng.uniform(1, 1.0001, (n, 1)) ** (1 / 3),
        lambda x: inside(abs(np.linalg.norm(x, axis=1) ** 3 - 1.00005) < 0.00005),
    ),
    "a funnel": nsmc.Prior(
        funnel, lambda x: normal(x[:, 1:] / np.exp(x[:, :1] / 2)) - 2 * x[:, 0] - x[:, 0] ** 2 / 18
    ),
    "conditional": conditional(True),
    "ordered": nsmc.Prior(
        lambda rng, n: np.sort(rng.normal(size=(n, 7))),
        lambda x: inside((np.diff(x) > 0).all(axis=1), normal(x)),
    ),
    "coarse float32": nsmc.Prior(
        lambda rng, n: rng.normal(1000, 0.02, n).astype("f4"), stats.norm(1000, 0.02).logpdf
    ),
    "three decimals": nsmc.Prior(lambda rng, n: rng.normal(size=n).round(3), normal),
    "picked from a list": nsmc.Prior(lambda rng, n: rng.choice(STORED, n), normal),
    "counts": nsmc.Prior(lambda rng, n: rng.poisson(4, n), stats.poisson(4).logpmf),
    "a count and a real": nsmc.Prior(
        lambda rng, n: np.c_[rng.poisson(4, n), rng.normal(size=n)],
        lambda x: stats.poisson.logpmf(x[:, 0], 4) + normal(x[:, 1:]),
    ),
}
LOWER_RANK = {
    "simplex": simplex(),
    "simplex in float32": simplex("f4"),
    "simplex, the sum untested": simplex(tests_the_sum=False),
    "sum to zero": frozen(SUM_TO_ZERO),
    "constant column": nsmc.Prior(
        lambda rng, n: np.c_[np.full(n, 0.1), rng.normal(size=(n, 2))],
        lambda x: inside(x[:, 0] == 0.1, normal(x[:, 1:])),
    ),
    "a copy, heavy-tailed": nsmc.Prior(
        lambda rng, n: rng.standard_cauchy((n, 2))[:, [0, 0, 1]],
        lambda x: inside(x[:, 0] == x[:, 1], -np.log1p(x[:, 1:] ** 2).sum(axis=1)),
    ),
}
SPHERE = nsmc.Prior(directions, lambda x: inside(np.isclose((x * x).sum(axis=1), 1)))
UNSOUND = {
    "too wide": nsmc.Prior(lambda rng, n: rng.normal(size=(n, 3)), lambda x: normal(x / 2)),
    "a tenth too wide": nsmc.Prior(
        lambda rng, n: rng.normal(size=(n, 3)), lambda x: normal(x / 1.1)
    ),
    "one of 50 too wide": nsmc.Prior(
        lambda rng, n: rng.normal(size=(n, 50)), lambda x: normal(x) + 0.375 * x[:, 7] ** 2
    ),
    "a term left out": conditional(False),
    "no bounds": nsmc.Prior(lambda rng, n: rng.random((n, 2)), lambda x: np.zeros(len(x))),
    "no Jacobian": nsmc.Prior(
        lambda rng, n: rng.lognormal(size=(n, 1)), lambda x: normal(np.log(x))
    ),
    "no correlation": nsmc.Prior(
        lambda rng, n: rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n), normal
    ),
    "off the lattice": nsmc.Prior(
        lambda rng, n: rng.integers(0, 1000, n), lambda x: inside(abs(x - 499.5) < 500)
    ),
    "another pmf": nsmc.Prior(lambda rng, n: rng.poisson(4, n), stats.poisson(5).logpmf),
    "a spike at zero": nsmc.Prior(
        lambda rng, n: rng.normal(size=(n, 2)) * (rng.random((n, 2)) < 0.8), normal
    ),
    "off the sphere": nsmc.Prior(directions, lambda x: np.zeros(len(x))),
    "a band around a circle": nsmc.Prior(
        lambda rng, n: directions(rng, n, 2), lambda x: inside(abs((x * x).sum(axis=1) - 1) < 0.05)
    ),
    "another Dirichlet": nsmc.Prior(
        lambda rng, n: rng.dirichlet([2, 2, 2], n), simplex().log_density
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FULL_RANK | LOWER_RANK)
def test_a_sound_prior_is_accepted_with_its_rank(name):
    model = nsmc.Model(never, (FULL_RANK | LOWER_RANK)[name])
    check_prior(model)
    if name in FULL_RANK:
        assert full_rank_space(model) is space_of(model)
    else:
        assert (full_rank_space(model).ndim, space_of(model).ndim) == (2, 3)


@pytest.mark.parametrize("name", UNSOUND)
def test_draws_and_density_that_disagree_are_refused_before_any_call(name):
    with np.errstate(all="ignore"), pytest.raises(nsmc.ModelError, match="disagree: .* one law"):
        nsmc.estimate_evidence(nsmc.Model(never, UNSOUND[name]), seed=1)


def test_a_curved_surface_is_sound_but_has_no_estimate():
    check_prior(model := nsmc.Model(never, SPHERE))
    with pytest.raises(nsmc.ModelError, match="curved surface.*free parameters"):
        nsmc.estimate_evidence(model, seed=1)


def test_an_object_that_imitates_scipys_is_examined_like_a_prior():
    def model(prior):
        imitation = SimpleNamespace(
            rvs=lambda size, random_state: prior.sample(random_state, *size),
            logpdf=prior.log_density,
        )
        return nsmc.Model(never, {"k": stats.poisson(2), "c": 1, "p": imitation})

    assert full_rank_space(model(simplex())).ndim == 3
    with pytest.raises(nsmc.ModelError, match=r"disagree: in the draws p\[0\]"):
        check_prior(model(UNSOUND["a spike at zero"]))


def test_shares_too_small_for_a_difference_are_sent_to_scipys_dirichlet():
    prior = nsmc.Prior(
        lambda rng, n: rng.dirichlet([0.1] * 4, n),
        lambda x: inside((x > 0).all(axis=1), -0.9 * np.log(abs(x) + 1e-300).sum(axis=1)),
    )
    check_prior(model := nsmc.Model(never, prior))
    with pytest.raises(nsmc.ModelError, match="stats.dirichlet"):
        full_rank_space(model)


def first_near_one(x):
    return stats.norm.logpdf(x[:, 0], 1, 0.5)


def effects(x):
    return stats.norm.logpdf(x, [1, 0, -1], 0.5).sum(axis=1)


def test_singular_normal():
    prior = stats.multivariate_normal(cov=np.ones((2, 2)), allow_singular=True)
    assert_evidence(first_near_one, prior, -1.43051)


def test_singular_t():
    prior = stats.multivariate_t(shape=np.ones((3, 3)), df=2, allow_singular=True)
    truth = np.log(stats.t(2).expect(lambda x: stats.norm.pdf(x, 1, 0.5)))
    assert_evidence(first_near_one, prior, truth)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [SUM_TO_ZERO, frozen(SUM_TO_ZERO)], ids=["SciPy", "Prior"])
def test_effects_that_sum_to_zero(prior):
    samples = assert_evidence(effects, prior, -3.08681).samples
    assert samples.shape[1] == 3 and np.abs(samples.sum(axis=1)).max() < 1e-6


def test_all_the_shares_of_a_simplex():
    powers = np.array([7, 2, 11])
    truth = np.log(2) + special.gammaln(powers + 1).sum() - special.gammaln(powers.sum() + 3)
    assert_evidence(lambda x: np.log(x) @ powers, simplex(), truth)


def test_an_angle_after_a_singular_normal_keeps_its_coordinate():
    model = nsmc.Model(never, {"e": SUM_TO_ZERO, "t": stats.uniform(0, 6)}, periodic=["t"])
    assert [space(model).circles[0].coordinate for space in (space_of, full_rank_space)] == [3, 2]


def test_natural_points_are_what_the_likelihood_sees():
    counts, shares = [stats.binom(5, 0.3) for _ in range(3)], stats.dirichlet([1, 2, 3])
    model = nsmc.Model(lambda x: x.sum(), [*counts, 2.5, shares, stats.expon()])
    space = space_of(model, in_parameters=True)
    x, log_prior, log_likelihood = space.draw(np.random.default_rng(0), 2000)[:3]
    assert space.ndim == 8 and len(space.blocks) == 4
    assert_mean(x.T, [1.5, 1.5, 1.5, 2.5, 1 / 6, 2 / 6, 3 / 6, 1])
    expected = counts[0].logpmf(x[:3]).sum(axis=0) + shares.logpdf(x[4:7]) - x[7]
    np.testing.assert_allclose(log_prior, expected)
    np.testing.assert_allclose(log_likelihood, x.sum(axis=0))
    for j in range(7):
        assert np.all(space.log_prior(x + 0.25 * (np.arange(8) == j)[:, None]) == -np.inf)


def sparse_shares(alpha, is_allowed=np.greater):
    def log_density(x):
        is_inside = is_allowed(x, 0).all(axis=1) & np.isclose(x.sum(axis=1), 1)
        with np.errstate(all="ignore"):
            return inside(is_inside, (alpha - 1) * np.log(x).sum(axis=1))

    return nsmc.Prior(lambda rng, n: rng.dirichlet([alpha] * 4, n), log_density)


@pytest.mark.slow
@pytest.mark.parametrize("is_allowed", [np.greater, np.greater_equal])
def test_a_few_shares_too_small_for_a_difference_are_left_out(is_allowed):
    counts = np.array([5, 2, 1, 0])
    truth = stats.dirichlet_multinomial.logpmf(counts, [0.2] * 4, 8) - np.log(168)
    prior = sparse_shares(0.2, is_allowed)
    assert_evidence(lambda x: special.xlogy(counts, x).sum(axis=1), prior, truth)


def digits(low, high):
    return nsmc.Prior(
        lambda rng, n: rng.integers(0, 10, n), lambda x: inside((low <= x) & (x < high))
    )


@pytest.mark.parametrize(("rounded", "low"), [(np.rint, -0.5), (np.floor, 0)])
def test_the_samplers_take_whole_numbers_that_the_likelihood_rounds_to(rounded, low):
    model = nsmc.Model(lambda x: normal(rounded(x) - 6), digits(low, low + 10), vectorized=True)
    schedule = nsmc.ans_smc(model, 300, seed=1).schedule
    runs = [nsmc.ns_smc(model, schedule, 300, seed=seed).log_evidence for seed in range(20)]
    assert_mean(np.exp(runs), np.exp(normal(np.arange(10)[:, None] - 6)).mean())


@pytest.mark.parametrize(
    ("rounded", "ends"), [(abs, (-0.5, 9.5)), (np.rint, (0, 10)), (np.rint, (-3, 12))]
)
def test_whole_numbers_are_refused_unless_the_cells_fit_them(rounded, ends):
    model = nsmc.Model(lambda x: normal(rounded(x) - 6), digits(*ends), vectorized=True)
    with pytest.raises(nsmc.ModelError, match="x0 is a whole number"):
        nsmc.ans_smc(model, 100, seed=1)


def test_a_collapse_names_the_count_that_could_not_move():
    prior = nsmc.Prior(
        lambda rng, n: np.c_[rng.normal(size=n), rng.poisson(4, n)],
        lambda x: normal(x[:, :1]) + stats.poisson.logpmf(x[:, 1], 4),
    )
    options = {"vectorized": True, "names": ["a", "k"]}
    model = nsmc.Model(lambda x: normal((x - [1, 6]) / [0.01, 1]), prior, **options)
    with pytest.raises(nsmc.ConvergenceError, match="k is a whole number"):
        nsmc.ans_smc(model, 100, seed=1)


@pytest.mark.parametrize(
    "law",
    [
        stats.wrapcauchy(0.3, scale=180 / np.pi),
        stats.wrapcauchy(c=0.3, loc=-np.pi),
        stats.wrapcauchy(0.3, 1, 0.5),
        stats.vonmises_line(1, scale=4),
        stats.vonmises_line(kappa=1, loc=2),
    ],
)
def test_a_circular_law_is_drawn_with_its_location_and_scale(law):
    draws = space_of(nsmc.Model(never, law)).sample(np.random.default_rng(1), 2000)
    assert stats.kstest(draws[:, 0], law.cdf).pvalue > 1e-5


@pytest.mark.parametrize(
    "law", [stats.Uniform(a=3, b=0), stats.Normal(sigma=[1, -1]), stats.Binomial(n=3, p=2)]
)
def test_invalid_arguments_are_refused_where_scipy_only_gives_nan(law):
    with pytest.raises(nsmc.ModelError, match="'a'.*invalid"):
        nsmc.Model(never, {"a": law})
