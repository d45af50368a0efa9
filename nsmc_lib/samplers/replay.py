"""Set up a run whose every setting is fixed before it starts, as unbiasedness requires."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles
from nsmc_lib.model import Model, SamplingSpace, columns_from, space_of
from nsmc_lib.samplers.kernels.random_walk import RandomWalk
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.result import Schedule, ScheduleParts, from_pilot, parts_of
from nsmc_lib.samplers.run import Kernel, Run, checked
from nsmc_lib.samplers.supervision import Oversight, supervised
from nsmc_lib.samplers.targets import Constraint, Target, Tempered

Counts = int | Sequence[int] | np.ndarray  # one for all the levels, or one for each


@contextmanager
def replay(
    model: Model | SamplingSpace,
    schedule: Schedule | Sequence[float] | np.ndarray,
    family: type,
    n_particles: Counts,
    seed: checks.Seed,
    oversight: Oversight | None = None,
    n_steps: Counts | None = None,
    kernel: Kernel | None = None,
    resampling: str | None = None,
    history: bool = False,
    waste_free: bool | None = None,
) -> Iterator[tuple[Run, list[tuple]]]:
    """The run and its (target, move) pairs. Settings that are not None override the schedule's.

    With no `oversight`, the caller supervises the run.
    """
    checked(kernel)
    if isinstance(schedule, Schedule):
        parts = parts_of(schedule)
    else:
        parts, kernel = _from_levels(schedule, family), kernel or RandomWalk()
    if not all(isinstance(target, family) for target in parts.targets[:1]):
        raise ValueError("ns_smc needs a schedule from ans_smc, and ta_smc one from ata_smc")
    if family is Tempered and not (parts.targets and parts.targets[-1].temperature == 1):
        raise ValueError("The schedule stops short of 1, since its run died out: use its pilot's")
    waste_free = parts.waste_free if waste_free is None else waste_free
    resampling = parts.resampling if resampling is None else resampling
    step = parts.moves[0].proposals[-1] if parts.moves else None
    if kernel is None and parts.moves and getattr(step, "function", step) is None:
        raise ValueError(
            "This schedule was stored without its kernel's code. Pass the kernel as kernel=, or "
            "make a new pilot."
        )
    n_levels, each = len(parts.targets), "one for each level of the schedule"
    sizes = checks.counts("n_particles", n_particles, n_levels + 1, f"the first draws, then {each}")
    steps = None if n_steps is None else checks.counts("n_steps", n_steps, n_levels, each)
    checks.population(max(sizes), space_of(model).ndim, 1)
    options: dict = {"kernel": kernel or step, "history": history}
    run = Run(model, sizes[0], seed, None, resampling, waste_free, **options)
    run.later_sizes, run.n_levels = sizes[1:], n_levels
    name = "ns_smc" if family is Constraint else "ta_smc"
    call = {"sampler": name, "number of levels": n_levels, "n_steps": steps}
    run.pilot_mark, run.forecast, run.pilot_families = from_pilot(schedule)
    with supervised(run, oversight, kernel or step, **call) if oversight else nullcontext():
        moves = _fitted(kernel, run, parts.targets) if kernel else parts.moves
        if steps:
            moves = [Move(move.proposals, n) for move, n in zip(moves, steps, strict=True)]
        d = run.space.ndim
        run.start_full(moves[0].n_steps if moves else 0)
        for proposal in moves[0].proposals if moves else ():
            if len(getattr(proposal, "mean", getattr(proposal, "points", [0] * d))) != d:
                raise ValueError("The schedule is for a model with another number of parameters")
        yield run, list(zip(parts.targets, moves, strict=True))


def _fitted(kernel: Kernel, run: Run, targets: Sequence[Target]) -> Sequence[Move]:
    """Fitting to the run's own particles would bias it, so fit to separate prior draws."""
    n = 20 * run.space.ndim
    draws = Particles(columns_from(run.space.sample, run.rng, n), np.zeros(n), np.full(n, np.nan))
    return [kernel.fit(run, draws, np.ones(n), target) for target in targets]


def _from_levels(values: Sequence[float] | np.ndarray, family: type) -> ScheduleParts:
    try:
        levels = np.array(values, dtype=float).reshape(len(values))
    except (TypeError, ValueError):
        raise ValueError(
            "schedule must be a pilot's .schedule or a list of numbers. For the size of a run "
            "with none, write n_particles=."
        ) from None
    is_misplaced = np.less if family is Constraint else np.less_equal
    if np.isnan(levels).any() or is_misplaced(levels[1:], levels[:-1]).any():
        raise ValueError("The levels of a schedule must increase")
    if family is Constraint:
        return ScheduleParts(tuple(_thresholds(levels.tolist())), ())
    if not (levels.size and levels[0] >= 0 and levels[-1] == 1):
        raise ValueError("Temperatures must lie between 0 and 1, and end at 1")
    return ScheduleParts(tuple(Tempered(level) for level in levels.tolist() if level > 0), ())


def _thresholds(levels: list[float]) -> Iterator[Constraint]:
    """A level keeps what is strictly above it, unless it is repeated.

    A pilot repeats a level while it crosses a plateau. Each copy then keeps 1 / e of what is left
    of the plateau, as the pilot does by default.
    """
    for level, times in Counter(levels).items():
        for tie in range(1, times + 1) if times > 1 else [np.inf]:
            yield Constraint(level, float(tie))
