"""The error in log Z on published models: ours at a budget, and that of two peers."""

import math
import multiprocessing
from collections.abc import Iterator
from unittest import mock

import joblib
import pandas as pd

import nsmc_lib as nsmc
from benchmarks import peers, runs
from nsmc_lib.evidence.proposal import ImportanceProposal
from nsmc_lib.problems.spike_and_slab import SpikeAndSlab
from tests.published_models import MODELS

_FAULTS = -10, -3, 3, 10
_SMALL_BUDGETS = 10_000, 30_000, 100_000


def precision(n_seeds: int) -> Iterator[pd.DataFrame]:
    rows = [
        {
            "Model": name,
            "d": str(model.ndim),
            **runs.summary(runs.repeat(model, truth, n_seeds, budget)),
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
        unwarned = found[~found["warned"]]
        counts = len(found), found["warned"].sum(), unwarned["covered"].sum(), found["silent"].sum()
        counts += (found["contradicted"].eq(True).sum(),)
        rows.append([f"{n:,.0f}" for n in (budget, found["calls"].max(), *counts)])
    columns = ["Budget", "Most calls", "Runs", "Warned", "Covered, of the rest", "Silently wrong"]
    yield pd.DataFrame(rows, columns=[*columns, "Warned by the cross-check"])


def _with_fault(model: nsmc.Model, truth: float, seed: int, budget: int, fault: float) -> bool:
    sound = ImportanceProposal.log_ratios
    with mock.patch.object(ImportanceProposal, "log_ratios", lambda *given: sound(*given) + fault):
        return bool(runs.run(model, truth, seed, budget).get("contradicted"))


def cross_check(n_seeds: int) -> Iterator[pd.DataFrame]:
    """How often it catches a proposal's density that is wrong by a constant factor."""
    rows = []
    for name in ("oxygen demand", "eight schools", "Pima"):
        model, truth, budget = MODELS[name]
        row = {"Model": name}
        for fault in _FAULTS:
            tasks = (
                joblib.delayed(_with_fault)(model, truth, runs.FIRST_SEED + i, budget, fault)
                for i in range(n_seeds)
            )
            row[f"log Z off by {fault:+}"] = f"{sum(joblib.Parallel(-1)(tasks))} of {n_seeds}"
        rows.append(row)
    yield pd.DataFrame(rows)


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
