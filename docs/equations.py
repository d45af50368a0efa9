"""A Sphinx extension that lets a displayed equation wrap on a narrow screen.

The MathJax that works offline is version 3, which breaks no lines. So each equation is cut into
pieces that the browser may wrap: into clauses at a wide space, a clause into statements before a
word such as "or", and a statement into terms before a relation or a plus. A piece breaks only if it
is too wide for a line of its own.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from docutils import nodes
from sphinx.application import Sphinx

TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|.", re.DOTALL)
TAG = re.compile(r"\\tag\{(\w+)\}")
OPENING = {"{", "(", "[", r"\{", r"\left", r"\begin"}
CLOSING = {"}", ")", "]", r"\}", r"\right", r"\end"}
SPACES = {r"\quad", r"\qquad"}
CONNECTIVE = re.compile(
    r"\\(iff|implies|Rightarrow|Leftrightarrow)\b|\\text\{\s*(and|or|if|unless|where|for)\b"
)
INEQUALITIES = {"<", ">", r"\le", r"\leq", r"\ge", r"\geq"}
RELATIONS = INEQUALITIES | {"=", r"\approx", r"\to", r"\propto"}
OPERATORS = RELATIONS | {"+", r"\times"}


def outside_brackets(tex: str) -> Iterator[re.Match[str]]:
    depth = 0
    for token in TOKEN.finditer(tex):
        if depth == 0:
            yield token
        depth += (token[0] in OPENING) - (token[0] in CLOSING)


def cut_before(tex: str, tokens: Iterable[re.Match[str]]) -> list[str]:
    """The empty group keeps the spacing of an operator that starts a piece."""
    starts = [token.start() for token in tokens if tex[: token.start()].strip()]
    first, *rest = (tex[a:b] for a, b in pairwise([0, *starts, len(tex)]))
    return [first, *("{}" + piece for piece in rest)]


def clauses(tex: str) -> list[str]:
    spaces = [token.span() for token in outside_brackets(tex) if token[0] in SPACES]
    parts = (tex[a:b] for (_, a), (b, _) in pairwise([(0, 0), *spaces, (len(tex), len(tex))]))
    return [part for part in parts if part.strip()]


def statements(clause: str) -> list[str]:
    words = (token for token in outside_brackets(clause) if CONNECTIVE.match(clause, token.start()))
    return cut_before(clause, words)


def terms(statement: str) -> list[str]:
    """A lone inequality is a condition, which is read as a whole. A chain of them may break."""
    tokens = list(outside_brackets(statement))
    relations = [token[0] for token in tokens if token[0] in RELATIONS]
    if len(relations) == 1 and relations[0] in INEQUALITIES:
        return [statement]
    spaced = (token for token in tokens if statement[: token.start()][-1:].isspace())
    return cut_before(statement, (token for token in spaced if token[0] in OPERATORS))


def pieces(tex: str) -> list[list[list[str]]]:
    """Each clause of an equation as its statements, and each of those as its terms."""
    return [[terms(statement) for statement in statements(clause)] for clause in clauses(tex)]


def statement_node(parts: list[str]) -> nodes.inline:
    maths = (nodes.math("", rf"\displaystyle {term}") for term in parts)
    return nodes.inline("", "", *maths, classes=["statement"])


def let_equations_wrap(app: Sphinx, doctree: nodes.document) -> None:
    for block in list(doctree.findall(nodes.math_block)):
        if r"\\" in block.astext():  # its author has broken the lines
            continue
        body = nodes.inline(classes=["clauses"])
        for clause in pieces(TAG.sub("", block.astext())):
            body += nodes.inline("", "", *map(statement_node, clause))
        tags = (nodes.math("", f"({tag})") for tag in TAG.findall(block.astext()))
        block.replace_self(nodes.inline("", "", body, *tags, classes=["equation"]))


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", let_equations_wrap)
