"""What the heuristics buy: the same models and budgets, with some of them switched off.

They are switched off in groups, since one covers for another. The calls that they would have made
go to the other stages.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pandas as pd

import nsmc_lib as nsmc
from benchmarks import calibration, runs
from nsmc_lib.evidence.explore import settings
from nsmc_lib.evidence.explore.settings import Fitting, Pilots, Settings, Size, Walks
from nsmc_lib.paper.spike_and_slab import SpikeAndSlab
from tests.support import hard_models, published_models, real_models

_BUDGETS = {
    "eight schools": 26_000,
    "LogGamma": 100_000,
    "galaxies": 150_000,
    "Rosenbrock": 400_000,
    "two factors": 250_000,
    "egg box": 50_000,
    "unequal modes": 50_000,
    "banana": 40_000,
    "thin shells, d = 10": 150_000,
    "an angle at the seam": 20_000,
    "spike and slab": 200_000,
}
_SHAPING = {"fitting": Fitting(most_to_split=0, local_gaussians=Size(0, 0))}
_LOOKING = {
    "walks": Walks(reflection_period=10**9),
    "pilots": Pilots(scouted=Pilots().past_bulk, corrects_drift=False),
}
ON_HARD_MODELS = {
    "Nothing": Settings(),
    "Splitting and local Gaussians": Settings(**_SHAPING),
    "Reflections, scouting and the drift correction": Settings(**_LOOKING),
    "All five": Settings(**_SHAPING, **_LOOKING),
}
ON_RANDOM_MODELS = {
    "Nothing": Settings(),
    "The second search, and all else for a lone peak": Settings(
        lone_peak=settings.LonePeak(below_budget=Size(0, 0))
    ),
}


def _with(chosen: Settings, task: Callable[..., Any], *arguments: Any) -> Any:
    with mock.patch.object(settings, "DEFAULTS", chosen):
        return task(*arguments)


def _hard_models() -> dict[str, tuple[nsmc.Model, float]]:
    spike = SpikeAndSlab()
    models = published_models.MODELS | hard_models.MODELS | real_models.MODELS
    models["spike and slab"] = spike, math.log(spike.evidence())
    return {name: models[name][:2] for name in _BUDGETS}


def on_hard_models(n_seeds: int) -> pd.DataFrame:
    models, rows, baseline = _hard_models(), [], None
    cases = [(name, runs.FIRST_SEED + i) for name in models for i in range(n_seeds)]
    for title, chosen in ON_HARD_MODELS.items():
        tasks = (
            joblib.delayed(_with)(chosen, runs.run, *models[name], seed, _BUDGETS[name])
            for name, seed in cases
        )
        found = pd.DataFrame(joblib.Parallel(-1)(tasks), [name for name, _ in cases])
        rmse = (found["miss"] ** 2).groupby(level=0).mean() ** 0.5
        baseline = rmse if baseline is None else baseline
        ratios, z = rmse / baseline, found["miss"].abs() / found["error"]
        rows.append(
            {
                "Switched off": title,
                "RMSE, relative": f"{np.exp(np.log(ratios).mean()):.2f}",
                "Worst model": f"{ratios.idxmax()}, {ratios.max():.1f}" if rows else "",
                "Covered": f"{(z <= 2).sum()} of {len(found)}",
                "Over 4 errors off": str((z > 4).sum()),
            }
        )
    return pd.DataFrame(rows)


def on_random_models(n_models: int) -> pd.DataFrame:
    rows = []
    for title, chosen in ON_RANDOM_MODELS.items():
        seeds = range(runs.FIRST_SEED, runs.FIRST_SEED + n_models)
        tasks = (joblib.delayed(_with)(chosen, calibration.runs_on_a_model, s) for s in seeds)
        found = pd.DataFrame([row for each in joblib.Parallel(-1)(tasks) for row in each])
        rows.append({"Switched off": title, **calibration.table(found).iloc[-1, 1:]})
    return pd.DataFrame(rows)


def measure(n_seeds: int) -> Iterator[pd.DataFrame]:
    yield on_hard_models(n_seeds)
    yield on_random_models(6 * n_seeds)
