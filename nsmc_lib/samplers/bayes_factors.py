"""Bayes factors and model probabilities, with the errors that the estimates imply."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from nsmc_lib.samplers.posterior import Posterior
from nsmc_lib.samplers.result import normalise

if TYPE_CHECKING:
    import pandas as pd


def compare_models(estimates: Mapping[str, Posterior]) -> "pd.DataFrame":
    """Bayes factors and model probabilities, with their errors.

    Parameters
    ----------
    estimates : dict
        A `Result` or an `Estimate` for each model, by name. The errors take them to be independent,
        so give each its own seed.

    Returns
    -------
    pandas.DataFrame
        A row for each model. It has `log_evidence`, `log_bayes_factor` against the best model, and
        `probability` under equal prior odds, each with an `_error` column. `warnings` counts those
        of the estimate. If an estimate has failed, there is a `RuntimeWarning`.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> def estimate(width):
    ...     model = nsmc.Model(lambda x: -8 * (x[0] - 1) ** 2, stats.norm(0, width))
    ...     return nsmc.estimate_evidence(model, seed=width, budget=10_000)
    >>> table = nsmc.compare_models({"narrow": estimate(1), "wide": estimate(15)})
    >>> table["probability"].round(1).to_dict()
    {'narrow': 0.9, 'wide': 0.1}
    """
    import pandas as pd

    is_mapping = isinstance(estimates, Mapping) and estimates
    if not (is_mapping and all(isinstance(each, Posterior) for each in estimates.values())):
        raise TypeError(
            "compare_models takes a dict of names and results: each a Result or an Estimate"
        )
    if failed := [name for name, each in estimates.items() if each.status == "failed"]:
        text = f"The ranking is not to be trusted: {failed} failed, and may be far off."
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    log_z = np.array([each.log_evidence for each in estimates.values()])
    errors = np.array([each.log_evidence_error for each in estimates.values()])
    best, probabilities = log_z.argmax(), normalise(log_z)[0]
    factor_errors = np.hypot(errors, errors[best])
    factor_errors[best] = 0
    slopes = np.diag(probabilities) - np.outer(probabilities, probabilities)  # Jacobian in log Z
    is_known = np.isfinite(errors).all()
    columns = {
        "log_evidence": log_z,
        "log_evidence_error": errors,
        "log_bayes_factor": log_z - log_z[best] if probabilities.any() else np.nan,
        "log_bayes_factor_error": factor_errors,
        "probability": probabilities,
        "probability_error": np.sqrt(slopes**2 @ errors**2) if is_known else np.inf,
        "warnings": [len(each.warnings) for each in estimates.values()],
    }
    return pd.DataFrame(columns, index=pd.Index(list(estimates), name="model"))
