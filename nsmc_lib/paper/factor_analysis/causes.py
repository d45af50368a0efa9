"""The experiments that find what biases ANS-SMC and NS on the two-factor model, as tables."""

import numpy as np
import pandas as pd

from nsmc_lib.harness.study import Study
from nsmc_lib.harness.summaries import by_method
from nsmc_lib.paper.factor_analysis import adaptation
from nsmc_lib.paper.factor_analysis.reference import PAPER_PARTICLES, PAPER_STEPS


def compute(study: Study) -> pd.DataFrame:
    repeats, n = (100, PAPER_PARTICLES) if study.scale == "paper" else (3, 300)
    settings = {"factors": 2, "n_particles": n, "n_steps": PAPER_STEPS}
    jobs = [(task, repeats, settings) for task in (adaptation.smc_variants, adaptation.ns_variants)]
    variants = adaptation.SMC_VARIANTS + adaptation.NS_VARIANTS
    runs = by_method(jobs, study.repeat_many(jobs), variants)
    study.save_csv("cause_runs", runs)
    return runs


def summarise(errors: pd.DataFrame) -> pd.DataFrame:
    """For each variant, the mean error in log Z and the mean of Z / true Z, with their errors."""
    variants = errors.assign(ratio=np.exp(errors["error"])).groupby("method", sort=False)
    return variants.agg(
        error=("error", "mean"),
        se=("error", "sem"),
        ratio=("ratio", "mean"),
        ratio_se=("ratio", "sem"),
    )


def smc_table(summary: pd.DataFrame) -> pd.DataFrame:
    rows = _shown(summary.loc[list(adaptation.SMC_VARIANTS)])
    keys = [variant.replace(" thresholds", "").replace(" covariance", "") for variant in rows.index]
    rows.index = pd.MultiIndex.from_tuples([key.split(", ") for key in keys])
    names = ["ANS-SMC", "", "", "NS-SMC", ""]
    return rows.rename_axis(["Thresholds", "Covariance"]).assign(**{"This is": names})


def ns_table(summary: pd.DataFrame) -> pd.DataFrame:
    rows = _shown(summary.loc[list(adaptation.NS_VARIANTS)])
    rows.index = pd.Index(
        [
            "the live points, with the chain's start twice (the authors')",
            "the live points, with the start once",
            "the live points, without the start",
            "a separate pilot",
        ],
        name="NS, with the covariance of",
    )
    return rows


def _shown(summary: pd.DataFrame) -> pd.DataFrame:
    errors = list(map("{:+.2f} ({:.2f})".format, summary["error"], summary["se"]))
    ratios = list(map("{:.2f} ({:.2f})".format, summary["ratio"], summary["ratio_se"]))
    columns = {"Mean error in log Z (SE)": errors, "Mean Z / true Z (SE)": ratios}
    return pd.DataFrame(columns, summary.index)
