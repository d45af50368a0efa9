"""The Student t mixture: its density, its draws, and its fit to clusters."""

import numpy as np
import pytest
from known_answers import assert_law
from scipy import special, stats

from nsmc_lib.compiled.stream import stream_from
from nsmc_lib.samplers.kernels.clusters import _best_cut
from nsmc_lib.samplers.kernels.mixture import Mixture

MEANS, ROOTS = np.array([[-4.0, 0], [4, 1]]), np.array([[[1.0, 0], [0.5, 0.2]], [[0.5, 0], [0, 2]]])
TRUTH = Mixture(np.array([0.2, 0.8]), MEANS, ROOTS, 4)


def draws(n):
    x = np.empty((2, n))
    TRUTH.fill(x, stream_from(np.random.default_rng(1)))
    return x


def test_density_equals_scipys():
    x = draws(2500)  # more than one batch
    laws = [stats.multivariate_t(m, r @ r.T, df=4) for m, r in zip(MEANS, ROOTS, strict=True)]
    expected = special.logsumexp([law.logpdf(x.T) for law in laws], 0, TRUTH.shares[:, None])
    np.testing.assert_allclose(TRUTH.log_density(x), expected)


def test_draws_have_the_right_marginal():
    left, right = stats.t(4, -4, 1), stats.t(4, 4, 0.5)
    assert_law(draws(20_000)[0], lambda x: 0.2 * left.cdf(x) + 0.8 * right.cdf(x))


def test_em_brings_the_fit_nearer_the_truth():
    x = draws(4000)

    def divergence(mixture):
        return np.mean(TRUTH.log_density(x) - mixture.log_density(x))

    first = fitted = Mixture.fit(x, depth=1)
    for _ in range(20):
        fitted = fitted.refined(x)
    wide_components_cost = -np.log(1 - fitted.shares[-1])
    assert divergence(fitted) < min(wide_components_cost, divergence(first))


@pytest.mark.filterwarnings("error")
def test_a_constant_coordinate_does_not_hide_the_cut():
    """Rounding in its mean leaves such a coordinate just off zero."""
    is_upper = np.arange(64) >= 20
    modes = np.random.default_rng(0).standard_normal(64) + 30 * is_upper
    centred = np.array([np.full(64, 2.0**-52), modes - modes.mean()])
    np.testing.assert_array_equal(_best_cut(centred, 5), is_upper)
