"""Links to sections, in the form that JupyterLab can follow.

GitHub names the heading "Table 1, again" `#table-1-again`, and JupyterLab `#Table-1,-again`. An
HTML anchor is no help: JupyterLab misses it in a notebook that is not yet open.

A link within a notebook names that notebook. JupyterLab looks for a bare `#heading` in every open
tab, and stops at the first that has it.
"""

import json
import re
from pathlib import Path

SECTION_LINK = re.compile(r"(?<=\]\()([\w./-]*)#((?:[^()\s]|\([^()\s]*\))+)(?=\))")
_CODE_OR_HEADING = re.compile(r"^(`{3,})(?s:.*?)^\1|^#{1,6} +(.+)", re.MULTILINE)


def _slug(name: str) -> str:
    """GitHub's name for a heading, from either name."""
    return re.sub(r"[^\w-]", "", name.lower())


def section_names(path: Path) -> list[str]:
    """JupyterLab's names for the headings of a notebook or a Markdown file.

    It can't follow a link to one that holds mathematics, or any character beyond ASCII.
    """
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    titles = (title.strip() for _, title in _CODE_OR_HEADING.findall(text) if title)
    # Keep an escaped character and a link's words, and drop the marks of code and emphasis.
    shown = (re.sub(r"\\(.)|\[(.*?)\]\(.*?\)|[`*]", r"\1\2", title) for title in titles)
    return [title.replace(" ", "-") for title in shown if title.isascii() and "$" not in title]


def for_jupyterlab(text: str, path: Path) -> str:
    """Markdown from the file `path`, with each link to a section in JupyterLab's form."""

    def replace(link: re.Match[str]) -> str:
        target = path.parent / (link[1] or path.name)
        is_a_page = target.suffix in (".ipynb", ".md") and target.is_file()
        names = section_names(target) if is_a_page else []
        name = next((name for name in names if _slug(name) == _slug(link[2])), link[2])
        file = link[1] or (path.name if path.suffix == ".ipynb" else "")
        return f"{file}#{name}"

    return SECTION_LINK.sub(replace, text)
