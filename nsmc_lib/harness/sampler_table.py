"""The summary behind Table 2, for any model: each method's runs against the true evidence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nsmc_lib.harness.tables import Table, format_number, scientific

FAMILY_LEVEL = 0.05  # the chance of any false red mark in a table, were the estimates normal
_ROUNDING = 1000 * np.finfo(float).eps  # the relative error that a long sum may leave in log Z
_COUNTS = {"died": "Died out", "warned": "Warned", "failed": "Failed"}


def score(log_evidences: Any, log_truth: float, n_rows: int) -> dict[str, Any]:
    """The mean of Z / true Z over one method's runs, its spread, and a test for bias.

    `biased`: a two-sided t-test rejects the truth, with Bonferroni's correction for `n_rows`.
    `log_mse` is the log of the mean squared error of that ratio.
    """
    errors = pd.Series(log_evidences, dtype=float) - log_truth
    log_unit = max(0.0, errors.max())  # factored out, so that a wild run does not overflow
    ratios, truth = np.exp(errors - log_unit), np.exp(-log_unit)
    # Runs that are all exact differ from the truth by rounding alone, which is no bias.
    noise = np.hypot(ratios.sem(), truth * _ROUNDING * max(1, abs(log_truth)))
    with np.errstate(all="ignore"):
        p_value = 2 * special.stdtr(len(ratios) - 1, -abs(ratios.mean() - truth) / noise)
        spreads = {"mean_ratio": ratios.mean(), "se": ratios.sem(), "sd_ratio": ratios.std()}
        return {name: np.exp(np.log(value) + log_unit) for name, value in spreads.items()} | {
            "biased": bool(p_value < FAMILY_LEVEL / n_rows),
            "p_value": p_value,
            "log_mse": np.log(((ratios - truth) ** 2).mean()) + 2 * log_unit,
        }


class Comparison(pd.DataFrame):
    """What `compare_samplers` returns: a DataFrame that can also write itself as Table 2 does."""

    def __repr__(self) -> str:
        return self.to_string()  # pandas would hide the middle columns

    def latex(self, caption: str | None = None) -> str:
        """A LaTeX table. `caption` is plain text, and replaces the one that says what was run."""
        columns: dict[str, Any] = {
            "Mean log Z": self["mean_log_evidence"].map("{:.3f}".format, na_action="ignore"),
            "SD of log Z": self["sd"],
        }
        ratio, has_truth = "Z / true Z (SE)", "mean_ratio" in self
        if has_truth:
            pairs = zip(self["mean_ratio"], self["se"], strict=True)
            columns[ratio] = [
                "" if np.isnan(mean) else f"{format_number(mean, 4)} ({format_number(se, 2)})"
                for mean, se in pairs
            ]
        columns["Evals"] = self["evals"].map(scientific, na_action="ignore")
        columns |= {title: self[name] for name, title in _COUNTS.items() if self[name].any()}
        shown = pd.DataFrame(columns).rename_axis("Method")
        red, bold = (
            np.outer(self[mark], shown.columns == ratio) if has_truth else None
            for mark in ("biased", "lowest_mse")
        )
        caption = self.attrs.get("caption", "") if caption is None else caption
        return Table(shown, red=red, bold=bold, caption=caption).latex()


def compare(runs: Mapping[str, pd.DataFrame], log_truth: float | None, title: str) -> Comparison:
    """A row for each method, from its runs. One that failed has NaN as its `log_evidence`."""
    rows = {}
    for method, each in runs.items():
        finished = each.dropna(subset="log_evidence")
        logs = finished["log_evidence"]
        with np.errstate(all="ignore"):
            log_total = np.logaddexp.reduce(logs.to_numpy())
            rows[method] = {
                "mean_log_evidence": logs.mean(),
                "sd": np.inf if np.isinf(logs).any() else logs.std(),
                "evals": finished["evals"].mean(),
                "log_mean_evidence": log_total - np.log(len(logs)),
                "died": int(finished["died"].sum()),
                "warned": int(finished["warned"].sum()),
                "failed": len(each) - len(finished),
            }
        if log_truth is not None:
            rows[method] |= score(logs, log_truth, len(runs))
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    caption = f"{title} Evals is the mean number of likelihood evaluations, with any pilot's."
    if log_truth is not None:
        # A method with failed runs can't win, since the runs that it finished are a biased sample.
        log_mse = table["log_mse"].where(table["failed"] == 0)
        table = table.drop(columns=["sd_ratio", "p_value", "log_mse"])
        table["lowest_mse"] = log_mse == log_mse.min()
        caption += (
            f" Red: a t-test rejects the true Z at level {FAMILY_LEVEL}/{len(table)}."
            " Bold: the lowest mean squared error."
        )
    if table["failed"].any():
        caption += " Runs that failed are left out of the other columns."
    comparison = Comparison(table)
    comparison.attrs["caption"] = caption
    return comparison
