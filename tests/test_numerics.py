"""The vectorisable exp and log1p, and the normalisation of log weights."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special

from nsmc_lib.compiled import jit
from nsmc_lib.samplers.result import normalise


def test_exp():
    tiny = np.geomspace(1e-300, 1, 200)
    joins = (np.arange(-1000, 1000) + 0.5) * np.log(2)  # where the series is stretched furthest
    x = np.concatenate([np.linspace(-700, 700, 10_001), tiny, -tiny, joins])
    np.testing.assert_allclose([jit.exp(value) for value in x], np.exp(x), rtol=2e-15)


@pytest.mark.parametrize("x", [701.0, 1e300, np.inf])
def test_exp_is_clamped_beyond_its_range(x):
    assert (jit.exp(x), jit.exp(-x)) == (jit.exp(700.0), jit.exp(-700.0))


def test_log1p():
    x = np.concatenate([np.linspace(0, 1, 10_001), np.geomspace(1e-300, 1, 500)])
    np.testing.assert_allclose([jit.log1p(value) for value in x], np.log1p(x), rtol=2e-15)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-2000, 2000) | st.sampled_from([-np.inf, -1e300]), max_size=40),
    st.floats(-2000, 2000),
)
def test_normalise_equals_scipy(others, finite):
    log_weights = np.array([*others, finite])
    weights, log_total = normalise(log_weights)
    np.testing.assert_allclose(weights, special.softmax(log_weights), rtol=1e-12, atol=1e-300)
    assert log_total == pytest.approx(special.logsumexp(log_weights), rel=1e-12)
    assert not weights[log_weights == -np.inf].any()


@pytest.mark.parametrize("n", [0, 3])
def test_normalise_with_no_weight_at_all(n):
    weights, log_total = normalise(np.full(n, -np.inf))
    assert (weights.tolist(), log_total) == ([0.0] * n, -np.inf)
