"""Whether an estimate can be used: its status, and one sentence of cause and remedy."""

import math
from dataclasses import replace

from nsmc_lib.evidence.core import Design
from nsmc_lib.evidence.estimate import Estimate

# A larger error can't be believed: the runs that would have shown the true spread are too rare.
LARGEST_ERROR = 0.25
# A start's typical weight is about Z. If it is lower by this much in log, the start is elsewhere.
MISPLACED = 5.0
# The acceptance rate below which moves are stuck. That matters if NS-SMC carries this share of Z.
STUCK, CARRIED = 0.02, 0.1
# A likelihood that was everywhere the same, and lower than this, probably stands for zero.
AS_IF_ZERO = -30
# An error is allowed to be this multiple of its target, since it is itself uncertain.
TARGET_MARGIN = 1.5


def with_verdict(estimate: Estimate, design: Design, target_error: float | None) -> Estimate:
    error, observed = estimate.log_evidence_error, design.observed
    cause = _odd_model(design, 1 - estimate.importance_share)
    if cause := cause or _poor_fit(design, estimate.log_evidence, error):
        doubt = f"The estimate is not to be trusted, since {cause}."
        return replace(estimate, status="failed", log_evidence_error=math.inf, warnings=(doubt,))
    # A narrow search is normal for a cheap run from a start. Without one, nothing vouches for it.
    doubts = [observed.too_narrow] if observed.too_narrow and not observed.has_start else []
    if target_error and error > TARGET_MARGIN * target_error:
        doubts.append(f"The error is {error:.2g}, which misses the target of {target_error:.2g}.")
    return replace(estimate, warnings=tuple(doubts))


def _poor_fit(design: Design, log_z: float, error: float) -> str | None:
    observed = design.observed
    if observed.is_lost:
        return "the budget ran out before the bulk of the posterior was found: give a larger one"
    # One draw there would outweigh all the others, and without a pilot NS-SMC can't stand in.
    has_hole = observed.log_hole > log_z + math.log(design.sizes.n_draws)
    if error <= LARGEST_ERROR and (observed.all_pilot_chains or not has_hole):
        return None
    if observed.log_start_weight < log_z - MISPLACED:
        return (
            "the start is no sample of this posterior: check that its chain has converged, that it "
            f"is of this model, and that its columns are {design.coordinates.model.names}"
        )
    if observed.log_hole > -math.inf and not observed.all_pilot_chains:
        return (
            "the posterior has a part that the start lacks, such as a funnel's neck or a wide "
            "skirt: give draws that cover it, or no start and no budget"
        )
    return (
        "a few draws or runs carry too much of it: give a larger budget, or write the model so "
        "that its posterior is closer to normal"
    )


def _odd_model(design: Design, carried: float) -> str | None:
    observed = design.observed
    if observed.is_unresolved:
        return (
            "the particles collapsed to the spacing of floats: look for noise in the likelihood, "
            "or a peak or ridge narrower than a float"
        )
    if observed.flat_value is not None and observed.flat_value < AS_IF_ZERO:
        return (
            f"the log-likelihood was {observed.flat_value:g} at every point tried: if that stands "
            "for zero, narrow the prior"
        )
    if observed.least_accepted < STUCK and (carried > CARRIED or design.proposal.prior_share == 1):
        return (
            "moves are not accepted: look for noise in the likelihood, and give any discrete "
            "parameter of a `Prior` as a SciPy distribution"
        )
    return None
