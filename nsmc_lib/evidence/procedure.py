"""From a model to its evidence in one call."""

import math
import numbers
import warnings

import numpy as np
from scipy import special

from nsmc_lib import checks
from nsmc_lib.evidence.doubts import FEWEST_RUNS, doubts_about
from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.evidence.pilot import Pilot, run_pilot
from nsmc_lib.evidence.runs import Runner, Runs
from nsmc_lib.model import Model, space_of
from nsmc_lib.progress import Progress
from nsmc_lib.result import normalise

DEFAULT_ERROR = 0.1
_USUAL_RUNS, _TRIAL_RUNS, _MOST_RUNS = 32, 16, 100_000
_FEWEST_CHAINS, _MOST_CHAINS = 8, 2000
_RUN_VARIANCE = 0.5  # of log Z. Beyond it, Z is too skewed for its spread to be trusted.
_VARIANCE_MARGIN = 2.0  # since the trial runs give the variance only to about a third
_COST_MARGIN = 1.03  # since the prior turns away a random number of proposals, free of charge
_DRAWS_KEPT = 20_000


def estimate_evidence(
    model: Model,
    *,
    seed: checks.Seed,
    target_error: float | None = None,
    budget: int | None = None,
    workers: int = 1,
    progress: bool | None = None,
) -> Estimate:
    """The evidence of `model`, as the mean of independent runs of NS-SMC, each unbiased for Z.

    `target_error` is the standard error wanted in log Z: 0.1, unless `budget` is given. `budget`
    counts likelihood calls, the pilot's included. Given both, the cheaper applies. `workers`
    never changes the result. By default `progress` is shown in a terminal or a notebook.
    """
    space = space_of(model)
    is_number = isinstance(target_error, numbers.Real) and not isinstance(target_error, bool)
    if target_error is not None and not (is_number and 1e-100 < target_error < 1e100):
        raise ValueError(f"target_error must be a positive number, not {target_error!r}")
    if budget is None and target_error is None:
        target_error = DEFAULT_ERROR
    calls = math.inf if budget is None else checks.count("budget", budget, 1)
    workers, rng = checks.count("workers", workers, 1), checks.generator(seed)

    with Progress(progress) as line:
        pilot = run_pilot(model, rng, calls, line)
        runner = Runner(space, pilot.schedule, rng, workers, line)
        # The number of runs is fixed here: stopping on their own spread would bias them.
        n_runs, n_chains, spent = _plan(runner, pilot, target_error, calls)
        runs = _final_runs(runner, n_runs, n_chains, calls - spent, may_grow=target_error is None)
    estimate = _combine(model, pilot, runs, spent, target_error)
    for doubt in estimate.warnings:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return estimate


def _plan(
    runner: Runner, pilot: Pilot, target_error: float | None, budget: float
) -> tuple[int, int, int]:
    """The number of final runs, the chains in each, and the evaluations spent before them."""
    spent, variance, wanted = pilot.n_evaluations, pilot.chain_variance, math.inf

    def affordable() -> float:
        return (budget - spent) / (_COST_MARGIN * pilot.chain_cost)

    if target_error is not None:
        for _ in range(3):  # a trial with too few chains only shows that it had too few
            n_chains = int(np.clip(variance / _RUN_VARIANCE, 2 * _FEWEST_CHAINS, _MOST_CHAINS))
            if _TRIAL_RUNS * n_chains > affordable() / 4:
                break
            trial = runner.run("Trial runs", _TRIAL_RUNS, n_chains)
            spent += int(trial.n_evaluations.sum())
            variance = n_chains * _run_variance(trial.log_evidences)
            per_run = max(_VARIANCE_MARGIN / target_error**2 / _USUAL_RUNS, 1 / _RUN_VARIANCE)
            wanted = _USUAL_RUNS * max(variance * per_run, 2 * _FEWEST_CHAINS)
            if variance / n_chains < 4 * _RUN_VARIANCE:
                break
            if n_chains == _MOST_CHAINS:  # the schedule has failed: spend little, and say so
                wanted = _USUAL_RUNS * _MOST_CHAINS
                break
    total = min(wanted, affordable())
    if total > _MOST_RUNS * _MOST_CHAINS:
        raise ValueError(
            f"That would take about {total * pilot.chain_cost:.0e} likelihood calls: "
            "ask for a larger target_error or a smaller budget"
        )
    n_runs = int(np.clip(total / max(variance / _RUN_VARIANCE, 1), FEWEST_RUNS, _USUAL_RUNS))
    n_runs = max(n_runs, math.ceil(total / _MOST_CHAINS))
    n_runs = min(n_runs, max(int(total / _FEWEST_CHAINS), 2))
    return n_runs, max(int(total / n_runs), 1), spent


def _final_runs(runner: Runner, n_runs: int, n_chains: int, budget: float, may_grow: bool) -> Runs:
    """Under a budget, the cost of the first half of the runs sets the size of the second.

    Each run is unbiased whatever came before it, and all weigh the same, so the mean is too.
    """
    n_draws = math.ceil(_DRAWS_KEPT / n_runs)
    if budget == math.inf or n_runs < 4:
        return runner.run("Final runs", n_runs, n_chains, n_draws)
    first = runner.run("Final runs, first half", n_runs // 2, n_chains, n_draws)
    costs, n_left = first.n_evaluations, n_runs - n_runs // 2
    high_cost = _COST_MARGIN * costs.mean() + 4 * costs.std(ddof=1) * math.sqrt(2 / n_left)
    ratio = min((budget - costs.sum()) / (n_left * high_cost), 2 if may_grow else 1)
    second = runner.run("Final runs, second half", n_left, max(int(ratio * n_chains), 1), n_draws)
    return Runs(*map(np.concatenate, zip(first, second, strict=True)))


def _relative_variance(log_evidences: np.ndarray) -> float:
    """The variance of one run's Z, over the square of its mean."""
    return float(np.var(normalise(log_evidences)[0] * log_evidences.size, ddof=1))


def _run_variance(log_evidences: np.ndarray) -> float:
    """The variance of log Z where that is larger, since that of Z levels off in a few runs."""
    finite = log_evidences[np.isfinite(log_evidences)]
    if finite.size < 2:
        return float(log_evidences.size)
    return max(_relative_variance(log_evidences), min(float(np.var(finite, ddof=1)), 20.0))


def _combine(
    model: Model, pilot: Pilot, runs: Runs, spent: int, target_error: float | None
) -> Estimate:
    n_runs, n_draws, ndim = runs.draws.shape
    shares, log_total = normalise(runs.log_evidences)
    if log_total == -math.inf:
        raise checks.ConvergenceError(
            "No final run found a point of positive likelihood: the budget is too small"
        )
    # Widened by Student's factor, so that two errors cover as often as two known ones would.
    student = special.stdtrit(n_runs - 1, special.ndtr(2)) / 2
    error = float(student * math.sqrt(_relative_variance(runs.log_evidences) / n_runs))
    if pilot.unexplored > 0.5:
        error = math.inf
    alive = shares > 0
    return Estimate(
        log_evidence=log_total - math.log(n_runs),
        log_evidence_error=error,
        n_evaluations=spent + int(runs.n_evaluations.sum()),
        warnings=doubts_about(pilot, runs, shares, error, target_error),
        names=model.names,
        samples=space_of(model).to_parameters(runs.draws[alive].reshape(-1, ndim)),
        weights=np.repeat(shares[alive] / n_draws, n_draws),
        run_log_evidences=runs.log_evidences,
        levels=pilot.schedule.levels,
        log_prior_masses=np.logaddexp.reduce(runs.log_prior_masses) - math.log(n_runs),
        shell_shares=normalise(np.logaddexp.reduce(runs.shell_log_evidences))[0],
    )
