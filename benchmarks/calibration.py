"""Whether the error and the warnings of `estimate_evidence` can be believed, on random models."""

import math
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks import runs
from tests.random_models import STARTS, random_model

GOOD = 0.1  # a good run has both its true and its reported error below this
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
            row |= {"miss": -math.inf, "warned": True, "exception": repr(error)}
        rows.append(row | {"budget": budget})
    return rows


def all_runs(n_models: int, first_seed: int = runs.FIRST_SEED) -> pd.DataFrame:
    tasks = (joblib.delayed(runs_on_a_model)(first_seed + i) for i in range(n_models))
    return pd.DataFrame([row for rows in joblib.Parallel(-1)(tasks) for row in rows])


def table(found: pd.DataFrame) -> pd.DataFrame:
    is_far_off = found["miss"].abs() > 4 * found["error"]
    is_good, warned = np.maximum(found["miss"].abs(), found["error"]) < GOOD, found["warned"]
    counts = {
        "Runs": True,
        "Raised": found["error"].isna(),
        "Good": is_good,
        "Good, and no warning": is_good & ~warned,
        "Over four errors off": is_far_off,
        "The same, and no warning": is_far_off & ~warned,
    }
    counted = pd.DataFrame(counts).groupby(found["start"].rename("Start"), sort=False).sum()
    counted.loc["All"] = counted.sum()
    return counted.reset_index().astype(str)


def measure(n_models: int) -> Iterator[pd.DataFrame]:
    yield table(all_runs(n_models))
