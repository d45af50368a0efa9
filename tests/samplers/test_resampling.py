import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from known_answers import P_VALUE, assert_mean
from scipy import stats

from nsmc_lib.compiled.stream import stream_from
from nsmc_lib.samplers.resampling import SCHEMES, resample

WEIGHTS = np.array([0.0, 1.0, 4.5, 0.0, 0.5, 4.0, 0.0])


def _offspring(weights, n, scheme, repeats, seed=1):
    stream = stream_from(np.random.default_rng(seed))
    draws = (resample(weights, n, scheme, stream) for _ in range(repeats))
    return np.array([np.bincount(ancestors, minlength=len(weights)) for ancestors in draws])


@pytest.mark.parametrize("n", [1, 3, 13])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_in_proportion_to_weight(scheme, n):
    assert_mean(_offspring(WEIGHTS, n, scheme, 5000), n * WEIGHTS / WEIGHTS.sum())


def test_multinomial_offspring_are_multinomial():
    weights = np.array([0.2, 0.3, 0.5])
    offspring = _offspring(weights, 4, "multinomial", 20_000)
    outcomes = [counts for counts in itertools.product(range(5), repeat=3) if sum(counts) == 4]
    seen = [(offspring == counts).all(axis=1).sum() for counts in outcomes]
    expected = 20_000 * stats.multinomial(4, weights).pmf(outcomes)
    assert stats.chisquare(seen, expected).pvalue > P_VALUE


def test_strata_are_drawn_independently():
    offspring = _offspring(np.ones(4), 2, "stratified", 5000)
    assert_mean(offspring[:, 0] * offspring[:, 2], 1 / 4)  # systematic resampling would give 1/2


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.just(0.0) | st.floats(1e-200, 1e200), min_size=1, max_size=30).filter(any),
    st.integers(1, 100),
    st.sampled_from(SCHEMES),
    st.integers(0, 2**32),
)
def test_any_weights(weights, n, scheme, seed):
    weights = np.array(weights)
    (offspring,) = _offspring(weights, n, scheme, 1, seed)
    assert offspring.sum() == n
    assert not offspring[weights == 0].any()
    if scheme == "stratified":
        assert np.all(np.abs(np.cumsum(offspring - n * weights / weights.sum())) <= 1 + 1e-9)
