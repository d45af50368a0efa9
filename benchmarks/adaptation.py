"""The bias of a fitted kernel: the halves against it, and whether its warning tells the truth."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import joblib
import pandas as pd

import nsmc_lib as nsmc
from benchmarks import numpy_sonar
from benchmarks.runs import FIRST_SEED
from nsmc_lib.lesson import SpikeAndSlab
from tests.support.published_models import MODELS

# The rule was chosen on normal models and on two factors, with lower seeds. Each row is a model,
# a sampler, N and other arguments.
_OTHER_MODELS = (
    ("oxygen demand", "ans_smc", 100, {}),
    ("a two-dimensional spike and slab", "ans_smc", 100, {}),
    ("a two-dimensional spike and slab", "ata_smc", 100, {}),
    ("Pima", "ans_smc", 300, {}),
    ("Pima", "ans_smc", 100, {"n_steps": 4}),
    ("eight schools", "ans_smc", 100, {}),
    ("LogGamma", "ans_smc", 1000, {}),
    ("LogGamma", "ans_smc", 200, {}),
    ("LogGamma", "ans_smc", 500, {"kernel": nsmc.Independence(), "n_steps": 10}),
    ("one factor", "ans_smc", 5000, {}),
    ("one factor", "ans_smc", 300, {}),
    ("three factors", "ans_smc", 1000, {}),
    ("three factors", "ans_smc", 1000, {"cross_fit": True}),
    ("Gaussian, d = 50", "ata_smc", 500, {}),
    ("Gaussian, d = 50", "ata_smc", 500, {"cross_fit": True}),
)
_SONAR = (
    ("Sonar", "ans_smc", 1000, {}),
    ("Sonar", "ans_smc", 1000, {"cross_fit": True}),
    ("Sonar", "ans_smc", 900, {"cross_fit": True, "n_steps": 40}),
)


@functools.cache
def model_and_truth(name: str) -> tuple[nsmc.Model, float]:
    if name == "Sonar":
        prior = nsmc.Prior(numpy_sonar.sample, numpy_sonar.log_prior)
        model = nsmc.Model(numpy_sonar.log_likelihood, prior, vectorized=True)
        return model, numpy_sonar.LOG_EVIDENCE
    if name in MODELS:
        return MODELS[name][:2]
    return (toy := SpikeAndSlab(2)), math.log(toy.evidence())


def _run(name: str, sampler: str, n: int, options: dict, seed: int) -> dict[str, Any]:
    model, truth = model_and_truth(name)
    stop = {"epsilon": 0.05} if name == "Sonar" else {}
    run = getattr(nsmc, sampler)(model, n, seed=seed, **stop, **options)
    warned = any(each.startswith("Adaptation") for each in run.warnings)
    return {"miss": run.log_evidence - truth, "bar": run.log_evidence_error, "warned": warned}


def measure(n_seeds: int) -> Iterator[pd.DataFrame]:
    for cases in _OTHER_MODELS, _SONAR:
        rows = []
        for case in cases:
            tasks = (joblib.delayed(_run)(*case, FIRST_SEED + i) for i in range(n_seeds))
            miss, bar, warned = pd.DataFrame(joblib.Parallel(-1)(tasks)).T.to_numpy(float)
            error, bar = (
                f"{miss.mean():+.2f} ± {pd.Series(miss).sem():.2f}",
                pd.Series(bar).median(),
            )
            rows.append([*map(str, case), error, f"{bar:.2f}", f"{warned.sum():.0f} of {n_seeds}"])
        columns = ["Model", "Sampler", "N", "Options", "Mean error", "Median bar", "Warned"]
        yield pd.DataFrame(rows, columns=columns)
