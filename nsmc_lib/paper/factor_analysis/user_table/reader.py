"""Read a table of numbers as people save it. The rules are in docs/priors.md."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .columns import (
    ROWS_FOR_A_PATTERN,
    are_years,
    decimal_mark,
    ends_in_sums,
    is_sorted,
    parse_column,
    quoted,
    why_not_data,
)
from .decoding import read_rows
from .layout import drop_remarks, find_header, fit_names


@dataclass(frozen=True, eq=False)
class DataTable:
    """The numeric columns of a file, with notes on all that was skipped or assumed."""

    columns: tuple[str, ...]
    values: np.ndarray
    notes: tuple[str, ...]


def read_table(path: str | os.PathLike[str]) -> DataTable:
    """Read delimited text, or raise a one-line ValueError that names the cause."""
    try:
        return _read(Path(path).expanduser())
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)!r}: {error}.") from None


def _read(path: Path) -> DataTable:
    notes: list[str] = []
    rows, separator = read_rows(path, notes)
    names, body = find_header(rows, separator, notes)
    body = drop_remarks(body, notes)
    if len(body) < 2:
        raise ValueError("the table needs at least two rows of numbers")
    names = fit_names(names, body, separator, notes)
    titles = [quoted(name) if name else str(j + 1) for j, name in enumerate(names)]

    kept = {}
    for j, name in enumerate(names):
        cells = [row.cell(j) for row in body]
        if not name and not any(cells):
            continue
        if reason := why_not_data(name, cells, unnamed_first=j == 0 and not name and any(names)):
            notes.append(f"Column {titles[j]} was left out: {reason}.")
        else:
            kept[j] = cells
    if not kept:
        raise ValueError(f"no column of measurements is left. {' '.join(notes[-3:])[:-1]}")

    mark = decimal_mark(kept, body, titles, separator, notes)
    values = np.column_stack([parse_column(kept[j], body, titles[j], mark, notes) for j in kept])
    if len(body) > ROWS_FOR_A_PATTERN and len(kept) > 1 and ends_in_sums(values):
        notes.append(f"Row {body.pop().number} was skipped: it is the sum of the rows above it.")
        values = values[:-1]
    for j, column in zip(kept, values.T, strict=True):
        if (column == column[0]).all():
            raise ValueError(
                f"column {titles[j]} is constant ({column[0]:g} in rows {body[0].number} to "
                f"{body[-1].number}); delete the column"
            )
        in_order = is_sorted(column) or are_years(np.floor(column))
        if in_order and len(column) >= ROWS_FOR_A_PATTERN:
            notes.append(
                f"Column {titles[j]} was kept, but looks like a date or an index. "
                "If it is one, name it 'date' or 'id'."
            )
    columns = _distinct([names[j] or f"column {j + 1}" for j in kept], notes)
    return DataTable(columns, values, tuple(notes))


def _distinct(names: list[str], notes: list[str]) -> tuple[str, ...]:
    distinct: list[str] = []
    for name in names:
        new, copy = name, 1
        while new in distinct or (copy > 1 and new in names):
            copy += 1
            new = f"{name} ({copy})"
        if new != name:
            notes.append(f"A repeated column name, {quoted(name)}, became {quoted(new)}.")
        distinct.append(new)
    return tuple(distinct)
