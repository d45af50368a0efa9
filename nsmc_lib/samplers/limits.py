"""Checks that stop an adaptive run from going on for ever, or from reporting nonsense."""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.checks import ConvergenceError, ZeroLikelihoodError
from nsmc_lib.compiled import Particles, strict_math
from nsmc_lib.model import columns_from
from nsmc_lib.samplers.kernels.covariance import mean_and_root
from nsmc_lib.samplers.run import Run

MAX_ZERO_TRIES = 300_000
_FLOAT_STEPS = 64 * np.finfo(float).eps
_TINY = 1e-140  # not far below this, squares underflow
# Progress is judged over this fall in log prior mass. A curved or multimodal posterior can narrow
# without its covariance shrinking, but float precision limits that to 36 in any one direction.
WINDOW = 50
# A population has stalled if its log span fell by less than LEAST_FALL times the log prior mass
# did, and in some direction it is under THIN times as wide as the first population.
LEAST_FALL, THIN = 0.2, 1e-3
# Give up the search for a positive likelihood if under this share of the steps make a call.
FEWEST_CALLS = 0.02


def zero_everywhere(n_tried: int) -> ZeroLikelihoodError:
    return ZeroLikelihoodError(
        f"The likelihood is zero (log-likelihood -inf) at all {n_tried:,} points tried. "
        "Check it, or narrow the prior to where it is positive."
    )


def no_calls(n_steps: float, n_calls: int) -> ConvergenceError:
    return ConvergenceError(
        f"The run can't go on: its last {n_steps:,.0f} MCMC steps made {n_calls:,} calls of the "
        "likelihood. The proposals are NaN, or fall outside the prior. Take steps no wider than "
        "the prior, or leave out `kernel`."
    )


class _Milestone(NamedTuple):
    log_mass: float
    n_calls: int
    lowest: float  # log L
    log_span: float  # the mean log prior density, plus the log volume of the covariance
    widths: np.ndarray  # of each coordinate, given those before it


class Headway:
    """Stops a nested run that is getting nowhere. Each level should shrink the prior mass that the
    particles span. If their moves can't keep up, they become a thin sheet of constant size, which
    creeps uphill for thousands of levels.

    `steps_a_level` is the number of MCMC steps per unit of log prior mass. `goal` is a threshold
    that the run must pass, if nothing else would end it.
    """

    def __init__(self, steps_a_level: float, goal: float | None = None) -> None:
        self._steps_a_level, self._goal = steps_a_level, goal
        self._milestones: list[_Milestone] = []

    def is_exhausted(self, run: Run, particles: Particles, log_mass: float, ahead: float) -> bool:
        if not self._milestones or log_mass < self._milestones[-1].log_mass - WINDOW:
            widths = mean_and_root(particles.x, np.ones(particles.n))[1].diagonal()
            log_span = np.log(widths).sum() + particles.log_prior.mean() if widths.all() else np.nan
            lowest = particles.log_likelihood.min()
            milestone = _Milestone(log_mass, run.n_evaluations, lowest, log_span, widths)
            self._milestones.append(milestone)
            if len(self._milestones) > 1:
                self._judge(run, ahead, *self._milestones[-2:])
        return is_exhausted(run, particles, log_mass, ahead)

    def _judge(self, run: Run, ahead: float, old: _Milestone, new: _Milestone) -> None:
        fall, n_calls = old.log_mass - new.log_mass, new.n_calls - old.n_calls
        stopped = (
            f"The run did not converge: its thresholds stopped rising, at log L = {new.lowest:.6g}"
        )
        if new.lowest == old.lowest and (math.isnan(ahead) or self._goal is not None):
            if n_calls < FEWEST_CALLS * fall * self._steps_a_level:
                raise no_calls(fall * self._steps_a_level, n_calls)
            if not math.isnan(ahead):
                raise ConvergenceError(f"{stopped}. Put stop_above below that, or epsilon above 0.")
        is_thin = (new.widths < THIN * self._milestones[0].widths).any()
        if ahead > 1 / 2 and is_thin and old.log_span - new.log_span < LEAST_FALL * fall:
            n, n_steps = max(run.n, 10 * run.space.ndim), 10 * run.n_steps
            raise ConvergenceError(
                f"{stopped}, short of the bulk of Z. The particles have flattened into a thin "
                "sheet, which their moves can't leave. Try "
                f"n_particles={n} with n_steps={n_steps}. Or try kernel=SelfTuning(), or "
                "check_kernel on a kernel of your own."
            )


def is_exhausted(run: Run, particles: Particles, log_mass: float, remaining: float) -> bool:
    """Whether float precision has run out. Raises if much of Z (`remaining`) still lies ahead."""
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
            "The evidence may be infinite, a peak narrower than a float, or the particles too few. "
            "If a plain walk was stuck, try kernel=SelfTuning()."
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
    """Raise if a collapse may be due to an integer parameter, which no built-in step can move."""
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
