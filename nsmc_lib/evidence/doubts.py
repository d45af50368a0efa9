"""The signs that an estimate is not to be trusted, in plain words."""

import numpy as np

from nsmc_lib.evidence.pilot import Pilot
from nsmc_lib.evidence.runs import Runs

FEWEST_RUNS = 10


def doubts_about(
    pilot: Pilot, runs: Runs, shares: np.ndarray, error: float, target_error: float | None
) -> tuple[str, ...]:
    doubts = []
    if pilot.was_cut_short and pilot.unexplored > 1e-3:
        doubts.append(
            "The budget is too small: it ran out before the pilot had passed the bulk of the "
            "posterior, so the estimate is not to be trusted."
        )
    elif shares.size < FEWEST_RUNS:
        doubts.append(
            f"The budget is too small: it paid for only {shares.size} runs, so the error is not "
            "to be trusted."
        )
    elif pilot.was_cut_short and pilot.unexplored > 1e-6:
        doubts.append(
            "The budget is too small to look far beyond the bulk of the posterior: a narrow, "
            "high peak there would have been missed."
        )
    if shares.max() > max(0.4, 1.5 / shares.size):
        doubts.append(
            f"One run of {shares.size} carries {shares.max():.0%} of the weight, so the error is "
            "not to be trusted. Give a larger budget or a smaller target_error."
        )
    n_died = np.count_nonzero(runs.log_prior_masses[:, -1] == -np.inf)
    if n_died > shares.size / 4:
        doubts.append(
            f"The particles collapsed in {n_died} of {shares.size} runs, which died out before "
            "the last level, so the estimate is not to be trusted."
        )
    if pilot.has_collapsed:
        doubts.append(
            "The particles collapsed to the spacing of floats in some direction, so the estimate "
            "is not to be trusted. A peak or a ridge may be narrower than a float."
        )
    if pilot.least_accepted < 0.02:
        doubts.append(
            f"Moves are not accepted ({pilot.least_accepted:.1%} at the worst level), so the "
            "estimate is not to be trusted. Is a parameter discrete, or the likelihood noisy?"
        )
    if target_error is not None and error > 1.5 * target_error:
        doubts.append(f"The error is {error:.2g}, which misses the target of {target_error:.2g}.")
    return tuple(doubts)
