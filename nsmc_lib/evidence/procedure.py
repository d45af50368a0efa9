"""From a model to its evidence in one call."""

import contextlib
import copy
import math
import numbers
import os
import warnings
from concurrent.futures import Executor

from nsmc_lib import checks
from nsmc_lib.evidence.calls.checkpoint import Checkpoint
from nsmc_lib.evidence.calls.counter import Calls
from nsmc_lib.evidence.calls.workers import Workers
from nsmc_lib.evidence.combination import combine
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.evidence.explore.exploration import DONE, Exploration
from nsmc_lib.evidence.explore.planning import check_cost, plan_runs
from nsmc_lib.evidence.runs import Runs
from nsmc_lib.model import Model, check_prior, full_rank_space
from nsmc_lib.system.progress import Progress

DEFAULT_ERROR = 0.1


def estimate_evidence(
    model: Model,
    *,
    seed: checks.Seed,
    target_error: float | None = None,
    budget: int | None = None,
    workers: int | Executor = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Estimate:
    """The evidence of `model`, as the mean of independent runs, each unbiased for Z.

    In a run, importance sampling takes the part of Z that a fitted proposal covers, and NS-SMC
    the rest. `target_error` is the standard error wanted in log Z: 0.1, unless `budget` is given.
    `budget` is the most likelihood calls to make. Given both, the cheaper applies. `workers`, a
    number of processes or an executor, never changes the result. By default `progress` is shown
    in a terminal or a notebook. Given the path of a `checkpoint`, the same call resumes.
    """
    check_prior(model)
    space = full_rank_space(model)
    is_number = isinstance(target_error, numbers.Real) and not isinstance(target_error, bool)
    if target_error is not None and not (is_number and 1e-100 < target_error < 1e100):
        raise ValueError(f"target_error must be a positive number, not {target_error!r}")
    target_error = DEFAULT_ERROR if budget is None and target_error is None else target_error
    target_error = None if target_error is None else float(target_error)
    budget = None if budget is None else checks.count("budget", budget, 1)
    check_cost(min(budget or math.inf, target_error**-2 if target_error else math.inf))
    rng = checks.generator(seed)

    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(contextlib.closing(Workers(space, model.vectorized, workers)))
        record = None
        if checkpoint is not None:
            settings = {
                "seed": int(copy.deepcopy(rng).integers(2**63)),
                "list of names": model.names,
            }
            record = Checkpoint(
                checkpoint, settings | {"budget": budget, "target_error": target_error}
            )
            stack.callback(record.close)
        calls = Calls(budget or math.inf, pool, record, stack.enter_context(Progress(progress)))
        calls.expected = math.inf if target_error else calls.budget

        explored = Exploration(Coordinates(space, calls), target_error)
        while explored.stage != DONE:
            explored.advance(rng)
        runs = Runs.planned(explored, plan_runs(explored, target_error, rng))
        while not runs.is_done:
            runs.advance(explored, rng)
    estimate = combine(explored, runs, target_error, rng)
    for doubt in estimate.warnings:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return estimate
