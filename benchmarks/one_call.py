"""`ns_smc` and `rare_event` with no tuning: on benchmarks, awkward cases and random models."""

import math
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks.runs import FIRST_SEED
from tests.support.one_call_models import AWKWARD, BENCHMARKS, solve
from tests.support.random_models import random_model

_FIRST_MODEL = 40_001  # the settings were chosen on those below 2,000
_CLOSE = 0.2  # in log Z


def _outcome(case: Any, seed: int, budget: int | None) -> dict[str, Any]:
    try:
        run, miss = solve(case, seed=seed, budget=budget)
    except Exception as error:
        return {"miss": math.nan, "bar": math.nan, "calls": math.nan, "status": repr(error)}
    return {
        "miss": miss,
        "bar": run.log_evidence_error,
        "calls": run.n_evaluations,
        "status": run.status,
    }


def _named(name: str, seed: int) -> dict[str, Any]:
    make, budget = BENCHMARKS.get(name) or (AWKWARD[name], None)
    return {"Model": name, "budget": budget} | _outcome(make(), seed, budget)


def _random(seed: int) -> dict[str, Any]:
    case = random_model(np.random.default_rng(seed))
    return {"Model": case.shape} | _outcome((case.model, case.log_evidence), seed, None)


def _summary(runs: pd.DataFrame) -> pd.Series:
    is_ok, errors = runs["status"] == "ok", (runs["miss"] / runs["bar"]).abs()
    row = {
        "Runs": len(runs),
        "Raised": runs["miss"].isna().sum(),
        "Calls": f"{runs['calls'].median():,.0f}",
        "RMSE": f"{(runs['miss'] ** 2).mean() ** 0.5:.3f}",
        "Bar": f"{runs['bar'].median():.3f}",
        "ok": is_ok.sum(),
        **{f"ok, over {k} errors off": (is_ok & (errors > k)).sum() for k in (2, 3, 4)},
        "Failed, yet close": ((runs["status"] == "failed") & (runs["miss"].abs() < _CLOSE)).sum(),
    }
    if "budget" in runs and (spent := (runs["calls"] / runs["budget"]).dropna()).size:
        row["Calls / budget"] = f"{spent.min():.2f} to {spent.max():.2f}"
    return pd.Series(row, dtype=object)


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    groups = pd.DataFrame(rows).groupby("Model", sort=False)
    return pd.DataFrame([_summary(runs).rename(name) for name, runs in groups]).reset_index(
        names="Model"
    )


def of_benchmarks(n_seeds: int) -> Iterator[pd.DataFrame]:
    for names in BENCHMARKS, AWKWARD:
        seeds = range(FIRST_SEED, FIRST_SEED + n_seeds)
        yield _table(
            joblib.Parallel(-1)(joblib.delayed(_named)(n, s) for n in names for s in seeds)
        )


def of_random_models(n_models: int) -> Iterator[pd.DataFrame]:
    rows = joblib.Parallel(-1)(joblib.delayed(_random)(_FIRST_MODEL + i) for i in range(n_models))
    yield _table(rows + [row | {"Model": "All"} for row in rows])
