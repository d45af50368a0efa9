"""Tables as Markdown, LaTeX, plain text and CSV. A str is always text: `Math` is mathematics."""

import numbers
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsmc_lib.harness.latex import latex_table

# Unicode's names match LaTeX's, except lambda. LaTeX has no command for letters that look Latin.
_GREEK = {c: unicodedata.name(c).split()[-1].lower() for c in "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΥΦΨΩ"}
_SYMBOLS = {c: name.title() if c.isupper() else name for c, name in _GREEK.items()} | {
    **{"λ": "lambda", "Λ": "Lambda", "ς": "varsigma", "ϕ": "phi", "ϵ": "epsilon", "µ": "mu"},
    **{"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "≈": "approx", "∞": "infty", "→": "to"},
}
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"$\\{name}$" for character, name in _SYMBOLS.items()}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "−": "$-$"}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    | {"[": "{[}", "]": "{]}", "*": "{*}"}  # after \\ these would be read as its options
)
# Jupyter finds $...$ and \(...\) even when they are escaped. Only an HTML tag stops it.
_MARKDOWN = str.maketrans(
    {character: "\\" + character for character in "`*_[]|~#"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": r"<span>\$</span>"}
    | {"\\": "<span>&#92;</span>"}
)
# No red has enough contrast on both white and dark pages, so red cells set their own background.
_RED = "color:#c00000;background-color:#fff0f0"
# A free-standing number, with its error, unit or verdict. "2024 (3)" is only a label.
_DIGITS = r"[-+]?\d[\d,.]*(e[-+]?\d+)?%?"
_NUMBER = re.compile(
    r"((?<!\S)|(?<= \())([±✓✗] )?"
    rf"{_DIGITS}( ± {_DIGITS}| \((?=\d+[.e]){_DIGITS}\)| s)?( [✓✗–]$)?(?![^\s)/])"
)
# Text that a spreadsheet would run: it starts with = or @, or with a sign but is no number.
_SPREADSHEET_FORMULA = re.compile(r"\s*([=@]|[+-](?![\d.,]*(e[-+]?\d+)?%?\s*$))")


@dataclass(frozen=True)
class Math:
    """LaTeX mathematics, without the dollars. A tuple of str and Math mixes the two."""

    source: str

    def __str__(self) -> str:
        return self.source


class _Format(NamedTuple):
    text: Callable[[str], str]
    math: Callable[[str], str]
    red: str
    bold: str
    bold_math: str = "%s"


def _markdown_math(source: str) -> str:
    return "$" + source.replace(r"\|", r"\Vert ").replace("|", r"\vert ").strip() + "$"


def _markdown_text(text: str) -> str:
    """Use a minus sign and no-break spaces, so that a browser can't split a number."""
    text = _NUMBER.sub(lambda number: number[0].replace("-", "−").replace(" ", "\xa0"), text)
    return text.translate(_MARKDOWN)


def _latex_text(text: str) -> str:
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", text.translate(_LATEX))


# Red cells carry a dagger too, since GitHub drops colour and not everyone sees it.
_AS_PLAIN = _Format(str, str, "%s †", "**%s**")
_AS_MARKDOWN = _Format(
    _markdown_text,
    _markdown_math,
    f'<span style="{_RED}">%s\xa0†</span>',
    "**%s**",
    r"\boldsymbol{%s}",
)
_AS_LATEX = _Format(
    _latex_text, "${}$".format, r"\textcolor{red}{%s\,\dag}", r"{\bfseries\boldmath %s}"
)


def format_number(value: float, digits: int = 3) -> str:
    """Round to `digits` significant digits, but keep all the integer digits below a million."""
    if value == 0 or not np.isfinite(value):
        return "0" if value == 0 else str(value)
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    return f"{value:,.{max(digits - 1 - exponent, 0)}f}" if -5 < exponent < 6 else scientific


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Jupyter shows the Markdown, and nbval compares the plain text."""

    frame: pd.DataFrame
    digits: int = 3
    red: Any = None
    bold: Any = None
    caption: Any = ""

    def __post_init__(self) -> None:
        for name, mask in (("red", self.red), ("bold", self.bold)):
            if mask is not None and np.shape(mask) != self.frame.shape:
                raise ValueError(f"{name} has shape {np.shape(mask)}, not {self.frame.shape}")

    def _cell(self, value: Any, form: _Format, bold: bool = False) -> str:
        if isinstance(value, tuple):
            return " ".join(self._cell(part, form, bold) for part in value).strip()
        if isinstance(value, Math):
            return form.math(form.bold_math % value.source if bold else value.source)
        if isinstance(value, bool | np.bool_):
            value = "yes" if value else "no"
        elif pd.api.types.is_scalar(value) and pd.isna(value):
            value = ""
        elif isinstance(value, numbers.Integral):
            value = f"{int(value):,}"
        elif isinstance(value, numbers.Real):
            value = format_number(float(value), self.digits)
        return form.text(" ".join(str(value).split()))

    def _rows(self, form: _Format) -> list[list[str]]:
        """The header and the body. Each row starts with its index, unless that is a row count."""
        index = self.frame.index
        has_labels = any(index.names) or not pd.api.types.is_integer_dtype(index.dtype)
        levels = range(index.nlevels if has_labels else 0)
        header = [*(index.names[level] for level in levels), *self.frame.columns]
        labels = [index.get_level_values(level) for level in levels]
        red, bold = (
            np.broadcast_to(np.asarray(False if mask is None else mask, bool), self.frame.shape)
            for mask in (self.red, self.bold)
        )
        rows = [[self._cell(name, form) for name in header]]
        for i, values in enumerate(self.frame.astype(object).to_numpy()):
            rows.append([self._cell(label[i], form) for label in labels])
            for j, value in enumerate(values):
                cell = self._cell(value, form, bold[i, j])
                cell = form.bold % cell if cell and bold[i, j] else cell
                rows[-1].append(form.red % cell if cell and red[i, j] else cell)
        return rows

    def _alignments(self) -> str:
        """For each column "r" if it holds numbers, and "l" otherwise."""
        columns = zip(*self._rows(_AS_PLAIN), strict=True)
        number = re.compile(r"$|\**[-−+]?(\d|inf)(?!.*[a-z]{4})")
        return "".join("r" if all(map(number.match, c[1:])) else "l" for c in columns)

    def markdown(self) -> str:
        header, *body = self._rows(_AS_MARKDOWN)
        rule = [{"l": ":--", "r": "--:"}[side] for side in self._alignments()]
        lines = ["| " + " | ".join(row) + " |" for row in (header, rule, *body)]
        caption = [self._cell(self.caption, _AS_MARKDOWN), ""] if self.caption else []
        return "\n".join(caption + lines) + "\n"

    def latex(self) -> str:
        plain, rows = self._rows(_AS_PLAIN), self._rows(_AS_LATEX)
        return latex_table(self._cell(self.caption, _AS_LATEX), rows, plain, self._alignments())

    def _repr_markdown_(self) -> str:
        return self.markdown()

    def __repr__(self) -> str:
        rows = self._rows(_AS_PLAIN)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self._cell(self.caption, _AS_PLAIN), *lines]).strip("\n")


def show(
    frame: pd.DataFrame | pd.Series, digits: int = 3, red: Any = None, bold: Any = None
) -> Table:
    """A table to display, with floats rounded to `digits` significant digits."""
    return Table(pd.DataFrame(frame), digits, red, bold)


def csv_text(frame: pd.DataFrame) -> str:
    """CSV at full precision. An apostrophe guards text that a spreadsheet would run."""

    def guard(value: Any) -> Any:
        is_formula = isinstance(value, str) and _SPREADSHEET_FORMULA.match(value)
        return "'" + value if is_formula else value

    frame = frame.reset_index() if any(frame.index.names) else frame
    guarded = frame.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(guard))
    return guarded.rename(columns=guard).to_csv(index=False, lineterminator="\n")


def scientific(value: float) -> Math:
    """Two significant digits, as the paper prints its counts."""
    digits, exponent = f"{value:.1e}".split("e")
    return Math(rf"{digits} \times 10^{{{int(exponent)}}}")
