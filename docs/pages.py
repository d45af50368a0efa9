"""A Sphinx extension that adds to the book's pages what their sources, read on GitHub, lack.

That is boxes of downloads, folded code, downloads for links to files, alt text, and the columns
that label a table's rows. equations.py, book.css and book.js do the rest.
"""

import base64
import hashlib
import json
import re
from pathlib import Path

import archive
from anchors import SECTION_LINK
from docutils import nodes
from myst_parser.slugs import github_slugify
from sphinx import addnodes
from sphinx.application import Sphinx

TITLE = re.compile(r"^# .*$", re.MULTILINE)
FIRST_TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)  # of the README: where to start
HANDOUT_HEADING = re.compile(r"^## Copies without solutions$", re.MULTILINE)
MAX_LABELS = 3  # columns that may name a row, as do the sampler, N and method of Table 2
MAX_UNBROKEN = 12  # characters: a method's name or a verdict stays on one line, as a number does
FOLDED_TAGS = {"parameters", "check", "hide-input"}
CHECK_PROMPTS = {"code_prompt_show": "Show the check", "code_prompt_hide": "Hide the check"}
TO_A_RUNNER = re.compile(r"^(Saved .* in results/.*|No answer yet: .*)\n", re.MULTILINE)
FOLDED_CALL = re.compile(r"^[^#\n]*\b(Study|verdict)\(", re.MULTILINE)


def is_folded(cell: dict) -> bool:
    """Whether a cell sets up, draws or checks. The cell in which a reader works stays open."""
    tags = set(cell["metadata"].get("tags", []))
    if cell["cell_type"] != "code" or "exercise" in tags:
        return False
    draws = any("image/png" in output.get("data", {}) for output in cell["outputs"])
    return bool(draws or tags & FOLDED_TAGS or FOLDED_CALL.search("".join(cell["source"])))


def fold_code(app: Sphinx, name: str, source: list[str]) -> None:
    if Path(app.env.doc2path(name)).suffix == ".ipynb":
        notebook = json.loads(source[0])
        notebook["cells"] = tidy_cells(notebook["cells"])
        for cell in filter(is_folded, notebook["cells"]):
            cell["metadata"]["tags"] = sorted({*cell["metadata"].get("tags", []), "hide-input"})
            if "check" in cell["metadata"]["tags"]:
                cell["metadata"]["mystnb"] = CHECK_PROMPTS
        source[0] = json.dumps(notebook)


def tidy_cells(cells: list[dict]) -> list[dict]:
    """Drop messages that speak to someone who runs the notebook, and fold silent cells together."""
    tidy: list[dict] = []
    for cell in cells:
        for output in cell.get("outputs", []):
            if "text" in output:
                output["text"] = TO_A_RUNNER.sub("", "".join(output["text"]))
        if "outputs" in cell:
            cell["outputs"] = [output for output in cell["outputs"] if output.get("text") != ""]
        if tidy and is_folded(cell) and is_folded(tidy[-1]) and not tidy[-1]["outputs"]:
            cell["source"] = "".join([*tidy.pop()["source"], "\n\n\n", *cell["source"]])
        tidy.append(cell)
    return tidy


def rename_sections(app: Sphinx, name: str, source: list[str]) -> None:
    """A link may give JupyterLab's name for a heading, and MyST knows only GitHub's."""
    source[0] = SECTION_LINK.sub(lambda link: f"{link[1]}#{github_slugify(link[2])}", source[0])


def offer_downloads(app: Sphinx, name: str, source: list[str]) -> None:
    """Add a box that says what to download, and how to run it."""
    up = "../" * name.count("/")
    project = f'<a href="{up}{archive.NAME}.zip" download>the whole project</a>'
    run = f"run `make lab` in the folder `{archive.NAME}`"
    help_page = f"[Other ways to run the notebooks]({up}docs/running.md)."

    def with_box(text: str, title: str, body: str, after: re.Pattern[str] = TITLE) -> str:
        box = f"```{{admonition}} {title}\n:class: tip run-it no-search\n\n{body}\n```"
        return after.sub(lambda match: f"{match[0]}\n\n{box}\n", text, count=1)

    path = Path(app.env.doc2path(name))
    if path.suffix == ".ipynb":
        notebook = json.loads(source[0])
        first = next(cell for cell in notebook["cells"] if cell["cell_type"] == "markdown")
        body = (
            f"Download [{path.name}](path:{path.name}), or {project}, which has it and the library "
            f"that it needs. Unpack the project, and {run}. Open the notebook, and choose "
            f"Run > Run All Cells. {help_page}"
        )
        first["source"] = with_box("".join(first["source"]), "Run this notebook", body)
        source[0] = json.dumps(notebook)
    elif name in ("README", "docs/running"):
        body = f"Download {project}, unpack it, and {run}."
        after = FIRST_TABLE if name == "README" else TITLE
        source[0] = with_box(source[0], "Get the code", body, after)
    elif name == "docs/teaching":
        body = (
            f'Download <a href="{up}{archive.HANDOUT}.zip" download>the notebooks without '
            "solutions</a>, which come with the library. Students unpack the file, and run "
            f"`make lab` in the folder `{archive.HANDOUT}`."
        )
        source[0] = with_box(source[0], "A handout", body, HANDOUT_HEADING)


def download_what_is_no_page(app: Sphinx, doctree: nodes.document) -> None:
    """MyST takes a link to any Markdown file, such as `table_2.md`, for a link to a page."""
    for link in list(doctree.findall(addnodes.pending_xref)):
        if link.get("refdomain") == "doc" and link["reftarget"] not in app.env.found_docs:
            target = f"/{link['reftarget']}.md"
            link.replace_self(addnodes.download_reference("", "", *link.children, reftarget=target))


def use_alt_text_of_outputs(app: Sphinx, doctree: nodes.document) -> None:
    """MyST-NB reads only a cell's alt text, but `show_picture` gives each output its own."""
    path = Path(app.env.doc2path(app.env.docname))
    if path.suffix != ".ipynb":
        return
    texts = {}
    for cell in json.loads(path.read_bytes())["cells"]:
        for output in cell.get("outputs", []):
            metadata = output.get("metadata", {})
            if text := metadata.get("image/png", metadata).get("alt"):
                picture = base64.b64decode("".join(output["data"]["image/png"]))
                texts[hashlib.sha256(picture).hexdigest()] = text  # how MyST-NB names the file
    for image in doctree.findall(nodes.image):
        if text := texts.get(Path(image["uri"]).stem):
            image["alt"] = text


def mark_row_labels(app: Sphinx, doctree: nodes.document) -> None:
    """A table's labels are its first column, or in a table of numbers the fewest leading columns
    that tell the rows apart."""
    for table in doctree.findall(nodes.table):
        rows = list(table.findall(nodes.row))
        numbers = any("text-right" in entry["classes"] for entry in rows[0])
        body = [tuple(entry.astext() for entry in row) for row in rows[1:]]
        widths = range(1, MAX_LABELS + 1) if numbers else []
        width = next((n for n in widths if len({row[:n] for row in body}) == len(body)), 1)
        for row in rows:
            for entry in row[:width]:
                entry["classes"].append("row-label")
        if not numbers:
            continue
        table["classes"].append("results")
        for entry in (entry for row in rows[1:] for entry in row):
            if len(entry.astext()) <= MAX_UNBROKEN:
                entry["classes"].append("unbroken")


def add_archive(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        archive.write_archive(Path(app.srcdir), Path(app.outdir))
        archive.write_handout(Path(app.srcdir), Path(app.outdir))


def setup(app: Sphinx) -> None:
    app.connect("source-read", rename_sections)
    app.connect("source-read", offer_downloads)
    app.connect("source-read", fold_code)
    for step in (download_what_is_no_page, use_alt_text_of_outputs, mark_row_labels):
        app.connect("doctree-read", step, priority=400)  # before Sphinx collects the files
    app.connect("build-finished", add_archive)
