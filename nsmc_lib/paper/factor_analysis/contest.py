"""The five samplers on the factor models, each tuned by the same rule and given the same calls.

The rule starts from the paper's settings and takes one setting at a time. It tries each value, with
the N that spends the budget, and keeps the one with the lowest error over the three models. The
chosen settings are then judged on fresh runs.

The notebooks no longer show this contest: several winners lie on the edge of their grids, so it
can't rank the methods. The module, figures/contest_*.csv and figure_contest stay because released
notebooks use them. Section 6.2 now needs only `one_change` and the scores.
"""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from nsmc_lib.harness.study import Study
from nsmc_lib.harness.style import METHOD_COLOURS, TRUTH
from nsmc_lib.paper.factor_analysis.bias import errors_against, summarise_errors
from nsmc_lib.paper.factor_analysis.contest_run import contest_run
from nsmc_lib.paper.factor_analysis.reference import PAPER_PARTICLES, TEMPERED_MULTIPLE
from nsmc_lib.paper.factor_analysis.results import METHODS as PAPER_METHODS, model_name

# "halves" is cross_fit=True.
METHODS = ("TA-SMC", *PAPER_METHODS, "ANS-SMC, halves", "ATA-SMC, halves")
CALLS_A_FACTOR = 700_000  # what NS-SMC and its pilot cost at the paper's settings
TUNED, ONE_CHANGE = "tuned", "one change"
_SCALE = {"paper": (1.0, 20, 100), "quick": (0.3, 2, 2)}  # share of the budget, trials, final runs
_COLUMNS = ["stage", "method", "factors", "n_particles", "log_evidence", "evals"]
_CALIBRATION = 500  # particles: calls are nearly proportional to N, so a small run gives the rate


def _choices(method: str) -> dict[str, list[float]]:
    """The values to try for each setting that the method has. The first is the paper's."""
    choices: dict[str, list[float]] = {
        "walk_scale": [2.38, 1.5, 1.0, 0.6],
        "steps_a_factor": [10, 2, 5, 20, 40, 80],
    }
    if method != "NS":
        choices["alpha"] = [math.exp(-1), 0.15, 0.7]
    if "NS" in method:
        choices["epsilon"] = [1e-8 if method == "NS" else 1e-5, 0.01, 0.1]
    if method in ("NS-SMC", "TA-SMC"):
        choices["pilot_share"] = [1.0, 0.25, 0.1]
    return choices


def _run(
    study: Study, settings: dict[str, Any], sizes: pd.Series, repeats: int, stage: str
) -> pd.DataFrame:
    """A row for each run. `sizes` gives N for each number of factors."""
    each = [{"factors": k, "n_particles": round(n), "stage": stage} for k, n in sizes.items()]
    jobs = [(contest_run, repeats, settings | own) for own in each]
    frames = study.repeat_many(jobs, spot_checked=stage in (TUNED, ONE_CHANGE))
    rows = (
        frame.assign(method=settings["method"], **own)
        for frame, own in zip(frames, each, strict=True)
    )
    return pd.concat(rows, ignore_index=True)


def _shorter_walk(study: Study, factors: list[int]) -> pd.DataFrame:
    share, _, repeats = _SCALE[study.scale]
    settings = {"method": "ATA-SMC", "walk_scale": 1.0, "steps_a_factor": 10}
    papers_size = pd.Series(share * TEMPERED_MULTIPLE * PAPER_PARTICLES, factors)
    return _run(study, settings, papers_size, repeats, ONE_CHANGE)


def one_change(study: Study, factors: list[int]) -> pd.DataFrame:
    """Run ATA-SMC at the paper's settings, but with a walk of scale 1.0.

    The runs replace their own rows of `contest_runs`. Its other rows are saved as they were.
    """
    runs, old = _shorter_walk(study, factors)[_COLUMNS], study.paper_table("contest_runs")
    others = [] if old is None else [old[old["stage"] != ONE_CHANGE]]
    study.save_csv("contest_runs", pd.concat([*others, runs]))
    return runs


def compute(
    study: Study, references: pd.DataFrame, factors: list[int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run and save the trials of the tuning, the final runs, and their mean proposals."""
    share, n_trials, n_final = _SCALE[study.scale]
    budgets = pd.Series({k: share * CALLS_A_FACTOR * k for k in factors})

    def run(settings: dict[str, Any], sizes: pd.Series, repeats: int, stage: str) -> pd.DataFrame:
        return errors_against(references, _run(study, settings, sizes, repeats, stage))

    def sizes_to_spend(runs: pd.DataFrame) -> pd.Series:
        return budgets / (runs["evals"] / runs["n_particles"]).groupby(runs["factors"]).mean()

    def trial(settings: dict[str, Any]) -> dict[str, Any]:
        sizes = sizes_to_spend(run(settings, pd.Series(_CALIBRATION, factors), 2, "calibration"))
        if sizes.notna().all():
            runs = run(settings, sizes, n_trials, "trial")
            if np.isfinite(error := np.sqrt(np.mean(runs["error"].to_numpy() ** 2))):
                return {"settings": settings, "rmse": error, "sizes": sizes_to_spend(runs)}
        return {"settings": settings, "rmse": np.inf}  # some run collapsed

    rows, finals = [], []
    for method in METHODS:
        choices = _choices(method)
        trials = [trial({"method": method} | {name: own[0] for name, own in choices.items()})]
        best = trials[0]
        for name, values in choices.items():
            trials += [trial(best["settings"] | {name: value}) for value in values[1:]]
            best = min(trials, key=lambda each: each["rmse"])
        rows += [t["settings"] | {"rmse": t["rmse"], "chosen": t is best} for t in trials]
        finals.append(run(best["settings"], best["sizes"], n_final, TUNED))
    finals.append(_shorter_walk(study, factors))
    study.save_csv("contest_tuning", tuning := pd.DataFrame(rows))
    runs = pd.concat(finals, ignore_index=True)
    costs = runs.groupby(_COLUMNS[:3], sort=False)[["evals", "proposals"]].mean()
    study.save_csv("contest_proposals", costs)
    study.save_csv("contest_runs", runs[_COLUMNS])
    return tuning, runs[_COLUMNS]


def settings_table(tuning: pd.DataFrame) -> pd.DataFrame:
    """What the rule chose for each method. A dash is a setting that the method does not have."""
    titles = {"walk_scale": "Scale of the walk", "steps_a_factor": "Steps a factor", "alpha": "α"}
    titles |= {"epsilon": "ε", "pilot_share": "Pilot's N / N"}
    chosen = tuning[tuning["chosen"]].set_index("method")[list(titles)].rename(columns=titles)
    table = chosen.map(lambda value: "–" if np.isnan(value) else f"{value:.3g}")
    return table.assign(**{"Settings tried": tuning["method"].value_counts()}).rename_axis("Method")


def scores(errors: pd.DataFrame) -> pd.DataFrame:
    """For each method, over all models: the RMSE of log Z, its SE, and calls over the budget."""
    each = errors.assign(
        square=errors["error"] ** 2, cost=errors["evals"] / errors["factors"] / CALLS_A_FACTOR
    ).groupby("method", sort=False)
    rmse = np.sqrt(each["square"].mean())
    se = each["square"].sem() / (2 * rmse)
    return pd.DataFrame({"rmse": rmse, "se": se, "cost": each["cost"].mean()})


def score_table(errors: pd.DataFrame) -> pd.DataFrame:
    totals = scores(errors)
    table = summarise_errors(errors).set_axis(totals.index.rename("Mean error in log Z (SD)"))
    table["RMSE (SE)"] = list(map("{:.2f} ({:.2f})".format, totals["rmse"], totals["se"]))
    return table.assign(**{"Calls / budget": totals["cost"].map("{:.2f}".format)})


def plot(*stages: pd.DataFrame) -> Figure:
    """The errors of the last stage, best first. Older notebooks pass an untuned stage too."""
    tuned = stages[-1]
    rmse = scores(tuned)["rmse"].sort_values()
    models = tuned.groupby("factors")
    fig, _ = plt.subplots(1, len(models), figsize=(8, 3.4), sharex=True, sharey=True)
    palette = {method: METHOD_COLOURS[method.removesuffix(", halves")] for method in rmse.index}
    look = {"palette": palette, "saturation": 1, "fliersize": 2, "linewidth": 0.8, "width": 0.65}
    for ax, (factors, rows) in zip(fig.axes, models, strict=True):
        sns.boxplot(rows, x="error", y="method", hue="method", order=rmse.index, ax=ax, **look)
        ax.axvline(0, color=TRUTH, linestyle="--", linewidth=1)
        ax.set(title=model_name(factors), xlabel="Error in log Z", ylabel="")
    labels = [f"{method} ({value:.2f})" for method, value in rmse.items()]
    fig.axes[0].set_yticks(range(len(labels)), labels)
    fig.suptitle("Tuned by one rule, at equal likelihood calls. In brackets, the RMSE", size=11)
    return fig
