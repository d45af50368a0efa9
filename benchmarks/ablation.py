"""What each heuristic buys: the same models and budgets, with one switched off at a time.

The calls that a stage would have made go to the others. An allowance changes no run, so each is
simply left out of the errors of the runs that have everything on.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pandas as pd

import nsmc_lib as nsmc
from benchmarks import runs
from nsmc_lib.evidence import combination
from nsmc_lib.evidence.explore import components, exploration, fitting, peaks, pilot, tails
from nsmc_lib.problems.spike_and_slab import SpikeAndSlab
from tests import hard_models, published_models, real_models

_BUDGETS = {
    "oxygen demand": 30_000,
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
    "a narrower second mode": 250_000,
    "spike and slab": 200_000,
    "a spike off the centre": 100_000,
}
_EVERYTHING = "Nothing"
_ALLOWANCES = {
    "beyond_cap": "Allowance: beyond the cap",
    "further_walks": "Allowance: further walks",
    "unseen": "Allowance: unseen",
}


def _switches() -> dict[str, tuple[Any, str, Any]]:
    """For each stage, what to replace and by what."""
    return {
        "Search for modes": (exploration.Exploration, "_search", lambda *_: []),
        "Its later waves": (peaks.Search, "look_for_others", lambda *_: None),
        "Scouting": (pilot, "SCOUTED", pilot.PAST_BULK),
        "Splitting components": (components, "split", lambda mixture, *_: mixture),
        "Tail walks": (fitting.Fitter, "widen", lambda *_: 0.0),
        "Their reflections": (tails, "_reflected", lambda _, x, rng: x),
        "Local Gaussians": (fitting, "LOCAL_FITS_A_PARAMETER", 0),
        "Fresh pilots": (exploration, "MOST_PILOTS", 1),
        "Drift correction": (pilot.Pilot, "points_given", lambda self, _: self.points),
    }


def _model(name: str) -> tuple[nsmc.Model, float]:
    def off_centre(x: np.ndarray) -> np.ndarray:
        parts = hard_models.log_phi(x, 0.5, 0.1), hard_models.log_phi(x, 0.51, 0.001)
        return np.logaddexp(*(part.sum(axis=1) for part in parts))

    spike = SpikeAndSlab()
    models = published_models.MODELS | hard_models.MODELS | real_models.MODELS
    models["spike and slab"] = spike, math.log(spike.evidence())
    cube = [hard_models.UNIFORM] * 5
    models["a spike off the centre"] = hard_models.batched(off_centre, cube), math.log(2)
    return models[name][:2]


def _run(switch: str, name: str, model: nsmc.Model, truth: float, seed: int) -> dict[str, Any]:
    parts, error_parts = {}, combination.error_parts

    def noted(*arguments: Any) -> Any:
        parts.update((found := error_parts(*arguments))._asdict())
        return found

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(combination, "error_parts", noted))
        if switch != _EVERYTHING:
            stack.enter_context(mock.patch.object(*_switches()[switch]))
        found = runs.run(model, truth, seed, _BUDGETS[name])
    return {"switch": switch, "model": name, **found, **parts}


def measure(n_seeds: int) -> Iterator[pd.DataFrame]:
    models = {name: _model(name) for name in _BUDGETS}
    found = pd.DataFrame(
        joblib.Parallel(-1)(
            joblib.delayed(_run)(switch, name, *model, runs.FIRST_SEED + i)
            for switch in (_EVERYTHING, *_switches())
            for name, model in models.items()
            for i in range(n_seeds)
        )
    )
    whole = found[found["switch"] == _EVERYTHING]
    without = [
        whole.assign(
            switch=title, error=np.sqrt(np.fmax(whole["error"] ** 2 - whole[part] ** 2, 0))
        )
        for part, title in _ALLOWANCES.items()
    ]
    found = pd.concat([found, *without])
    rmse = found.groupby(["switch", "model"])["miss"].agg(lambda miss: (miss**2).mean() ** 0.5)
    rows = []
    for switch, each in found.groupby("switch", sort=False):
        ratios, z = rmse[switch] / rmse[_EVERYTHING], each["miss"].abs() / each["error"]
        is_changed = ratios.max() > 1
        rows.append(
            {
                "Switched off": switch,
                "RMSE, relative": f"{np.exp(np.log(ratios).mean()):.2f}",
                "Worst model": f"{ratios.idxmax()}, {ratios.max():.1f}" if is_changed else "",
                "Covered": f"{(z <= 2).sum()} of {len(each)}",
                "Over 4 errors off": str((z > 4).sum()),
                "Warned": str(each["warned"].sum()),
            }
        )
    yield pd.DataFrame(rows)
