"""Appendix C: a uniform prior on (0, 1) and a likelihood with 95% of Z = 1 below x = v.

The likelihood falls with x, so a dead point is its own prior mass p_t, and a run of ideal nested
sampling is a random walk in the depth -log p_t, the same walk whatever v is. Both parts of the
likelihood are ramps: L = SLAB * ramp(1) + SPIKE * ramp(v), where ramp(v) = max(1 - x/v, 0) / v.
The weights are w_t = (1 - a) a^(t-1), where a is the shrinkage that the weighting assumes.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv, gammaln

from nsmc_lib.compiled import strict_math
from nsmc_lib.samplers.nested_sampling import WEIGHTINGS, log_shrinkage

SLAB, SPIKE = 0.1, 1.9


def likelihood(x: np.ndarray, v: float) -> np.ndarray:
    return SLAB * (1 - x) + SPIKE * np.maximum(1 - x / v, 0) / v


class IdealRun:
    """The dead points of one run with exact sampling, ready to be weighed for any v."""

    def __init__(self, rng: np.random.Generator, n_particles: int, n_iterations: int) -> None:
        steps = rng.standard_exponential(n_iterations) / n_particles  # -log of Beta(N, 1) factors
        self.n_particles = n_particles
        self.depths = np.cumsum(steps)  # -log p_t for t = 1, 2, ...
        self._factors = np.exp(-steps)

    def log_evidence(self, widths: np.ndarray, weighting: str) -> np.ndarray:
        """log Z, without filling-in, for each v in `widths`. One pass serves them all."""
        log_ramps = self._log_ramps(np.log(np.append(1.0, widths)), weighting)
        return np.logaddexp(math.log(SLAB) + log_ramps[0], math.log(SPIKE) + log_ramps[1:])

    def _log_ramps(self, log_widths: np.ndarray, weighting: str) -> np.ndarray:
        """log of (sum w_t - sum w_t p_t / v) / v, over the dead points below each v."""
        log_a, n = log_shrinkage(weighting, self.n_particles), self.depths.size
        above = np.searchsorted(self.depths, -log_widths, side="right")
        reached = above < n
        above, log_v = above[reached], log_widths[reached]
        # Both sums are taken relative to a^above, so nothing underflows.
        total = -np.expm1((n - above) * log_a)
        tails = _relative_tails(self._factors, math.exp(log_a))[above]
        slope = -math.expm1(log_a) * np.exp(-self.depths[above] - log_v) * tails
        log_ramps = np.full(log_widths.size, -np.inf)
        log_ramps[reached] = above * log_a - log_v + np.log(total - slope)
        return log_ramps


@strict_math
def _relative_tails(factors: np.ndarray, a: float) -> np.ndarray:
    """For each t, the sum over s >= t of w_s p_s, divided by its first term."""
    tails, tail = np.ones(factors.size), 1.0
    for t in range(factors.size - 1, 0, -1):
        tail = 1 + a * factors[t] * tail
        tails[t - 1] = tail
    return tails


def evidence_moments(
    widths: np.ndarray, n_particles: int, weighting: str
) -> tuple[np.ndarray, np.ndarray]:
    """The exact mean and standard deviation of the estimate of Z, for a run without end.

    The depths are a Poisson process of rate N. With K points above v, E a^K = v^one and
    E a^2K = v^two, and the estimate of ramp(v) is a^K / v times a fresh estimate of ramp(1).
    """
    v, a = np.asarray(widths), math.exp(log_shrinkage(weighting, n_particles))
    one, two = n_particles * (1 - a), n_particles * (1 - a * a)
    gap = two - one
    # The first two moments of the estimate of ramp(1).
    first = 1 / (one + 1)
    second = (
        2 * (one * (1 - a) + gap * (two + 2 - one * two * first)) / (two * (two + 1) * (two + 2))
    )
    # The expected product of the two ramps, from the slab's points above v and below it.
    above = v ** (one - 1) * (1 - v**gap - gap * (1 - v ** (gap + 1)) / (gap + 1)) * first
    below = v ** (two - 1) * ((1 - v) * first + v * second)

    mean = (SLAB + SPIKE * v ** (one - 1)) * first
    square = (SLAB**2 + SPIKE**2 * v ** (two - 2)) * second + 2 * SLAB * SPIKE * (above + below)
    return mean, np.sqrt(square - mean**2)


def prior_mass_mean(t: np.ndarray, n_particles: int) -> tuple[np.ndarray, np.ndarray]:
    """E p_t, and the standard deviation of p_t. The depth is Gamma(t, rate N)."""
    mean = np.exp(-t * math.log1p(1 / n_particles))
    return mean, mean * np.sqrt(np.expm1(t * math.log1p(1 / (n_particles * (n_particles + 2)))))


def prior_mass_median(t: np.ndarray, n_particles: int) -> tuple[np.ndarray, np.ndarray]:
    """The median of p_t, and sqrt(R) times the standard error of a median of R runs, R large."""
    middle = gammaincinv(t, 0.5)
    density = n_particles * np.exp((t - 1) * np.log(middle) - middle - gammaln(t))
    median = np.exp(-middle / n_particles)
    return median, median / (2 * density)


def weigh_ideal_run(
    rng: np.random.Generator,
    n_particles: int,
    n_iterations: int,
    times: Sequence[int],
    widths: Sequence[float],
) -> dict[str, np.ndarray]:
    """-log p_t at `times` (from 1) and, for each weighting, log Z for each v in `widths`."""
    run = IdealRun(rng, n_particles, n_iterations)
    log_evidences = {name: run.log_evidence(np.array(widths), name) for name in WEIGHTINGS}
    return {"depth": run.depths[np.array(times) - 1], **log_evidences}
