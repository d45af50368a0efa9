"""The one call against dynesty and blackjax: the mean squared error of log Z times the calls."""

import json
import subprocess
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import nsmc_lib as nsmc
from benchmarks.contest_models import models
from benchmarks.runs import FIRST_SEED

ROOT = Path(__file__).parents[1]
MODELS = models(np, special.ndtr)
SURPRISE = 0.01  # the p-value below which a method's misses show that its error bars are too small


def _settings(method: str, d: int) -> list[dict[str, Any]]:
    """A peer's first are its defaults, or those that its docs advise."""
    if method == "dynesty":
        other = [{"sample": "unif", "bootstrap": 0}] if d <= 10 else []
        walks = [{"sample": "rwalk"}, {"sample": "rwalk", "walks": 5 * d}] if d > 20 else []
        return [{}, *other, *walks]
    if method == "blackjax":
        third = (1000, 500, 2 * d) if d < 30 else (1000, 500, 4 * d)
        rows = [(1000, 100, max(2 * d, 5)), (1000, 100, d), third]
        return [dict(zip(("n", "replaced", "steps"), row, strict=True)) for row in rows]
    return [{}]


def _run(method: str, name: str, settings: dict[str, Any], seed: int, limit: float) -> list[float]:
    """log Z, its error, the calls and the CPU seconds, with a likelihood of one point at a time."""
    (log_likelihood, d, _, budget), began = MODELS[name], time.process_time()
    if method == "ours":
        model = nsmc.Model(log_likelihood, stats.norm(np.zeros(d)))
        run = nsmc.ns_smc(model, seed=seed, budget=budget)
        found = [run.log_evidence, run.log_evidence_error, run.n_evaluations]
        return [*found, time.process_time() - began]
    import dynesty

    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(log_likelihood, special.ndtri, d, rstate=rng, **settings)
    for _ in sampler.sample(dlogz=0.509):  # the default of `run_nested`
        if time.process_time() - began > limit:
            return [np.nan] * 4
    sampler.add_final_live(print_progress=False)
    found = [sampler.results.logz[-1], sampler.results.logzerr[-1], sampler.ncall]
    return [*found, time.process_time() - began]


def _row(method: str, name: str, settings: dict, seeds: Sequence[int], limit: float) -> dict:
    if method == "blackjax":
        command = [ROOT / ".venv-blackjax/bin/python", "-m", "benchmarks.blackjax_peer", name]
        command += map(str, [*settings.values(), *seeds])
        try:
            said = subprocess.check_output(command, cwd=ROOT, timeout=limit)
        except subprocess.TimeoutExpired as error:
            said = error.output or b""
        runs = [json.loads(line) for line in said.splitlines()]
    else:
        runs, end = [], time.process_time() + limit
        if method == "ours":
            _run(method, "Oxygen demand", settings, 0, limit)  # so that compiling is not timed
        while len(runs) < len(seeds) and time.process_time() < end:
            runs.append(_run(method, name, settings, seeds[len(runs)], limit))
    row = {"Model": name, "Method": method, "Settings": str(settings)}
    if not (runs := [run for run in runs if np.isfinite(run[0])]):
        return row | {"Runs": 0}
    log_z, bars, calls, seconds = np.transpose(runs)
    misses = log_z - MODELS[name].log_evidence
    # A few runs' misses are too noisy to rank by. The bars stand in, unless they are belied.
    is_belied = stats.chi2.sf(np.sum((misses / bars) ** 2), len(runs)) < SURPRISE
    mse = np.mean((misses if is_belied else bars) ** 2)
    spreads = {"RMSE": np.mean(misses**2) ** 0.5, "Bar": np.mean(bars**2) ** 0.5}
    costs = {"Calls": calls.mean(), "MSE × calls": mse * calls.mean()}
    times = {"Seconds": seconds.mean(), "MSE × seconds": mse * seconds.mean()}
    return row | {"Runs": len(runs)} | spreads | costs | times


def measure(n_seeds: int, limit: float, names: Sequence[str] | None) -> Iterator[pd.DataFrame]:
    """Each setting gets that many seeds, or as many as fit into `limit` seconds."""
    seeds = range(FIRST_SEED, FIRST_SEED + n_seeds)
    tasks = (
        joblib.delayed(_row)(method, name, settings, seeds, limit)
        for name in names or MODELS
        for method in ("ours", "dynesty", "blackjax")
        for settings in _settings(method, MODELS[name].ndim)
    )
    rows = pd.DataFrame(joblib.Parallel(-1)(tasks))
    yield rows.map(lambda value: f"{value:.3g}" if isinstance(value, float) else value)
    for measure in "MSE × calls", "MSE × seconds":
        best = rows.groupby(["Model", "Method"], sort=False)[measure].min().unstack(sort=False)
        yield best.map("{:.3g}".format).rename_axis(f"Best {measure}").reset_index()
