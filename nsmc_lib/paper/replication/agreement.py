"""Our tables beside the paper's, with a verdict on every number under the rule in `rule.py`."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from nsmc_lib.harness.tables import show
from nsmc_lib.paper.published import KEYS, published
from nsmc_lib.paper.replication import rule

SIGNS = {rule.AGREES: "✓", rule.DISAGREES: "✗", rule.NOT_COMPARABLE: "–"}
_TITLES = {"n_particles": "N", "exp_weight": "NS weight", "star_weight": "NS* weight", "ksd": "KSD"}
_KEPT = ["table", "sampler", "factors", "t", "method", "n_particles", "quantity"]


def compare(name: str, frame: pd.DataFrame | None) -> pd.DataFrame:
    """A row for each published number of the table `name`, such as "table_2".

    `frame` has the columns of that table's CSV file, or is None if the table has not been built.
    """
    cells, keys = published(name), KEYS[name]
    rows = {} if frame is None else _rows_by_key(name, frame, cells)
    why = "not built" if frame is None else "not in this run"
    absent = rule.Judgement(rule.NOT_COMPARABLE, note=why)
    results = []
    for cell in cells.itertuples():
        ours = rows.get(tuple(getattr(cell, key) for key in keys))
        judgement = absent if ours is None else rule.judge(cell, ours)
        value = math.nan if ours is None else ours[cell.quantity]
        mark = _mark(ours) if ours and cell.quantity == "mean" else ""
        results.append({"ours": value, "our_mark": mark, **judgement._asdict()})
    theirs = ["printed", "printed_se", "published", "mark"]
    tidy = cells[_KEPT + theirs].rename(columns={"mark": "published_mark"})
    return tidy.astype({"factors": "Int64", "t": "Int64"}).join(
        pd.DataFrame(results)[["ours", "our_se", "our_mark", "z", "against", "verdict", "note"]]
    )


def read_tables(folder: Path) -> dict[str, pd.DataFrame]:
    """Those of Tables 2 to 6 that have been built in `folder`."""
    paths = {name: folder / f"{name}.csv" for name in KEYS}
    return {name: pd.read_csv(path) for name, path in paths.items() if path.exists()}


def compare_all(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each distinct number. Those that Tables 4 and 5 reprint are counted once."""
    every = pd.concat([compare(name, tables.get(name)) for name in KEYS], ignore_index=True)
    is_reprint = every["table"].isin(["table_4", "table_5"]) & does_not_resample(every)
    return every[~is_reprint | (every["quantity"] == "seconds")].reset_index(drop=True)


def does_not_resample(rows: pd.DataFrame) -> pd.Series:
    return (rows["sampler"] == "exact") | rows["method"].isin(["NS", "NS*"])


def _rows_by_key(name: str, frame: pd.DataFrame, cells: pd.DataFrame) -> dict[tuple, Any]:
    keys = KEYS[name]
    missing = {*keys, *cells["quantity"]} - set(frame.columns)
    if missing:
        raise ValueError(f"{name} lacks the columns {', '.join(sorted(missing))}")
    if frame.duplicated(keys).any():
        raise ValueError(f"{name} has two rows with the same {', '.join(keys)}")
    return {tuple(row[key] for key in keys): row for row in frame.to_dict("records")}


def _mark(row: Any) -> str:
    marks = {"red": row.get("biased"), "bold": row.get("lowest_mse")}
    return " ".join(mark for mark, is_set in marks.items() if is_set)


def tally(comparison: pd.DataFrame) -> pd.DataFrame:
    """The number of cells with each verdict, with a row per table."""
    counts = pd.crosstab(comparison["table"], comparison["verdict"])
    return counts.reindex(columns=list(rule.VERDICTS), fill_value=0).rename_axis(columns=None)


def side_by_side(name: str, frame: pd.DataFrame | None) -> Any:
    """The table `name` for display: the paper's numbers, ours, and each verdict with its z.

    To keep the table narrow, a verdict that has no z follows our number in the same column.
    """
    comparison = compare(name, frame)
    has_z = comparison["z"].notna().groupby(comparison["quantity"]).any()
    rows, marks = [], []
    for key, cells in comparison.groupby(KEYS[name], sort=False):
        row = {_TITLES.get(k, k): str(value) for k, value in zip(KEYS[name], key, strict=True)}
        mark = {}
        for cell in cells.itertuples():
            title = _TITLES.get(cell.quantity, cell.quantity)
            theirs, ours = f"{title}, paper", f"{title}, ours"
            row[theirs], row[ours] = as_printed(cell), as_ours(cell)
            z = "" if math.isnan(cell.z) else f" {round(cell.z, 1) + 0.0:+.1f}"
            verdict = SIGNS[cell.verdict] + z + " exact" * (cell.against == "exact")
            if has_z[cell.quantity]:
                row[f"{title}, verdict"] = verdict
            else:
                row[ours] += f" {verdict}"
            mark[theirs], mark[ours] = cell.published_mark, cell.our_mark
        rows.append(row)
        marks.append(mark)
    shown = pd.DataFrame(rows)
    marked = pd.DataFrame(marks).reindex(columns=shown.columns, fill_value="")
    return show(shown, red=marked.map(lambda m: "red" in m), bold=marked.map(lambda m: "bold" in m))


def as_printed(cell: Any) -> str:
    return f"{cell.printed} ({cell.printed_se})" if cell.printed_se else cell.printed


def as_ours(cell: Any) -> str:
    """Our number in the paper's format, with one more digit where the paper gives only two."""
    if math.isnan(cell.ours):
        return ""
    if cell.quantity == "seconds":
        return f"{cell.ours:.3f} s"
    if "e" in cell.printed:
        mantissa, _, exponent = f"{cell.ours:.2e}".partition("e")
        return f"{mantissa}e{int(exponent)}" if exponent else mantissa
    decimals = len(cell.printed.partition(".")[2])
    error = "" if math.isnan(cell.our_se) else f" ({cell.our_se:.{decimals}f})"
    return f"{cell.ours:.{decimals}f}{error}"
