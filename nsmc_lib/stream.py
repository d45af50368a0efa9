"""Random numbers for the inner loops: NumPy's SFC64 generator and ziggurats, in inlinable form.

A NumPy Generator draws several times more slowly, as `make bench` shows. It also costs some ten
microseconds each time it is handed to compiled code, as much as a whole move of 100 particles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsmc_lib.jit import compiled

_LAYERS = 256
_NORMAL_TAIL, _EXPONENTIAL_TAIL = 3.6541528853610088, 7.69711747013105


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
    state: np.ndarray

    @compiled
    def uniform(self) -> float:
        return _uniform(self.state)

    @compiled
    def exponential(self) -> float:
        while True:
            bits = _next_bits(self.state)
            layer = bits & (_LAYERS - 1)
            x = _fraction(bits) * _EXPONENTIAL_WIDTHS[layer]
            if x < _EXPONENTIAL_WIDTHS[layer + 1]:
                return x
            if layer == 0:
                return _EXPONENTIAL_TAIL - np.log1p(-_uniform(self.state))
            if _height(_EXPONENTIAL_HEIGHTS, layer, self.state) < np.exp(-x):
                return x

    @compiled
    def fill_uniform(self, out: np.ndarray) -> None:
        words = _load(self.state)  # held in registers through the loop
        for i in range(out.size):
            bits, words = _advance(words)
            out[i] = _fraction(bits)
        _save(words, self.state)

    @compiled
    def fill_normal(self, out: np.ndarray) -> None:
        words, flat = _load(self.state), out.flat
        for i in range(out.size):
            bits, words = _advance(words)
            layer, x = _normal_candidate(bits)
            if abs(x) >= _NORMAL_WIDTHS[layer + 1]:
                _save(words, self.state)
                x = _normal_at_edge(layer, x, self.state)
                words = _load(self.state)
            flat[i] = x
        _save(words, self.state)


def stream_from(rng: np.random.Generator) -> Stream:
    return Stream(rng.integers(2**64, size=4, dtype=np.uint64))


@compiled
def _load(state: np.ndarray) -> tuple:
    return state[0], state[1], state[2], state[3]


@compiled
def _save(words: tuple, state: np.ndarray) -> None:
    state[0], state[1], state[2], state[3] = words


@compiled
def _advance(words: tuple) -> tuple:
    """One step of SFC64: 64 random bits, and the next state."""
    a, b, c, counter = words
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    a, b = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
    return np.int64(bits), (a, b, rotated + bits, counter + np.uint64(1))


@compiled
def _next_bits(state: np.ndarray) -> int:
    bits, words = _advance(_load(state))
    _save(words, state)
    return bits


@compiled
def _normal_candidate(bits: int) -> tuple[int, float]:
    layer = bits & (_LAYERS - 1)
    return layer, (bits >> 10) * 2.0**-53 * _NORMAL_WIDTHS[layer]  # the shift keeps the sign


@compiled
def _normal_at_edge(layer: int, x: float, state: np.ndarray) -> float:
    """The 1.5% of draws that fall outside their layer's inner rectangle."""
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
def _fraction(bits: int) -> float:
    return ((bits >> 11) & (2**53 - 1)) * 2.0**-53


@compiled
def _uniform(state: np.ndarray) -> float:
    return _fraction(_next_bits(state))


@compiled
def _height(heights: np.ndarray, layer: int, state: np.ndarray) -> float:
    return heights[layer] + _uniform(state) * (heights[layer + 1] - heights[layer])
