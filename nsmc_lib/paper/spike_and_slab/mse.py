"""Which method has the lowest mean squared error on the spike and slab, with MCMC moves?

The paper compares them at equal N. Its Tables 2 and 4 have too few runs to tell, so this study adds
runs from the same random streams. It then compares the methods at equal likelihood calls.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nsmc_lib.harness.study import Study
from nsmc_lib.paper.spike_and_slab.experiments import (
    spike_equal_calls,
    spike_nested,
    spike_tempered,
)
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab
from nsmc_lib.paper.spike_and_slab.results import METHODS, TEMPERED

BASE = "NS-SMC"
SMALL_PILOT, FULL_PILOT = "NS-SMC, small pilot", "NS-SMC, full pilot"
AT_EQUAL_CALLS = ("NS* at 2N", "ANS-SMC at 2N", SMALL_PILOT)
LOWER, HIGHER, TIED = "NS-SMC is lower", "NS-SMC is higher", "too close to call"
_SCHEMES = ("multinomial", "stratified")
_PAPER_STEPS = 10
_BOOTSTRAPS = 2000
_MOMENTS = ("repeats", "mean", "sd")
# For each N, the numbers of runs: nested methods, tempered ones, and at equal calls. The nested
# runs give a standard error near 7% in a ratio. Tempering comes close only at N = 100.
_REPEATS = {
    "paper": {100: (30_000, 30_000, 10_000), 1000: (5000, 500, 2000), 10_000: (800, 50, 300)},
    "quick": {100: (20, 20, 20)},
}


def compute(study: Study) -> pd.DataFrame:
    """Run and save each rival's mean squared error over that of NS-SMC, with a 95% interval.

    It saves the mean and spread of the methods at equal calls too, as `mse_moments`.
    """
    rows, later_rows, moments = [], [], []
    for n, (nested, tempered, equal) in _REPEATS[study.scale].items():
        scores: dict[str, dict] = {}
        for resampling in _SCHEMES:  # NS does not resample, so the second scheme reuses its runs
            settings = {"n_particles": n, "n_steps": _PAPER_STEPS, "resampling": resampling}
            jobs: list[tuple] = [(spike_nested, nested, {"sampler": "mcmc", **settings})]
            jobs.append((spike_tempered, tempered, settings))
            for runs in study.repeat_many(jobs):
                scores |= _scores(runs, study.rng(f"{n} {resampling} {runs.columns[0]}"))
            for method in (method for method in METHODS if method != BASE):
                keys = {"resampling": resampling, "n_particles": n, "method": method}
                rows.append(keys | _ratio(scores[method], scores[BASE], method in TEMPERED))
            if resampling == "multinomial":
                runs = study.repeat(spike_equal_calls, equal, n_particles=n, n_steps=_PAPER_STEPS)
                scores |= _scores(runs, study.rng(f"{n} equal calls"))
                for method in (BASE, *AT_EQUAL_CALLS):
                    keys = {"resampling": resampling, "n_particles": n, "method": method}
                    moments.append(keys | {name: scores[method][name] for name in _MOMENTS})
                    if method != BASE:
                        later_rows.append(keys | _ratio(scores[method], scores[BASE], False))
    study.save_csv("mse_moments", pd.DataFrame(moments))
    study.save_csv("mse_ratios", ratios := pd.DataFrame(rows + later_rows))
    return ratios


def _scores(runs: pd.DataFrame, rng: np.random.Generator) -> dict[str, dict]:
    """Each method's MSE, and its bootstrap. Methods that share a replicate are redrawn together."""
    methods = [method for method in METHODS + AT_EQUAL_CALLS if f"{method} evals" in runs]
    estimates = np.exp(runs[[f"{method} log_evidence" for method in methods]].to_numpy())
    squares, n = (estimates - SpikeAndSlab().evidence()) ** 2, len(runs)
    counts = (np.bincount(rng.integers(n, size=n), minlength=n) for _ in range(_BOOTSTRAPS))
    redrawn = np.array([count @ squares / n for count in counts])
    return {
        method: {
            "repeats": n,
            "mean": estimates[:, column].mean(),
            "sd": estimates[:, column].std(ddof=1),
            "mse": squares[:, column].mean(),
            "redrawn": redrawn[:, column],
            "evals": runs[f"{method} evals"].mean(),
        }
        for column, method in enumerate(methods)
    }


def _ratio(rival: dict, base: dict, is_heavy_tailed: bool) -> dict:
    """The MSE ratio. Tempering's has no upper limit: it depends on runs rarer than any we saw."""
    low, high = np.quantile(rival["redrawn"] / base["redrawn"], [0.025, 0.975])
    return {
        "repeats": rival["repeats"],
        "ratio": rival["mse"] / base["mse"],
        "low": low,
        "high": np.inf if is_heavy_tailed else high,
        "cost": rival["evals"] / base["evals"],
    }


def outcomes(ratios: pd.DataFrame) -> pd.Series:
    """For each resampling scheme and N, how NS-SMC stands against its closest rival at that N."""
    ratios = ratios[ratios["method"].isin(METHODS)]
    limits = ratios.groupby(["resampling", "n_particles"])[["low", "high"]].min()
    outcome = np.select([limits["low"] > 1, limits["high"] < 1], [LOWER, HIGHER], TIED)
    return pd.Series(outcome, limits.index)


def against_small_pilot(ratios: pd.DataFrame) -> pd.DataFrame:
    """The ratios at equal calls, with the MSE of the small pilot as their denominator.

    Each is a quotient of two saved ratios, whose errors we add in quadrature on the log scale. That
    counts the error of their shared denominator, which cancels, so the interval is too wide. Only
    the full pilot's interval is the bootstrap's own.
    """
    parts = []
    for _, rows in ratios[ratios["method"].isin(AT_EQUAL_CALLS)].groupby("n_particles"):
        small = rows[rows["method"] == SMALL_PILOT]
        full = small.assign(method=FULL_PILOT, ratio=1.0, low=1.0, high=1.0, cost=1.0)
        rivals, base = pd.concat([rows.drop(small.index), full]), small.iloc[0]
        ratio = rivals["ratio"] / base["ratio"]
        down = np.hypot(np.log(rivals["ratio"] / rivals["low"]), np.log(base.high / base.ratio))
        up = np.hypot(np.log(rivals["high"] / rivals["ratio"]), np.log(base.ratio / base.low))
        limits = {"low": ratio * np.exp(-down), "high": ratio * np.exp(up)}
        parts.append(rivals.assign(ratio=ratio, cost=rivals["cost"] / base.cost, **limits))
    return pd.concat(parts, ignore_index=True).drop(columns="repeats")


def small_pilot_table(ratios: pd.DataFrame) -> pd.DataFrame:
    """`ratio_table` for `against_small_pilot`, without the costs, which are equal."""
    table = ratio_table(against_small_pilot(ratios), "multinomial", [*AT_EQUAL_CALLS, FULL_PILOT])
    return table.iloc[:, :-1].rename_axis("Its MSE / that of NS-SMC with a small pilot")


def ratio_table(
    ratios: pd.DataFrame, resampling: str, rivals: Sequence[str] = METHODS
) -> pd.DataFrame:
    """A row for each rival and a column for each N. A ratio above 1 favours NS-SMC."""
    rows = ratios[(ratios["resampling"] == resampling) & ratios["method"].isin(rivals)]
    cells = [
        f"{row.ratio:.2f} ({row.low:.2f} to {row.high:.2f})"
        if np.isfinite(row.high)
        else f"at least {float(f'{row.low:.2g}'):,g}"
        for row in rows.itertuples()
    ]
    table = rows.assign(cell=cells).set_index(["method", "n_particles"])["cell"].unstack(sort=False)
    table = table.rename(columns="N = {:,}".format)
    table["Its calls / NS-SMC's"] = rows.groupby("method")["cost"].mean().map("{:.1f}".format)
    return table.rename_axis(index="Its MSE / NS-SMC's", columns=None)
