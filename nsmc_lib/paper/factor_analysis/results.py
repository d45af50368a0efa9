"""The numbers behind Tables 3 and 5 and Figures 2 to 5, from the factor analysis runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from nsmc_lib.harness.study import Study
from nsmc_lib.harness.tables import scientific
from nsmc_lib.paper.factor_analysis.experiments import GRID
from nsmc_lib.samplers import normalise

METHODS = ("ATA-SMC", "ANS-SMC", "NS-SMC", "NS")
GOLD, REFERENCE, POOLED = "TA-SMC", "reference", "NS-SMC, pooled"
RUN_COLUMNS = ["factors", "method", "replicate", "log_evidence", "evals"]


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each model and method, from a row for each run."""
    table = runs.groupby(["factors", "method"], sort=False).agg(
        repeats=("ksd", "size"),
        ksd=("ksd", "mean"),
        ksd_se=("ksd", "sem"),
        evals=("evals", "mean"),
        log_evidence_mean=("log_evidence", "mean"),
        log_evidence_sd=("log_evidence", "std"),
        n_particles=("n_particles", "first"),
        seconds=("seconds", "mean"),
    )
    return table.reset_index().sort_values("factors", kind="stable", ignore_index=True)


def layout(table: pd.DataFrame) -> pd.DataFrame:
    """The table as printed, with a column of times if `table` has them."""
    shown = pd.DataFrame(
        {
            "Factors": table["factors"].astype(str),
            "Method": table["method"],
            "Mean KSD (SE)": _pairs(table["ksd"], table["ksd_se"]),
            "Mean evals": [scientific(count) for count in table["evals"]],
            "Mean log Z (SD)": _pairs(table["log_evidence_mean"], table["log_evidence_sd"]),
        }
    )
    if "seconds" in table:
        shown["Mean CPU seconds"] = [f"{seconds:.3f}" for seconds in table["seconds"]]
    return shown


def save_table(study: Study, name: str, table: pd.DataFrame, resampling: str) -> Any:
    """Write the table in every format, and return it for display."""
    caption = (
        f"Factor analysis with {resampling} resampling: kernel Stein discrepancy (KSD), likelihood "
        f"evaluations and log evidence over {table['repeats'].min()} runs. The cost of NS-SMC "
        "includes its ANS-SMC pilot."
    )
    return study.save_table(name, table, layout(table), caption=caption)


def model_probabilities(runs: pd.DataFrame, references: pd.DataFrame) -> pd.DataFrame:
    """Each run's share of the evidence among the models, in its own method and replicate."""
    references = references[references["factors"].isin(runs["factors"])]
    runs = pd.concat([runs, references.assign(replicate=0)], ignore_index=True)
    log_totals = runs.groupby(["method", "replicate"])["log_evidence"].transform(
        lambda log_evidences: np.logaddexp.reduce(log_evidences.to_numpy())
    )
    probability = np.exp(runs["log_evidence"] - log_totals)
    return runs[["factors", "method", "replicate"]].assign(probability=probability)


def probability_quartiles(probabilities: pd.DataFrame) -> pd.DataFrame:
    """The boxes of Figure 2 as text: a row per method, and a column per model."""

    def describe(values: pd.Series) -> str:
        low, median, high = values.quantile([0.25, 0.5, 0.75])
        form = ".2f" if high >= 0.005 else ".0e"
        return f"{median:{form}}" + f" ({low:{form}} to {high:{form}})" * (len(values) > 1)

    return by_model(probabilities, "probability", describe).rename_axis(columns=None).reset_index()


def by_model(runs: pd.DataFrame, column: str, describe: Callable[[pd.Series], str]) -> pd.DataFrame:
    """Describe the runs' values of `column`, with a row per method and a column per model."""
    cells = runs.groupby(["method", "factors"], sort=False)[column].agg(describe)
    return cells.unstack(sort=False).rename(columns=model_name, index={GOLD: "Gold standard"})


def model_name(factors: int) -> str:
    return f"{factors} factor{'' if factors == 1 else 's'}"


def marginals(runs: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each method's densities of beta_32: a row per run, and a column per point of GRID."""
    by_method = runs[runs["factors"] == 2].groupby("method", sort=False)
    densities = {str(method): np.stack(rows["density"].tolist()) for method, rows in by_method}
    # Z times a density estimate is unbiased, so this average converges on the true density.
    shares = normalise(by_method.get_group("NS-SMC")["log_evidence"].to_numpy(copy=True))[0]
    return densities | {POOLED: shares[None] @ densities["NS-SMC"]}


def marginal_curves(densities: dict[str, np.ndarray]) -> pd.DataFrame:
    """The curves of Figure 3: a row per run, and a column per value of beta_32."""
    columns = [f"{beta:.2f}" for beta in GRID]
    curves = {name: pd.DataFrame(x.round(3), columns=columns) for name, x in densities.items()}
    return pd.concat(curves, names=["method", "replicate"]).reset_index()


def mode_shares(densities: dict[str, np.ndarray]) -> pd.DataFrame:
    """How the runs of each method divide the posterior between the two signs of beta_32."""
    rows = []
    for method, curves in densities.items():
        positive = curves[:, GRID > 0].sum(axis=1) * (GRID[1] - GRID[0])
        rows.append(
            {
                "method": "Gold standard" if method == GOLD else method,
                "curves": len(positive),
                "mean mass above 0": f"{positive.mean():.2f}",
                "lowest": f"{positive.min():.2f}",
                "highest": f"{positive.max():.2f}",
                "runs with a mode under 1%": int(np.sum(np.abs(positive - 0.5) > 0.49)),
            }
        )
    return pd.DataFrame(rows)


def _pairs(values: pd.Series, spreads: pd.Series) -> list[str]:
    return [f"{value:.2f} ({spread:.2f})" for value, spread in zip(values, spreads, strict=True)]
