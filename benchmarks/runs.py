"""Seeded runs of `estimate_evidence` against a known answer."""

import math
import time
import warnings
from typing import Any

import joblib
import pandas as pd

import nsmc_lib as nsmc

FIRST_SEED = 1001  # the method's settings were chosen with lower ones


def run(
    model: nsmc.Model, truth: float, seed: int, budget: int | None, start: Any = None
) -> dict[str, Any]:
    warnings.simplefilter("ignore", RuntimeWarning)
    began = time.process_time()
    try:
        found = nsmc.estimate_evidence(model, seed=seed, budget=budget, start=start)
    except nsmc.ConvergenceError:  # a refusal counts as a failure, and misses without bound
        return {"miss": -math.inf, "covered": False, "status": "failed", "silent": False}
    miss, error = found.log_evidence - truth, found.log_evidence_error
    return {
        "miss": miss,
        "error": error,
        "calls": found.n_evaluations,
        "seconds": time.process_time() - began,
        "covered": abs(miss) <= 2 * error < math.inf,
        "status": found.status,
        "silent": abs(miss) > 4 * error and found.status == "ok",
    }


def repeat(
    model: nsmc.Model, truth: float, n_seeds: int, budget: int | None = None
) -> pd.DataFrame:
    seeds = range(FIRST_SEED, FIRST_SEED + n_seeds)
    return pd.DataFrame(
        joblib.Parallel(-1)(joblib.delayed(run)(model, truth, s, budget) for s in seeds)
    )


def summary(runs: pd.DataFrame) -> dict[str, str]:
    return {
        "Calls": f"{runs['calls'].mean():,.0f}",
        "RMSE": f"{(runs['miss'] ** 2).mean() ** 0.5:.3f}",
        "Reported error": f"{runs['error'].median():.3f}",
        "Covered": f"{runs['covered'].sum()} of {len(runs)}",
        "Unchecked": str(sum(runs["status"] == "unchecked")),
        "Failed": str(sum(runs["status"] == "failed")),
        "Silently wrong": str(runs["silent"].sum()),
        "CPU seconds": f"{runs['seconds'].median():.1f}",
    }
