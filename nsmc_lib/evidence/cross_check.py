"""A check on the total that rests on neither the proposal nor the prior's constant.

Each run of NS-SMC is also an unbiased estimate of all of Z, if a rough and skewed one. So a fault
in a density, which shifts the total and leaves its error narrow, can show as a contradiction.
"""

import math

import numpy as np
from scipy import special

from nsmc_lib.evidence.runs import Nested
from nsmc_lib.result import normalise

# The chance of a false alarm on each side, if the runs' logs were normal. Smaller is less alert.
FALSE_ALARM = 1e-4
# So many of the total's own errors are allowed for as well.
TOTAL_ERRORS = 3
# Small runs may all miss a narrow, high mode that importance sampling has. So they count as too
# low only in the shells that hold this share of their own evidence, from the lowest up.
LOWER_SHELLS = 0.5
# The fewest runs that reached those shells, and the share of all runs that must have.
FEWEST_RUNS, SURVIVING = 4, 0.9


def contradiction(
    nested: list[Nested], log_evidence: float, error: float, shell_shares: np.ndarray
) -> float:
    """By how much the runs' own log Z exceeds the total, or 0 if chance can explain that."""
    shells = np.array([run.shell_log_evidences for run in nested])
    own = np.logaddexp.reduce(shells, axis=1)
    if not _can_judge(own):
        return 0.0
    # The mean of the logs is below log Z, whatever the skew.
    logs = own[own > -np.inf] + math.log(np.mean(own > -np.inf))
    least = logs.mean() - _quantile(logs.size) * logs.std(ddof=1) / math.sqrt(logs.size)
    if least > log_evidence + TOTAL_ERRORS * error:
        return float(normalise(own)[1] - math.log(own.size) - log_evidence)

    typical = np.mean([normalise(row)[0] for row in shells[own > -np.inf]], axis=0)
    n_shells = int(np.searchsorted(typical.cumsum(), LOWER_SHELLS)) + 1
    own, share = np.logaddexp.reduce(shells[:, :n_shells], axis=1), shell_shares[:n_shells].sum()
    if not (_can_judge(own) and share > 0):
        return 0.0
    # Cox's bound on the mean of a lognormal variable.
    logs, log_total = own[own > -np.inf], log_evidence + math.log(share)
    variance = logs.var(ddof=1)
    spread = math.sqrt(variance / logs.size + variance**2 / (2 * (logs.size - 1)))
    most = logs.mean() + variance / 2 + _quantile(logs.size) * spread
    if most < log_total - TOTAL_ERRORS * error / math.sqrt(share):
        return float(normalise(own)[1] - math.log(own.size) - log_total)
    return 0.0


def _can_judge(log_evidences: np.ndarray) -> bool:
    n_alive = int(np.count_nonzero(log_evidences > -np.inf))
    return n_alive >= max(FEWEST_RUNS, SURVIVING * log_evidences.size)


def _quantile(n_runs: int) -> float:
    return float(special.stdtrit(n_runs - 1, 1 - FALSE_ALARM))
