"""The methods that `compare_samplers` compares: how each is run, and sized to a given cost."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib import Model, RandomWalk, ans_smc, ata_smc, checks, ns_smc, ta_smc
from nsmc_lib.harness.replicates.job import stream
from nsmc_lib.samplers import Kernel, Run
from nsmc_lib.samplers.nested_sampling import WEIGHTINGS, descend
from nsmc_lib.samplers.run import checked

# Methods come in pairs that share a run: two weightings of a path, or a pilot and its replay.
PAIRS = {"NS": "NS*", "ANS-SMC": "NS-SMC", "ATA-SMC": "TA-SMC"}
# Trial runs at each size, since the number of levels varies, and the most sizes to try.
TRIALS_A_SIZE, MOST_SIZES = 5, 8
# The search ends once the mean cost is within this share of the one that was asked for.
NEAR_ENOUGH = 0.02
# The size changes by at most this factor a try, so that a poor guess at the slope stays cheap.
MOST_GROWTH = 10


class Outcome(NamedTuple):
    """One run of one method. If it failed, `failure` says why."""

    log_evidence: float = math.nan
    evals: float = math.nan
    died: bool = False
    warned: bool = False
    failure: str = ""


class Entrant(NamedTuple):
    """`run(n, rng)` returns a list that ends with one outcome for each of `methods`."""

    label: str  # names its random streams
    methods: tuple[str, ...]
    run: Callable[[int, np.random.Generator], list[Outcome]]
    n: int

    def outcomes(self, root: int, index: int) -> dict[str, Outcome]:
        try:
            found = self.run(self.n, stream(root, self.label, index))
        except (checks.ConvergenceError, checks.ZeroLikelihoodError) as error:
            # These errors are one run's bad luck. Any other would spoil every run, so is raised.
            return dict.fromkeys(self.methods, Outcome(failure=str(error)))
        return dict(zip(self.methods, found[-len(self.methods) :], strict=True))

    def sized_for(self, evaluations: int, root: int) -> "Entrant":
        """Choose N for this cost by the secant method. The trial runs' estimates are discarded."""
        costs: dict[int, float] = {}
        n, before = self.n, (0, 0.0)
        while len(costs) < MOST_SIZES and n not in costs:
            trial = self._replace(label=f"trial of {self.label} with {n}", n=n)
            try:
                runs = [trial.outcomes(root, i)[self.methods[-1]] for i in range(TRIALS_A_SIZE)]
            except ValueError:  # the sampler refuses this size: go back toward the last one
                if not costs:
                    raise
                n = before[0] + int((n - before[0]) / 2)
                continue
            spent = [run.evals for run in runs]
            if np.isnan(spent).all():
                break
            costs[n] = cost = float(np.nanmean(spent))
            if abs(cost / evaluations - 1) < NEAR_ENOUGH or cost == before[1]:
                break
            slope, before = (cost - before[1]) / (n - before[0]), (n, cost)
            step = (evaluations - cost) / (slope if slope > 0 else cost / n)
            n = max(round(np.clip(n + step, n / MOST_GROWTH, n * MOST_GROWTH)), 2)
        return self._replace(n=min(costs, key=lambda n: abs(costs[n] - evaluations), default=n))


def built_in(
    model: Model, methods: list[str], settings: dict[str, dict], at_equal_cost: bool
) -> Iterator[Entrant]:
    """At equal cost, an adaptive method needs a larger N than a pilot, so it gets its own runs."""
    for first, second in PAIRS.items():
        options = dict(settings[first])
        n = options.pop("n_particles")
        shares_runs = first == "NS" or second in methods and not at_equal_cost
        for group in [(first, second)] if shares_runs else [(first,), (second,)]:
            if any(method in methods for method in group):
                run = functools.partial(_run_pair, model, first, second in group, options)
                yield Entrant(group[0], group, run, n)


def readers(model: Model, name: str, function: Callable[..., Any], n: int) -> Entrant:
    return Entrant(name, (name,), functools.partial(_run_function, model, name, function), n)


def _run_pair(
    model: Model, first: str, with_second: bool, options: dict, n: int, rng: np.random.Generator
) -> list[Outcome]:
    run = SAMPLERS[first](model, n_particles=n, seed=rng, **options)
    if first == "NS":
        return [_outcome(run.weigh(weighting)) for weighting in WEIGHTINGS]
    if not with_second:
        return [_outcome(run)]
    fixed = (ns_smc if first == "ANS-SMC" else ta_smc)(model, run.schedule, n, seed=rng)
    return [_outcome(run), _outcome(fixed, run.n_evaluations)]


def _run_function(
    model: Model, name: str, function: Callable[..., Any], n: int, rng: np.random.Generator
) -> list[Outcome]:
    seed = int(rng.integers(2**31))  # small enough for any generator, even with an offset
    takes_keyword = "seed" in list(inspect.signature(function).parameters)[2:]
    run = function(model, n, seed=seed) if takes_keyword else function(model, n, seed)
    found = [getattr(run, field, None) for field in ("log_evidence", "n_evaluations")]
    if not all(isinstance(np.asarray(each)[()], numbers.Real) for each in found):
        raise ValueError(
            f"The method {name!r} must return an object with the numbers log_evidence and "
            f"n_evaluations, such as a types.SimpleNamespace, not {run!r}"
        )
    if not run.log_evidence < math.inf:
        raise checks.ConvergenceError(f"Its log_evidence was {run.log_evidence}")
    return [_outcome(run)]


def _outcome(run: Any, pilot_evaluations: int = 0) -> Outcome:
    died = -math.inf in (run.log_evidence, *getattr(run, "log_prior_masses", ())[-1:])
    evals, warned = int(run.n_evaluations) + pilot_evaluations, getattr(run, "warnings", ())
    return Outcome(float(run.log_evidence), evals, died, bool(warned))


def _path(
    model: Model,
    seed: np.random.Generator,
    n_particles: int,
    kernel: Kernel | None,
    n_steps: int | None,
    epsilon: float = 1e-8,
    max_evaluations: int | None = None,
) -> Any:
    """`nested_sampling`, stopped before the weights are applied."""
    run = Run(model, n_particles, seed, n_steps, kernel=checked(kernel))
    return descend(run, kernel or RandomWalk(), epsilon, max_evaluations)


SAMPLERS: dict[str, Callable[..., Any]] = {"NS": _path, "ANS-SMC": ans_smc, "ATA-SMC": ata_smc}
