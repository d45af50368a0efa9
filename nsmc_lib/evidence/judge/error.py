"""The standard error of log Z: the runs' own variances, and allowances for what they may miss."""

import math

import numpy as np
from scipy import special

from nsmc_lib.evidence.core import Design, FinalRuns
from nsmc_lib.evidence.core.final_runs import tail_size
from nsmc_lib.samplers import normalise

# A hole in the proposal proves a tail that the draws have not shown, so Hill's k is then taken to
# be at least this. The value is our own choice: PSIS's limit of 0.7 is for another estimator.
HEAVY_TAIL = 0.7
# With no NS-SMC to cover the tail, k is raised by this many standard errors, each k / sqrt(M).
DOUBT = 2
# The cap on k and on shares of Z, so that the allowances stay finite.
LARGEST = 0.95
# Allowance for unsampled regions: half of one capped draw's contribution.
UNSEEN_DRAW = 0.5


def standard_error(design: Design, runs: FinalRuns, shares: np.ndarray, log_z: float) -> float:
    """`shares` of Z has a column per run, and rows for importance sampling and NS-SMC."""
    observed, n_runs, carried = design.observed, shares.shape[1], float(shares[1].sum())
    drawn = math.sqrt(shares[0] ** 2 @ [run.relative_variance for run in runs.drawn])
    # Student's factor gives +/- 2 estimated errors the coverage of +/- 2 exact ones.
    student = special.stdtrit(n_runs - 1, special.ndtr(2)) / 2
    nested = student * math.sqrt(n_runs * np.var(shares[1], ddof=1))
    constant = abs(1 - carried) * math.sqrt(max(runs.constant_variance, 0))

    # The largest weights, each as the log of the share of Z that it would add if uncapped.
    log_unit = log_z + math.log(design.sizes.n_draws)
    tail = np.sort(np.concatenate([run.largest for run in runs.drawn]))[-tail_size(design) - 1 :]
    tail = tail[tail > -np.inf] - log_unit
    doubt = 0 if observed.all_pilot_chains else DOUBT
    beyond_draws = _beyond_largest(tail, HEAVY_TAIL * (observed.log_hole > -np.inf), doubt)
    # The share beyond the cap, judged by the draws or the search, less what NS-SMC recovered.
    log_cut = normalise(np.append(0, tail[tail > design.log_cap - log_unit]))[1]
    beyond_cap = max(log_cut, -math.log1p(-min(observed.uncovered, LARGEST)))
    beyond_cap = max(beyond_cap + math.log1p(-min(carried, LARGEST)), 0)

    n_chains = observed.all_pilot_chains + sum(run.n_chains for run in runs.nested)
    unseen = bool(observed.all_pilot_chains) / n_chains, UNSEEN_DRAW / design.sizes.n_draws**0.5
    return math.hypot(drawn, nested, constant, beyond_draws, beyond_cap, *unseen)


def _beyond_largest(tail: np.ndarray, least_k: float, doubt: float) -> float:
    """The share of Z that a Pareto tail holds beyond the expected largest weight.

    Its k is Hill's estimate, the mean log excess of the M weights above `tail[0]`. The largest is
    then M^k times that threshold, and the mean excess beyond it is k / (1 - k) times the largest.
    """
    if tail.size < 2:
        return 0.0
    k = float(np.clip(np.mean(tail[1:] - tail[0]) * (1 + doubt / tail.size**0.5), least_k, LARGEST))
    return math.exp(min(tail[0], 0)) * (tail.size - 1) ** k * k / (1 - k)
