"""A check on the total that rests on neither the proposal nor the prior's constant.

Each run of NS-SMC is also an unbiased estimate of all of Z, if a rough and skewed one. So a fault
in a density, which shifts the total and leaves its error narrow, can show as a contradiction.
"""

import math

import numpy as np
from scipy import special

from nsmc_lib.result import normalise

# The chance of a false alarm on each side, if the runs' logs were normal. Smaller is less alert.
FALSE_ALARM = 1e-3
# Four runs say little of their own variance, so the pilot's prediction counts as this many more,
# but only to raise it. More would trust that prediction where the chains mix badly.
PREDICTION_WORTH = 12
# So many of the total's own errors are allowed for as well.
TOTAL_ERRORS = 3
# Small runs may all miss a narrow, high mode that importance sampling has. So they count as too
# low only in the shells that hold this share of their own evidence, from the lowest up.
LOWER_SHELLS = 0.5
# The fewest runs that must have reached the bulk of Z, and their least share of all the runs.
FEWEST_RUNS, SURVIVING = 4, 0.9


def contradiction(
    shells: np.ndarray,
    predicted: float,
    log_evidence: float,
    error: float,
    shell_shares: np.ndarray,
) -> float:
    """By how much the runs' own log Z exceeds the total, or 0 if chance can explain that.

    `shells` has each run's log evidences of its shells, and `predicted` is a run's variance.
    """
    bulk = int(np.searchsorted(shell_shares.cumsum(), LOWER_SHELLS))
    is_alive = shells[:, bulk:].max(axis=1) > -np.inf
    if is_alive.sum() < max(FEWEST_RUNS, SURVIVING * is_alive.size):
        return 0.0
    shells, log_alive = shells[is_alive], math.log(is_alive.mean())
    n, degrees = len(shells), len(shells) - 1 + PREDICTION_WORTH
    quantile = special.stdtrit(degrees, 1 - FALSE_ALARM)

    def variance_of(logs: np.ndarray) -> float:
        own = logs.var(ddof=1)
        return max(own, ((n - 1) * own + PREDICTION_WORTH * predicted) / degrees)

    # The mean of the logs is below log Z, whatever the skew.
    logs = np.logaddexp.reduce(shells, axis=1) + log_alive - log_evidence
    if logs.mean() - quantile * math.sqrt(variance_of(logs) / n) > TOTAL_ERRORS * error:
        return normalise(logs)[1] - math.log(n)

    typical = np.mean([normalise(row)[0] for row in shells], axis=0)
    n_shells = int(np.searchsorted(typical.cumsum(), LOWER_SHELLS)) + 1
    logs, share = np.logaddexp.reduce(shells[:, :n_shells], axis=1), shell_shares[:n_shells].sum()
    if not (share > 0 and logs.min() > -np.inf):
        return 0.0
    # Cox's bound on the mean of a lognormal variable.
    logs -= log_evidence + math.log(share)
    variance = variance_of(logs)
    spread = math.sqrt(variance / n + variance**2 / (2 * degrees))
    if logs.mean() + variance / 2 + quantile * spread < -TOTAL_ERRORS * error / math.sqrt(share):
        return normalise(logs)[1] - math.log(n)
    return 0.0
