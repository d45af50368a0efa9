"""Sphinx's settings for `make book`. The source folder is the repository: see docs/book.md."""

import shutil
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "Nested sampling via SMC: a companion"
extensions = ["myst_nb", "sphinx-mathjax-offline", "sphinx_copybutton", "pages", "equations"]

root_doc = "README"
include_patterns = [
    "README.md",
    "notebooks/*.ipynb",
    "figures/README.md",
    "docs/*.md",
    "nsmc_lib/paper/data/README.md",
]
exclude_patterns = [".*", "results", "site"]  # only to save searching them

nb_execution_mode = "off"
nb_render_markdown_format = "myst"  # the notebooks' tables are Markdown, with mathematics
nb_code_prompt_show, nb_code_prompt_hide = "Show the code", "Hide the code"
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
copybutton_selector = "div:not(.output) > div.highlight > pre"  # code, and not what it printed

html_theme = "sphinx_book_theme"
html_theme_options = {
    "use_download_button": False,
    "footer_content_items": [],
    "navbar_persistent": [],  # the sidebar already has a search box
}
html_static_path = ["book.css", "book.js"]
html_css_files = ["book.css"]
html_js_files = ["book.js"]
html_copy_source = False
html_use_index = False

# A pattern takes the pages that are not yet listed, so a new page needs no entry.
CONTENTS = {
    "Lessons": ["notebooks/0*", "docs/which-method", "docs/teaching"],
    "Further lessons": ["notebooks/error_bars", "notebooks/plateaus"],
    "Appendices": ["notebooks/[A-Z]_*"],
    "Try it": [
        "notebooks/explorer",
        "docs/one-call",
        "docs/your-model",
        "notebooks/your_own_model",
        "notebooks/your_own_kernel",
        "notebooks/open_problems",
    ],
    "Replication": ["figures/README", "How the report is made <notebooks/replication_report>"],
    "Reference": [
        "docs/running",
        "docs/notation",
        "docs/paper-map",
        "docs/api",
        "docs/priors",
        "docs/workers",
        "docs/samplers",
        "docs/comparing-samplers",
        "docs/method",
        "docs/notebook-helpers",
        "docs/layout",
        "docs/*",
        "nsmc_lib/paper/data/README",
    ],
}


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README is the front page. Its own text stays free of directives, for GitHub."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", f":caption: {caption}", ":glob:", ":hidden:", *pages, "```"]
            source[0] += "\n\n" + "\n".join(lines)


def keep_working_files_in_the_site(app: Sphinx) -> None:
    """MyST-NB would unpack the notebooks' pictures into a folder beside the site."""
    folder = Path(app.doctreedir, "notebook_outputs")
    env: Any = app.env
    env.mystnb_config = env.mystnb_config.copy(output_folder=str(folder))


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("builder-inited", keep_working_files_in_the_site, priority=900)
    app.connect("build-finished", add_index_page)
