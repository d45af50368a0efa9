"""From a model to its evidence in one call."""

import contextlib
import copy
import hashlib
import math
import numbers
import os
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.evidence import advice, extension, state
from nsmc_lib.evidence.calls.checkpoint import Checkpoint
from nsmc_lib.evidence.calls.counter import Calls
from nsmc_lib.evidence.calls.workers import Workers
from nsmc_lib.evidence.combination import combine
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.estimate import Estimate, handover_of
from nsmc_lib.evidence.explore.exploration import DONE, Exploration
from nsmc_lib.evidence.explore.planning import check_cost, plan_runs
from nsmc_lib.evidence.explore.warm import WarmExploration
from nsmc_lib.evidence.runs import Runs
from nsmc_lib.evidence.start import placed, rows_of
from nsmc_lib.model import Model, check_prior, full_rank_space, space_of
from nsmc_lib.model.space import Space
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
    start: Any = None,
) -> Estimate:
    """The evidence of `model`, as the mean of independent runs, each unbiased for Z.

    In a run, importance sampling takes the part of Z that a fitted proposal covers, and NS-SMC
    the rest. `target_error` is the standard error wanted in log Z: 0.1, unless `budget` is given.
    `budget` is the most likelihood calls to make. Given both, the cheaper applies. `workers`, a
    number of processes or an executor, never changes the result. By default `progress` is shown
    in a terminal or a notebook. Given the path of a `checkpoint`, the same call resumes.

    `start` is posterior draws (rows, or a dict by name), a few good points such as a best fit, or
    an earlier `Estimate` of this model, which the new calls then refine.
    """
    advice.check_dimension(space_of(model).ndim)
    target_error, budget = _checked(target_error, budget)
    rng = checks.generator(seed)
    check_prior(model)
    space = full_rank_space(model)
    old = start if isinstance(start, Estimate) and handover_of(start) else None
    rows = None if start is None else rows_of(start, space)
    settings = {
        "seed": int(copy.deepcopy(rng).integers(2**63)),
        "list of names": model.names,
        "budget": budget,
        "target_error": target_error,
        "start": None if rows is None else hashlib.sha256(rows.tobytes()).hexdigest(),
    }
    if sorting := advice.about_sorting(model):
        warnings.warn(sorting, RuntimeWarning, stacklevel=2)

    with contextlib.ExitStack() as stack:
        line = stack.enter_context(Progress(progress))
        on_timed = advice.about_time(space.ndim, budget, target_error, line.notice)
        pool = Workers(space, model.vectorized, workers, on_timed=on_timed)
        stack.callback(pool.close)
        record = None
        if checkpoint is not None:
            record = Checkpoint(checkpoint, settings, space, pool.evaluate, line.notice)
        calls = Calls(budget or math.inf, pool, record, line)
        calls.expected = math.inf if target_error else calls.budget

        if record and record.state:
            explored, runs, calls.expected, words = state.unpack(record.state, space, calls)
            rng = state.generator(words)
        else:
            explored, rng = _beginning(space, calls, target_error, rows, old, rng)
            runs = None
        while not (runs and runs.is_done):
            if runs:
                runs.advance(explored, rng)
            elif explored.stage == DONE:
                runs = Runs.planned(explored, plan_runs(explored, target_error, rng))
            else:
                explored.advance(rng)
            ends_a_stage = not runs or len(runs.drawn) in (0, runs.sizes.n_runs)
            if record and (ends_a_stage or record.is_due(calls.count)):
                whole = explored, runs, calls.expected, state.words(rng)
                record.save(state.pack(whole), calls.count)
        estimate = _result(explored, runs, old, rng)

    doubts = (*estimate.warnings, *advice.about_target(estimate.log_evidence_error, target_error))
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return replace(estimate, warnings=(*doubts, *([sorting] if sorting else [])))


def _checked(target_error: Any, budget: Any) -> tuple[float | None, int | None]:
    is_number = isinstance(target_error, numbers.Real) and not isinstance(target_error, bool)
    if target_error is not None and not (is_number and 1e-100 < target_error < 1e100):
        raise ValueError(f"target_error must be a positive number, not {target_error!r}")
    target_error = DEFAULT_ERROR if budget is None and target_error is None else target_error
    target_error = None if target_error is None else float(target_error)
    budget = None if budget is None else checks.count("budget", budget, 1)
    check_cost(min(budget or math.inf, target_error**-2 if target_error else math.inf))
    return target_error, budget


def _beginning(
    space: Space,
    calls: Calls,
    target_error: float | None,
    rows: np.ndarray | None,
    old: Estimate | None,
    rng: np.random.Generator,
) -> tuple[Exploration, np.random.Generator]:
    explored: Exploration
    if old:
        earlier = extension.taken_over(old, space, calls)
        rng = _own_stream(rng, earlier.generation)
        explored = WarmExploration(earlier.coordinates, target_error, earlier=earlier)
        explored.effort = earlier.effort
    elif rows is not None:
        rng = _own_stream(rng, 0)
        coordinates, z = placed(rows, space, calls, rng)
        explored = WarmExploration(coordinates, target_error, start=z)
    else:
        explored = Exploration(Coordinates(space, calls), target_error)
    if calls.budget < (least := explored.smallest_budget):
        raise ValueError(f"The budget is too small to start: this model needs {least:,} or more")
    explored.effort = explored.effort.plus(budget=calls.budget)
    if old:
        extension.check_same_model(earlier, calls)
    return explored, rng


def _own_stream(rng: np.random.Generator, generation: int) -> np.random.Generator:
    """The same seed may have made the start, from which these runs must be independent."""
    return checks.generator(np.random.SeedSequence([int(rng.integers(2**63)), generation]))


def _result(
    explored: Exploration, runs: Runs, old: Estimate | None, rng: np.random.Generator
) -> Estimate:
    estimate, earlier, weight = (
        combine(explored, runs, rng),
        getattr(explored, "earlier", None),
        0.0,
    )
    if old and earlier:
        weight = extension.earlier_weight(earlier, explored, runs)
        estimate = extension.pooled_estimate(old, estimate, weight)
    tree, values = state.pack(extension.handover(explored, runs, earlier, weight))
    return replace(estimate, _handover=tree, _handover_numbers=values)
