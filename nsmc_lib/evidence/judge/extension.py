"""An estimate that goes on from an earlier one, whose runs still count."""

import math
from dataclasses import replace

import numpy as np

from nsmc_lib.evidence.core import Design
from nsmc_lib.evidence.core.final_runs import mean_with_earlier
from nsmc_lib.evidence.estimate import Estimate, families_of, faults_in

# The earlier estimate's faults are repeated if it has this much of the weight.
FAULTS_WEIGHT = 0.1


def extended(old: Estimate, new: Estimate, design: Design) -> Estimate:
    """Pools everything but the counts, the search and the levels, which are the new one's."""
    if not (weight := design.earlier_weight):
        return new
    both = old, new
    shares, log_evidence = mean_with_earlier(design, old.log_evidence, new.log_evidence)
    weights = np.append(shares[0] * old.weights, shares[1] * new.weights)
    log_likelihoods = np.append(old.log_likelihoods, new.log_likelihoods)
    faults = faults_in(old) if shares[0] > FAULTS_WEIGHT else ()
    faults = tuple(f"Of the earlier estimate, which has {shares[0]:.0%}: {f}" for f in faults)
    return replace(
        new,
        log_evidence=log_evidence,
        log_evidence_error=math.hypot(*shares * [e.log_evidence_error for e in both]),
        warnings=(*new.warnings, *faults),
        _faults=(*faults_in(new), *faults),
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
