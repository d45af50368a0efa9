"""Going on from an earlier estimate, whose runs still count.

The result is a Z_old + (1 - a) Z_new. That is unbiased only if the weight a is independent of both
terms, so it can't come from their reported errors. It comes from the draws that fitted the new
proposal, and those start from what the earlier estimate knew *before* its final runs. They also
show if the old proposal missed a mode, in which case a is next to nothing.
"""

import math
from dataclasses import replace

import numpy as np

from nsmc_lib.evidence import diagnostics, state
from nsmc_lib.evidence.calls.checkpoint import State
from nsmc_lib.evidence.calls.counter import Calls
from nsmc_lib.evidence.calls.fingerprint import BEST_CALLS, Fingerprint
from nsmc_lib.evidence.estimate import Estimate, families_of, handover_of
from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.explore.warm import Handover
from nsmc_lib.evidence.proposal import ImportanceProposal, Points, pooled
from nsmc_lib.evidence.runs import Runs
from nsmc_lib.model.space import Space
from nsmc_lib.result import normalise

# Recognising the model takes this share of the budget, within those bounds.
CHECK_SHARE, FEWEST_CHECKS, MOST_CHECKS = 0.02, 16, 200
# The least relative variance of a weight that is believed, since it is measured on few draws.
LEAST_VARIANCE = 0.05
# The earlier estimate's doubts are repeated if it has this much of the weight.
DOUBTS_WEIGHT = 0.1


def taken_over(old: Estimate, model: Space, calls: Calls) -> Handover:
    try:
        return state.unpack(State(*handover_of(old)), model, calls)  # type: ignore[misc]
    except IndexError:  # an angle's coordinate is not among the old ones
        raise another_model("its prior differs") from None


def check_same_model(earlier: Handover, calls: Calls) -> None:
    n = int(np.clip(CHECK_SHARE * calls.budget, FEWEST_CHECKS, MOST_CHECKS))

    def evaluate(x: np.ndarray) -> np.ndarray:
        """Always n calls, so that the old runs can't affect the size of the new ones."""
        return calls.evaluate(x[:, np.arange(n) % x.shape[1]])[: x.shape[1]]

    calls.stage, n_random = "Checking the earlier estimate", 2 * (n - BEST_CALLS) // 3
    if part := earlier.fingerprint.difference(earlier.coordinates.model, evaluate, n_random):
        raise another_model(f"its {part} differs")


def another_model(sign: str) -> ValueError:
    return ValueError(
        f"start is an estimate of another model: {sign}. To let it only shape the proposal, pass "
        "start=estimate.draws()."
    )


def earlier_weight(earlier: Handover, explored: Exploration, runs: Runs) -> float:
    """In proportion to the precision that each estimate is expected to have."""
    if not (earlier.n_draws and explored.fitter.recent):  # lost, or with the same proposal
        return earlier.n_draws / (earlier.n_draws + runs.sizes.n_draws)
    points = pooled(explored.fitter.recent)
    missed = math.exp(earlier.proposal.beyond(points, earlier.log_cap).log_total - points.log_total)
    old = _weight_variance(earlier.proposal, points, explored) / earlier.n_draws + missed**2
    new = _weight_variance(explored.fitter.proposal, points, explored) / runs.sizes.n_draws
    return new / (old + new)


def _weight_variance(proposal: ImportanceProposal, points: Points, explored: Exploration) -> float:
    """Of w / Z under the proposal, which is the posterior mean of w / Z, less 1."""
    log_w = proposal.log_weights(points)
    log_terms = (points.log_weights - points.log_total + log_w)[log_w < np.inf]
    log_mean = normalise(log_terms)[1] - explored.log_evidence
    return max(math.expm1(min(log_mean, 100)), LEAST_VARIANCE)


def handover(
    explored: Exploration, runs: Runs, earlier: Handover | None, weight: float
) -> Handover:
    coordinates = explored.coordinates
    points = pooled([run.points for run in runs.drawn] + [run.points for run in runs.nested])
    fingerprint = Fingerprint.of_prior(coordinates.model)
    fingerprint.add(coordinates.model, coordinates.to_model(points.x), points.log_likelihood, 0)
    return Handover(
        coordinates,
        explored.fitter.proposal,
        explored.log_evidence,
        runs.log_cap,
        0.0 if explored.is_lost else runs.sizes.n_draws / max(1 - weight, 1e-9),
        explored.peaks,
        explored.effort._replace(was_wide=diagnostics.was_wide(explored)),
        1 + (earlier.generation if earlier else 0),
        fingerprint,
    )


def pooled_estimate(old: Estimate, new: Estimate, weight: float) -> Estimate:
    """Everything but the counts, the search and the levels, which are the new one's."""
    if not weight:
        return new
    both = old, new
    log_terms = np.array([math.log(weight), math.log1p(-weight)]) + [e.log_evidence for e in both]
    shares, log_evidence = normalise(log_terms)
    weights = np.append(shares[0] * old.weights, shares[1] * new.weights)
    log_likelihoods = np.append(old.log_likelihoods, new.log_likelihoods)
    doubts = [d for d in old.warnings if "trusted" in d and shares[0] > DOUBTS_WEIGHT]
    earlier_doubts = [f"Of the earlier estimate, which has {shares[0]:.0%}: {d}" for d in doubts]
    return replace(
        new,
        log_evidence=log_evidence,
        log_evidence_error=math.hypot(*shares * [e.log_evidence_error for e in both]),
        warnings=(*new.warnings, *earlier_doubts),
        samples=np.vstack([old.samples, new.samples]),
        weights=weights,
        log_likelihoods=log_likelihoods,
        _families=np.append(families_of(old), families_of(old).max() + 1 + families_of(new)),
        run_log_evidences=np.append(old.run_log_evidences, new.run_log_evidences),
        shell_shares=np.bincount(
            np.searchsorted(new.levels, log_likelihoods), weights, new.shell_shares.size
        ),
        importance_share=float(shares @ [e.importance_share for e in both]),
        effective_sample_size=1 / float(shares**2 @ [1 / e.effective_sample_size for e in both]),
        search=f"{new.search} The earlier estimate has {weight:.0%} of the weight.",
    )
