"""The experiment of Table 2, on any model: every sampler, many times over."""

import contextlib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsmc_lib import Model, RandomWalk, Result, ans_smc, ata_smc, checks, ns_smc, ta_smc
from nsmc_lib.harness.replicates.job import stream
from nsmc_lib.harness.sampler_table import Comparison, compare
from nsmc_lib.model import space_of
from nsmc_lib.samplers import Kernel, Run
from nsmc_lib.samplers.nested_sampling import WEIGHTINGS, descend
from nsmc_lib.samplers.run import is_custom
from nsmc_lib.system import Progress, one_thread, process_pool

# Methods come in pairs that share a run: two weightings of a path, or a pilot and its replay.
PAIRS = {"NS": "NS*", "ANS-SMC": "NS-SMC", "ATA-SMC": "TA-SMC"}
METHODS = tuple(method for pair in PAIRS.items() for method in pair)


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
) -> Comparison:
    """The paper's Table 2 for any model: every sampler many times over, and a summary of the runs.

    NS and NS* weigh the same path. Each run of NS-SMC or TA-SMC follows a fresh pilot, inherits its
    options and is charged for its calls. The pilots make the rows of ANS-SMC and ATA-SMC. Costs
    are not matched, so read `evals` beside the errors.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    n_particles : int
        N, for every sampler. With too few, `sd` exceeds 1, and the tests of bias and of squared
        error mislead.
    repeats : int
        Runs of each method. With too few, a bias goes unseen.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator
        The source of all randomness.
    kernel : optional
        For every sampler. By default `RandomWalk()`.
    n_steps : int, optional
        MCMC steps in a move. By default as for `ans_smc`.
    log_evidence : float, optional
        The true log Z, if you know it.
    workers : int
        Processes. They never change the result.
    progress : bool, optional
        Whether to show a line of progress. By default it is shown unless output goes to a log.
    methods : list of str
        Those to run. Leaving one out does not change the others.
    options : dict, optional
        More arguments for "NS", "ANS-SMC" or "ATA-SMC", as in `{"ATA-SMC": {"alpha": 0.9}}`.

    Returns
    -------
    pandas.DataFrame
        A row for each method. Its method `latex(caption=None)` lays it out as Table 2. The columns:

        - `mean_log_evidence`, `sd`: of log Z. One run with Z = 0 makes them -inf and inf.
        - `evals`: the mean number of likelihood calls.
        - `log_mean_evidence`: the log of the mean of Z. For NS-SMC and TA-SMC, report this.
        - `died`: runs in which no particle passed some level. They are valid, and are kept.
        - `warned`: runs with `warnings`. They are kept.
        - `failed`: runs that gave no estimate. They are left out, with a `RuntimeWarning`.

        Given `log_evidence`, also:

        - `mean_ratio`, `se`: the mean of Z over the truth, and its standard error.
        - `biased`: a t-test rejects the truth, at 0.05 over the number of rows. Red in LaTeX.
        - `lowest_mse`: the lowest mean squared error of Z, among methods with no failed run. Bold.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> table = nsmc.compare_samplers(model, 200, repeats=5, methods=["NS-SMC", "TA-SMC"])
    >>> table["log_mean_evidence"].round().to_dict()  # truly -1.099
    {'NS-SMC': -1.0, 'TA-SMC': -1.0}
    """
    space_of(model)
    repeats, workers = checks.count("repeats", repeats, 2), checks.count("workers", workers, 1)
    methods = list(methods) if np.iterable(methods) and not isinstance(methods, str) else [methods]
    if not [checks.choice("each of methods", method, METHODS) for method in methods]:
        raise ValueError(f"methods must name one or more of {', '.join(METHODS)}")
    is_number = isinstance(log_evidence, numbers.Real) and math.isfinite(log_evidence)
    if not (log_evidence is None or is_number):
        raise ValueError(f"log_evidence must be the true log Z, or None, not {log_evidence!r}")
    n = checks.count("n_particles", n_particles, 2)
    settings = _settings({"n_particles": n, "kernel": kernel, "n_steps": n_steps}, options or {})
    root = int(checks.generator(seed).integers(2**63))

    task, replicates = functools.partial(_replicate, model, methods, settings, root), []
    with Progress(progress) as line, one_thread, contextlib.ExitStack() as stack:
        line.update(f"0 of {repeats:,} runs")
        mapping: Any = map
        if (width := min(workers, repeats)) > 1:
            stack.callback((pool := process_pool(width)).shutdown, kill_workers=True)
            mapping = pool.map
        for each in mapping(task, range(repeats)):
            replicates.append(each)
            line.update(f"{len(replicates):,} of {repeats:,} runs")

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
    if not (isinstance(options, Mapping) and all(isinstance(v, Mapping) for v in options.values())):
        example = {"ATA-SMC": {"alpha": 0.9}}
        raise ValueError(f"options must be a dict of dicts, such as {example}, not {options!r}")
    for method, own in options.items():
        sampler = _SAMPLERS[checks.choice("each key of options", method, tuple(PAIRS))]
        known = tuple(
            k for k in inspect.signature(sampler).parameters if k not in ("model", "seed")
        )
        for name in own:
            checks.choice(f"an option of {method}", name, known)
    return {method: common | dict(options.get(method, {})) for method in PAIRS}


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
        except (checks.ConvergenceError, checks.ZeroLikelihoodError) as error:
            # These are one run's bad luck. Other faults of a model spoil every run.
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
    run = Run(model, n_particles, seed, n_steps, in_parameters=is_custom(kernel))
    return descend(run, kernel or RandomWalk(), epsilon, max_evaluations)


_SAMPLERS: dict[str, Callable[..., Any]] = {"NS": _path, "ANS-SMC": ans_smc, "ATA-SMC": ata_smc}
