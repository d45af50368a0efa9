"""A costly likelihood: precision from a start, extensions, and the status of sound runs."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import nsmc_lib as nsmc
from benchmarks import runs
from tests.support import chains
from tests.support.hard_models import batched, log_phi
from tests.support.published_models import MODELS

_FROM_A_START = (
    ("Pima", "chain", 3000),
    ("eight schools", "chain", 3000),
    ("oxygen demand", "chain", 3000),
    ("Pima", "chain", 500),
    ("Pima", "best fit", 3000),
    ("two factors", "chains in both modes", 20_000),
)
_STARTS: dict[str, Callable[..., np.ndarray]] = {
    "chain": chains.chain,
    "best fit": lambda model, posterior, seed: chains.best_fit(model, posterior),
    "chains in both modes": lambda *given: chains.chain(
        *given, n_walkers=40, thinning=20, scale=0.7
    ),
}
_EXTENDED = "Pima", "eight schools", "oxygen demand", "two factors"


def _smooth_peaks() -> dict[str, tuple[nsmc.Model, float]]:
    """The last two played no part in choosing the search's settings."""
    mixing = np.random.default_rng(0).normal(size=(8, 8)) * 4
    covariance = mixing @ mixing.T + np.eye(8)
    correlated = batched(lambda x: log_phi(x @ mixing.T, 1).sum(axis=1), stats.norm(np.zeros(8)))
    rates = batched(lambda x: (3 * np.log(x) - 20 * x).sum(axis=1), stats.expon(np.zeros(4)))
    return {name: MODELS[name][:2] for name in _EXTENDED[:3]} | {
        "correlated normal, d = 8": (
            correlated,
            stats.multivariate_normal(cov=covariance).logpdf(np.ones(8)),
        ),
        "Poisson rates, d = 4": (rates, 4 * math.log(6 / 21**4)),
    }


def _from_start(name: str, kind: str, budget: int, posterior: np.ndarray, seed: int) -> dict:
    model, truth = (MODELS | _smooth_peaks())[name][:2]
    return runs.run(model, truth, seed, budget, _STARTS[kind](model, posterior, seed))


def _extended(model: nsmc.Model, truth: float, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", RuntimeWarning)
    first = nsmc.estimate_evidence(model, seed=seed, budget=10_000)
    return runs.run(model, truth, seed, 30_000, first)


def measure(n_seeds: int) -> Iterator[pd.DataFrame]:
    def over_seeds(task: Callable[..., dict], *arguments: Any) -> pd.DataFrame:
        seeds = range(runs.FIRST_SEED, runs.FIRST_SEED + n_seeds)
        return pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(task)(*arguments, s) for s in seeds))

    peaks = _smooth_peaks()
    posteriors = {
        name: chains.posterior_of((MODELS | peaks)[name][0]) for name in {*peaks, *_EXTENDED}
    }
    cases = [*_FROM_A_START, *((name, "chain", 3000) for name in list(peaks)[3:])]
    yield pd.DataFrame(
        {
            "Model": name,
            "Start": kind,
            **runs.summary(over_seeds(_from_start, name, kind, budget, posteriors[name])),
        }
        for name, kind, budget in cases
    )
    rows = []
    for name in _EXTENDED:
        both = (
            over_seeds(_extended, *MODELS[name][:2]),
            runs.repeat(*MODELS[name][:2], n_seeds, 40_000),
        )
        extended, single = ((each["miss"] ** 2).mean() ** 0.5 for each in both)
        rows.append(
            (
                name,
                f"{extended:.3f}",
                f"{single:.3f}",
                f"{extended / single:.2f}",
                str(both[0]["silent"].sum()),
            )
        )
    yield pd.DataFrame(
        rows,
        columns=["Model", "RMSE, 10,000 then 30,000", "RMSE, 40,000", "Ratio", "Silently wrong"],
    )
    yield pd.DataFrame(
        {"Model, with no start": name, **runs.summary(runs.repeat(*model, n_seeds, 10_000))}
        for name, model in peaks.items()
    )
