"""Gives a sampler's run its workers, its checkpoint and its line of progress."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from nsmc_lib.calls.checkpoint import header_of
from nsmc_lib.calls.counter import NOT_KEPT, SamplerCalls
from nsmc_lib.calls.workers import Workers
from nsmc_lib.samplers.run import Run
from nsmc_lib.system import Progress, interruptible, one_thread

# The format of a sampler's checkpoint. A resumed run must ask for the same points, so a change to
# the tuning needs a new format. In format 1, `SelfTuning` had no walk for strays and one tuner for
# both halves, the pilot rehearsed each level, and `rare_event` searched with fewer draws.
FORMAT = 2
_PATIENCE = 3.0  # seconds before progress is shown by default
Oversight = tuple[int | Executor, bool | None, str | os.PathLike | None]  # workers, progress, path


@contextlib.contextmanager
def supervised(
    run: Run, oversight: Oversight, kernel: Any, **call: Any
) -> Iterator[Callable[[Run], Run]]:
    """`call` names the `sampler`, and has any other arguments that a checkpoint must match.

    Calls go through `SamplerCalls` only if something needs to see them, since that takes time.
    Yields a function that passes the supervision and the call count from a pilot to the next run.
    """
    (workers, progress, path), space = oversight, run.space
    is_compiled, is_asked = isinstance(space.density, tuple), workers != 1 or path is not None
    with Progress(progress, _PATIENCE) as line, contextlib.ExitStack() as stack:
        if is_asked and (is_compiled or getattr(kernel, "_calls_likelihood", False)):
            why = "A compiled model" if is_compiled else "A Transition"
            why += " makes its own likelihood calls, so they can't be shared out or recorded."
            warnings.warn(why, RuntimeWarning, stacklevel=5)
            stack.enter_context(interruptible(f"{why} A new call starts afresh."))
        elif path is None:
            stack.enter_context(interruptible(NOT_KEPT))
        if is_asked or line.is_shown:
            pool = Workers(space, run.vectorized, workers, whole_if_alone=True)
            run.checkpoint_format = 1 if header_of(path).get("sampler format") == 1 else FORMAT
            call |= {"sampler format": run.checkpoint_format}
            call |= {"seed": run.mark[0], "n_particles": run.n}
            call |= {"list of names": space.names, "resampling": run.resampling}
            call |= {"waste_free": run.waste_free}
            calls = stack.enter_context(SamplerCalls.opened(pool, line, path, call))

            def on_level(level: int, log_evidence: float) -> None:
                total = run.n_levels  # the last shell has no level of its own
                of_total = f"Level {min(level, total)} of {total}"
                calls.stage = of_total if total else f"{run.stage} {level}"
                if log_evidence > -math.inf and call["sampler"] != "rare_event":
                    calls.stage += f", log Z so far {log_evidence:,.2f}"
                line.update(f"{calls.stage}, {run.n_evaluations:,} likelihood calls")

            calls.stage, run.on_level = "Drawing from the prior", on_level
            run.space = space if is_compiled else replace(space, density=calls)
        elif not is_compiled:
            stack.enter_context(one_thread)  # as when supervised, so that the last digits agree

        def hand_over(later: Run) -> Run:
            nonlocal run
            later.space, later.on_level = run.space, run.on_level
            later.n_evaluations = run.n_evaluations
            if later.forecast and (is_asked or line.is_shown):
                calls.expected = calls.count + later.forecast.costs @ [later.n, *later.later_sizes]
            return (run := later)

        yield hand_over
