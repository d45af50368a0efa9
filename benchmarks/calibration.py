"""Whether the error and the status of `estimate_evidence` can be believed, on random models."""

import math
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks import runs
from tests.support import reported_models
from tests.support.random_models import STARTS, random_model

GOOD = 0.1  # a good run has both its true and its reported error below this
_FIRST_SEED = 5001  # the rules of the verdict were chosen with lower ones
_FEWEST_CALLS, _MOST_CALLS = 500, 60_000
_FEWEST_WITHOUT_DRAWS = 1500  # a smaller budget is refused


def runs_on_a_model(seed: int) -> list[dict[str, Any]]:
    """One from each kind of start, on a budget that is uniform in its log."""
    rng, rows = np.random.default_rng(seed), []
    case = random_model(rng)
    for kind, make_start in STARTS.items():
        fewest = _FEWEST_CALLS if "draws" in kind else _FEWEST_WITHOUT_DRAWS
        budget = round(math.exp(rng.uniform(math.log(fewest), math.log(_MOST_CALLS))))
        row = {"seed": seed, "shape": case.shape, "d": case.model.ndim, "start": kind}
        start = make_start(case, rng)
        try:
            row |= runs.run(case.model, case.log_evidence, seed, budget, start)
        except Exception as error:
            row |= {"miss": -math.inf, "status": "failed", "exception": repr(error)}
        rows.append(row | {"budget": budget})
    return rows


def all_runs(n_models: int, first_seed: int = _FIRST_SEED) -> pd.DataFrame:
    tasks = (joblib.delayed(runs_on_a_model)(first_seed + i) for i in range(n_models))
    return pd.DataFrame([row for rows in joblib.Parallel(-1)(tasks) for row in rows])


def table(found: pd.DataFrame) -> pd.DataFrame:
    status, is_close = found["status"], found["miss"].abs() < GOOD
    is_far_off = found["miss"].abs() > 4 * found["error"]
    is_good = is_close & (found["error"] < GOOD)
    counts = {
        "Runs": True,
        "Raised": found["error"].isna(),
        **{name: status == name for name in ("ok", "unchecked", "failed")},
        "Good": is_good,
        "Good and ok": is_good & (status == "ok"),
        "Failed, yet close": is_close & (status == "failed"),
        "Far off, ok": is_far_off & (status == "ok"),
        "Far off, unchecked": is_far_off & (status == "unchecked"),
    }
    counted = pd.DataFrame(counts).groupby(found["start"].rename("Start"), sort=False).sum()
    counted.loc["All"] = counted.sum()
    return counted.reset_index().astype(str)


def measure(n_models: int) -> Iterator[pd.DataFrame]:
    yield table(all_runs(n_models))


def _known_case(name: str, seed: int) -> dict[str, Any]:
    model, truth, options = getattr(reported_models, name)(np.random.default_rng(seed))
    return runs.run(model, truth, seed, options.get("budget"), options.get("start"))


def of_known_cases(n_seeds: int) -> Iterator[pd.DataFrame]:
    """Starts and models that invite a wrong verdict."""
    rows, seeds = [], range(_FIRST_SEED, _FIRST_SEED + n_seeds)
    for name in (case.__name__ for case in (*reported_models.MISLEADING, *reported_models.SOUND)):
        found = pd.DataFrame(
            joblib.Parallel(-1)(joblib.delayed(_known_case)(name, s) for s in seeds)
        )
        is_failed, is_wrong = found["status"] == "failed", found["miss"].abs() > 4 * found["error"]
        rows.append([name, *map(sum, (~is_failed & ~is_wrong, is_failed, is_wrong))])
    yield pd.DataFrame(rows, columns=["Case", "Within four errors", "Failed", "Wrong"]).astype(str)
