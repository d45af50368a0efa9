"""How often two reported errors cover the truth, with default settings."""

import math
import warnings
from collections.abc import Iterator

import joblib
import numpy as np
import pandas as pd

import nsmc_lib as nsmc
from nsmc_lib.problems.spike_and_slab import SpikeAndSlab
from tests.hard_models import MODELS

_CHOSEN = ("egg box", "unequal modes", "many plateaus", "zero almost everywhere")


def _run(model: nsmc.Model, seed: int) -> tuple[float, float, int, bool]:
    warnings.simplefilter("ignore", RuntimeWarning)
    found = nsmc.estimate_evidence(model, seed=seed)
    return found.log_evidence, found.log_evidence_error, found.n_evaluations, bool(found.warnings)


def measure(n_seeds: int) -> Iterator[pd.DataFrame]:
    spike = SpikeAndSlab()
    models = {"spike and slab": (spike, math.log(spike.evidence()))}
    rows = []
    for name, (model, truth) in (models | {name: MODELS[name] for name in _CHOSEN}).items():
        runs = joblib.Parallel(-1)(joblib.delayed(_run)(model, s) for s in range(1, n_seeds + 1))
        log_z, errors, calls, warned = np.transpose(runs)
        rows.append(
            {
                "Model": name,
                "Covered": f"{np.sum(np.abs(log_z - truth) <= 2 * errors)} of {n_seeds}",
                "RMSE": f"{np.sqrt(np.mean((log_z - truth) ** 2)):.3f}",
                "Reported error": f"{errors.mean():.3f}",
                "Calls": f"{calls.mean():,.0f}",
                "Warned": f"{warned.sum():.0f}",
            }
        )
    yield pd.DataFrame(rows)
