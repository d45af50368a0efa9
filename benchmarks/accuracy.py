"""The error in log Z of `estimate_evidence` and its peers, on the two-factor model."""

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator

import joblib
import numpy as np
import pandas as pd

import nsmc_lib as nsmc
from benchmarks import peers
from nsmc_lib.problems.factor_analysis import FactorAnalysis
from nsmc_lib.report import locations

_SLOW_PEER_SEEDS = 4


def our_run(seed: int, budget: int) -> peers.Outcome:
    warnings.simplefilter("ignore", RuntimeWarning)
    nsmc.estimate_evidence(FactorAnalysis(0), seed=0, budget=20_000)  # load the compiled code
    start = time.process_time()
    found = nsmc.estimate_evidence(FactorAnalysis(2), seed=seed, budget=budget)
    seconds = time.process_time() - start
    return peers.Outcome(found.log_evidence, found.log_evidence_error, found.n_evaluations, seconds)


def _repeat(run: Callable[..., peers.Outcome], n_seeds: int, *arguments: int) -> pd.DataFrame:
    calls = (joblib.delayed(run)(seed, *arguments) for seed in range(1, n_seeds + 1))
    return pd.DataFrame(joblib.Parallel(-1)(calls))


def _within(limit: float, run: Callable[[int], peers.Outcome]) -> pd.DataFrame | None:
    """A few seeds of a slow peer, or None if its first takes longer than `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            pool.apply_async(run, (1,)).get(limit)
        except multiprocessing.TimeoutError:
            return None
    return _repeat(run, _SLOW_PEER_SEEDS)


def measure(n_seeds: int, limit: float) -> Iterator[pd.DataFrame]:
    gold = pd.read_csv(locations.paper_results() / "gold_standard.csv")
    truth = gold.query("factors == 2 and method == 'reference'")["log_evidence"].item()

    def rmse(runs: pd.DataFrame) -> float:
        return float(np.sqrt(((runs["log_evidence"] - truth) ** 2).mean()))

    def row(name: str, runs: pd.DataFrame | None) -> dict[str, str]:
        if runs is None:
            return {"Sampler": name, "Seeds": f"not finished in {limit:.0f} s"}
        return {
            "Sampler": name,
            "Seeds": str(len(runs)),
            "Calls": f"{runs['calls'].mean():,.0f}",
            "CPU seconds": f"{runs['seconds'].mean():.1f}",
            "Mean error": f"{runs['log_evidence'].mean() - truth:+.2f}",
            "RMSE": f"{rmse(runs):.2f}",
            "Reported error": f"{runs['error'].mean():.2f}",
            "RMSE / dynesty's": f"{rmse(runs) / rmse(dynesty):.2f}",
        }

    dynesty = _repeat(peers.dynesty_run, n_seeds)
    calls = int(dynesty["calls"].mean())
    same_calls = _repeat(our_run, n_seeds, calls)
    # Our cost grows more slowly than the budget, so this stays within dynesty's time.
    more_calls = int(calls * dynesty["seconds"].mean() / same_calls["seconds"].mean())
    rows = [
        row("dynesty", dynesty),
        row("ours, at dynesty's calls", same_calls),
        row("ours, within dynesty's time", _repeat(our_run, n_seeds, more_calls)),
    ]
    yield pd.DataFrame(rows)

    slow = {"UltraNest": peers.ultranest_run, "nautilus": peers.nautilus_run}
    threads = joblib.Parallel(min(joblib.cpu_count(), 2), prefer="threads")
    results = threads(joblib.delayed(_within)(limit, run) for run in slow.values())
    yield pd.DataFrame(map(row, slow, results)).fillna("")
