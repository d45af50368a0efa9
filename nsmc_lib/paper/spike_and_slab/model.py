"""Section 6.1: a narrow Gaussian on a wide one, under a uniform prior on the unit ball.

Other dimensions, widths and weights give the teaching notebooks toys with known answers.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib import CoordinateWalk
from nsmc_lib.compiled import Particles, Stream, Workspace, compiled, exp, log1p, stream_from
from nsmc_lib.model import CompiledModel
from nsmc_lib.samplers import Constraint, Move, Run, Target
from nsmc_lib.samplers.kernels.coordinate_walk import CoordinateStep, axis_and_size
from nsmc_lib.samplers.metropolis import judge

COORDINATE_WALK = CoordinateWalk([1 / 10, 1 / 40])
_LEVEL_MARGIN = 1e-6  # in log L: far more than the error of `_square_radius`


class SpikeAndSlab(CompiledModel):
    """L(x) = a_1 N(x; 0, sigma_1^2 I) + a_2 N(x; 0, sigma_2^2 I). The defaults are the paper's."""

    def __init__(
        self,
        ndim: int = 10,
        sigmas: Sequence[float] = (0.1, 0.01),
        weights: Sequence[float] = (0.1, 0.9),
    ) -> None:
        self.sigmas, self.weights = np.array(sigmas, dtype=float), np.array(weights, dtype=float)
        self.log_volume = ndim / 2 * math.log(math.pi) - math.lgamma(ndim / 2 + 1)
        peaks = np.log(self.weights) - ndim / 2 * np.log(2 * np.pi * self.sigmas**2)
        rates = 0.5 / self.sigmas**2
        density = _TwoGaussians((-self.log_volume, *peaks.tolist(), *rates.tolist()))
        self.log_peak = float(np.logaddexp(*peaks))
        self.exact_sampler = _ExactSampler(density.profile)

        def sample(rng: np.random.Generator, n: int) -> np.ndarray:
            x = np.empty((ndim, n))
            _fill_ball(x, 1.0, np.empty(n), stream_from(rng))
            return x.T

        super().__init__(density, sample, shortcut=_radial_shortcut)

    def evidence(self, prior_mass: float | np.ndarray = 1.0) -> float | np.ndarray:
        """The true Z, or the part of it inside the likelihood contour that holds `prior_mass`."""
        from scipy.special import gammainc

        square = np.asarray(prior_mass)[..., None] ** (2 / self.ndim)
        inside = gammainc(self.ndim / 2, square / (2 * self.sigmas**2))
        return inside @ self.weights / math.exp(self.log_volume)

    def log_likelihood_at(self, log_prior_mass: np.ndarray) -> np.ndarray:
        """log L on the contours that hold these log prior masses."""
        points = np.zeros((np.size(log_prior_mass), self.ndim))
        points[:, 0] = np.exp(np.ravel(log_prior_mass) / self.ndim)
        return self.log_likelihood(points).reshape(np.shape(log_prior_mass))


class _Profile(NamedTuple):
    """The densities as functions of r^2, for which `x` and `out` may be one array."""

    log_height: float  # of the prior
    slab_peak: float
    spike_peak: float
    slab_rate: float
    spike_rate: float

    @compiled
    def fill_log_prior(self, x: np.ndarray, out: np.ndarray) -> None:
        for i in range(out.size):
            out[i] = self.log_height if x[i] <= 1 else -np.inf

    @compiled
    def fill_log_likelihood(self, x: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
        n_near = n_nearer = 0
        for i in range(out.size):
            gap = _larger_and_gap(self, x[i])[1]
            n_near, n_nearer = n_near + (gap < 37), n_nearer + (gap < 18)
        # As the gap grows, log1p(exp(-gap)) rounds to exp(-gap), then vanishes: most blocks skip
        # it.
        if n_nearer:
            for i in range(out.size):
                larger, gap = _larger_and_gap(self, x[i])
                out[i] = larger + log1p(exp(-gap))
        elif n_near:
            for i in range(out.size):
                larger, gap = _larger_and_gap(self, x[i])
                out[i] = larger + exp(-gap)
        else:
            for i in range(out.size):
                out[i] = _larger_and_gap(self, x[i])[0]


class _TwoGaussians(NamedTuple):
    profile: tuple  # a plain tuple, which Numba accepts far faster than a nested named one

    @compiled
    def fill_log_prior(self, x: np.ndarray, out: np.ndarray) -> None:
        _square_radii(x, out)
        _Profile(*self.profile).fill_log_prior(out, out)

    @compiled
    def fill_log_likelihood(self, x: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
        _square_radii(x, out)
        _Profile(*self.profile).fill_log_likelihood(out, wanted, out)


def _radial_shortcut(proposal: Any, n_chains: int) -> Any:
    if type(proposal) is not CoordinateStep:
        return proposal
    return (_RadialChain if n_chains == 1 else _RadialStep)(proposal.sizes)


class _RadialStep(NamedTuple):
    """The coordinate walk, tracking r^2 so that a step touches one coordinate, not all."""

    sizes: np.ndarray

    @compiled
    def advance(
        self,
        density: _TwoGaussians,
        target: Target,
        particles: Particles,
        n_steps: int,
        work: Workspace,
        rng: Stream,
    ) -> tuple[int, int]:
        x, new, keep, spent, n_accepted = particles.x, work.candidates, work.keep, 0, 0
        choices, shifts, values = work.spare[1], work.spare[2], work.spare[5]
        places, size_indices, log_l = work.indices[0], work.indices[1], particles.log_likelihood
        squares, new_squares = work.spare[3], work.spare[4]
        _square_radii(x, squares)
        flat, n = x.flat, keep.size
        # Each loop is either simple enough to vectorise, or holds only work that can't be.
        for _ in range(n_steps):
            rng.fill_uniform(choices)
            rng.fill_normal(shifts)
            for i in range(n):
                axis, size_indices[i] = axis_and_size(choices[i], len(x), self.sizes.size)
                places[i] = axis * np.int32(n) + np.int32(i)
            for i in range(n):
                shifts[i] *= self.sizes[size_indices[i]]
                values[i] = flat[places[i]]
            for i in range(n):
                new_squares[i] = squares[i] + shifts[i] * (2 * values[i] + shifts[i])
            spent += judge(_Profile(*density.profile), target, particles, new_squares, work, rng)
            for i in range(n):  # the prior is flat, and every log L is finite
                kept = np.float64(keep[i])
                log_l[i] = kept * new.log_likelihood[i] + (1 - kept) * log_l[i]
                squares[i] = kept * new_squares[i] + (1 - kept) * squares[i]
                values[i] += kept * shifts[i]
                n_accepted += keep[i]
            for i in range(n):
                flat[places[i]] = values[i]
        return spent, n_accepted


class _RadialChain(NamedTuple):
    """The same walk for the one chain of NS, which rejects most steps by their radius alone."""

    sizes: np.ndarray

    @compiled
    def advance(
        self,
        density: _TwoGaussians,
        target: Constraint,
        particles: Particles,
        n_steps: int,
        work: Workspace,
        rng: Stream,
    ) -> tuple[int, int]:
        x, normal, new_square, spent, n_accepted = particles.x, work.spare[1], work.spare[2], 0, 0
        _square_radii(x, new_square)
        square = new_square[0]
        surely_outside = _square_radius(density.profile, target.level - _LEVEL_MARGIN)
        for _ in range(n_steps):
            axis, size = axis_and_size(rng.uniform(), len(x), self.sizes.size)
            rng.fill_normal(normal)
            shift = self.sizes[size] * normal[0]
            new_square[0] = square + shift * (2 * x[axis, 0] + shift)
            if new_square[0] > surely_outside:
                spent += new_square[0] <= 1  # `judge` would evaluate whatever the prior allows
                continue
            spent += judge(_Profile(*density.profile), target, particles, new_square, work, rng)
            if work.keep[0]:
                x[axis, 0] += shift
                square, n_accepted = new_square[0], n_accepted + 1
                particles.log_likelihood[0] = work.candidates.log_likelihood[0]
        return spent, n_accepted

    @compiled
    def follow(self, old: np.ndarray, new: np.ndarray, n: int, spare: np.ndarray) -> bool:
        return True  # nothing depends on the live points


class _ExactSampler(NamedTuple):
    """Proposes from the constrained prior itself, a smaller ball, so one step is an exact draw."""

    profile: tuple

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        if not isinstance(target, Constraint):
            raise ValueError("The exact sampler draws from constrained priors, not tempered ones")
        return Move((self,), 1)

    @compiled
    def propose(self, x: np.ndarray, work: Workspace, target: Constraint, rng: Stream) -> None:
        radius = np.sqrt(_square_radius(self.profile, target.level))
        _fill_ball(work.candidates.x, radius, work.spare[0], rng)

    @compiled
    def follow(self, old: np.ndarray, new: np.ndarray, n: int, spare: np.ndarray) -> bool:
        return True  # nothing depends on the live points


@compiled
def _larger_and_gap(density: _Profile, square: float) -> tuple[float, float]:
    slab = density.slab_peak - density.slab_rate * square
    spike = density.spike_peak - density.spike_rate * square
    return max(slab, spike), abs(slab - spike)


@compiled
def _square_radii(x: np.ndarray, out: np.ndarray) -> None:
    odd = x.shape[0] % 2
    for i in range(out.size):
        out[i] = odd * x[0, i] * x[0, i]
    for j in range(odd, x.shape[0], 2):  # two rows per pass halves the memory traffic on `out`
        for i in range(out.size):
            out[i] += x[j, i] * x[j, i] + x[j + 1, i] * x[j + 1, i]


@compiled
def _square_radius(profile: tuple, level: float) -> float:
    """The r^2, at most 1, where log L = level. log L is convex in r^2, so Newton is safe."""
    _, slab_peak, spike_peak, slab_rate, spike_rate = profile
    square = max((slab_peak - level) / slab_rate, (spike_peak - level) / spike_rate, 0.0)
    for _ in range(50):
        if square >= 1:
            return 1.0
        slab = np.exp(slab_peak - slab_rate * square - level)
        spike = np.exp(spike_peak - spike_rate * square - level)
        excess = np.log(slab + spike)
        square += excess * (slab + spike) / (slab * slab_rate + spike * spike_rate)
        if excess < 1e-9:
            break
    return min(max(square, 0.0), 1.0)


@compiled
def _fill_ball(x: np.ndarray, radius: float, scales: np.ndarray, rng: Stream) -> None:
    """Uniform points in a ball, as the columns of x. `scales` is scratch space, one a column."""
    ndim, n = x.shape
    rng.fill_normal(x)
    _square_radii(x, scales)
    for i in range(n):
        scales[i] = radius * exp(-rng.exponential() / ndim) / np.sqrt(scales[i])
    for j in range(ndim):
        for i in range(n):
            x[j, i] *= scales[i]
