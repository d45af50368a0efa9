"""A Sphinx extension that lets a displayed equation wrap on a narrow screen.

The MathJax that works offline is version 3, which breaks no lines. So each equation is cut into
pieces that the browser may wrap: at a wide space first, and then before a relation or a plus.
"""

import re

from docutils import nodes
from sphinx.application import Sphinx

TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|.", re.DOTALL)
TAG = re.compile(r"\\tag\{(\w+)\}")
OPENING = {"{", "(", "[", r"\{", r"\left", r"\begin"}
CLOSING = {"}", ")", "]", r"\}", r"\right", r"\end"}
SPACES = {r"\quad", r"\qquad"}
OPERATORS = {"=", "+", "<", ">", r"\approx", r"\le", r"\ge", r"\to", r"\propto", r"\times"}


def pieces(tex: str) -> list[list[str]]:
    """The clauses of an equation, each as its terms. Nothing inside brackets is cut."""
    clauses, depth = [[""]], 0
    for token in TOKEN.findall(tex):
        terms = clauses[-1]
        if depth == 0 and token in SPACES:
            clauses.append([""])
        elif depth == 0 and token in OPERATORS and terms[-1].strip() and terms[-1][-1].isspace():
            terms.append("{}" + token)  # the empty group keeps the operator's spacing
        else:
            terms[-1] += token
        depth += (token in OPENING) - (token in CLOSING)
    return [terms for terms in clauses if terms[0].strip()]


def let_equations_wrap(app: Sphinx, doctree: nodes.document) -> None:
    for block in list(doctree.findall(nodes.math_block)):
        if r"\\" in block.astext():  # its author has broken the lines
            continue
        clauses = nodes.inline(classes=["clauses"])
        for terms in pieces(TAG.sub("", block.astext())):
            parts = (nodes.math("", rf"\displaystyle {term}") for term in terms)
            clauses += nodes.inline("", "", *parts)
        tags = (nodes.math("", f"({tag})") for tag in TAG.findall(block.astext()))
        block.replace_self(nodes.inline("", "", clauses, *tags, classes=["equation"]))


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", let_equations_wrap)
