"""Discrete priors are right in the bulk and in both tails, however wide or heavy."""

import numpy as np
import pytest
from own_priors import assert_evidence, never
from scipy import special, stats

import nsmc_lib as nsmc
from nsmc_lib.model import space_of


class TwoIslands(stats.rv_discrete):
    def _pmf(self, k):
        return 0.7 * stats.poisson.pmf(k, 3) + 0.3 * stats.poisson.pmf(k, 20_000)


# Each with a range that holds all the mass that matters.
LAWS = {
    "binom": (stats.binom(1000, 0.5), 0, 1000),
    "poisson": (stats.poisson(5), 0, 500),
    "hypergeom": (stats.hypergeom(2000, 1000, 600), 0, 600),
    "betabinom": (stats.betabinom(500, 80, 90), 0, 500),
    "a wide U": (stats.betabinom(200_000, 0.5, 0.5), 0, 200_000),
    "dlaplace": (stats.dlaplace(0.8), -800, 800),
    "skellam": (stats.skellam(30, 30), -400, 400),
    "logser": (stats.logser(0.5), 1, 900),
    "shifted": (stats.nbinom(3, p=0.2, loc=-7), -7, 3000),
    "a wide poisson": (stats.poisson(1e7), 9_900_000, 10_100_000),
    "a wide geom": (stats.geom(1e-3), 1, 400_000),
    "new style": (stats.Binomial(n=1000, p=0.3), 0, 1000),
    "poisson_binom": (stats.poisson_binom([0.1, 0.5, 0.7]), 0, 3),
    "a reader's own": (TwoIslands(), 0, 30_000),
}
SCORES = np.linspace(-20, 20, 4000)


def values_of(prior, z):
    space = space_of(nsmc.Model(never, prior))
    return space.to_parameters(np.repeat(z[:, None], space.ndim, axis=1))


@pytest.mark.parametrize("name", LAWS)
def test_quantiles_equal_those_of_the_summed_pmf(name):
    law, low, high = LAWS[name]
    k = np.arange(low, high + 1.0)
    with np.errstate(divide="ignore"):
        logs = law.logpmf(k)
    logs -= special.logsumexp(logs)
    tail = special.log_ndtr(-np.abs(SCORES))
    from_below = np.logaddexp.accumulate(logs).searchsorted(tail)
    from_above = k.size - 1 - np.logaddexp.accumulate(logs[::-1]).searchsorted(tail)
    errors = values_of(law, SCORES)[:, 0] - k[np.where(SCORES < 0, from_below, from_above)]
    assert np.abs(errors).max() <= (k.size > 10_000) and np.mean(errors != 0) < 0.05


@pytest.mark.parametrize(
    ("law", "sf"),
    [
        (stats.zipf(2.5), lambda k: special.zeta(2.5, k + 1) / special.zeta(2.5)),
        (stats.zipf(1.1), lambda k: special.zeta(1.1, k + 1) / special.zeta(1.1)),
        (stats.yulesimon(0.5), lambda k: k * special.beta(k, 1.5)),
        (stats.geom(1e-12), lambda k: np.exp(k * np.log1p(-1e-12))),
    ],
    ids=["zipf", "zipf with no mean", "yulesimon", "a very wide geom"],
)
def test_a_heavy_tail_has_its_mass(law, sf):
    z = np.linspace(-3, 10, 500)
    k, tail = values_of(law, z)[:, 0], special.ndtr(-z)
    assert np.all(sf(k) <= 1.001 * tail) and np.all(sf(k[k > 1] - 1) >= 0.999 * tail[k > 1])


@pytest.mark.parametrize(
    "law", [stats.randint(0, 10**12), stats.binom(10**12, 0.5), stats.randint(-3, 4)]
)
def test_the_bulk_has_scipys_own_values(law):
    z = np.random.default_rng(0).standard_normal(500)
    np.testing.assert_array_equal(values_of(law, z)[:, 0], law.ppf(special.ndtr(z)))


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize(
    "family",
    [
        stats.poisson,
        lambda m: stats.skellam(m, 2, loc=0.1),
        lambda m: stats.Binomial(n=90, p=1 / m),
    ],
    ids=["poisson", "skellam", "new style"],
)
def test_array_arguments_equal_a_list(family, n):
    means, z = 2.0 + np.arange(n), np.linspace(-12, 12, 50)
    x = values_of(family(means), z)
    np.testing.assert_array_equal(x, values_of([family(m) for m in means], z))
    whole, listed = (
        space_of(nsmc.Model(never, prior), in_parameters=True).log_prior(x.T)
        for prior in (family(means), [family(m) for m in means])
    )
    assert np.isfinite(whole).all() and whole == pytest.approx(listed)


def test_listed_values_need_not_be_whole_or_near():
    law = stats.rv_discrete(values=([-0.5, 0.25, 3, 1e9], [0.2, 0, 0.3, 0.5]))
    assert values_of(law, special.ndtri([0.1, 0.21, 0.6]))[:, 0].tolist() == [-0.5, 3, 1e9]
    space = space_of(nsmc.Model(never, law(loc=1)), in_parameters=True)
    assert np.exp(space.log_prior(np.array([[0.5, 1, 4, 2e9]]))) == pytest.approx([0.2, 0, 0.3, 0])


def test_probabilities_that_do_not_sum_to_one_are_refused():
    class Doubled(stats.rv_discrete):
        def _pmf(self, k):
            return 2 * stats.poisson.pmf(k, 3)

    with pytest.raises(nsmc.ModelError, match="'k'.*sum to 2"):
        nsmc.Model(never, {"k": Doubled()})


@pytest.mark.parametrize(
    ("law", "peak"),
    [
        (stats.binom(1000, 0.5), 650),
        (stats.poisson(5), 40),
        (stats.zipf(2.5), 40),
        (stats.skellam(30, 30), -80),
    ],
    ids=["binom", "poisson", "zipf", "skellam"],
)
@pytest.mark.slow
def test_evidence_of_a_count_far_in_a_tail(law, peak):
    k = peak + np.arange(-100, 100)
    truth = special.logsumexp(law.logpmf(k) - (k - peak) ** 2 / 8)
    assert_evidence(lambda x: -((x[:, 0] - peak) ** 2) / 8, law, truth)
