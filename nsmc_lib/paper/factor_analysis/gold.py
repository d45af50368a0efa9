"""The gold standard: the rule that chooses its settings, and its standard error.

The rule looks only at how well independent runs agree, and never at the reference.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from nsmc_lib.harness.study import Study
from nsmc_lib.harness.summaries import by_method
from nsmc_lib.paper.factor_analysis.experiments import factor_gold
from nsmc_lib.paper.factor_analysis.results import GOLD

PARTICLES = 400_000
WANTED = {"log_evidence": 0.03, "positive_mode": 0.01}  # standard errors, at that size
SETTINGS = ["ess", "walk_scale", "n_steps"]
ORDINARY = "Tempering, ordinary settings"


def _ladder(factors: int) -> list[dict[str, Any]]:
    """Settings to try: the paper's usual ones, then a shorter walk with more temperatures."""
    rungs = [(math.exp(-1), 2.38, 10 * factors)]
    rungs += [(ess, 1.0, 20) for ess in (math.exp(-1), 0.7, 0.9, 0.95)]
    return [dict(zip(SETTINGS, rung, strict=True), factors=factors) for rung in rungs]


def tune(study: Study, factors: list[int]) -> pd.DataFrame:
    """For each model, try the settings in turn until small runs agree well enough."""
    repeats, n = (32, 4000) if study.scale == "paper" else (3, 1000)
    rows = []
    for k in factors:
        for settings in _ladder(k):
            runs = study.repeat(factor_gold, repeats, n_particles=n, **settings)
            spreads = {f"{name}_sd": runs[f"{GOLD} {name}"].std() for name in WANTED}
            rows.append({**settings, "n_particles": n, "repeats": repeats, **spreads})
            if (_errors(pd.DataFrame(rows[-1:]), PARTICLES) <= [*WANTED.values()]).all(axis=None):
                break
    study.save_csv("gold_tuning", tuning := pd.DataFrame(rows))
    return tuning


def _errors(tuning: pd.DataFrame, n_particles: Any) -> pd.DataFrame:
    """The standard errors of one larger run, whose variances fall as 1/N."""
    shrinkage = np.sqrt(tuning["n_particles"] / n_particles)
    return pd.DataFrame({f"{name}_se": tuning[f"{name}_sd"] * shrinkage for name in WANTED})


def tuning_table(tuning: pd.DataFrame) -> pd.DataFrame:
    table = tuning[["factors", *SETTINGS]].join(_errors(tuning, PARTICLES))
    headers = ["Factors", "ESS / N", "Scale of the walk", "Steps"]
    table.columns = [*headers, "Implied SE of log Z", "Implied SE of a mode's weight"]
    return table.assign(Chosen=~tuning["factors"].duplicated(keep="last"))


def jobs(tuning: pd.DataFrame, factors: list[int], n_particles: int) -> list[tuple]:
    """One run for each model with its chosen settings, the longest first."""
    chosen = _chosen(tuning).loc[factors[::-1], SETTINGS].reset_index().to_dict("records")
    return [(factor_gold, 1, {**settings, "n_particles": n_particles}) for settings in chosen]


def _chosen(tuning: pd.DataFrame) -> pd.DataFrame:
    return tuning.drop_duplicates("factors", keep="last").set_index("factors")


def with_errors(runs: pd.DataFrame, tuning: pd.DataFrame) -> pd.DataFrame:
    """The gold standard's rows of `runs`, with the standard errors that the tuning implies."""
    gold = runs[runs["method"] == GOLD].set_index("factors").sort_index()
    errors = _errors(_chosen(tuning), gold["n_particles"])
    table = gold[["method", *WANTED]].join(errors).rename(columns={"log_evidence_se": "se"})
    columns = ["method", "log_evidence", "se", "positive_mode", "positive_mode_se"]
    return table[columns].reset_index()


def ordinary_runs(study: Study, factors: list[int]) -> pd.DataFrame:
    """Runs of the gold standard's size, with the settings of the paper's other tempered runs."""
    repeats, n = (4, PARTICLES) if study.scale == "paper" else (2, 8000)
    work = [(factor_gold, repeats, {**_ladder(k)[0], "n_particles": n}) for k in factors]
    runs = by_method(work, study.repeat_many(work), [GOLD]).assign(method=ORDINARY)
    runs = runs[["factors", "method", "n_particles", "replicate", *WANTED]]
    study.save_csv("ordinary_tempering", runs)
    return runs


def against_reference(standard: pd.DataFrame) -> pd.DataFrame:
    """`gold_standard.csv` for display: the gold standard beside the reference."""
    gold, reference = (rows.set_index("factors") for _, rows in standard.groupby("method"))
    table = {}
    for title, value, error in (
        ("log Z", "log_evidence", "se"),
        ("Weight of the positive mode", "positive_mode", "positive_mode_se"),
    ):
        for name, rows in (("gold standard", gold), ("reference", reference)):
            cells = map("{:.3f} ({:.3f})".format, rows[value], rows[error])
            table[f"{title}, {name}"] = pd.Series(list(cells), rows.index)
    return pd.DataFrame(table).rename_axis("Factors")
