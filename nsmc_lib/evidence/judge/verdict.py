"""Whether an estimate can be used: its status, and one sentence of cause and remedy."""

import math
from dataclasses import replace

from nsmc_lib.evidence.core import Design
from nsmc_lib.evidence.estimate import Estimate

# A larger error is itself unreliable: the runs that would show the true spread are too rare.
LARGEST_ERROR = 0.25
# A start's typical weight should be about Z. If its log is this much lower, the start is misplaced.
MISPLACED = 5.0
# A log L that is constant and below this probably stands for L = 0.
AS_IF_ZERO = -30
# An error is allowed to be this multiple of its target, since it is itself uncertain.
TARGET_MARGIN = 1.5


def with_verdict(estimate: Estimate, design: Design, target_error: float | None) -> Estimate:
    error, observed = estimate.log_evidence_error, design.observed
    if cause := _cause_of_failure(design, estimate.log_evidence, error):
        doubt = f"The estimate is not to be trusted, since {cause}."
        return replace(estimate, status="failed", log_evidence_error=math.inf, warnings=(doubt,))
    # A narrow search is normal for a cheap run from a start, so warn only if there was none.
    doubts = [observed.too_narrow] if observed.too_narrow and not observed.has_start else []
    if target_error and error > TARGET_MARGIN * target_error:
        doubts.append(f"The error is {error:.2g}, which misses the target of {target_error:.2g}.")
    return replace(estimate, warnings=tuple(doubts))


def _cause_of_failure(design: Design, log_z: float, error: float) -> str | None:
    observed = design.observed
    # The error bar can't reveal these three failures.
    if observed.is_unresolved:
        return "the particles collapsed to the spacing of floats: rescale, or remove any noise"
    if observed.flat_value is not None and observed.flat_value < AS_IF_ZERO:
        return f"log L was {observed.flat_value:g} everywhere: if that means zero, narrow the prior"
    if observed.is_lost:
        return "the budget ran out before the bulk of the posterior was found: give a larger one"
    # One draw at a hole would outweigh all the others, and with no pilot NS-SMC can't cover it.
    log_hole = -math.inf if observed.all_pilot_chains else observed.log_hole
    if error <= LARGEST_ERROR and log_hole < log_z + math.log(design.sizes.n_draws):
        return None
    if design.proposal.prior_share == 1:
        return "the `Prior` can't be normalised: give it as SciPy distributions or a `UnitCube`"
    if observed.log_start_weight < log_z - MISPLACED:
        return (
            "the start is no sample of this posterior: check that its chain has converged, that it "
            f"is of this model, and that its columns are {design.coordinates.model.names}"
        )
    if not observed.all_pilot_chains:  # so the proposal came from a start
        return "the start covers too little: give draws that mix in every parameter, or no start"
    return "a few draws carry too much of it: give a larger budget, or make the posterior rounder"
