"""Laying out a LaTeX table so that it fits an A4 page with margins of one inch."""

import re

import numpy as np

LINE_WIDTH = 451.0  # points, like the other lengths here
# For a 10-point document: the commands, a character's width, and the space around a column.
_ROOMY = r"\small", 4.7, 12.0
_TIGHT = r"\footnotesize\setlength{\tabcolsep}{3pt}", 4.3, 6.0


def latex_table(caption: str, rows: list[list[str]], plain: list[list[str]], sides: str) -> str:
    """`rows` are the header and body in LaTeX, and `plain` the same as text, to be measured.

    A wide table gets smaller type and headers of two lines, and then its text columns wrap.
    """
    lengths = np.array([[_length(cell) for cell in row] for row in plain])
    commands, character, padding = _ROOMY
    if (lengths.max(axis=0) * character + padding).sum() > LINE_WIDTH:
        commands, character, padding = _TIGHT
        for j, (header, text) in enumerate(zip(rows[0], plain[0], strict=True)):
            if ", " in header and "$" not in header:
                rows[0][j] = r"\shortstack[%s]{%s\\%s}" % (sides[j], *header.split(", ", 1))  # noqa: UP031
                lengths[0, j] = max(map(_length, text.split(", ", 1)))
        rows = _wrapped(rows, lengths.max(axis=0) * character, padding, sides)
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    lines = [r"% Needs \usepackage{amsmath,booktabs,xcolor}", r"\begin{table}", r"\centering"]
    lines += [rf"\caption{{{caption}}}", commands]
    lines += [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", header, r"\midrule"]
    lines += [*body, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _length(cell: str) -> int:
    """In characters, without the marks of bold type and of mathematics."""
    return len(re.sub(r"\*\*|[{}^]", "", re.sub(r"\\[a-z]+", "x", cell)))


def _wrapped(rows: list[list[str]], widths: np.ndarray, padding: float, sides: str) -> list:
    is_text = np.array(list(sides)) == "l"
    room = LINE_WIDTH - padding * len(sides) - widths[~is_text].sum()
    if widths[is_text].sum() <= room or room < 40 * is_text.sum():
        return rows
    shares = widths / widths[is_text].sum() * room / LINE_WIDTH * 0.995
    box = r"\parbox[t]{%.3f\linewidth}{\raggedright\strut %s\strut}"
    return [[box % (shares[j], c) if is_text[j] else c for j, c in enumerate(row)] for row in rows]
