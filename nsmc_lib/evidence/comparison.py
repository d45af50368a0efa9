"""Bayes factors and model probabilities, with the errors that the estimates imply."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.result import normalise

if TYPE_CHECKING:
    import pandas as pd


def compare_models(estimates: Mapping[str, Estimate]) -> "pd.DataFrame":
    """A row for each named model, under equal prior odds. Bayes factors are against the best.

    The errors take the estimates to be independent, so give each its own seed.
    """
    import pandas as pd

    is_mapping = isinstance(estimates, Mapping) and estimates
    if not (is_mapping and all(isinstance(each, Estimate) for each in estimates.values())):
        raise TypeError("compare_models takes a dict of names and results of estimate_evidence")
    log_z = np.array([each.log_evidence for each in estimates.values()])
    errors = np.array([each.log_evidence_error for each in estimates.values()])
    best, probabilities = log_z.argmax(), normalise(log_z)[0]
    factor_errors = np.hypot(errors, errors[best])
    factor_errors[best] = 0
    slopes = np.diag(probabilities) - np.outer(probabilities, probabilities)  # in each log Z
    is_known = np.isfinite(errors).all()
    columns = {
        "log_evidence": log_z,
        "log_evidence_error": errors,
        "log_bayes_factor": log_z - log_z[best],
        "log_bayes_factor_error": factor_errors,
        "probability": probabilities,
        "probability_error": np.sqrt(slopes**2 @ errors**2) if is_known else np.inf,
        "warnings": [len(each.warnings) for each in estimates.values()],
    }
    return pd.DataFrame(columns, index=pd.Index(list(estimates), name="model"))
