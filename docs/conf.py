"""Sphinx's settings for `make book`. The source folder is the repository."""

import re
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
    "show_navbar_depth": 0,  # each group of the sidebar can be folded
    "navbar_persistent": [],  # the sidebar already has a search box
}
html_static_path = ["book.css", "book.js"]
html_css_files = ["book.css"]
html_js_files = ["book.js"]
html_copy_source = False
html_use_index = False

# Each page is listed once. One that is left out fails the build.
CONTENTS = {
    "The course": [
        "1. The evidence <notebooks/01_introduction>",
        "notebooks/02_nested_sampling",
        "notebooks/03_sequential_monte_carlo",
        "4. NS-SMC <notebooks/04_ns_smc>",
        "notebooks/05_adaptive_ns_smc",
        "6.1 Spike and slab <notebooks/06a_spike_and_slab>",
        "6.2 Factor analysis <notebooks/06b_factor_analysis>",
        "7. Discussion <notebooks/07_discussion>",
    ],
    "Check and teach": [
        "figures/README",
        "docs/paper-map",
        "docs/running",
        "docs/teaching",
    ],
    "Use the library": [
        "docs/which-method",
        "docs/your-model",
        "A case study <notebooks/your_own_model>",
        "docs/priors",
        "Samplers <docs/samplers>",
        "docs/checkpoints",
        "docs/limits",
        "docs/api",
    ],
    "Appendices and extras": [
        "notebooks/[A-Z]_*",
        "notebooks/explorer",
        "notebooks/error_bars",
        "notebooks/plateaus",
        "notebooks/your_own_kernel",
        "notebooks/open_problems",
    ],
    "For maintainers": [
        "docs/contributing",
        "docs/method",
        "docs/performance",
        "notebooks/replication_report",
        "The data sets' licences <nsmc_lib/paper/data/README>",
    ],
}
FOLDED = ("Appendices and extras", "For maintainers")  # except on their own pages
# On GitHub, these sections of the README do the sidebar's job.
LISTS_OF_PAGES = re.compile(r"(?ms)^## (Documentation|The notebooks)\n.*?(?=^## |\Z)")


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README is the front page. Its own text stays free of directives, for GitHub."""
    if name == root_doc:
        source[0] = LISTS_OF_PAGES.sub("", source[0])
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", f":caption: {caption}", ":glob:", ":hidden:", *pages, "```"]
            source[0] += "\n\n" + "\n".join(lines)


def unfold_groups(app: Sphinx, name: str, template: str, context: dict, doctree: Any) -> None:
    """The theme folds all the sidebar's groups, or none."""
    generate = context["generate_toctree_html"]

    def with_open_groups(*arguments: Any, **options: Any) -> Any:
        sidebar = generate(*arguments, **options)
        for group in sidebar.select("li.toctree-l0"):
            if group.select_one(".caption-text").text not in FOLDED:
                group.details["open"] = "open"
        return sidebar

    context["generate_toctree_html"] = with_open_groups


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
    app.connect("html-page-context", unfold_groups, priority=900)
    app.connect("builder-inited", keep_working_files_in_the_site, priority=900)
    app.connect("build-finished", add_index_page)
