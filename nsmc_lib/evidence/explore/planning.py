"""How many runs to make, and how to share the calls between their two parts."""

import math

import numpy as np

from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.explore.rounds import draws_wanted
from nsmc_lib.evidence.runs import Sizes, nested_runs

_FEWEST_RUNS, _USUAL_RUNS, _TRIAL_RUNS = 4, 32, 16
_FEWEST_CHAINS, _USUAL_CHAINS, _MOST_CHAINS = 4, 16, 2000
MOST_CALLS = 1e12
_RUN_VARIANCE = 0.5  # of log Z. Beyond it, Z is too skewed for its spread to be trusted.
_MARGIN = 4.0  # since each part has half of the variance, which is only known to a factor of two


def plan_runs(explored: Exploration, target_error: float | None, rng: np.random.Generator) -> Sizes:
    """Fixed before the runs: stopping on their own spread would bias them."""
    calls, pilot = explored.coordinates.calls, explored.guide
    # NS-SMC keeps a quarter even when it seems idle, since it is the check on the proposal.
    share = float(np.clip(2 * explored.uncovered, 0.25, 0.8))
    n_chains, n_draws = share * calls.left / pilot.chain_cost, (1 - share) * calls.left
    variance = pilot.chain_variance
    if target_error is not None:
        n_draws = min(n_draws, draws_wanted(calls, explored.efficiency, target_error))
        check_cost(n_draws)
        if explored.uncovered > target_error / 5:
            variance = _measured_variance(explored, n_chains / 4, rng)
        wanted = _chains_wanted(explored, variance, target_error)
        n_chains = min(wanted, (calls.left - n_draws) / pilot.chain_cost, n_chains * 0.8)
        calls.expected = min(calls.count + n_chains * pilot.chain_cost + n_draws, calls.budget)
    check_cost(calls.expected)
    fewest_chains = max(variance / _RUN_VARIANCE, _FEWEST_CHAINS)
    n_runs = int(np.clip(n_chains / fewest_chains, _FEWEST_RUNS, _USUAL_RUNS))
    n_runs = max(n_runs, math.ceil(n_chains / _MOST_CHAINS))
    return Sizes(n_runs, max(int(n_chains / n_runs), 1), max(n_draws, 2))


def check_cost(n_calls: float) -> None:
    if n_calls > MOST_CALLS:
        raise ValueError(
            f"That would take about {n_calls:.0e} likelihood calls: ask for a larger target_error "
            "or a smaller budget"
        )


def _chains_wanted(explored: Exploration, variance: float, target_error: float) -> float:
    """Enough to check the proposal, and to meet the target on the share that it leaves."""
    usual = np.clip(1e6 / explored.guide.chain_cost, 80, _USUAL_RUNS * _USUAL_CHAINS)
    wanted = max(float(usual), 4 / target_error)
    if explored.uncovered <= target_error / 5:
        return wanted
    needed = variance * explored.uncovered * max(_MARGIN / target_error**2, _USUAL_RUNS)
    return max(wanted, min(needed, _USUAL_RUNS * _MOST_CHAINS * max((0.1 / target_error) ** 2, 1)))


def _measured_variance(
    explored: Exploration, most_chains: float, rng: np.random.Generator
) -> float:
    """Of log Z, times the number of chains: from trial runs if they are affordable."""
    guess = explored.guide.chain_variance
    n_chains = int(np.clip(guess / _RUN_VARIANCE, _USUAL_CHAINS, _MOST_CHAINS))
    if _TRIAL_RUNS * n_chains >= most_chains:
        return guess
    explored.coordinates.calls.stage = "Trial runs"
    _, runs = nested_runs(explored, Sizes(_TRIAL_RUNS, n_chains, 0), math.inf, rng)
    finite = [run.log_evidence for run in runs if run.log_evidence > -math.inf]
    variance = np.var(finite, ddof=1) + (len(runs) - len(finite)) / 4 if len(finite) > 1 else 20.0
    return n_chains * min(float(variance), 20.0)
