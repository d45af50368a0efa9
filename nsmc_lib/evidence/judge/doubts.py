"""In plain words: the signs that an estimate is not to be trusted."""

import numpy as np

from nsmc_lib.evidence.core import Design, FinalRuns, Observations
from nsmc_lib.evidence.judge.error import ErrorParts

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


def faults_of(
    design: Design, runs: FinalRuns, shares: np.ndarray, errors: ErrorParts
) -> tuple[str, ...]:
    """`shares` of Z has a row for importance sampling and one for NS-SMC, and a column a run."""
    observed = design.observed
    faults = [
        _missed_mass(observed, runs, errors),
        _uneven_runs(observed, runs, shares),
        *(_failed_chains(design, runs, shares) if observed.all_pilot_chains else ()),
        *_odd_likelihood(observed),
    ]
    return tuple(filter(None, faults))


def _missed_mass(observed: Observations, runs: FinalRuns, errors: ErrorParts) -> str | None:
    if observed.is_lost:
        return (
            "The budget is too small: it ran out before the pilot had passed the bulk of the "
            "posterior, so the estimate is not to be trusted."
        )
    is_left_to_few_chains = (
        observed.is_checked
        and observed.uncovered > MISSED
        and runs.nested[0].n_chains < observed.chain_variance
    )
    if errors.beyond_cap > MISSED or is_left_to_few_chains:
        return (
            "Some posterior mass seems to lie where the proposal is too thin and the final runs "
            "did not reach, so the estimate is not to be trusted. Give a larger budget."
        )
    return None


def _uneven_runs(observed: Observations, runs: FinalRuns, shares: np.ndarray) -> str | None:
    n_runs, most = shares.shape[1], shares.sum(axis=0).max()
    if most > ONE_RUN + 1 / n_runs:
        return (
            f"One run of {n_runs} carries {most:.0%} of the weight, so the error is not to be "
            "trusted. Give a larger budget or a smaller target_error."
        )
    n_effective = sum(run.points.n_effective for run in runs.drawn)
    if not observed.is_checked and n_effective < FEWEST_EFFECTIVE:
        return (
            f"The final draws are worth only {n_effective:.0f} independent ones, so the error is "
            "not to be trusted. Give a larger budget."
        )
    return None


def _failed_chains(design: Design, runs: FinalRuns, shares: np.ndarray) -> list[str]:
    matters = shares[1].sum() > CARRIED
    doubts, n_runs, accepted = [], len(runs.nested), design.observed.least_accepted
    n_died = sum(run.log_prior_masses[-1] == -np.inf for run in runs.nested)
    if matters and n_died > DEATHS * n_runs:
        doubts.append(
            f"The particles collapsed in {n_died} of {n_runs} runs, which died out before the "
            "last level, so the estimate is not to be trusted."
        )
    if accepted < STUCK and (matters or design.proposal.prior_share == 1):
        doubts.append(
            f"Moves are not accepted ({accepted:.1%} at the worst level), so the estimate is not "
            "to be trusted. Is the likelihood noisy, or a parameter of a `Prior` discrete? Give "
            "that one as a SciPy distribution."
        )
    return doubts


def _odd_likelihood(observed: Observations) -> list[str]:
    doubts = []
    if observed.is_unresolved:
        doubts.append(
            "The particles collapsed to the spacing of floats in some direction, so the estimate "
            "is not to be trusted. A peak or a ridge may be narrower than a float, or the "
            "likelihood noisy."
        )
    if observed.flat_value is not None and observed.flat_value < AS_IF_ZERO:
        doubts.append(
            f"The log-likelihood was {observed.flat_value:g} at every point tried. If that stands "
            "for zero, the estimate is not to be trusted: narrow the prior."
        )
    return doubts
