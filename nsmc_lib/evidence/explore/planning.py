"""How many final runs to make, and how to share the calls between their two parts.

All is fixed before the runs start, since stopping on their own spread would bias them. *Uncovered*
is the share of the last pilot's posterior that lay beyond the cap, and so falls to NS-SMC.
"""

import math

import numpy as np

from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.explore.rounds import VARIANCE_MARGIN, draws_wanted
from nsmc_lib.evidence.runs import Runs, Sizes, add_nested_runs

# NS-SMC's share of the calls is this multiple of what is uncovered, within those bounds. It keeps
# the lower one even when it seems idle, since it is the check on the proposal.
NESTED_MULTIPLE, NESTED_SHARES = 2, (0.25, 0.8)
# With a target error and a budget, it plans for this much of its share, as its cost is a guess.
COST_MARGIN = 0.8
# More runs measure their spread better, but each is then smaller and more skewed.
FEWEST_RUNS, USUAL_RUNS = 4, 32
# Chains in one run. The most is set by memory.
FEWEST_CHAINS, USUAL_CHAINS, MOST_CHAINS = 4, 16, 2000
# The largest variance of one run's log Z. Beyond it, Z is too skewed for its spread to be trusted.
RUN_VARIANCE = 0.5
# For a target error, the check on the proposal takes up to this many calls, but has at least that
# many chains. More would notice a smaller missed share.
CHECK_CALLS, FEWEST_CHECK_CHAINS = 1e6, 80
# One chain's share of the posterior enters the error, so it is kept to this part of the target.
CHAIN_SHARE_OF_TARGET = 1 / 4
# An uncovered share below this part of the target error needs no more than the check.
IGNORED_OF_TARGET = 1 / 5
# The chains are limited to the usual runs at their largest, and more for a target below this.
TARGET_AT_LIMIT = 0.1
# Trial runs measure the variance of log Z, if they take under that share of the chains.
TRIAL_RUNS, TRIAL_SHARE = 16, 1 / 4
# What a trial run that died adds to the variance, and the most that is believed.
DEATH_VARIANCE, MOST_VARIANCE = 1 / 4, 20.0
# A plan that needs more calls is refused.
MOST_CALLS = 1e12


def plan_runs(explored: Exploration, target_error: float | None, rng: np.random.Generator) -> Sizes:
    calls, pilot = explored.coordinates.calls, explored.guide
    if not explored.pilots:
        return _draws_alone(explored, target_error)
    share = float(np.clip(NESTED_MULTIPLE * explored.uncovered, *NESTED_SHARES))
    n_chains, n_draws = share * calls.left / pilot.chain_cost, (1 - share) * calls.left
    variance = pilot.chain_variance
    if target_error is not None:
        n_draws = min(n_draws, draws_wanted(calls, explored.fitter.efficiency, target_error))
        check_cost(n_draws)
        wanted = _chains_to_check(pilot.chain_cost, target_error)
        if explored.uncovered > IGNORED_OF_TARGET * target_error:
            variance = _measured_variance(explored, TRIAL_SHARE * n_chains, rng)
            wanted = max(wanted, _chains_to_carry(variance * explored.uncovered, target_error))
        n_chains = min(wanted, (calls.left - n_draws) / pilot.chain_cost, COST_MARGIN * n_chains)
        calls.expected = min(calls.count + n_chains * pilot.chain_cost + n_draws, calls.budget)
    check_cost(calls.expected)
    fewest_chains = max(variance / RUN_VARIANCE, FEWEST_CHAINS)
    n_runs = int(np.clip(n_chains / fewest_chains, FEWEST_RUNS, USUAL_RUNS))
    n_runs = max(n_runs, math.ceil(n_chains / MOST_CHAINS))
    return Sizes(n_runs, max(int(n_chains / n_runs), 1), max(n_draws, 2))


def _draws_alone(explored: Exploration, target_error: float | None) -> Sizes:
    """Each run keeps one chain, for the far prior where no draw of the proposal is evaluated."""
    calls = explored.coordinates.calls
    n_draws = calls.left - FEWEST_RUNS
    if target_error is not None:
        n_draws = min(n_draws, draws_wanted(calls, explored.fitter.efficiency, target_error))
        calls.expected = calls.count + FEWEST_RUNS + n_draws
    check_cost(n_draws)
    return Sizes(FEWEST_RUNS, 1, max(n_draws, 2))


def check_cost(n_calls: float) -> None:
    if n_calls > MOST_CALLS:
        raise ValueError(
            f"That would take about {n_calls:.0e} likelihood calls: ask for a larger target_error "
            "or a smaller budget"
        )


def _chains_to_check(chain_cost: float, target_error: float) -> float:
    usual = np.clip(CHECK_CALLS / chain_cost, FEWEST_CHECK_CHAINS, USUAL_RUNS * USUAL_CHAINS)
    return max(float(usual), 1 / (CHAIN_SHARE_OF_TARGET * target_error))


def _chains_to_carry(variance: float, target_error: float) -> float:
    """Enough to meet the target, if one chain would add this variance to log Z."""
    needed = variance * max(VARIANCE_MARGIN / target_error**2, USUAL_RUNS)
    return min(needed, USUAL_RUNS * MOST_CHAINS * max((TARGET_AT_LIMIT / target_error) ** 2, 1))


def _measured_variance(
    explored: Exploration, most_chains: float, rng: np.random.Generator
) -> float:
    """Of log Z, times the number of chains: from trial runs if they are affordable."""
    guess = explored.guide.chain_variance
    n_chains = int(np.clip(guess / RUN_VARIANCE, USUAL_CHAINS, MOST_CHAINS))
    if TRIAL_RUNS * n_chains >= most_chains:
        return guess
    explored.coordinates.calls.stage = "Trial runs"
    trials = Runs.planned(explored, Sizes(TRIAL_RUNS, n_chains, 0), math.inf)
    while len(trials.nested) < TRIAL_RUNS:
        add_nested_runs(trials, explored, rng)
    finite = [run.log_evidence for run in trials.nested if run.log_evidence > -math.inf]
    if len(finite) < 2:
        return n_chains * MOST_VARIANCE
    variance = np.var(finite, ddof=1) + DEATH_VARIANCE * (TRIAL_RUNS - len(finite))
    return n_chains * min(float(variance), MOST_VARIANCE)
