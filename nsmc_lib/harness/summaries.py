"""Summaries of repeated runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nsmc_lib.harness.tables import Table, show


def against_truth(runs: Mapping[Any, Any], evidence: float, keys: list[str]) -> pd.DataFrame:
    """A test for bias in Z. Each value holds estimates of log Z, or has them as `log_evidence`."""
    rows = []
    for each in runs.values():
        ratios = np.exp(getattr(each, "log_evidence", each)) / evidence
        mean, se = ratios.mean(), ratios.sem()
        z = f"{(mean - 1) / se:+.1f}" if se > 0 else ""
        rows.append({"mean Z / true Z": mean, "SE": se, "z": z, "median": ratios.median()})
    return pd.DataFrame(rows, index=pd.Index(list(runs))).rename_axis(keys)


def rmse(errors: Any) -> Any:
    """The root mean square of a column, or of each column."""
    return np.sqrt((errors**2).mean())


def convergence_rate(errors: Mapping[int, pd.Series]) -> tuple[float, float]:
    """The slope of log RMSE against log N, and its standard error. NaN, given a single N."""
    if len(errors) < 2:
        return np.nan, np.nan
    squares = [each**2 for each in errors.values()]
    log_rmse = np.log([each.mean() for each in squares]) / 2
    log_rmse_se = np.array([each.sem() / each.mean() for each in squares]) / 2
    centred = np.log(list(errors)) - np.log(list(errors)).mean()
    weights = centred / (centred @ centred)
    return float(weights @ log_rmse), float(np.linalg.norm(weights * log_rmse_se))


def verdict(claims: Mapping[str, Any]) -> Table:
    """Each claim, and whether this run bears it out. Several truth values must all be true.

    For a claim that the run can't settle, pass a string that says so in place of a truth value.
    """
    marks = [
        holds if isinstance(holds, str) else "✓" if np.size(holds) and np.all(holds) else "✗"
        for holds in claims.values()
    ]
    return show(pd.DataFrame({"Claim": list(claims), "Borne out": marks}))


def by_method(
    jobs: Sequence[tuple[Any, int, dict[str, Any]]],
    frames: Sequence[pd.DataFrame],
    order: Sequence[str],
) -> pd.DataFrame:
    """Split fields such as "NS-SMC evals" into a method and a quantity, beside their settings.

    `frames` is what `Study.repeat_many(jobs)` returned. Methods come in the given `order`.
    """
    parts = []
    for method in order:
        for (_, _, settings), frame in zip(jobs, frames, strict=True):
            prefix = f"{method} "
            own = {c.removeprefix(prefix): frame[c] for c in frame if c.startswith(prefix)}
            if own:
                labels = {**settings, "method": method, "replicate": range(len(frame))}
                parts.append(pd.DataFrame(labels | own))
    return pd.concat(parts, ignore_index=True)
