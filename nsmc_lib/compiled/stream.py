"""Random numbers for the inner loops: NumPy's SFC64 generator and ziggurats, in inlinable form.

A NumPy Generator draws several times more slowly, as `make bench` shows. It also costs some ten
microseconds each time it is handed to compiled code, as much as a whole move of 100 particles.

A ziggurat covers a density with stacked rectangles, or layers, of equal area. The low bits of a
random word choose a layer and the rest a point across it. Nearly always that point lies under the
layer above, and is the draw. Only at the edge is the density itself evaluated.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib.compiled import simd
from nsmc_lib.compiled.jit import compiled, out_of_line
from nsmc_lib.compiled.simd import WIDTH, load, store

Bits = Any  # 64 of them, as a signed integer
_LAYERS = 1024
_BITS_10_AND_11 = float(np.int64(0b11 << 10).view(np.float64))
# Where the tails start, chosen so that the layers just reach the top of each density.
_NORMAL_TAIL, _EXPONENTIAL_TAIL = 4.038849846109505, 9.256164544265545


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], start: float, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    """Widths and heights of equal-area layers (Marsaglia and Tsang, 2000), the widest first."""
    area = start * density(start) + tail
    widths = [area / density(start), start]
    while len(widths) < _LAYERS:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    widths.append(0.0)
    return np.array(widths), np.array([density(width) for width in widths])


_NORMAL_WIDTHS, _NORMAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
)
_EXPONENTIAL_WIDTHS, _EXPONENTIAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_TAIL, math.exp(-_EXPONENTIAL_TAIL)
)


class Stream(NamedTuple):
    """One generator for single draws, and `WIDTH` more that fill arrays side by side."""

    state: np.ndarray

    @compiled
    def uniform(self) -> float:
        return _uniform(self.state)

    @compiled
    def exponential(self) -> float:
        layer, x = _exponential_candidate(_next_bits(self.state))
        is_inside = x < _EXPONENTIAL_WIDTHS[layer + 1]
        return x if is_inside else _exponential_at_edge(layer, x, self.state)

    @compiled
    def fill_uniform(self, out: np.ndarray) -> None:
        _fill_bits(out, self.state)
        for i in range(out.size):
            out[i] = _fraction(np.float64(out[i]).view(np.int64))

    @compiled
    def fill_normal(self, out: np.ndarray) -> None:
        _fill_bits(out, self.state)
        if out.size >= WIDTH:
            _bits_to_normals_in_vectors(out, self.state)
        else:
            _bits_to_normals(out, range(out.size), self.state)

    @compiled
    def fill_exponential(self, out: np.ndarray) -> None:
        _fill_bits(out, self.state)
        if out.size >= WIDTH:
            _bits_to_exponentials_in_vectors(out, self.state)
        else:
            _bits_to_exponentials(out, range(out.size), self.state)


def stream_from(rng: np.random.Generator) -> Stream:
    """Seeded from `rng`, with four words for each generator."""
    return Stream(rng.integers(2**64, size=4 + 4 * WIDTH, dtype=np.uint64))


@compiled
def _next_bits(state: np.ndarray) -> Bits:
    """One step of SFC64."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    bits = a + b + counter
    state[0], state[1] = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
    state[2] = bits + ((c << np.uint64(24)) | (c >> np.uint64(40)))
    state[3] = counter + np.uint64(1)
    return np.int64(bits)


@compiled
def _fill_bits(out: np.ndarray, state: np.ndarray) -> None:
    """Overwrite each float with 64 random bits."""
    if out.size >= WIDTH:
        _fill_bits_in_vectors(out, state[4:])
    else:
        flat = out.flat
        for i in range(out.size):
            flat[i] = np.int64(_next_bits(state)).view(np.float64)


@out_of_line
def _fill_bits_in_vectors(out: np.ndarray, state: np.ndarray) -> None:
    a, b, c = load(state, 0), load(state, WIDTH), load(state, 2 * WIDTH)
    counter = load(state, 3 * WIDTH)
    for start in range(0, out.size, WIDTH):
        bits = simd.add_bits(simd.add_bits(a, b), counter)
        a, b, c = simd.xor_right_11(b, b), simd.add_left_3(c, c), simd.add_rotated_24(bits, c)
        counter = simd.add_bits(counter, 5e-324)  # the float whose bits read 1
        store(out, min(start, out.size - WIDTH), bits)  # the last may overlap the one before
    store(state, 0, a)
    store(state, WIDTH, b)
    store(state, 2 * WIDTH, c)
    store(state, 3 * WIDTH, counter)


@compiled
def _bits_to_normals(out: np.ndarray, places: range, state: np.ndarray) -> None:
    flat = out.flat
    for i in places:
        layer, x = _normal_candidate(np.float64(flat[i]).view(np.int64))
        flat[i] = x if abs(x) < _NORMAL_WIDTHS[layer + 1] else _normal_at_edge(layer, x, state)


@out_of_line
def _bits_to_normals_in_vectors(out: np.ndarray, state: np.ndarray) -> None:
    """As `_bits_to_normals`. A Vector with a draw at a layer's edge is redone one by one."""
    for start in range(0, out.size, WIDTH):
        if start + WIDTH <= out.size:
            bits = load(out, start)
            widths, inner_widths = simd.look_up_pairs(_NORMAL_WIDTHS, out, start, _LAYERS - 1)
            # (bits >> 10) / 2^53, from two floats: one holds the top 52 bits, and one the next 2.
            top = simd.xor_right_12(3.0, bits) - (3 + 2.0**-11)
            x = (top + simd.xor_bits(2.0**-11, simd.and_bits(bits, _BITS_10_AND_11))) * widths
            if simd.all_within(x, inner_widths):
                store(out, start, x)
                continue
        _bits_to_normals(out, range(start, min(start + WIDTH, out.size)), state)


@compiled
def _normal_candidate(bits: Bits) -> tuple[int, float]:
    layer = bits & (_LAYERS - 1)
    return layer, (bits >> 10) * 2.0**-53 * _NORMAL_WIDTHS[layer]  # the shift keeps the sign


@out_of_line
def _normal_at_edge(layer: int, x: float, state: np.ndarray) -> float:
    """The 0.4% of draws that fall outside their layer's inner rectangle."""
    while abs(x) >= _NORMAL_WIDTHS[layer + 1]:
        if layer == 0:
            excess = -np.log1p(-_uniform(state)) / _NORMAL_TAIL
            while -2 * np.log1p(-_uniform(state)) < excess * excess:
                excess = -np.log1p(-_uniform(state)) / _NORMAL_TAIL
            return math.copysign(_NORMAL_TAIL + excess, x)
        if _height(_NORMAL_HEIGHTS, layer, state) < np.exp(-x * x / 2):
            break
        layer, x = _normal_candidate(_next_bits(state))
    return x


@compiled
def _bits_to_exponentials(out: np.ndarray, places: range, state: np.ndarray) -> None:
    for i in places:
        layer, x = _exponential_candidate(np.float64(out[i]).view(np.int64))
        out[i] = x if x < _EXPONENTIAL_WIDTHS[layer + 1] else _exponential_at_edge(layer, x, state)


@out_of_line
def _bits_to_exponentials_in_vectors(out: np.ndarray, state: np.ndarray) -> None:
    for start in range(0, out.size, WIDTH):
        if start + WIDTH <= out.size:
            widths, inner_widths = simd.look_up_pairs(_EXPONENTIAL_WIDTHS, out, start, _LAYERS - 1)
            x = (simd.xor_right_12(1.0, load(out, start)) - 1.0) * widths  # as in `_fraction`
            if simd.all_within(x, inner_widths):
                store(out, start, x)
                continue
        _bits_to_exponentials(out, range(start, min(start + WIDTH, out.size)), state)


@compiled
def _exponential_candidate(bits: Bits) -> tuple[int, float]:
    layer = bits & (_LAYERS - 1)
    return layer, _fraction(bits) * _EXPONENTIAL_WIDTHS[layer]


@out_of_line
def _exponential_at_edge(layer: int, x: float, state: np.ndarray) -> float:
    while x >= _EXPONENTIAL_WIDTHS[layer + 1]:
        if layer == 0:
            return _EXPONENTIAL_TAIL - np.log1p(-_uniform(state))
        if _height(_EXPONENTIAL_HEIGHTS, layer, state) < np.exp(-x):
            break
        layer, x = _exponential_candidate(_next_bits(state))
    return x


@compiled
def _fraction(bits: Bits) -> float:
    """A uniform on [0, 1): the top 52 bits become the digits of a float in [1, 2)."""
    return np.int64((bits >> 12) & (2**52 - 1) | 1023 << 52).view(np.float64) - 1


@compiled
def _uniform(state: np.ndarray) -> float:
    return _fraction(_next_bits(state))


@compiled
def _height(heights: np.ndarray, layer: int, state: np.ndarray) -> float:
    return heights[layer] + _uniform(state) * (heights[layer + 1] - heights[layer])
