"""The top of the replication report: the paper's claims on our tables, and the disagreements."""

import math

import pandas as pd

from nsmc_lib.paper.published import KEYS, published
from nsmc_lib.paper.replication.agreement import as_ours, as_printed, compare_all, does_not_resample
from nsmc_lib.paper.replication.rule import DISAGREES, TEMPERED
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab


def is_full_size(tables: dict[str, pd.DataFrame]) -> bool:
    def sizes(frame: pd.DataFrame) -> set[tuple]:
        return set(zip(frame["n_particles"], frame["repeats"], strict=True))

    return all(name in tables and sizes(tables[name]) == sizes(published(name)) for name in KEYS)


def claims(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """For each claim, the number of cases in our tables that bear it out."""
    cases: dict[str, pd.Series] = {}
    if spike := {name: tables[name] for name in ("table_2", "table_4") if name in tables}:
        rows = pd.concat(spike, names=["table"]).reset_index("table")
        if len(spike) > 1:  # Table 4 reprints those runs
            rows = rows[(rows["table"] == "table_2") | ~does_not_resample(rows)]
        fixed, mcmc = rows[rows["method"] == "NS-SMC"], rows[rows["sampler"] == "mcmc"]
        few = mcmc[mcmc["n_particles"] == mcmc["n_particles"].min()]
        biased = few.loc[few["method"].isin(["NS", "NS*", "ANS-SMC"]), "biased"]
        shares = rows.loc[rows["method"].isin(TEMPERED), "median"] / SpikeAndSlab().evidence()
        finds_the_slab = shares.between(0.05, 0.15)
        cases = {
            "The t-test of Tables 2 and 4 finds no bias in NS-SMC": ~fixed["biased"],
            "With MCMC and the smallest N, NS, NS* and ANS-SMC (both tables) are biased": biased,
            "The median tempered run finds only the slab (0.05 Z to 0.15 Z)": finds_the_slab,
        }
    if factor := [tables[name] for name in ("table_3", "table_5") if name in tables]:
        spreads = pd.concat(
            table.pivot(index="factors", columns="method", values="log_evidence_sd")
            for table in factor
        )
        claim = "On the factor models, at the paper's settings, log Z varies most under ATA-SMC"
        cases[claim] = spreads.idxmax(axis=1) == "ATA-SMC"
    counts = [f"{held.sum()} of {len(held)} cases" for held in cases.values()]
    always = [held.all() for held in cases.values()]
    return pd.DataFrame({"claim": list(cases), "holds in": counts, "always": always})


def differing_marks(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The red and bold marks of Tables 2 and 4 that differ between the paper and our tables."""
    rows = []
    means = compare_all(tables).query("quantity == 'mean' and ours.notna() and table != 'table_6'")
    for cell in means.itertuples():
        ours = tables[cell.table].set_index(KEYS[cell.table])
        ours = ours.loc[tuple(getattr(cell, key) for key in KEYS[cell.table])]
        for mark, column in (("red", "biased"), ("bold", "lowest_mse")):
            if (mark in cell.published_mark) != (mark in cell.our_mark):
                chance = ours.get(f"{column}_chance", math.nan)
                chance = 1 - chance if ours[column] else chance
                redraws = "" if pd.isna(chance) else f"{chance:.0%}"
                rows.append(
                    {
                        "Table": cell.table[-1],
                        "Sampler": cell.sampler,
                        "N": cell.n_particles,
                        "Method": cell.method,
                        "Mark": mark,
                        "Given by": "us" if ours[column] else "the paper",
                        "Redraws that side with the paper": redraws,
                    }
                )
    return pd.DataFrame(rows)


def disagreements(comparison: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for cell in comparison[comparison["verdict"] == DISAGREES].itertuples():
        keys = ", ".join(f"{key} = {getattr(cell, key)}" for key in KEYS[cell.table])
        rows.append(
            {
                "cell": f"{cell.table}: {cell.quantity} at {keys}",
                "paper": as_printed(cell),
                "ours": as_ours(cell),
                "z": "" if pd.isna(cell.z) else f"{cell.z:+.1f}",
                "what is known": cell.note or "no known cause",
            }
        )
    return pd.DataFrame(rows)
