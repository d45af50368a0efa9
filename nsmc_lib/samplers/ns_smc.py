"""Algorithm 2: nested sampling via SMC, on a fixed schedule."""

from collections.abc import Sequence

import numpy as np

from nsmc_lib.checks import Seed
from nsmc_lib.model import Model
from nsmc_lib.model.space import Space
from nsmc_lib.result import Result, Schedule
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.replay import replay
from nsmc_lib.samplers.run import Kernel, Run
from nsmc_lib.samplers.shells import Shells
from nsmc_lib.samplers.targets import UNCONSTRAINED, Constraint


def ns_smc(
    model: Model | Space,
    schedule: Schedule | Sequence[float] | np.ndarray,
    n_particles: int = 1000,
    *,
    seed: Seed,
    n_steps: int | None = None,
    kernel: Kernel | None = None,
    resampling: str | None = None,
    waste_free: bool | None = None,
) -> Result:
    """NS-SMC, whose estimate of Z is unbiased for any N = `n_particles` and any kernel.

    `schedule` comes from `ans_smc`, or is a list of log l_1 <= ... <= log l_T. A level that is
    repeated is a plateau, to be crossed in that many stages. The other options are those of
    `ans_smc`, and default to the schedule's.
    """
    run, levels = replay(
        model, schedule, Constraint, n_particles, seed, n_steps, kernel, resampling, waste_free
    )
    return follow_levels(run, levels)


def follow_levels(run: Run, levels: Sequence[tuple[Constraint, Move]]) -> Result:
    """The loop of Algorithm 2."""
    shells, previous = Shells(run), UNCONSTRAINED
    particles = run.draw()
    for threshold, move in levels:
        ties = previous.tie_breakers(particles.log_likelihood, run.stream)
        survives = threshold.admits(particles.log_likelihood, ties)
        if not np.count_nonzero(survives):
            break
        shells.peel(particles, survives)
        particles = run.resample_and_move(particles, survives.astype(float), threshold, move)
        previous = threshold
    shells.close(particles)
    return shells.result(is_adaptive=False, n_missed=len(levels) - len(run.moves))
