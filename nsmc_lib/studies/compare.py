"""The experiment of Table 2, on any model: every sampler, many times over."""

import contextlib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nsmc_lib import checks
from nsmc_lib.batch.job import stream
from nsmc_lib.model import Model, space_of
from nsmc_lib.result import Result
from nsmc_lib.samplers.ans_smc import ans_smc
from nsmc_lib.samplers.kernels.random_walk import RandomWalk
from nsmc_lib.samplers.nested_sampling import WEIGHTINGS, descend
from nsmc_lib.samplers.ns_smc import ns_smc
from nsmc_lib.samplers.run import Kernel, Run, is_custom
from nsmc_lib.samplers.tempering import ata_smc, ta_smc

if TYPE_CHECKING:
    from nsmc_lib.report.comparison import Comparison

# Methods come in pairs that share a run: two weightings of a path, or a pilot and its replay.
PAIRS = {"NS": "NS*", "ANS-SMC": "NS-SMC", "ATA-SMC": "TA-SMC"}
METHODS = tuple(method for pair in PAIRS.items() for method in pair)
_NONE_FOUND = "The likelihood is zero"  # how the message of `limits.zero_everywhere` begins


class Outcome(NamedTuple):
    """One run of one method. If it failed, `failure` says why."""

    log_evidence: float = math.nan
    evals: float = math.nan
    died: bool = False
    warned: bool = False
    failure: str = ""


def compare_samplers(
    model: Model,
    n_particles: int,
    repeats: int = 100,
    seed: checks.Seed = 1,
    kernel: Kernel | None = None,
    n_steps: int | None = None,
    log_evidence: float | None = None,
    workers: int = 1,
    progress: bool | None = None,
    *,
    methods: Sequence[str] = METHODS,
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> "Comparison":
    """Run each of `methods` `repeats` times. Returns a DataFrame, whose `latex()` is a table.

    NS and NS* weigh one path. NS-SMC and TA-SMC each follow a fresh pilot, whose run is the row
    of ANS-SMC or ATA-SMC, and whose evaluations they are charged. `options` has further arguments
    for "NS", "ANS-SMC" or "ATA-SMC", as in {"ATA-SMC": {"alpha": 0.9}}. Costs are not matched, so
    read `evals` beside the errors. Neither `workers` nor `methods` changes a method's runs.

    The columns are the mean and `sd` of log Z, the mean `evals`, and the log of the mean of Z.
    `died` counts the runs in which no particle passed a level: they are valid, and are kept.
    So are the `warned`, whose `Result.warnings` is not empty. `failed` counts those that gave no
    estimate: they are left out, with a warning.

    The true `log_evidence` adds the `mean_ratio` of Z to the truth, its `se`, and Table 2's marks.
    `biased` is a t-test, which can accuse an unbiased method once `sd` is above about 1.
    """
    space_of(model)
    repeats, workers = checks.count("repeats", repeats, 2), checks.count("workers", workers, 1)
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not [checks.choice("each of methods", method, METHODS) for method in methods]:
        raise ValueError(f"methods must name one or more of {', '.join(METHODS)}")
    is_number = isinstance(log_evidence, numbers.Real) and math.isfinite(log_evidence)
    if not (log_evidence is None or is_number):
        raise ValueError(f"log_evidence must be the true log Z, or None, not {log_evidence!r}")
    n = checks.count("n_particles", n_particles, 2)
    settings = _settings({"n_particles": n, "kernel": kernel, "n_steps": n_steps}, options or {})
    root = int(checks.generator(seed).integers(2**63))

    replicates = _run_all(repeats, workers, progress, model, methods, settings, root)

    # Imported only now, since `import nsmc_lib` loads this module and must stay quick.
    import pandas as pd

    from nsmc_lib.report.comparison import compare

    runs = {method: pd.DataFrame([each[method] for each in replicates]) for method in methods}
    failures = {method: [text for text in runs[method]["failure"] if text] for method in methods}
    if all(len(texts) == repeats for texts in failures.values()):
        raise checks.ConvergenceError(f"Every run failed. The first: {failures[methods[0]][0]}")
    for method, texts in failures.items():
        if texts:
            text = f"{len(texts)} of {repeats} runs of {method} failed, and its row leaves them out"
            warnings.warn(f"{text}. The first: {texts[0]}", RuntimeWarning, stacklevel=2)
    title = f"{repeats:,} runs of each sampler with N = {n:,}"
    return compare(runs, log_evidence, title + ", but for the options given" * bool(options) + ".")


def _settings(common: dict[str, Any], options: Mapping[str, Mapping[str, Any]]) -> dict[str, dict]:
    """The arguments of the first method of each pair."""
    for method, own in options.items():
        sampler = _SAMPLERS[checks.choice("each key of options", method, tuple(PAIRS))]
        known = tuple(
            k for k in inspect.signature(sampler).parameters if k not in ("model", "seed")
        )
        for name in own:
            checks.choice(f"an option of {method}", name, known)
    return {method: common | dict(options.get(method, {})) for method in PAIRS}


def _run_all(repeats: int, workers: int, progress: bool | None, *task: Any) -> list[dict]:
    from threadpoolctl import threadpool_limits

    from nsmc_lib.system.progress import Progress

    replicates = []
    # One thread, here and in the workers, since threads can change a sum's last digit.
    with Progress(progress) as line, threadpool_limits(1), contextlib.ExitStack() as stack:
        line.update(f"0 of {repeats:,} runs")
        mapping: Any = map
        if (width := min(workers, repeats)) > 1:
            from nsmc_lib.system.pool import process_pool

            stack.callback((pool := process_pool(width)).shutdown, kill_workers=True)
            mapping = pool.map
        for each in mapping(functools.partial(_replicate, *task), range(repeats)):
            replicates.append(each)
            line.update(f"{len(replicates):,} of {repeats:,} runs")
    return replicates


def _replicate(
    model: Model, methods: Sequence[str], settings: dict[str, dict], root: int, index: int
) -> dict[str, Outcome]:
    outcomes = {}
    for first, second in PAIRS.items():
        if first not in methods and second not in methods:
            continue
        rng = stream(root, first, index)
        try:
            run = _SAMPLERS[first](model, seed=rng, **settings[first])
        except (checks.ConvergenceError, checks.ModelError) as error:
            # Finding no likelihood is one run's bad luck. Other faults of a model spoil every run.
            if isinstance(error, checks.ModelError) and not str(error).startswith(_NONE_FOUND):
                raise
            outcomes[first] = outcomes[second] = Outcome(failure=str(error))
            continue
        if first == "NS":
            outcomes |= {weighting: _outcome(run.weigh(weighting)) for weighting in WEIGHTINGS}
            continue
        outcomes[first] = _outcome(run)
        if second in methods:
            replay = ns_smc if second == "NS-SMC" else ta_smc
            fixed = replay(model, run.schedule, settings[first]["n_particles"], seed=rng)
            outcomes[second] = _outcome(fixed, run.n_evaluations)
    return outcomes


def _outcome(run: Result, pilot_evaluations: int = 0) -> Outcome:
    died = -math.inf in (run.log_evidence, *run.log_prior_masses[-1:])
    return Outcome(
        run.log_evidence, run.n_evaluations + pilot_evaluations, died, bool(run.warnings)
    )


def _path(
    model: Model,
    seed: np.random.Generator,
    n_particles: int,
    kernel: Kernel | None,
    n_steps: int | None,
    epsilon: float = 1e-8,
    max_evaluations: int | None = None,
) -> Any:
    """`nested_sampling`, short of choosing its weights."""
    run = Run(model, n_particles, seed, n_steps, natural=is_custom(kernel))
    return descend(run, kernel or RandomWalk(), epsilon, max_evaluations)


_SAMPLERS: dict[str, Callable[..., Any]] = {"NS": _path, "ANS-SMC": ans_smc, "ATA-SMC": ata_smc}
