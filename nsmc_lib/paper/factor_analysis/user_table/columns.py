"""Which columns of a table hold measurements, and the numbers in them."""

import re
from collections import Counter

import numpy as np

from .decoding import Row, is_number, to_number, unit_of

MISSING = re.compile(r"[?.]|n/?a|<na>|null|[-+]?(nan|inf|infinity|∞)|#n/a|#[\w/]+[!?]", re.I)
_NEARLY_NUMBER = re.compile(r"[<>≤≥~] ?[-\d.,]+|-?\d+[.,]\d+ ?[^\d.,]{1,6}")
_KEY_NAME = re.compile(r"(?i:(.*[ _.])?(date|id)|datum|fecha|timestamp|unnamed: 0)|.*[a-z]I[Dd]")
_COUNTER_NAME = re.compile(r"year|yr|jahr|année|año|quarter|month|week|day|row|obs|subject|#", re.I)
_ORDERED_NAME = re.compile(r"t|time|period|index|no\.?|nr\.?", re.I)
_DATE_DIGITS = re.compile(r"(1[89]|20)\d\d\.?(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
ROWS_FOR_A_PATTERN = 5  # fewer values may form a pattern by chance


def why_not_data(name: str, cells: list[str], unnamed_first: bool) -> str | None:
    """Why a column is not data, or None. Doubtful ones stay, so their bad cells are reported."""
    filled = [cell for cell in cells if cell.strip("-")]
    if not filled:
        return "it is empty"
    if _KEY_NAME.fullmatch(name):
        return "its name marks a date or an identifier"
    present = [cell for cell in filled if not MISSING.fullmatch(cell)]
    numbers = sum(is_number(cell) or bool(_NEARLY_NUMBER.fullmatch(cell)) for cell in present)
    if numbers < len(present) / 5:
        return f"it holds text or dates, such as {quoted(present[0])}"
    whole = all(cell.isdecimal() for cell in filled)
    if whole and (unnamed_first or _COUNTER_NAME.fullmatch(name)):
        return "it is a row index or a date"
    values = np.array([to_number(cell.replace(",", "."), ".") for cell in filled], dtype=float)
    if len(values) < 2 or not (np.abs(values) < 1e300).all():
        return None
    is_named_in_order = _COUNTER_NAME.fullmatch(name) or _ORDERED_NAME.fullmatch(name)
    if is_named_in_order and is_strictly_sorted(values):
        return "it is a row index or a date"
    if len(values) < ROWS_FOR_A_PATTERN or not np.ptp(values):
        return None
    steps = np.diff(values)
    sorted_years = whole and are_years(values) and is_sorted(values)
    if sorted_years or all(map(_DATE_DIGITS.fullmatch, filled)):
        return f"it holds dates, such as {quoted(filled[0])}"
    if np.allclose(steps, steps[0], rtol=0.02, atol=0):
        return "it counts in equal steps, like a row index or a date"
    return None


def decimal_mark(
    kept: dict[int, list[str]], body: list[Row], titles: list[str], separator: str, notes: list[str]
) -> str:
    """Let the cells that can be read in only one way decide between point and comma."""
    votes: Counter[str] = Counter()
    doubtful = []  # cells such as 1,234
    for j, cells in kept.items():
        for i, cell in enumerate(cells):
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if (point is None) != (comma is None):
                votes["." if comma is None else ","] += 1
            elif point != comma:
                doubtful.append((i, j))
    usual = "," if separator == ";" and doubtful else "."
    mark = votes.most_common(1)[0][0] if votes else usual
    other = "," if mark == "." else "."
    for j, i in {j: i for i, j in reversed(doubtful)}.items():
        cells = kept[j]
        if other in cells[i]:  # a thousands separator, unless the column's decimals have none
            decimals = [cell for cell in cells if mark in cell]
            clear = bool(votes) and (not decimals or any(other in cell for cell in decimals))
        else:
            clear = bool(votes) or separator in ", " or all(mark in cell for cell in cells)
        if not clear:
            raise ValueError(
                f"row {body[i].number}, column {titles[j]}: {quoted(cells[i])} could have a "
                "decimal mark or a thousands separator; save the numbers without thousands "
                "separators, with one kind of decimal mark and four or more decimals"
            )
    if mark == "," or (doubtful and not votes and separator != ","):
        notes.append(f"{mark!r} was read as the decimal mark.")
    return mark


def parse_column(
    cells: list[str], body: list[Row], title: str, mark: str, notes: list[str]
) -> np.ndarray:
    values = np.array([to_number(cell, mark) for cell in cells], dtype=float)
    unit = Counter(map(unit_of, cells)).most_common(1)[0][0]
    for row, cell, finite in zip(body, cells, np.isfinite(values), strict=True):
        if finite and unit_of(cell) == unit:
            continue
        if not cell:
            problem = "the cell is empty"
        elif finite:
            problem = f"{quoted(cell)} is not in the unit of the rest of the column"
        elif to_number(cell, mark) is None and is_number(cell):
            problem = f"{quoted(cell)} lacks the table's decimal mark, {mark!r}"
        else:
            problem = f"{quoted(cell)} is not a finite number"
        raise ValueError(
            f"row {row.number}, column {title}: {problem}; "
            "correct the cell, or delete its row or column"
        )
    if unit:
        notes.append(f"The sign {unit} in column {title} was ignored.")
    return values


def is_strictly_sorted(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def is_sorted(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def are_years(values: np.ndarray) -> bool:
    return bool(((values >= 1800) & (values <= 2100) & (values == np.floor(values))).all())


def ends_in_sums(values: np.ndarray) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        matches = np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-6, atol=0)
    return matches and bool((np.count_nonzero(values[:-1], axis=0) > 2).all() and values[-1].all())


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
