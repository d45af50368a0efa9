"""How rough the likelihood is at small scales, and so how long a finite difference must be.

Rounding to float32 or to printed digits, or a solver's tolerance, swamps a gradient that is taken
over a tiny step. So at a few points, log L is tried at steps that grow tenfold. If it is smooth,
all give one slope. If not, the noise is each step's residual from the parabola through the next.
"""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.model import SamplingSpace

# In widths of the prior. The first is the step for a smooth likelihood: near the root of a float's
# precision. The last gives the curvature.
STEPS = 10.0 ** np.arange(-7, -1)
# The relative tolerance for slopes to agree, and the index of the longest step compared.
AGREEMENT, LONGEST_AGREEING = 0.01, 3
# Larger residuals may be true structure, as in a search for a period, so only 2 steps must agree.
MOST_NOISE = 0.3
# The longest step of a gradient. A longer one would stride over a narrow mode.
LONGEST_STEP = 0.03


class Roughness(NamedTuple):
    noise: float = 0.0  # in log L
    gradient_step: float = float(STEPS[0])


def measure(
    space: SamplingSpace, x: np.ndarray, values: np.ndarray, widths: np.ndarray, n_points: int
) -> Roughness:
    """Measure around the best `n_points` columns of x, whose log-likelihoods are `values`."""
    if not n_points:
        return Roughness()
    direction = widths * np.cos(1 + np.arange(len(x))) * math.sqrt(2 / len(x))
    best = np.argsort(values)[-n_points:]
    best = best[values[best] > -np.inf]
    offsets = np.multiply.outer(direction, np.append(STEPS, -STEPS))
    probes = (x[:, best, None] + offsets[:, None]).reshape(len(x), -1)
    changes, inside = np.full(probes.shape[1], -np.inf), space.log_prior(probes) > -np.inf
    changes[inside] = space.log_likelihood(probes[:, inside])
    changes = changes.reshape(best.size, 2, STEPS.size) - values[best, None, None]
    changes = changes[(np.abs(changes) < 1e100).all(axis=(1, 2))]
    if not len(changes):
        return Roughness()

    odd, even = (changes[:, 0] - changes[:, 1]) / 2, (changes[:, 0] + changes[:, 1]) / 2
    slopes = odd / STEPS
    agree = np.abs(slopes - slopes[:, :1]) < AGREEMENT * np.abs(slopes)
    misses = np.abs(odd[:, :-1] - odd[:, 1:] / 10) + np.abs(even[:, :-1] - even[:, 1:] / 10**2)
    noise = float(np.median(misses.max(axis=1)))
    longest = 1 if noise > MOST_NOISE else LONGEST_AGREEING
    if agree[:, 1 : longest + 1].all(axis=1).mean() > 0.5:
        return Roughness()
    # A forward difference errs by noise / step + curvature x step / 2.
    curvature = 1 + float(np.median(np.abs(2 * even[:, -1]))) / STEPS[-1] ** 2
    step = np.clip(math.sqrt(2 * noise / curvature), STEPS[0], LONGEST_STEP)
    return Roughness(noise, float(step))
