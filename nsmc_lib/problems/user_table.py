"""Read a table of numbers as people save it. The rules are in docs/data-files.md."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from statistics import median_high

import numpy as np

from nsmc_lib.problems.decoding import Row, is_number, read_rows, to_number, unit_of

_MISSING = re.compile(r"[?.]|n/?a|<na>|null|[-+]?(nan|inf|infinity|∞)|#n/a|#[\w/]+[!?]", re.I)
_NEARLY_NUMBER = re.compile(r"[<>≤≥~] ?[-\d.,]+|-?\d+[.,]\d+ ?[^\d.,]{1,6}")
_REMARK = re.compile(r"#( |$)|```|©|\*+ |(sources?|notes?|quelle|fuente) ?:", re.I)
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|(sum|summe|gesamt):?", re.I)
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(mean|average|median|sd|std|min|max):?", re.I)
_UNITS = re.compile(r"\(.*\)|\[.*\]|[-%$€£]|°.|[kcmµn]?[gmsl](/\w+)?|units?|", re.I)
_KEY_NAME = re.compile(r"(?i:(.*[ _.])?(date|id)|datum|fecha|timestamp|unnamed: 0)|.*[a-z]I[Dd]")
_COUNTER_NAME = re.compile(r"year|yr|jahr|année|año|quarter|month|week|day|row|obs|subject|#", re.I)
_ORDERED_NAME = re.compile(r"t|time|period|index|no\.?|nr\.?", re.I)
_DATE_DIGITS = re.compile(r"(1[89]|20)\d\d\.?(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_ROWS_FOR_A_PATTERN = 5  # fewer values fall into step by chance


@dataclass(frozen=True, eq=False)
class Table:
    """The numeric columns of a file, with notes on all that was skipped or assumed."""

    columns: tuple[str, ...]
    values: np.ndarray
    notes: tuple[str, ...]


def read_table(path: str | os.PathLike[str]) -> Table:
    """Read delimited text, or raise a one-line ValueError that names the cause."""
    try:
        return _read(Path(path).expanduser())
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)!r}: {error}.") from None


def _read(path: Path) -> Table:
    notes: list[str] = []
    rows, separator = read_rows(path, notes)
    names, body = _find_header(rows, separator, notes)
    body = _drop_remarks(body, notes)
    if len(body) < 2:
        raise ValueError("the table needs at least two rows of numbers")
    names = _fit_names(names, body, separator, notes)
    titles = [_quote(name) if name else str(j + 1) for j, name in enumerate(names)]

    kept = {}
    for j, name in enumerate(names):
        cells = [row.cell(j) for row in body]
        if not name and not any(cells):
            continue
        if reason := _why_not_data(name, cells, unnamed_first=j == 0 and not name and any(names)):
            notes.append(f"Column {titles[j]} was left out: {reason}.")
        else:
            kept[j] = cells
    if not kept:
        raise ValueError(f"no column of measurements is left. {' '.join(notes[-3:])[:-1]}")

    mark = _decimal_mark(kept, body, titles, separator, notes)
    values = np.column_stack([_parse(kept[j], body, titles[j], mark, notes) for j in kept])
    if len(body) > _ROWS_FOR_A_PATTERN and len(kept) > 1 and _ends_in_sums(values):
        notes.append(f"Row {body.pop().number} was skipped: it is the sum of the rows above it.")
        values = values[:-1]
    for j, column in zip(kept, values.T, strict=True):
        if (column == column[0]).all():
            raise ValueError(
                f"column {titles[j]} is constant ({column[0]:g} in rows {body[0].number} to "
                f"{body[-1].number}); delete the column"
            )
        in_order = _is_sorted(column) or _are_years(np.floor(column))
        if in_order and len(column) >= _ROWS_FOR_A_PATTERN:
            notes.append(
                f"Column {titles[j]} was kept, but looks like a date or an index. "
                "If it is one, name it 'date' or 'id'."
            )
    columns = _distinct([names[j] or f"column {j + 1}" for j in kept], notes)
    return Table(columns, values, tuple(notes))


def _find_header(rows: list[Row], separator: str, notes: list[str]) -> tuple[list[str], list[Row]]:
    """Return the column names (none without a header) and the rows from the first data row on."""
    numeric = [
        set() if _is_remark(row) else {j for j, cell in enumerate(row.cells) if is_number(cell)}
        for row in rows[:200]
    ]
    if not any(numeric):
        raise ValueError("no rows of numbers were found; the file must be a CSV or TSV table")
    usual = median_high(len(found) for found in numeric if found)
    first = next(i for i, found in enumerate(numeric) if len(found) > usual / 2)
    counts = Counter(j for found in numeric[first:] for j in found)
    columns = [j for j in sorted(counts) if counts[j] > max(counts.values()) / 2]

    def merit(i: int) -> tuple[bool, int, int, int]:
        cells = rows[i].cells
        blank_rows_below = rows[first].number - rows[i].number - (first - i)
        # Of two full rows, the upper has the names, unless a title's comma could have filled it.
        order = -i if len(columns) > 2 else i
        return not all(map(_UNITS.fullmatch, cells)), len({*cells} - {""}), -blank_rows_below, order

    candidates = [i for i in range(first) if _could_be_header(rows[i], columns)]
    header = max(candidates, key=merit, default=None)
    if header is None and _is_numeric_header(rows[first], rows[first + 1 : 200], columns):
        header, first = first, first + 1
        notes.append(f"The numbers in row {rows[header].number} were read as column names.")
    if header is None and first and not numeric[first - 1]:
        above = rows[first - 1]  # names for only some columns are still a header, not a title
        if sum(bool(cell) and not _MISSING.fullmatch(cell) for cell in above.cells) > 1:
            header = first - 1
    # A damaged first row of data has to reach the cell checks, not pass for a title or units.
    for i in range(0 if header is None else header + 1, first):
        cells = [rows[i].cell(j) for j in columns]
        damaged = any(is_number(cell) or _MISSING.fullmatch(cell) for cell in cells)
        if header is None:
            damaged = damaged and len(rows[i].cells) == len(rows[first].cells)
        else:
            damaged = damaged or not any(cells) or rows[i].cells[0][:1].isdigit()
        if damaged and not _is_remark(rows[i]):
            first = i
            break
    _note_skipped([row for i, row in enumerate(rows[:first]) if i != header], "above", notes)
    if header is None:
        if first and len(rows[first - 1].cells) == 1 and len(columns) == 2 and separator == ",":
            pairs = (",".join(row.cells) for row in rows[first:200])
            if all(re.fullmatch(r"-?\d+(,\d+)?", pair) for pair in pairs):
                raise ValueError(
                    f"row {rows[first].number} could be two numbers or one with a decimal comma; "
                    "name both columns, or write decimal points"
                )
        notes.append(f"No header was found, so the data start in row {rows[first].number}.")
        return [], rows[first:]
    names = list(rows[header].cells)
    if names[0] == "#" and names[1:] and separator == " ":  # numpy.savetxt comments out its header
        del names[0]
    names[0] = names[0].removeprefix("# ")
    return names, rows[first:]


def _could_be_header(row: Row, columns: list[int]) -> bool:
    numbers = [cell for cell in row.cells if is_number(cell)]
    if len(numbers) >= len(columns) / 2 or not all(cell.isdigit() for cell in numbers):
        return False
    cells = [row.cell(j) for j in columns if j or row.cells[0]]
    named = sum(bool(cell) and not _MISSING.fullmatch(cell) for cell in cells)
    return named > len(cells) / 2 or 1 < named == len(row.cells) == columns[-1]


def _is_numeric_header(row: Row, below: list[Row], columns: list[int]) -> bool:
    """Whether a first row such as 0,1,2 or 2001,2002,2003 names the columns."""
    columns = [j for j in columns if j or row.cells[0].isdecimal()]
    if len(columns) < 2 or not all(row.cell(j).isdecimal() for j in columns):
        return False
    numbers = np.array([float(row.cell(j)) for j in columns])
    if not _is_strictly_sorted(numbers):
        return False
    fractional = [bool(re.search(r"[.,]\d", other.cell(j))) for other in below for j in columns]
    stands_out = sum(fractional) > 0.75 * len(fractional)
    counts_up = numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    if _are_years(numbers) or (counts_up and (stands_out or not row.cells[0])):
        return True
    if stands_out:
        raise ValueError(
            f"row {row.number} could be column names or data; "
            "give the table a header whose names have letters in them"
        )
    return False


def _is_remark(row: Row) -> bool:
    # A label can start like a remark, but then numbers fill its row.
    return bool(_REMARK.match(row.cells[0])) and (
        row.cells[0] == "#" or sum(map(is_number, row.cells)) < 2
    )


def _drop_remarks(body: list[Row], notes: list[str]) -> list[Row]:
    """Drop comments, and the footnotes and totals below the data."""
    skipped = [row for row in body if _is_remark(row)]
    body = [row for row in body if not _is_remark(row)]
    labels = Counter(row.cells[0] for row in body)
    while len(body) > 1:
        last, text = body[-1], next(filter(None, body[-1].cells))
        summary = _SUMMARY.fullmatch(text) and labels[text] == 1
        wordy = not text[0].isdigit() and not any(
            is_number(cell) or _MISSING.fullmatch(cell) for cell in last.cells
        )
        apart = last.number > body[-2].number + 1 or not any(map(is_number, body[-2].cells))
        short = len(last.cells) < len(body[0].cells)
        if not (summary or (wordy and (apart or short or len(text.split()) > 2))):
            break
        skipped.append(body.pop())
    _note_skipped(sorted(skipped), "outside", notes)
    for row in body:
        if _TOTAL.fullmatch(row.cells[0]):
            raise ValueError(f"row {row.number} looks like a total; delete it or change its label")
    return body


def _fit_names(names: list[str], body: list[Row], separator: str, notes: list[str]) -> list[str]:
    """Give each column a name, empty if it has none, and refuse rows that overrun the header."""
    if not names:
        return [""] * max(len(row.cells) for row in body)
    if separator != "," and all(len(r.cells) == len(names) + 1 and r.cells[-1] for r in body):
        first = [row.cells[0] for row in body]
        if is_number(body[0].cells[-1]) and _why_not_data("", first, unnamed_first=True):
            notes.append("The header is one name short, so column 1 was read as row names.")
            return ["", *names]  # as R's write.table saves them
    for row in body:
        if any(row.cells[len(names) :]):
            raise ValueError(
                f"row {row.number} has more cells than the header's {len(names)}; name every "
                f"column, and put quotes around any cell that contains {separator!r}"
            )
    return names


def _why_not_data(name: str, cells: list[str], unnamed_first: bool) -> str | None:
    """Why a column is not a measurement. Doubtful columns stay, to have their bad cells named."""
    filled = [cell for cell in cells if cell.strip("-")]
    if not filled:
        return "it is empty"
    if _KEY_NAME.fullmatch(name):
        return "its name marks a date or an identifier"
    present = [cell for cell in filled if not _MISSING.fullmatch(cell)]
    numbers = sum(is_number(cell) or bool(_NEARLY_NUMBER.fullmatch(cell)) for cell in present)
    if numbers < len(present) / 5:
        return f"it holds text or dates, such as {_quote(present[0])}"
    whole = all(cell.isdecimal() for cell in filled)
    if whole and (unnamed_first or _COUNTER_NAME.fullmatch(name)):
        return "it is a row index or a date"
    values = np.array([to_number(cell.replace(",", "."), ".") for cell in filled], dtype=float)
    if len(values) < 2 or not (np.abs(values) < 1e300).all():
        return None
    if (_COUNTER_NAME.fullmatch(name) or _ORDERED_NAME.fullmatch(name)) and _is_strictly_sorted(
        values
    ):
        return "it is a row index or a date"
    if len(values) < _ROWS_FOR_A_PATTERN or not np.ptp(values):
        return None
    steps = np.diff(values)
    sorted_years = whole and _are_years(values) and _is_sorted(values)
    if sorted_years or all(map(_DATE_DIGITS.fullmatch, filled)):
        return f"it holds dates, such as {_quote(filled[0])}"
    if np.allclose(steps, steps[0], rtol=0.02, atol=0):
        return "it counts in equal steps, like a row index or a date"
    return None


def _decimal_mark(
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
        if other in cells[i]:  # thousands, unless the column's decimals are never grouped
            decimals = [cell for cell in cells if mark in cell]
            clear = bool(votes) and (not decimals or any(other in cell for cell in decimals))
        else:
            clear = bool(votes) or separator in ", " or all(mark in cell for cell in cells)
        if not clear:
            raise ValueError(
                f"row {body[i].number}, column {titles[j]}: {_quote(cells[i])} could have a "
                "decimal mark or a thousands separator; save the numbers without thousands "
                "separators, with one kind of decimal mark and four or more decimals"
            )
    if mark == "," or (doubtful and not votes and separator != ","):
        notes.append(f"{mark!r} was read as the decimal mark.")
    return mark


def _parse(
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
            problem = f"{_quote(cell)} is not in the unit of the rest of the column"
        elif to_number(cell, mark) is None and is_number(cell):
            problem = f"{_quote(cell)} lacks the table's decimal mark, {mark!r}"
        else:
            problem = f"{_quote(cell)} is not a finite number"
        raise ValueError(
            f"row {row.number}, column {title}: {problem}; "
            "correct the cell, or delete its row or column"
        )
    if unit:
        notes.append(f"The sign {unit} in column {title} was ignored.")
    return values


def _is_strictly_sorted(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _is_sorted(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _are_years(values: np.ndarray) -> bool:
    return bool(((values >= 1800) & (values <= 2100) & (values == np.floor(values))).all())


def _ends_in_sums(values: np.ndarray) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        matches = np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-6, atol=0)
    return matches and bool((np.count_nonzero(values[:-1], axis=0) > 2).all() and values[-1].all())


def _distinct(names: list[str], notes: list[str]) -> tuple[str, ...]:
    distinct: list[str] = []
    for name in names:
        new, copy = name, 1
        while new in distinct or (copy > 1 and new in names):
            copy += 1
            new = f"{name} ({copy})"
        if new != name:
            notes.append(f"A repeated column name, {_quote(name)}, became {_quote(new)}.")
        distinct.append(new)
    return tuple(distinct)


def _note_skipped(rows: list[Row], place: str, notes: list[str]) -> None:
    for row in rows[:5]:
        text = _quote(" ".join(filter(None, row.cells)))
        notes.append(f"Row {row.number} was skipped as text {place} the data: {text}.")
    if len(rows) > 5:
        notes.append(f"So were {len(rows) - 5} more rows, up to row {rows[-1].number}.")


def _quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
