"""Which rows of a table are its header and its data, and which are titles, notes or totals."""

import re
from collections import Counter
from statistics import median_high

import numpy as np

from .columns import MISSING, are_years, is_strictly_sorted, quoted, why_not_data
from .decoding import Row, is_number

_REMARK = re.compile(r"#( |$)|```|©|\*+ |(sources?|notes?|quelle|fuente) ?:", re.I)
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|(sum|summe|gesamt):?", re.I)
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(mean|average|median|sd|std|min|max):?", re.I)
_UNITS = re.compile(r"\(.*\)|\[.*\]|[-%$€£]|°.|[kcmµn]?[gmsl](/\w+)?|units?|", re.I)


def find_header(rows: list[Row], separator: str, notes: list[str]) -> tuple[list[str], list[Row]]:
    """Return the column names (none without a header) and the rows from the first data row on."""
    numeric = [
        set() if _is_remark(row) else {j for j, cell in enumerate(row.cells) if is_number(cell)}
        for row in rows[:200]
    ]
    for row, found, below in zip(rows, numeric, rows[1:], strict=False):
        own = enumerate(row.cells)
        words = (j for j, cell in own if cell[:1].isalpha() and not MISSING.fullmatch(cell))
        if any(is_number(below.cell(j)) for j in words):  # beside "mean", "50%" is a name too
            found -= {j for j in found if "%" in row.cells[j] and "%" not in below.cell(j)}
    if not any(numeric):
        raise ValueError("no rows of numbers were found; the file must be a CSV or TSV table")
    usual = median_high(len(found) for found in numeric if found)
    first = next(i for i, found in enumerate(numeric) if len(found) > usual / 2)
    counts = Counter(j for found in numeric[first:] for j in found)
    columns = [j for j in sorted(counts) if counts[j] > max(counts.values()) / 2]

    def merit(i: int) -> tuple[bool, int, int, int]:
        cells = rows[i].cells
        blank_rows_below = rows[first].number - rows[i].number - (first - i)
        # Of two full rows, prefer the upper as the header, unless it may be a title with a comma.
        order = -i if len(columns) > 2 else i
        return not all(map(_UNITS.fullmatch, cells)), len({*cells} - {""}), -blank_rows_below, order

    candidates = [i for i in range(first) if _could_be_header(rows[i], numeric[i], columns)]
    header = max(candidates, key=merit, default=None)
    if header is None and _is_numeric_header(rows[first], rows[first + 1 : 200], columns):
        header, first = first, first + 1
        notes.append(f"The numbers in row {rows[header].number} were read as column names.")
    if header is None and first and not numeric[first - 1]:
        above = rows[first - 1]  # names for only some columns are still a header, not a title
        if sum(bool(cell) and not MISSING.fullmatch(cell) for cell in above.cells) > 1:
            header = first - 1
    # A damaged first row of data must reach the cell checks, and not be skipped as a title.
    for i in range(0 if header is None else header + 1, first):
        cells = [rows[i].cell(j) for j in columns]
        damaged = any(is_number(cell) or MISSING.fullmatch(cell) for cell in cells)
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


def _could_be_header(row: Row, numeric: set[int], columns: list[int]) -> bool:
    numbers = [c for j, c in enumerate(row.cells) if j in numeric or is_number(c) and "%" not in c]
    if len(numbers) >= len(columns) / 2 or not all(cell.isdigit() for cell in numbers):
        return False
    cells = [row.cell(j) for j in columns if j or row.cells[0]]
    named = sum(bool(cell) and not MISSING.fullmatch(cell) for cell in cells)
    return named > len(cells) / 2 or 1 < named == len(row.cells) == columns[-1]


def _is_numeric_header(row: Row, below: list[Row], columns: list[int]) -> bool:
    """Whether a first row such as 0,1,2 or 2001,2002,2003 names the columns."""
    columns = [j for j in columns if j or row.cells[0].isdecimal()]
    if len(columns) < 2 or not all(row.cell(j).isdecimal() for j in columns):
        return False
    numbers = np.array([float(row.cell(j)) for j in columns])
    if not is_strictly_sorted(numbers):
        return False
    fractional = [bool(re.search(r"[.,]\d", other.cell(j))) for other in below for j in columns]
    stands_out = sum(fractional) > 0.75 * len(fractional)
    counts_up = numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    if are_years(numbers) or (counts_up and (stands_out or not row.cells[0])):
        return True
    if stands_out:
        raise ValueError(
            f"row {row.number} could be column names or data; "
            "give the table a header whose names have letters in them"
        )
    return False


def _is_remark(row: Row) -> bool:
    # A row's label may look like a remark, but then the rest of the row is numbers.
    return bool(_REMARK.match(row.cells[0])) and (
        row.cells[0] == "#" or sum(map(is_number, row.cells)) < 2
    )


def drop_remarks(body: list[Row], notes: list[str]) -> list[Row]:
    """Drop comments, and the footnotes and totals below the data."""
    skipped = [row for row in body if _is_remark(row)]
    body = [row for row in body if not _is_remark(row)]
    labels = Counter(row.cells[0] for row in body)
    while len(body) > 1:
        last, text = body[-1], next(filter(None, body[-1].cells))
        summary = _SUMMARY.fullmatch(text) and labels[text] == 1
        wordy = not text[0].isdigit() and not any(
            is_number(cell) or MISSING.fullmatch(cell) for cell in last.cells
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


def fit_names(names: list[str], body: list[Row], separator: str, notes: list[str]) -> list[str]:
    """Give each column a name, empty if it has none, and refuse rows that overrun the header."""
    if not names:
        return [""] * max(len(row.cells) for row in body)
    if separator != "," and all(len(r.cells) == len(names) + 1 and r.cells[-1] for r in body):
        first = [row.cells[0] for row in body]
        if is_number(body[0].cells[-1]) and why_not_data("", first, unnamed_first=True):
            notes.append("The header is one name short, so column 1 was read as row names.")
            return ["", *names]  # as R's write.table saves them
    for row in body:
        if any(row.cells[len(names) :]):
            raise ValueError(
                f"row {row.number} has more cells than the header's {len(names)}; name every "
                f"column, and put quotes around any cell that contains {separator!r}"
            )
    return names


def _note_skipped(rows: list[Row], place: str, notes: list[str]) -> None:
    for row in rows[:5]:
        text = quoted(" ".join(filter(None, row.cells)))
        notes.append(f"Row {row.number} was skipped as text {place} the data: {text}.")
    if len(rows) > 5:
        notes.append(f"So were {len(rows) - 5} more rows, up to row {rows[-1].number}.")
