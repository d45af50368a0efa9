"""What keeps an adaptive run from going on for ever, or from reporting nonsense."""

import math

import numpy as np

from nsmc_lib.checks import ConvergenceError, ZeroLikelihoodError
from nsmc_lib.compiled import Particles, strict_math
from nsmc_lib.model import columns_from
from nsmc_lib.samplers.run import Run

MAX_ZERO_TRIES = 300_000
_FLOAT_STEPS = 64 * np.finfo(float).eps
_TINY = 1e-140  # squares underflow soon after


def zero_everywhere(n_tried: int) -> ZeroLikelihoodError:
    return ZeroLikelihoodError(
        f"The likelihood is zero (log-likelihood -inf) at all {n_tried:,} points tried. "
        "Check it, or narrow the prior to where it is positive."
    )


def is_exhausted(run: Run, particles: Particles, log_mass: float, remaining: float) -> bool:
    """Whether floats can resolve no more. An error if much of Z (`remaining`) still lies ahead."""
    if math.isnan(remaining):  # 0 / 0: nothing has been found yet
        if run.n_evaluations >= MAX_ZERO_TRIES:
            raise zero_everywhere(run.n_evaluations)
        return False
    ahead = f"{remaining:.1%} of the evidence seen so far still lay ahead"
    if log_mass < -1000 - 100 * run.space.ndim:
        raise ConvergenceError(
            f"The run did not converge: at log prior mass {log_mass:.0f}, {ahead}. "
            "The evidence may be infinite."
        )
    j, width = collapsed_coordinate(particles.x)
    if j >= 0 and remaining > (1e-6 if width < _TINY else 1e-3):
        cause = (
            "The evidence may be infinite, a peak narrower than a float, or the particles too few."
        )
        if abs(particles.x[j, 0] - 1) < 1e-12:
            cause += (
                " With a UnitCube, they are at the cube's edge, which floats resolve only to "
                "1e-16: use a SciPy prior, or flip the transform so that this tail is at u = 0."
            )
        refuse_stuck_counts(run, particles)
        raise ConvergenceError(
            f"The run did not converge: the particles collapsed in parameter {j}, to a width of "
            f"{width:.1e}, while {ahead}, so the estimate is not to be trusted. {cause}"
        )
    return j >= 0


def refuse_stuck_counts(run: Run, particles: Particles) -> None:
    """A count that no step can move makes the particles collapse, in any parameter."""
    draws = columns_from(run.space.sample, np.random.default_rng(0), 61)
    for name, drawn, now in zip(run.space.names, draws, particles.x, strict=False):
        if np.ptp(drawn) and not (np.r_[drawn, now] % 1).any():
            raise ConvergenceError(
                f"The run did not converge: the particles collapsed. {name} is a whole number, "
                "which the built-in kernels can't move if it comes from a Prior. Give it as a "
                "SciPy distribution or in a UnitCube, or give a sampler kernel=Metropolis(...)."
            )


@strict_math
def collapsed_coordinate(x: np.ndarray) -> tuple[int, float]:
    """A coordinate in which the particles differ by only a few floats, and that width; or -1."""
    for j in range(x.shape[0]):
        limit, width = max(_FLOAT_STEPS * abs(x[j, 0]), _TINY), 0.0
        for i in range(x.shape[1]):
            width = max(width, abs(x[j, i] - x[j, 0]))
            if width > limit:
                break
        if 0 < width <= limit:  # exact copies of one particle say nothing about resolution
            return j, width
    return -1, 0.0
