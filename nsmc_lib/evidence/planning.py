"""How many runs to make, and how to share the calls between their two parts."""

import math

import numpy as np

from nsmc_lib.evidence.exploration import Findings, draws_wanted
from nsmc_lib.evidence.runs import Sizes, nested_runs

FEWEST_RUNS, _USUAL_RUNS, _TRIAL_RUNS = 4, 32, 16
_FEWEST_CHAINS, _USUAL_CHAINS, _MOST_CHAINS = 4, 16, 2000
MOST_CALLS = 1e12
_RUN_VARIANCE = 0.5  # of log Z. Beyond it, Z is too skewed for its spread to be trusted.
_MARGIN = 4.0  # since each part has half of the variance, which is only known to a factor of two


def plan_runs(findings: Findings, target_error: float | None, rng: np.random.Generator) -> Sizes:
    """Fixed before the runs: stopping on their own spread would bias them."""
    calls, pilot = findings.chart.calls, findings.guide
    # NS-SMC keeps a quarter even when it seems idle, since it is the check on the proposal.
    share = float(np.clip(2 * findings.uncovered, 0.25, 0.8))
    n_chains, n_draws = share * calls.left / pilot.chain_cost, (1 - share) * calls.left
    variance = pilot.chain_variance
    if target_error is not None:
        n_draws = min(n_draws, draws_wanted(calls, findings.efficiency, target_error))
        check_cost(n_draws)
        wanted = max(
            min(_USUAL_RUNS * _USUAL_CHAINS, max(1e6 / pilot.chain_cost, 80)), 4 / target_error
        )
        trial = Sizes(
            _TRIAL_RUNS,
            int(np.clip(variance / _RUN_VARIANCE, _USUAL_CHAINS, _MOST_CHAINS)),
            n_draws,
        )
        if findings.uncovered > target_error / 5:
            if trial.n_runs * trial.n_chains < n_chains / 4:
                calls.stage = "Trial runs"
                log_z = np.array(
                    [run.log_evidence for run in nested_runs(findings, trial, math.inf, rng)[1]]
                )
                variance = trial.n_chains * _run_variance(log_z)
            needed = variance * max(
                _MARGIN * findings.uncovered / target_error**2, _USUAL_RUNS * findings.uncovered
            )
            wanted = max(
                wanted, min(needed, _USUAL_RUNS * _MOST_CHAINS * max((0.1 / target_error) ** 2, 1))
            )
        n_chains = min(wanted, (calls.left - n_draws) / pilot.chain_cost, n_chains * 0.8)
    calls.expected = (
        min(calls.count + n_chains * pilot.chain_cost + n_draws, calls.budget)
        if target_error
        else calls.budget
    )
    check_cost(calls.expected)
    n_runs = int(
        np.clip(n_chains / max(variance / _RUN_VARIANCE, _FEWEST_CHAINS), FEWEST_RUNS, _USUAL_RUNS)
    )
    n_runs = max(n_runs, math.ceil(n_chains / _MOST_CHAINS))
    return Sizes(n_runs, max(int(n_chains / n_runs), 1), max(n_draws, 2))


def check_cost(n_calls: float) -> None:
    if n_calls > MOST_CALLS:
        raise ValueError(
            f"That would take about {n_calls:.0e} likelihood calls: ask for a larger target_error "
            "or a smaller budget"
        )


def _run_variance(log_evidences: np.ndarray) -> float:
    finite = log_evidences[np.isfinite(log_evidences)]
    n_died = log_evidences.size - finite.size
    return min(float(np.var(finite, ddof=1)) + n_died / 4, 20.0) if finite.size > 1 else 20.0
