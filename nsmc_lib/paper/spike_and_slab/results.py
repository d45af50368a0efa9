"""Tables 2 and 4: the spike-and-slab runs, summarised and marked."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nsmc_lib.harness.sampler_table import FAMILY_LEVEL, score
from nsmc_lib.harness.study import Study
from nsmc_lib.harness.tables import scientific

METHODS = ("NS", "NS*", "ANS-SMC", "NS-SMC", "ATA-SMC", "TA-SMC")
TEMPERED = ("ATA-SMC", "TA-SMC")
_BOOTSTRAPS = 1000
_SAMPLERS = {"exact": "Exact", "mcmc": "MCMC"}


def summarise(runs: pd.DataFrame, truth: float) -> pd.DataFrame:
    """A row for each sampler, method and N, from a row for each run.

    `biased` is the test of `sampler_table.score`. `lowest_mse`: no method with this sampler and N
    has a smaller mean squared error.
    """
    keys = ["sampler", "method", "n_particles"]
    groups, rows = runs.groupby(keys, sort=False), []
    for key, own in groups:
        scores = score(own["log_evidence"], np.log(truth), groups.ngroups)
        rows.append(
            {
                **dict(zip(keys, key, strict=True)),
                "repeats": len(own),
                "mean": truth * scores["mean_ratio"],
                "se": truth * scores["se"],
                "median": np.exp(own["log_evidence"]).median(),
                "evals": own["evals"].mean(),
                "biased": scores["biased"],
                "log_mse": scores["log_mse"],
                "sd": truth * scores["sd_ratio"],
                "mse": truth**2 * np.exp(scores["log_mse"]),
                "p_value": scores["p_value"],
            }
        )
    table = pd.DataFrame(rows).sort_values("sampler", kind="stable", ignore_index=True)
    lowest = table.groupby(["sampler", "n_particles"])["log_mse"].transform("min")
    table.insert(table.columns.get_loc("biased") + 1, "lowest_mse", table.pop("log_mse") == lowest)
    return table


def with_chances(
    table: pd.DataFrame, runs: pd.DataFrame, truth: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Add how often each mark is given in bootstrap resamples of the replicates.

    The bootstrap can't account for runs rarer than any that we saw.
    """
    table = table.assign(biased_chance=0.0, lowest_mse_chance=0.0, largest_share=0.0)
    for (sampler, n), rows in table.groupby(["sampler", "n_particles"]):
        own = runs[(runs["sampler"] == sampler) & (runs["n_particles"] == n)]
        by_method = own.pivot(index="replicate", columns="method", values="log_evidence")
        ratios = np.exp(by_method[rows["method"]].to_numpy() - np.log(truth))
        r, errors = len(ratios), ratios - 1
        draws = (np.bincount(rng.integers(r, size=r), minlength=r) for _ in range(_BOOTSTRAPS))
        moments = np.array([counts @ np.hstack([errors, errors**2]) / r for counts in draws])
        mean, mse = np.split(moments, 2, axis=1)
        limit = special.stdtrit(r - 1, 1 - FAMILY_LEVEL / len(table) / 2)
        is_biased = mean**2 * (r - 1) > limit**2 * (mse - mean**2)
        table.loc[rows.index, "biased_chance"] = is_biased.mean(axis=0)
        table.loc[rows.index, "lowest_mse_chance"] = (mse == mse.min(axis=1)[:, None]).mean(axis=0)
        table.loc[rows.index, "largest_share"] = ratios.max(axis=0) / ratios.sum(axis=0)
    return table


def layout(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The table as printed, with two columns for each N, and its red and bold masks."""
    shown: dict[tuple, dict[str, Any]] = {}
    red: dict[tuple, dict[str, bool]] = {}
    bold: dict[tuple, dict[str, bool]] = {}
    for cell in table.to_dict("records"):
        key, n = (cell["sampler"], cell["method"]), cell["n_particles"]
        estimate = f"Z (SE), N = {n:,}"
        row = shown.setdefault(key, {"Sampler": _SAMPLERS[key[0]], "Method": key[1]})
        row[estimate] = f"{cell['mean']:.4f} ({cell['se']:.4f})"
        row[f"Evals, N = {n:,}"] = scientific(cell["evals"])
        red.setdefault(key, {})[estimate] = cell["biased"]
        bold.setdefault(key, {})[estimate] = cell["lowest_mse"]
    frame = pd.DataFrame(list(shown.values()))

    def mask(marks: dict[tuple, dict[str, bool]]) -> pd.DataFrame:
        return pd.DataFrame(list(marks.values()), columns=frame.columns).eq(True)

    return frame, mask(red), mask(bold)


def save_table(study: Study, name: str, table: pd.DataFrame, truth: float, resampling: str) -> Any:
    """Write the table in every format, and return it for display."""
    sizes = table.drop_duplicates("n_particles")
    repeats = ", ".join(
        f"{r:,} runs at N = {n:,}"
        for r, n in zip(sizes["repeats"], sizes["n_particles"], strict=True)
    )
    caption = (
        f"Spike and slab with {resampling} resampling. The true Z is {truth:.4f}. The table gives "
        "the mean of our estimates, its standard error, and the mean likelihood evaluations, over "
        f"{repeats}. Red: a t-test rejects the true Z at level {FAMILY_LEVEL}/{len(table)}. Bold: "
        "the lowest mean squared error in these runs, for that sampler and N."
    )
    far_too_low = table[table["lowest_mse"] & (table["mean"] < truth / 2)]
    for cell in far_too_low.to_dict("records"):
        caption += (
            f" {cell['method']} is bold at N = {cell['n_particles']:,} although its mean is only "
            f"{cell['mean'] / truth:.0%} of the truth."
        )
    if len(far_too_low):
        caption += " Runs that are steadily too low can score better than runs that scatter widely."
    shown, red, bold = layout(table)
    return study.save_table(name, table, shown, caption=caption, red=red, bold=bold)
