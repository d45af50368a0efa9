"""From the bytes of a saved table to rows of cells, and from a cell to a number."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from bs4 import UnicodeDammit

MAX_BYTES = 10_000_000
MAX_COLUMNS = 1_000
RESAVE = "save the table as 'CSV UTF-8'"

_SIGNATURES = {
    b"PK\x03\x04": "a workbook (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF",
}
# Tried in order if there is no byte-order mark. Guessing among code pages misreads £ and € signs.
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_UNIT = re.compile(r" ?[$€£¥%] ?")


class Row(NamedTuple):
    number: int  # as a spreadsheet counts them
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_rows(path: Path, notes: list[str]) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the separator between their cells."""
    text = _decode(_read_bytes(path), notes).replace("\0", "").lstrip("\ufeff").rstrip("\x1a")
    if re.search(r"[\x01-\x08\x0e-\x19]", text):
        raise ValueError(f"this is a binary file, not a table of text; {RESAVE}")
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<(\?xml|!doctype|html|table))', text, re.IGNORECASE):
        raise ValueError(f"this is JSON, XML or a web page, not a table of text; {RESAVE}")
    declared = re.match(r'"?sep=([^\r\n"])"?[,;\t]*[\r\n]', text, re.IGNORECASE)
    separator = declared[1] if declared else _find_separator(text)
    rows = []
    for row in _split(text, separator):
        if len(row.cells) > MAX_COLUMNS and any(row.cells[MAX_COLUMNS:]):
            raise ValueError(
                f"row {row.number} is over the limit of {MAX_COLUMNS:,} columns; "
                "keep one column for each variable and one row for each observation"
            )
        if not (declared and row.number == 1):
            del row.cells[MAX_COLUMNS:]
            rows.append(row)
    if not rows:
        raise ValueError("the file is empty")
    return rows, separator


def to_number(cell: str, mark: str) -> float | None:
    """The value of a cell whose decimal mark is `mark`, or None if it has none."""
    if not _NUMBER[mark].fullmatch(cell):
        if not cell.isascii():
            if re.search("[²³¹⁰-⁹]", cell):  # normalising would turn a footnote into a digit
                return None
            cell = re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell))
        cell = _UNIT.sub("", cell, count=1)
        if cell.startswith("(") and cell.endswith(")"):  # accountants' negatives
            cell = "-" + cell[1:-1]
        elif cell.endswith("-"):
            cell = "-" + cell[:-1]
        if not _NUMBER[mark].fullmatch(cell):
            return None
    for grouping in " '’" + ("," if mark == "." else "."):
        cell = cell.replace(grouping, "")
    return float(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def unit_of(cell: str) -> str:
    """The currency or percent sign that `to_number` ignores."""
    unit = _UNIT.search(cell)
    return unit[0].strip() if unit else ""


def _read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise ValueError("this is not a file" if path.exists() else "there is no such file")
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"the file cannot be read ({error.strerror})") from error
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise ValueError(f"this is {kind}, not a table of text; {RESAVE}")
    if len(raw) > MAX_BYTES:
        raise ValueError(f"the file is over the limit of {MAX_BYTES // 10**6} MB; keep fewer rows")
    return raw


def _decode(raw: bytes, notes: list[str]) -> str:
    decoded = UnicodeDammit(raw, user_encodings=_ENCODINGS)
    if not (encoding := decoded.original_encoding or "utf-8").startswith("utf"):
        notes.append(f"The file was read as {encoding}. If a name looks wrong, {RESAVE}.")
    return decoded.unicode_markup or ""


def _split(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    number = 0
    try:
        for number, cells in enumerate(
            csv.reader(lines, delimiter=separator, skipinitialspace=True), start=1
        ):
            # An unclosed quote swallows the rows below it without any complaint from `csv`.
            if strict and any(_holds_rows(cell, separator) for cell in cells if "\n" in cell):
                raise ValueError(f'row {number} has a quote (") that is not closed; remove it')
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(number, cells)
    except csv.Error:
        if strict:
            raise ValueError(
                f'row {number + 1} has an overlong cell or a quote (") that is not closed; {RESAVE}'
            ) from None


def _holds_rows(cell: str, separator: str) -> bool:
    return separator != " " and any(
        separator in line and any(is_number(part.strip()) for part in line.split(separator)[1:])
        for line in cell.split("\n")[:2]
    )


def _find_separator(text: str) -> str:
    """The separator that puts the most characters into numbers, in rows of one length."""
    sample = text[:500_000]

    def score(separator: str) -> int:
        by_length: Counter[int] = Counter()
        for _, cells in islice(_split(sample, separator, strict=False), 200):
            by_length[len(cells)] += sum(len(cell) for cell in cells if is_number(cell))
        length, characters = max(by_length.items(), key=lambda item: item[1], default=(1, 0))
        return characters if length > 1 else 0

    scores = {separator: score(separator) for separator in "\t;|, "}
    if scores[","] and re.search(r"\D,\D", sample):  # "plot 12,5" is a label and a number
        del scores[" "]
    best = max(scores, key=lambda separator: scores[separator])
    return best if scores[best] else max("\t;,", key=sample.partition("\n")[0].count)
