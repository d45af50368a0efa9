"""The reference evidences of the factor models, and each method's error against them."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from nsmc_lib.harness.study import Study
from nsmc_lib.harness.style import METHOD_COLOURS, TRUTH
from nsmc_lib.harness.summaries import by_method
from nsmc_lib.paper.factor_analysis.plots import MEDIAN_LOOK
from nsmc_lib.paper.factor_analysis.reference import bias_experiments, reference_experiments
from nsmc_lib.paper.factor_analysis.results import METHODS, REFERENCE, by_model, model_name
from nsmc_lib.paper.published import saved_runs
from nsmc_lib.samplers import normalise

_NAMES = {"reference_ns_smc": "pooled NS-SMC", "reference_importance": "importance sampling"}
_SWEPT = (*METHODS, "TA-SMC")
# A marker and a line style each, so that the curves can be told apart without colour.
_CURVES = {"ATA-SMC": "v--", "ANS-SMC": "s--", "NS-SMC": "o-", "NS": "^:", "TA-SMC": "D-."}
_MARKERS = {"markersize": 5.5, "markeredgecolor": TRUTH, "markeredgewidth": 0.5}


def compute(study: Study, factors: list[int]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run and save both reference methods, and the sweep over particles and steps."""
    jobs, rows = reference_experiments(sorted({*factors, 2}), study.scale), []
    for (task, repeats, settings), runs in zip(jobs, study.repeat_many(jobs), strict=True):
        shares, log_total = normalise(runs["log_evidence"].to_numpy(copy=True))
        positive = shares @ runs["positive_mode"]
        scatter = shares * (runs["positive_mode"] - positive)
        rows.append(
            {
                "factors": settings["factors"],
                "method": _NAMES[task.__name__],
                "log_evidence": log_total - math.log(repeats),
                "se": shares.std(ddof=1) * math.sqrt(repeats),
                "repeats": repeats,
                "largest_share": shares.max(),
                "positive_mode": positive,
                "positive_mode_se": scatter.std() * math.sqrt(repeats),
            }
        )
    jobs = bias_experiments(study.scale)
    methods, sweep = pd.DataFrame(rows), by_method(jobs, study.repeat_many(jobs), _SWEPT)
    study.save_csv("reference", methods)
    study.save_csv("bias_runs", sweep)
    return methods, sweep


def combine(methods: pd.DataFrame) -> pd.DataFrame:
    """For each model, the precision-weighted mean of the two methods."""
    columns = {}
    for value, error in (("log_evidence", "se"), ("positive_mode", "positive_mode_se")):
        if value in methods:  # files from the first release lack the mode
            precision = methods[error].clip(lower=1e-12) ** -2
            total = precision.groupby(methods["factors"]).sum()
            columns[value] = (precision * methods[value]).groupby(methods["factors"]).sum() / total
            columns[error] = total**-0.5
    return pd.DataFrame({"method": REFERENCE, **columns}).reset_index()


def agreement_of_methods(methods: pd.DataFrame) -> pd.DataFrame:
    """log Z (SE) by each method and combined, and the methods' difference in standard errors."""
    both = pd.concat([methods, combine(methods)], ignore_index=True)
    cells = both.assign(cell=list(map("{:.4f} ({:.4f})".format, both["log_evidence"], both["se"])))
    table = cells.pivot(index="factors", columns="method", values="cell")
    one, other = (rows.set_index("factors") for _, rows in methods.groupby("method"))
    z = (one["log_evidence"] - other["log_evidence"]) / np.hypot(one["se"], other["se"])
    table.insert(2, "difference / SE", z.map("{:+.1f}".format))
    return table


def errors_against(references: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """The runs of every model that has a reference, each with its error in log Z."""
    truth = runs["factors"].map(references.set_index("factors")["log_evidence"])
    return runs.assign(error=runs["log_evidence"] - truth)[truth.notna()]


def summarise_errors(errors: pd.DataFrame) -> pd.DataFrame:
    def describe(values: pd.Series) -> str:
        return f"{values.mean():+.2f}" + f" ({values.std():.2f})" * (len(values) > 1)

    return by_model(errors, "error", describe).rename_axis("mean error in log Z (SD)")


def plot_errors(errors: pd.DataFrame) -> Figure:
    """A panel for each model, with a box for each method."""
    errors = errors[errors["method"].isin(METHODS)]
    n_models = errors["factors"].nunique()
    fig, axes = plt.subplots(1, n_models, figsize=(8, 3.6), sharey=True, squeeze=False)
    for ax, (factors, rows) in zip(axes[0], errors.groupby("factors"), strict=True):
        look = {"palette": METHOD_COLOURS, "saturation": 1, "fliersize": 2, "linewidth": 0.8}
        look["medianprops"] = MEDIAN_LOOK
        sns.boxplot(rows, x="method", y="error", hue="method", order=METHODS, ax=ax, **look)
        ax.axhline(0, color=TRUTH, linestyle="--", linewidth=1, zorder=0.9)  # behind the boxes
        ax.set(title=model_name(factors), xlabel="", ylabel="Error in log Z")
        plt.setp(ax.get_xticklabels(), rotation=40, ha="right", rotation_mode="anchor")
    return fig


def against_the_authors(references: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """The mean error in log Z of the authors' saved runs and of ours, and the gap between them."""
    theirs = errors_against(references, saved_runs()).set_index(["factors", "method"])
    ours = errors_against(references, runs).groupby(["factors", "method"])["error"]
    ours = ours.agg(["mean", "std", "sem"]).loc[theirs.index]
    se = np.hypot(ours["sem"], theirs["sd"] / np.sqrt(theirs["repeats"]))
    pair = "{:+.2f} ({:.2f})".format
    table = {
        "Error (SD), the authors' runs": list(map(pair, theirs["error"], theirs["sd"])),
        "Error (SD), our runs": list(map(pair, ours["mean"], ours["std"])),
        "Difference / SE": ((ours["mean"] - theirs["error"]) / se).round(1),
    }
    return pd.DataFrame(table).rename_axis(["Factors", "Method"])


def biases_against(references: pd.DataFrame, sweep: pd.DataFrame) -> pd.DataFrame:
    """The mean error of each method at each setting. Runs that collapsed are not counted."""
    keys = ["n_particles", "n_steps", "method"]
    errors = errors_against(references, sweep).groupby(keys)["error"]
    return errors.agg(bias="mean", se="sem", finished="count", repeats="size").reset_index()


def bias_table(biases: pd.DataFrame) -> pd.DataFrame:
    cells = [
        f"{row.bias:+.2f} ({row.se:.2f})" + f", {row.finished} runs" * (row.finished < row.repeats)
        for row in biases.itertuples()
    ]
    table = biases.assign(cell=cells).set_index(["n_particles", "n_steps", "method"])["cell"]
    return table.unstack()[list(_SWEPT)].rename_axis(["N", "steps"])


def plot_biases(biases: pd.DataFrame) -> Figure:
    """One panel varies N and one the steps, with the other at its commonest (base) value."""
    fig, axes = plt.subplots(1, 2, figsize=(8, 4.6), sharey=True)
    panels = (
        ("n_particles", "n_steps", "N (tempering has 3N)", "{} MCMC steps"),
        ("n_steps", "n_particles", "MCMC steps", "N = {:,}"),
    )
    for ax, (varied, held, label, title) in zip(axes, panels, strict=True):
        base = biases[held].mode()[0]
        panel = biases[biases[held] == base]
        for method in _SWEPT:
            rows = panel[panel["method"] == method]
            look = {"fmt": _CURVES[method], "color": METHOD_COLOURS[method], "label": method}
            ax.errorbar(rows[varied], rows["bias"], 2 * rows["se"], **look, **_MARKERS)
        ax.axhline(0, color=TRUTH, linewidth=0.7, zorder=1)
        ax.set(xscale="log", xlabel=label, title=title.format(base))
        ax.set_xticks(ticks := panel[varied].unique(), map(str, ticks))
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel("Mean error in log Z, with 2 SE")
    handles = axes[0].get_legend_handles_labels()
    fig.legend(*handles, loc="outside upper center", ncols=5, handlelength=4)
    return fig
