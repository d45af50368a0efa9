"""The signs that an estimate is not to be trusted, in plain words."""

import numpy as np

from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.runs import Runs

_WIDE_SEARCH, _A_LEVEL = 2000, 250  # calls, for each of d + 2


def doubts_about(
    explored: Exploration,
    runs: Runs,
    shares: np.ndarray,
    error: float,
    hidden: float,
    target_error: float | None,
) -> tuple[str, ...]:
    """`shares` of Z has a row for importance sampling and one for NS-SMC, and a column a run."""
    doubts, pilot, n_runs = [], explored.pilots[0], shares.shape[1]
    leans_on_chains = max(shares[1].sum(), explored.uncovered) > 0.1
    if pilot.was_cut_short and pilot.unexplored > 1e-3:
        doubts.append(
            "The budget is too small: it ran out before the pilot had passed the bulk of the "
            "posterior, so the estimate is not to be trusted."
        )
    elif pilot.was_cut_short and pilot.unexplored > 1e-6:
        doubts.append(
            "The budget is too small to look far beyond the bulk of the posterior: a narrow, "
            "high peak there would have been missed."
        )
    elif len(explored.pilots) == 1 or explored.pilots[1].unexplored > 0.5:
        doubts.append(
            "The budget is too small for a second pilot to check the first: a mode may have been "
            "missed."
        )
    elif (
        hidden > 0.2
        or explored.uncovered > 0.2
        and runs.nested[0].n_chains < explored.guide.chain_variance
    ):
        doubts.append(
            "The pilots kept finding posterior mass that the proposal had missed, and NS-SMC did "
            "not make up for it, so the estimate is not to be trusted. Give a larger budget."
        )
    elif explored.coordinates.calls.budget < (least := _budget_to_search(explored)):
        doubts.append(
            "The budget is too small to search widely: a mode may have been missed. For this "
            f"model, give well over {least:,}."
        )
    if (most := shares.sum(axis=0).max()) > 0.3 + 1 / n_runs:
        doubts.append(
            f"One run of {n_runs} carries {most:.0%} of the weight, so the error is not to be "
            "trusted. Give a larger budget or a smaller target_error."
        )
    n_died = sum(run.log_prior_masses[-1] == -np.inf for run in runs.nested)
    if n_died > n_runs / 4 and leans_on_chains:
        doubts.append(
            f"The particles collapsed in {n_died} of {n_runs} runs, which died out before the "
            "last level, so the estimate is not to be trusted."
        )
    if explored.is_unresolved:
        doubts.append(
            "The particles collapsed to the spacing of floats in some direction, so the estimate "
            "is not to be trusted. A peak or a ridge may be narrower than a float, or the "
            "likelihood noisy."
        )
    if explored.guide.least_accepted < 0.02 and (
        leans_on_chains or explored.fitter.proposal.prior_share == 1
    ):
        doubts.append(
            f"Moves are not accepted ({explored.guide.least_accepted:.1%} at the worst level), so "
            "the estimate is not to be trusted. Is the likelihood noisy, or a parameter of a "
            "`Prior` discrete? Give that one as a SciPy distribution."
        )
    if explored.flat_value is not None and explored.flat_value < -30:
        doubts.append(
            f"The log-likelihood was {explored.flat_value:g} at every point tried. If that stands "
            "for zero, the estimate is not to be trusted: narrow the prior."
        )
    if target_error is not None and error > 1.5 * target_error:
        doubts.append(f"The error is {error:.2g}, which misses the target of {target_error:.2g}.")
    return tuple(doubts)


def _budget_to_search(explored: Exploration) -> int:
    """A posterior that is not one plain peak needs more, the deeper it lies in the prior."""
    is_plain = len(explored.peaks) <= 1 and explored.fitter.efficiency > 0.3
    n_levels = 0 if is_plain else len(explored.guide.plan.targets)
    return max(_WIDE_SEARCH, _A_LEVEL * n_levels) * (explored.coordinates.space.ndim + 2)
