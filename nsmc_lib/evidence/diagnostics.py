"""In plain words: how wide the search was, and the signs that an estimate is not to be trusted.

A warning is for something that was seen to go wrong, or for a search that is too narrow for the
posterior at hand. One *plain* peak needs little: the search met no other, and the proposal fits it.
"""

import numpy as np

from nsmc_lib.evidence.error import ErrorParts
from nsmc_lib.evidence.explore.exploration import WIDE_SEARCH, Exploration
from nsmc_lib.evidence.runs import Runs

# A peak is plain only if the proposal's efficiency is above this,
PLAIN_EFFICIENCY = 0.2
# and no more than this share of the climbs ended anywhere else.
STRAY_CLIMBS = 0.25
# It needs this many draws from the prior to have been traced to it, and more for each parameter.
PLAIN_TRACED, TRACED_A_PARAMETER = 10, 1
# Any other posterior needs a wide search, and for each of d + 2 this budget for each level, and
# that for each peak. Lower bars warn less often, and let more missed modes pass in silence.
SEARCH_A_LEVEL, SEARCH_A_PEAK = 250, 500
# Scouting that was cut short with more of Z ahead than this has not ruled out a spike.
SCOUTED_ENOUGH = 1e-6
# The allowance for mass beyond the cap, or the uncovered share, at which the runs have failed.
MISSED = 0.2
# NS-SMC's faults matter once it carries this share of Z.
CARRIED = 0.1
# One run may carry its even share and this much more.
ONE_RUN = 0.3
# The share of the runs that may die out, and the acceptance rate below which moves are stuck.
DEATHS, STUCK = 0.25, 0.02
# Importance sampling alone needs this many effective draws for its error to mean anything.
FEWEST_EFFECTIVE = 30
# A likelihood that was everywhere the same, and lower than this, probably stands for zero.
AS_IF_ZERO = -30


def account_of_search(explored: Exploration) -> str:
    effort, n_peaks = explored.effort, len(explored.peaks)
    if not (effort.traced or effort.pilots):
        return "Search: none. The result rests on the start."
    found = {0: "no smooth peak", 1: "1 peak"}.get(n_peaks, f"{n_peaks} peaks")
    pilots = {0: "no pilot", 1: "1 pilot"}.get(effort.pilots, f"{effort.pilots} pilots")
    line = f"Search: {effort.traced:,} starts from the prior and {pilots} found {found}."
    return line + " For any narrower mode, the result rests on the start." * (not effort.pilots)


def doubts_about(
    explored: Exploration, runs: Runs, shares: np.ndarray, errors: ErrorParts, gap: float
) -> tuple[str, ...]:
    """`shares` of Z has a row for importance sampling and one for NS-SMC, and a column a run."""
    doubts = [
        _contradiction(gap),
        _missed_mass(explored, runs, errors) or _narrow_search(explored),
        _uneven_runs(explored, runs, shares),
        *(_failed_chains(explored, runs, shares) if explored.pilots else ()),
        *_odd_likelihood(explored),
    ]
    return tuple(doubt for doubt in doubts if doubt)


def _contradiction(gap: float) -> str | None:
    if not gap:
        return None
    return (
        f"The runs of NS-SMC on their own put log Z about {abs(gap):.2g} "
        f"{'higher' if gap > 0 else 'lower'}, which chance does not explain, so the estimate is "
        "not to be trusted. Does the prior's density match its draws, and is the likelihood a "
        "fixed function?"
    )


def _missed_mass(explored: Exploration, runs: Runs, errors: ErrorParts) -> str | None:
    if explored.is_lost:
        return (
            "The budget is too small: it ran out before the pilot had passed the bulk of the "
            "posterior, so the estimate is not to be trusted."
        )
    is_left_to_few_chains = (
        explored.is_checked
        and explored.uncovered > MISSED
        and runs.nested[0].n_chains < explored.guide.chain_variance
    )
    if errors.beyond_cap > MISSED or is_left_to_few_chains:
        return (
            "Some posterior mass seems to lie where the proposal is too thin and the final runs "
            "did not reach, so the estimate is not to be trusted. Give a larger budget."
        )
    return None


def is_plain(explored: Exploration) -> bool:
    effort, d = explored.effort, explored.coordinates.space.ndim
    return (
        len(explored.peaks) == 1
        and explored.fitter.efficiency > PLAIN_EFFICIENCY
        and effort.strays <= STRAY_CLIMBS * effort.climbs
        and effort.traced >= PLAIN_TRACED + TRACED_A_PARAMETER * d
    )


def _narrow_search(explored: Exploration) -> str | None:
    if is_plain(explored) or explored.effort.was_wide:
        return None
    least = budget_to_search(explored)
    if not explored.pilots:
        return (
            "The budget is too small to search widely, so the result rests on the start: a mode "
            f"that it lacks may have been missed. For this model, give well over {least:,}."
        )
    if explored.pilots[0].was_cut_short and explored.pilots[0].unexplored > SCOUTED_ENOUGH:
        return (
            "The budget is too small to look far beyond the bulk of the posterior: a narrow, "
            "high peak there would have been missed."
        )
    if not explored.is_checked:
        return (
            "The budget is too small for a fresh pilot to check the proposal: a mode may have "
            "been missed."
        )
    if explored.effort.budget < least:
        return (
            "The budget is too small to search widely: a mode may have been missed. For this "
            f"model, give well over {least:,}."
        )
    return None


def was_wide(explored: Exploration) -> bool:
    """Whether the search would do for any posterior, so that an extension need not repeat it."""
    is_wide = explored.is_checked and explored.effort.budget >= budget_to_search(explored)
    return explored.effort.was_wide or is_wide and not _narrow_search(explored)


def budget_to_search(explored: Exploration) -> int:
    """A posterior that is not one well-fitted peak needs more, the deeper it lies in the prior."""
    is_simple = len(explored.peaks) <= 1 and explored.fitter.efficiency > PLAIN_EFFICIENCY
    n_levels = len(explored.guide.plan.targets) if explored.pilots else int(explored.depth())
    per_parameter = (
        WIDE_SEARCH
        if is_simple
        else max(WIDE_SEARCH, SEARCH_A_LEVEL * n_levels, SEARCH_A_PEAK * len(explored.peaks))
    )
    return per_parameter * (explored.coordinates.space.ndim + 2)


def _uneven_runs(explored: Exploration, runs: Runs, shares: np.ndarray) -> str | None:
    n_runs, most = shares.shape[1], shares.sum(axis=0).max()
    if most > ONE_RUN + 1 / n_runs:
        return (
            f"One run of {n_runs} carries {most:.0%} of the weight, so the error is not to be "
            "trusted. Give a larger budget or a smaller target_error."
        )
    n_effective = sum(run.points.n_effective for run in runs.drawn)
    if not explored.is_checked and n_effective < FEWEST_EFFECTIVE:
        return (
            f"The final draws are worth only {n_effective:.0f} independent ones, so the error is "
            "not to be trusted. Give a larger budget."
        )
    return None


def _failed_chains(explored: Exploration, runs: Runs, shares: np.ndarray) -> list[str]:
    matters = shares[1].sum() > CARRIED
    doubts, n_runs, accepted = [], len(runs.nested), explored.guide.least_accepted
    n_died = sum(run.log_prior_masses[-1] == -np.inf for run in runs.nested)
    if matters and n_died > DEATHS * n_runs:
        doubts.append(
            f"The particles collapsed in {n_died} of {n_runs} runs, which died out before the "
            "last level, so the estimate is not to be trusted."
        )
    if accepted < STUCK and (matters or explored.fitter.proposal.prior_share == 1):
        doubts.append(
            f"Moves are not accepted ({accepted:.1%} at the worst level), so the estimate is not "
            "to be trusted. Is the likelihood noisy, or a parameter of a `Prior` discrete? Give "
            "that one as a SciPy distribution."
        )
    return doubts


def _odd_likelihood(explored: Exploration) -> list[str]:
    doubts = []
    if explored.is_unresolved:
        doubts.append(
            "The particles collapsed to the spacing of floats in some direction, so the estimate "
            "is not to be trusted. A peak or a ridge may be narrower than a float, or the "
            "likelihood noisy."
        )
    if explored.flat_value is not None and explored.flat_value < AS_IF_ZERO:
        doubts.append(
            f"The log-likelihood was {explored.flat_value:g} at every point tried. If that stands "
            "for zero, the estimate is not to be trusted: narrow the prior."
        )
    return doubts
