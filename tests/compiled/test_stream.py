"""The inlined random numbers, against NumPy's generator and against their laws."""

import numba
import numpy as np
import pytest
from known_answers import P_VALUE, assert_law, assert_mean
from scipy import stats

from nsmc_lib.compiled.simd import WIDTH
from nsmc_lib.compiled.stream import (
    Stream,
    _bits_to_exponentials,
    _bits_to_normals,
    _fill_bits,
    stream_from,
)

SIZE = 4_000_000
_PLAIN = {
    "normal": numba.njit(lambda out, state: _bits_to_normals(out, range(out.size), state)),
    "exponential": numba.njit(
        lambda out, state: _bits_to_exponentials(out, range(out.size), state)
    ),
}


@numba.njit
def _fill_exponential(stream, out):
    for i in range(out.size):
        out[i] = stream.exponential()


@pytest.fixture(scope="module", params=["normal", "exponential", "exponential, singly"])
def draws(request):
    """Draws, and their law."""
    stream, out = stream_from(np.random.default_rng(1)), np.empty(SIZE)
    if request.param == "normal":
        stream.fill_normal(out)
        return out, stats.norm
    (_fill_exponential if "singly" in request.param else Stream.fill_exponential)(stream, out)
    return out, stats.expon


@pytest.mark.parametrize("seed", [0, 1, 2**63])
def test_uniforms_are_those_of_numpys_sfc64_to_52_bits(seed):
    single, *vector = (np.random.SFC64([seed, lane]) for lane in range(1 + WIDTH))
    words = [bits.state["state"]["state"] for bits in (single, *vector)]
    stream = Stream(np.append(words[0], np.transpose(words[1:])))
    few, many = np.empty(WIDTH - 1), np.empty(100 * WIDTH)
    stream.fill_uniform(few)
    stream.fill_uniform(many)

    def expected(bits, n):
        return (bits.random_raw(n) >> 12) / 2**52

    np.testing.assert_array_equal([*few, stream.uniform()], expected(single, WIDTH))
    np.testing.assert_array_equal(many.reshape(-1, WIDTH).T, [expected(b, 100) for b in vector])


@pytest.mark.parametrize("size", range(20))
def test_an_array_of_any_size_is_filled_and_nothing_beside_it(size):
    padded = np.full(size + 20, -1.0)
    stream_from(np.random.default_rng(1)).fill_uniform(padded[10:-10])
    assert np.flatnonzero(padded >= 0).tolist() == list(range(10, 10 + size))
    assert np.unique(padded).size == size + 1


@pytest.mark.parametrize("law", ["normal", "exponential"])
@pytest.mark.parametrize("size", [WIDTH, WIDTH + 3, 100_003])
def test_vectors_give_the_very_draws_of_the_plain_ziggurat(law, size):
    fast, plain = (stream_from(np.random.default_rng(1)) for _ in range(2))
    ours, theirs = np.empty((2, size))
    getattr(fast, f"fill_{law}")(ours)
    _fill_bits(theirs, plain.state)
    _PLAIN[law](theirs, plain.state)
    np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(fast.state, plain.state)


def test_body(draws):
    values, law = draws
    assert_law(values[:1_000_000], law.cdf)
    counts = np.bincount((law.cdf(values) * 2000).astype(int))  # finer than the ziggurat's layers
    assert stats.chisquare(counts).pvalue > P_VALUE


@pytest.mark.parametrize("mass", [1e-2, 1e-3, 1e-4, 1e-5])
def test_tails_have_the_right_mass_and_shape(draws, mass):
    values, law = draws
    for tail in law.sf(values[values > law.isf(mass)]), law.cdf(values[values < law.ppf(mass)]):
        assert stats.binomtest(tail.size, SIZE, mass).pvalue > P_VALUE
        assert_law(tail / mass, stats.uniform.cdf)


@pytest.mark.parametrize("lag", [1, 2, WIDTH, 128])
def test_draws_are_uncorrelated(draws, lag):
    values, law = draws
    centred = values[:1_000_000] - law.mean()
    assert_mean(centred[lag:] * centred[:-lag], 0.0)
    assert_mean((centred[lag:] ** 2 - 1) * centred[:-lag] ** 2, 0.0)


def test_streams_repeat_with_the_seed_and_differ_without():
    rng = np.random.default_rng(1)
    first, second, again = map(stream_from, (rng, rng, np.random.default_rng(1)))
    assert first.uniform() == again.uniform() != second.uniform()
