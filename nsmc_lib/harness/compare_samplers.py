"""The experiment of Table 2, on any model: every sampler, many times over."""

import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nsmc_lib import Model, checks
from nsmc_lib.harness.entrants import PAIRS, SAMPLERS, Entrant, Outcome, built_in, readers
from nsmc_lib.harness.replicates.job import Job
from nsmc_lib.harness.replicates.repeats import run_jobs
from nsmc_lib.harness.sampler_table import Comparison, compare
from nsmc_lib.model import space_of
from nsmc_lib.samplers import Kernel
from nsmc_lib.system import Progress, interruptible, one_thread

METHODS = tuple(method for pair in PAIRS.items() for method in pair)
# Costs count as equal if each is within this share of the one that was asked for.
EQUAL_ENOUGH = 0.1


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
    methods: Sequence[str | tuple[str, Callable[..., Any]]] = METHODS,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    evaluations: int | None = None,
) -> Comparison:
    """The paper's Table 2 for any model: every sampler many times over, and a summary of the runs.

    NS and NS* weigh the same path. Each run of NS-SMC or TA-SMC follows a fresh pilot, inherits its
    options and is charged for its calls. Every method has the same N, as in the paper, unless
    you give `evaluations` to compare them at equal cost.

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
        For every built-in sampler. By default `RandomWalk()`.
    n_steps : int, optional
        MCMC steps in a move. By default as for `ans_smc`.
    log_evidence : float, optional
        The true log Z, if you know it.
    workers : int
        Processes. They never change the result.
    progress : bool, optional
        Whether to show a line of progress. By default it is shown unless output goes to a log.
    methods : list
        Those to run. Leaving one out does not change the others. For one of your own, give
        `(name, function)`. `function(model, n_particles, seed)` returns anything with
        `log_evidence` and `n_evaluations`, which should include any pilot's, and perhaps
        `warnings`. `seed` is an int. For several runs, make one `numpy.random.default_rng(seed)`
        and pass that to each.
    options : dict, optional
        More arguments for "NS", "ANS-SMC" or "ATA-SMC", as in `{"ATA-SMC": {"alpha": 0.9}}`.
        NS-SMC and TA-SMC take those of their pilots.
    evaluations : int, optional
        The likelihood calls of one run, its pilot's included. Each method's N is then chosen by
        trial runs, which start from `n_particles`. The table's `attrs["n_particles"]` has the
        choices. If a method's mean cost is over 10% off, there is a `RuntimeWarning`.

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
    names, functions = _methods(methods)
    evaluations = None if evaluations is None else checks.count("evaluations", evaluations, 1)
    if (total := (evaluations or 0) * repeats) > checks.MOST_CALLS:
        raise ValueError(
            f"That is {total:.0e} likelihood calls a method: ask for fewer evaluations"
        )
    is_number = isinstance(log_evidence, numbers.Real) and math.isfinite(log_evidence)
    if not (log_evidence is None or is_number):
        raise ValueError(f"log_evidence must be the true log Z, or None, not {log_evidence!r}")
    n = checks.count("n_particles", n_particles, 2)
    settings = _settings({"n_particles": n, "kernel": kernel, "n_steps": n_steps}, options or {})
    root = int(checks.generator(seed).integers(2**63))

    ours = [name for name in names if name not in functions]
    entrants = list(built_in(model, ours, settings, bool(evaluations)))
    entrants += [readers(model, name, function, n) for name, function in functions.items()]
    with interruptible("The runs of the comparison were not kept."):
        with Progress(progress) as line, one_thread:
            line.update("Choosing each method's N" * bool(evaluations))
            entrants = [
                each.sized_for(evaluations, root) if evaluations else each for each in entrants
            ]
        job = Job(functools.partial(_replicate, entrants, root), repeats)
        found = run_jobs([job], workers, show=progress)[0].columns

    runs = {m: pd.DataFrame({k: found[f"{k} {m}"] for k in Outcome._fields}) for m in names}
    failures = {method: [text for text in runs[method]["failure"] if text] for method in names}
    if all(len(texts) == repeats for texts in failures.values()):
        raise checks.ConvergenceError(f"Every run failed. The first: {failures[names[0]][0]}")
    for method, texts in failures.items():
        if texts:
            text = f"{len(texts)} of {repeats} runs of {method} failed, and its row leaves them out"
            _warn(f"{text}. The first: {texts[0]}")
    if not evaluations:
        title = f"N = {n:,}" + ", but for the options given" * bool(options)
        return compare(runs, log_evidence, f"{repeats:,} runs of each sampler with {title}.")
    chosen = {method: each.n for each in entrants for method in each.methods}
    sizes = {method: chosen[method] for method in runs}
    title = f"{repeats:,} runs of each sampler, of about {evaluations:,} evaluations. N is "
    title += ", ".join(f"{size:,} for {method}" for method, size in sizes.items())
    (table := compare(runs, log_evidence, title + ".")).attrs["n_particles"] = sizes
    for method, cost in table["evals"].items():
        if abs(cost / evaluations - 1) > EQUAL_ENOUGH:
            _warn(f"Costs are not equal: {method} spent {cost:,.0f} with N = {sizes[method]:,}")
    return table


def _settings(common: dict[str, Any], options: Mapping[str, Mapping[str, Any]]) -> dict[str, dict]:
    """The arguments for the first method of each pair."""
    if not (isinstance(options, Mapping) and all(isinstance(v, Mapping) for v in options.values())):
        example = {"ATA-SMC": {"alpha": 0.9}}
        raise ValueError(f"options must be a dict of dicts, such as {example}, not {options!r}")
    for method, own in options.items():
        sampler = SAMPLERS[checks.choice("each key of options", method, tuple(PAIRS))]
        arguments = inspect.signature(sampler).parameters
        known = tuple(name for name in arguments if name not in ("model", "seed"))
        for name in own:
            checks.choice(f"an option of {method}", name, known)
    return {method: common | dict(options.get(method, {})) for method in PAIRS}


def _methods(methods: Any) -> tuple[list[str], dict[str, Callable[..., Any]]]:
    """The names of the rows, and the reader's functions by name."""

    def is_readers(each: Any) -> bool:
        return isinstance(each, tuple | list) and len(each) == 2 and callable(each[1])

    if isinstance(methods, Mapping) and all(map(callable, methods.values())):
        methods = list(methods.items())
    is_many = np.iterable(methods) and not (isinstance(methods, str) or is_readers(methods))
    if not (methods := list(methods) if is_many else [methods]):
        raise ValueError(f"methods must name one or more of {', '.join(METHODS)}")
    if any(map(callable, methods)):
        raise ValueError('Give each of your own methods a name, as in ("mine", function)')
    functions = {str(each[0]): each[1] for each in methods if is_readers(each)}
    names = [
        str(each[0]) if is_readers(each) else checks.choice("each of methods", each, METHODS)
        for each in methods
    ]
    if taken := [name for name in functions if names.count(name) > 1]:
        raise ValueError(f"Two methods have the name {taken[0]!r}")
    return names, functions


def _replicate(entrants: list[Entrant], root: int, rng: Any) -> dict[str, Any]:
    """Each entrant has its own streams, so `rng` supplies only the replicate's index."""
    index = rng.bit_generator.seed_seq.spawn_key[-1]
    runs = {name: run for each in entrants for name, run in each.outcomes(root, index).items()}
    return {f"{k} {name}": v for name, run in runs.items() for k, v in run._asdict().items()}


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=3)
