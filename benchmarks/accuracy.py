"""The error in log Z on published models: ours at a budget, and that of two peers."""

import math
import multiprocessing
from collections.abc import Iterator

import joblib
import pandas as pd

from benchmarks import peers, runs
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab
from tests.support.published_models import MODELS

_SMALL_BUDGETS = 10_000, 30_000, 100_000
_LONG = 1_000_000  # a larger budget gets half of the seeds


def precision(n_seeds: int) -> Iterator[pd.DataFrame]:
    rows = [
        {
            "Model": name,
            "d": str(model.ndim),
            **runs.summary(runs.repeat(model, truth, n_seeds // (1 + (budget > _LONG)), budget)),
        }
        for name, (model, truth, budget) in MODELS.items()
    ]
    yield pd.DataFrame(rows)


def honesty(n_seeds: int) -> Iterator[pd.DataFrame]:
    """Budgets that are too small for most of the models."""
    spike, rows = SpikeAndSlab(), []
    models = [(spike, math.log(spike.evidence())), *(entry[:2] for entry in MODELS.values())]
    for budget in _SMALL_BUDGETS:
        found = pd.concat(runs.repeat(*model, n_seeds, budget) for model in models)
        ok = found[found["status"] == "ok"]
        counts = len(found), len(ok), ok["covered"].sum(), ok["silent"].sum()
        rows.append([f"{n:,.0f}" for n in (budget, found["calls"].max(), *counts)])
    columns = ["Budget", "Most calls", "Runs", "ok", "Of those, covered", "Silently wrong"]
    yield pd.DataFrame(rows, columns=columns)


def _within(limit: float, peer: str, name: str) -> str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            found = pool.apply_async(peers.run_published, (peer, name)).get(limit)
        except multiprocessing.TimeoutError:
            return f"unfinished in {limit:.0f} s"
    miss = found.log_evidence - MODELS[name][1]
    return f"{miss:+.3f} ± {found.error:.3f}, {found.calls:,} calls, {found.seconds:.0f} s"


def of_peers(limit: float, names: list[str] | None) -> Iterator[pd.DataFrame]:
    """One run each, with default settings."""
    threads, names = joblib.Parallel(joblib.cpu_count(), prefer="threads"), names or list(MODELS)
    tasks = (joblib.delayed(_within)(limit, peer, name) for name in names for peer in peers.PEERS)
    cells = iter(threads(tasks))
    yield pd.DataFrame({"Model": name} | {p: next(cells) for p in peers.PEERS} for name in names)
