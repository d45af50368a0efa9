"""From a model to its evidence in one call."""

import contextlib
import copy
import math
import os
import warnings
import zlib
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.calls.checkpoint import Checkpoint, header_of
from nsmc_lib.calls.counter import Calls
from nsmc_lib.calls.fingerprint import BEST_CALLS, Fingerprint
from nsmc_lib.calls.workers import Workers
from nsmc_lib.evidence import advice
from nsmc_lib.evidence.core import Coordinates, Effort
from nsmc_lib.evidence.core.final_runs import final_runs
from nsmc_lib.evidence.estimate import Estimate, design_in
from nsmc_lib.evidence.explore import settings
from nsmc_lib.evidence.explore.findings import Findings, Request
from nsmc_lib.evidence.explore.stages import explore
from nsmc_lib.evidence.judge.extension import extended
from nsmc_lib.evidence.judge.report import judge
from nsmc_lib.evidence.judge.verdict import with_verdict
from nsmc_lib.evidence.start.rows import read_start
from nsmc_lib.evidence.storage import state as stored
from nsmc_lib.model import Model, SamplingSpace, check_prior, full_rank_space, space_of
from nsmc_lib.system import Progress, brief_interrupts

# Checking an earlier estimate's model takes CHECK_SHARE of the budget, clipped to these bounds.
CHECK_SHARE, FEWEST_CHECKS, MOST_CHECKS = 0.02, 16, 200
DEFAULT_ERROR = 0.1


@brief_interrupts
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
    """The evidence of a model, with no tuning. The estimate of Z is unbiased.

    It first explores the posterior and fits a proposal to it. In the final runs, importance
    sampling then takes the part of Z that the proposal covers, and NS-SMC takes the rest. It suits
    up to a few dozen parameters. Below, d is their number.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator
        The source of all randomness.
    target_error : float, optional
        The largest standard error wanted in log Z: 0.1 if there is no `budget`. The result is often
        far better, since the search for modes is the same for any target.
    budget : int, optional
        The most likelihood calls, in all stages. Given a target too, the cheaper applies. It must
        be at least 900 and 120 d, or 100 from draws or an estimate. Too low a budget widens the
        error and may miss a mode, and the `status` says so.
    workers : int or concurrent.futures.Executor
        Processes that share the calls. They never change the result.
    progress : bool, optional
        Whether to show the stage, the calls so far and the time left. By default a terminal or a
        notebook does. A run that will take over ten minutes says so in any case.
    checkpoint : path, optional
        A file from which the same call resumes, after an interruption. It stays afterwards.
    start : optional
        What you already know of the posterior. It saves calls, and can't bias Z. One of:

        - Posterior draws, in the likelihood's own terms even for a `UnitCube`. Give an array with
          the parameters on its last axis; a dict, DataFrame, xarray or ArviZ trace that has them by
          name; or the samples of a `Result`, dynesty, GetDist or anesthetic. Weights, plain or in
          logs, are read from a column or attribute such as `weight`. Burn-in may be left in.
        - Fewer than 10 + 3 d distinct points, such as a best fit, from which the search climbs.
        - An earlier `Estimate` of this model. The new calls refine it, and its runs still count,
          whatever the seed. `budget` and `n_evaluations` count only the new calls. If it is "ok"
          and already meets the `target_error` that you give, it is only checked against the model.

        Up to 100 (d + 2) calls then go to the estimate alone. Only beyond that is there any search
        for a mode that the start lacks.

    Returns
    -------
    Estimate
        Look at its `status` first. Each of its `warnings` is also given as a `RuntimeWarning`.

    Raises
    ------
    ModelError
        If the likelihood or the prior fails, or there are over 1,000 parameters.
    ConvergenceError
        If the evidence seems infinite, or no final run came near the posterior.
    ValueError
        If a setting is out of range, the start is of another model, or the checkpoint is of a call
        with other arguments.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> estimate = nsmc.estimate_evidence(model, seed=1, budget=20_000)
    >>> round(estimate.log_evidence, 1)  # the truth is -1.099
    -1.1
    """
    advice.check_dimension(space_of(model).ndim)
    enough = target_error or 0.0  # not DEFAULT_ERROR, which nearly every estimate meets
    target_error, budget = _checked(target_error, budget)
    rng = checks.generator(seed)
    check_prior(model)
    space = full_rank_space(model)
    given = None if start is None else read_start(start, space, header_of(checkpoint).get("start"))
    arguments = {
        "sampler": None,
        "seed": int(copy.deepcopy(rng).integers(2**63)),
        "list of names": model.names,
        "budget": budget,
        "target_error": target_error,
        "start": given and given.digest,
    }
    if sorting := advice.about_sorting(model):
        warnings.warn(sorting, RuntimeWarning, stacklevel=3)

    with contextlib.ExitStack() as stack:
        line = stack.enter_context(Progress(progress))
        on_timed = advice.about_time(space.ndim, budget, target_error, line.notice)
        pool = Workers(space, model.vectorized, workers, on_timed=on_timed)
        calls = stack.enter_context(Calls.opened(pool, line, checkpoint, arguments))
        calls.budget, record = budget or math.inf, calls.checkpoint
        calls.expected = math.inf if target_error else calls.budget

        is_format_1 = record and record.began_in_format == 1
        chosen = settings.FORMAT_1 if is_format_1 else settings.DEFAULTS
        request = Request(calls, rng, target_error, enough, given and given.rows, settings=chosen)
        notes = given.notes if given else []
        try:
            old = start if isinstance(start, Estimate) else None
            estimate = _estimate(space, request, old, record)
        except ValueError as error:
            vars(error).setdefault("__notes__", []).extend(notes)
            raise
    if estimate.status == "failed":
        estimate = replace(estimate, warnings=(*estimate.warnings, *notes))
    for doubt in estimate.warnings:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return replace(estimate, warnings=(*estimate.warnings, *([sorting] if sorting else [])))


def _checked(target_error: Any, budget: Any) -> tuple[float | None, int | None]:
    target_error = None if target_error is None else checks.positive("target_error", target_error)
    target_error = target_error or (None if budget else DEFAULT_ERROR)
    budget = None if budget is None else checks.count("budget", budget, 1)
    checks.affordable(min(budget or math.inf, target_error**-2 if target_error else math.inf))
    return target_error, budget


def _estimate(
    model: SamplingSpace, request: Request, old: Estimate | None, record: Checkpoint | None
) -> Estimate:
    calls, fingerprint = request.calls, None
    if packed := old and design_in(old):
        try:
            earlier, fingerprint = stored.read_design(packed, model, calls)
        except IndexError:  # an angle's coordinate is not among the old ones
            raise _another_model("prior") from None
        request = request._replace(earlier=earlier, rows=None)  # its runs must not steer the search
    if record and record.state:
        state = stored.read_state(record.state, model, request)
    else:
        state = _first_state(model, request, fingerprint)

    def save(*, only_if_due: bool = False) -> None:
        if record and (not only_if_due or record.is_due(calls.count)):
            record.save(stored.write_state(state), calls.count)

    if old and request.earlier and old.status == "ok" and old.log_evidence_error <= request.enough:
        return replace(old, n_evaluations=calls.count, warnings=())
    if isinstance(state.search, Findings):
        state.search = explore(state.search, request._replace(rng=state.rng), save)
        save()
    design, runs = state.search, state.runs
    final_runs(design, calls, state.rng, runs, lambda: save(only_if_due=bool(runs.drawn)))
    save()
    estimate = judge(design, runs, calls.count, state.rng)

    estimate = extended(old, estimate, design) if old else estimate
    estimate = with_verdict(estimate, design, request.target_error)
    packed = stored.write_design(design, runs)
    return replace(estimate, _design=packed.tree, _design_numbers=packed.numbers)


def _first_state(
    model: SamplingSpace, request: Request, fingerprint: Fingerprint | None
) -> stored.State:
    calls, earlier, rng = request.calls, request.earlier, request.rng
    # The same seed may have made the start, and these runs must be independent of it.
    if request.has_start:
        label = earlier.generation if earlier else zlib.crc32(np.array(request.rows).tobytes())
        entropy = [int(rng.integers(2**63)), label]
        rng = checks.generator(np.random.SeedSequence(entropy))
    if fingerprint:
        _check_same_model(model, fingerprint, calls)
    coordinates = earlier.coordinates if earlier else Coordinates(model, calls.evaluate)
    effort = (earlier.effort if earlier else Effort()).plus(budget=calls.budget)
    return stored.State(Findings(coordinates, effort=effort), rng)


def _check_same_model(model: SamplingSpace, fingerprint: Fingerprint, calls: Calls) -> None:
    n = int(np.clip(CHECK_SHARE * calls.budget, FEWEST_CHECKS, MOST_CHECKS))

    def evaluate(x: np.ndarray) -> np.ndarray:
        """Always n calls, so that the old runs can't affect the size of the new ones."""
        return calls.evaluate(x[:, np.arange(n) % x.shape[1]])[: x.shape[1]]

    calls.stage, n_random = "Checking the earlier estimate", 2 * (n - BEST_CALLS) // 3
    if part := fingerprint.difference(model, evaluate, n_random):
        raise _another_model(part)


def _another_model(part: str) -> ValueError:
    return ValueError(
        f"start is an estimate of another model: its {part} differs. To let it only shape the "
        "proposal, pass start=estimate.draws()."
    )
