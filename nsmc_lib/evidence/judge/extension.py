"""An estimate that goes on from an earlier one, whose runs still count."""

import math
from dataclasses import replace

import numpy as np

from nsmc_lib.evidence.core import Design
from nsmc_lib.evidence.core.final_runs import mean_with_earlier
from nsmc_lib.evidence.estimate import Estimate, families_of


def extended(old: Estimate, new: Estimate, design: Design) -> Estimate:
    """Pool two estimates. The counts, the search and the levels come from the new one."""
    if not (weight := design.earlier_weight):
        return new
    both = old, new
    shares, log_evidence = mean_with_earlier(design, old.log_evidence, new.log_evidence)
    weights = np.append(shares[0] * old.weights, shares[1] * new.weights)
    log_likelihoods = np.append(old.log_likelihoods, new.log_likelihoods)
    # A failed estimate may be wholly wrong, so its error is the larger of its share and weight.
    is_failed = old.status == "failed"
    old_error = max(weight, shares[0]) if is_failed else shares[0] * old.log_evidence_error
    return replace(
        new,
        log_evidence=log_evidence,
        log_evidence_error=math.hypot(old_error, shares[1] * new.log_evidence_error),
        status="ok" if old.status == "ok" and weight > 1 / 2 else new.status,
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
