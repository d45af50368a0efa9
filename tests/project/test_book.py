"""The book's links, downloads and pictures. The slow tests build it, unless BUILT_BOOK names it."""

import re
import runpy
import zipfile
from collections import Counter
from difflib import SequenceMatcher
from fnmatch import fnmatch
from importlib import import_module
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from bs4 import BeautifulSoup, SoupStrainer
from nbformat.v4 import new_code_cell, new_output
from places import ROOT

from docs.anchors import SECTION_LINK, section_names
from nsmc_lib.lesson import show_sliders

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
ARCHIVE = runpy.run_path(str(ROOT / "docs/archive.py"))
CONF = runpy.run_path(str(ROOT / "docs/conf.py"))  # it puts docs/ on the path
PAGES = {path for pattern in CONF["include_patterns"] for path in ROOT.glob(pattern)}
pages, pieces = import_module("pages"), import_module("equations").pieces


@pytest.fixture(scope="module")
def articles(site):
    """The body of each page, by its path."""
    paths = [path for path in site.rglob("*.html") if "_static" not in path.parts]
    assert len(paths) > len(NOTEBOOKS), f"{site} holds no book"
    only = SoupStrainer("article")
    return {p: BeautifulSoup(p.read_text("utf-8"), "html.parser", parse_only=only) for p in paths}


def targets(page, elements, attribute="href"):
    """The file and the anchor of each link that stays in the book."""
    addresses = (urlsplit(element[attribute]) for element in elements)
    return [
        (
            (page.parent / unquote(each.path)).resolve() if each.path else page,
            unquote(each.fragment),
        )
        for each in addresses
        if not each.scheme
    ]


@pytest.mark.slow
def test_every_link_and_picture_leads_to_a_file_and_an_anchor_in_the_book(site, articles):
    ids = {page: {tag["id"] for tag in body.select("[id]")} for page, body in articles.items()}
    anchors = 0
    for page, body in articles.items():
        links = targets(page, body.select("a[href]")) + targets(page, body.select("img"), "src")
        for path, anchor in links:
            assert path.is_file() and path.is_relative_to(site), f"{page.name} links to {path}"
            assert not anchor or anchor in ids[path], f"{page.name} links to {path.name}#{anchor}"
            anchors += bool(anchor) and path != page
        # Without alt text, Sphinx puts the file's path.
        assert not body.select("img[alt*='_images'], img:not([alt])"), page.name
    assert anchors > 70


@pytest.mark.slow
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebooks_page_offers_it_and_the_project_and_says_how_to_run_it(
    notebook, site, articles
):
    page = site / f"notebooks/{notebook.stem}.html"
    (box,) = articles[page].select(".run-it")
    (own, _), (project, _) = targets(page, box.select("a[download]"))
    assert own.name == notebook.name and own.read_bytes() == notebook.read_bytes()
    assert project == site / "nsmc-lib.zip"
    assert "make lab" in " ".join(box.text.split())


@pytest.mark.slow
def test_each_link_to_a_file_of_results_downloads_that_file(site, articles):
    """Whether it is in a page, a Markdown cell or an output, and also if the file is Markdown."""
    link = re.compile(r"(?<!!)\[[^]]*\]\((?:\.\./figures/)?(\w+\.(?:csv|md|tex|pdf|png))\)")
    suffixes = set()
    for source in (ROOT / "figures/README.md", *NOTEBOOKS):
        page = site / source.relative_to(ROOT).with_suffix(".html")
        offered = {
            path.name: path for path, _ in targets(page, articles[page].select("a[download]"))
        }
        for name in set(link.findall(source.read_text("utf-8"))) - {"README.md"}:
            assert offered[name].read_bytes() == (ROOT / "figures" / name).read_bytes()
            suffixes.add(Path(name).suffix)
    assert suffixes == {".csv", ".md", ".tex", ".pdf", ".png"}


def title(path):
    return re.search(r"(?m)^# (.*)", rendered_text(path))[1].casefold()


def test_no_two_pages_have_one_title():
    """A search lists pages by their titles."""
    titles = Counter(map(title, PAGES))
    assert len(titles) == len(PAGES) > len(NOTEBOOKS), titles.most_common(1)


def test_the_sidebar_lists_each_page_once_and_the_front_page_does_not_repeat_it():
    listed = []
    for entry in sum(CONF["CONTENTS"].values(), []):
        label, _, name = entry.removesuffix(">").rpartition("<")
        paths = (path for path in PAGES if fnmatch(path.with_suffix(""), ROOT / name))
        listed += [(path, label.strip().casefold() or title(path)) for path in paths]
    assert sorted(path for path, _ in listed) == sorted(PAGES - {ROOT / "README.md"})
    pairs = combinations((label for _, label in listed), 2)
    assert [pair for pair in pairs if SequenceMatcher(None, *pair).ratio() > 0.8] == []
    front = CONF["LISTS_OF_PAGES"].sub("", rendered_text(ROOT / "README.md"))
    assert len(set(re.findall(r"\]\(([^)#]+\.(?:md|ipynb))", front))) < len(listed) / 2


def test_the_front_page_says_where_to_start_before_it_offers_a_download():
    app = SimpleNamespace(env=SimpleNamespace(doc2path=lambda name: "README.md"))
    pages.offer_downloads(app, "README", source := [rendered_text(ROOT / "README.md")])
    assert source[0].index("01_introduction") < source[0].index("| To |") < source[0].index(".zip")


def test_every_picture_has_alt_text_in_words():
    texts = [
        (path.name, alt) for path in PAGES for alt in re.findall(r"!\[(.*?)\]", rendered_text(path))
    ]
    for path in NOTEBOOKS:
        for cell in nbformat.read(path, 4).cells:
            of_cell = cell.metadata.get("mystnb", {}).get("image", {}).get("alt", "")
            for output in cell.get("outputs", []):
                if "image/png" in output.get("data", {}):
                    own = output.metadata.get("image/png", output.metadata).get("alt")
                    texts.append((path.name, own or of_cell))
    assert len(texts) > 2 * len(NOTEBOOKS)
    assert [(name, alt) for name, alt in texts if len(alt.split()) < 6] == []


@pytest.mark.slow
def test_a_comparison_table_marks_the_columns_that_name_its_rows(site, articles):
    tables = articles[site / "figures/README.html"].select("table.results")
    labels = [[cell.text.strip() for cell in table.select("th.row-label")] for table in tables]
    for expected in (["sampler", "N", "method"], ["factors", "method"], ["t"]):
        assert expected in labels


@pytest.mark.slow
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_page_folds_its_set_up_figures_and_checks_but_no_output(notebook, site, articles):
    cells = pages.tidy_cells(nbformat.read(notebook, 4).cells)
    cells = [cell for cell in cells if cell.cell_type == "code"]
    shown = articles[site / f"notebooks/{notebook.stem}.html"].select("div.cell")
    for cell, box in zip(cells, shown, strict=True):
        tags = cell.metadata.get("tags", [])
        fold = box.select_one("details.hide:not([open]):has(.cell_input)")
        if {"parameters", "check"} & set(tags) or re.match(r"(?s).*= Study\(", cell.source):
            prompt = "Show the check" if "check" in tags else "Show the code"
            assert fold and prompt in fold.summary.text, cell.source
        elif "exercise" in tags:
            assert not fold, cell.source
        elif box.select("img") or "Borne out" in box.text:
            assert fold, cell.source
        assert not box.select("details.hide .cell_output"), cell.source


@pytest.mark.parametrize(
    ("source", "tags", "expected"),
    [
        ("x = 1", [], False),
        ("x = 1", ["check"], True),
        ("z = 1\nverdict({})", [], True),
        ("x = 1  # for verdict(), below", [], False),
        ("plain_verdict(x)", [], False),
        ("verdict({})", ["exercise"], False),
    ],
)
def test_which_cells_are_folded(source, tags, expected):
    assert pages.is_folded(new_code_cell(source, metadata={"tags": tags})) == expected


def test_silent_folded_cells_share_a_fold_and_messages_to_a_runner_are_dropped():
    def cell(source, *tags, said=""):
        outputs = [new_output("stream", text=said)] if said else []
        return new_code_cell(source, metadata={"tags": list(tags)}, outputs=outputs)

    cells = [
        cell("a", "hide-input", said="Saved a.csv in results/quick/\n"),
        cell("b", "hide-input", said="Saved b.csv in results/quick/\nZ is 1\n"),
        cell("c", "check", said="No answer yet: put yours here.\n"),
        cell("d"),
    ]
    tidy = [(c.source.split(), [o.text for o in c.outputs]) for c in pages.tidy_cells(cells)]
    assert tidy == [(["a", "b"], ["Z is 1\n"]), (["c"], []), (["d"], [])]


@pytest.mark.parametrize(("start", "message"), [([3], "start"), ([], "start"), ([0], "still")])
def test_sliders_refuse_a_start_that_they_lack_and_panels_with_no_still(start, message):
    with pytest.raises(ValueError, match=message):
        show_sliders(lambda t: ["<svg></svg>"], {"t": range(3)}, start, alt="")


def rendered_text(path):
    """All that JupyterLab shows as Markdown: of a notebook, its text cells and its outputs."""
    if path.suffix != ".ipynb":
        return path.read_text("utf-8")
    cells = nbformat.read(path, as_version=4).cells
    outputs = (each.get("data", {}) for cell in cells for each in cell.get("outputs", []))
    texts = [cell.source for cell in cells if cell.cell_type == "markdown"]
    return "\n".join([*texts, *(data.get("text/markdown", "") for data in outputs)])


def test_jupyterlab_can_follow_each_link_to_a_section_from_or_to_a_notebook():
    """`make notebooks` rewrites those in Markdown cells. The others are written by hand."""
    sources = [ROOT / "README.md", ROOT / "figures/README.md", *ROOT.glob("docs/*.md"), *NOTEBOOKS]
    links = {
        (source, source.parent / (file or source.name), name)
        for source in sources
        for file, name in SECTION_LINK.findall(rendered_text(source))
        if source.suffix == ".ipynb" or file.endswith(".ipynb")
    }
    assert len(links) > 30
    names = {target: section_names(target) for target in {target for _, target, _ in links}}
    assert sorted((a.name, b.name, name) for a, b, name in links if name not in names[b]) == []


@pytest.mark.slow
def test_the_map_leads_to_each_passage_and_to_the_files_of_each_result(site, articles):
    page, checked = site / "docs/paper-map.html", 0
    for row in articles[page].select("tbody tr:not(#notation *)"):
        ((path, anchor),) = targets(page, row.select("a"))
        assert anchor, f"{row.td.text} leads to the top of a page"
        target = articles[path].find(id=anchor)
        section = target if target.name == "section" else target.parent
        for kind, numbers in re.findall(r"(\w+?)s? ([\d(), ]+)", row.td.text):
            for number in re.findall(r"\d+", numbers):
                if kind in ("Table", "Figure"):
                    assert section.select(f"a[href*='/{kind.lower()}_{number}.']"), (kind, number)
                else:
                    mention = f"({number})" if kind == "Equation" else f"{kind} {number}"
                    assert mention in section.text, mention
                checked += 1
    assert checked > 70


@pytest.mark.slow
def test_the_archive_is_the_project_and_can_make_itself_again_without_git(site, tmp_path):
    with zipfile.ZipFile(site / "nsmc-lib.zip") as archive:
        archive.extractall(tmp_path)
        names = [name.removeprefix("nsmc-lib/") for name in archive.namelist()]
        assert archive.getinfo("nsmc-lib/.ci/run").external_attr >> 16 & 0o100  # executable
    copy = tmp_path / "nsmc-lib"
    assert {"Makefile", "pyproject.toml", "constraints.txt", "figures/table_2.csv"} <= set(names)
    assert names == ARCHIVE["project_files"](ROOT)
    for name in names:
        assert (copy / name).read_bytes() == (ROOT / name).read_bytes(), name

    left_by_a_reader = """
        .venv/a.py site/index.html results/quick/a.csv notebooks/results/a.csv my_data.csv
        figures/.store/a.npz figures/notebooks/a.ipynb nsmc_lib/__pycache__/a.pyc
        notebooks/.ipynb_checkpoints/a.ipynb nsmc_lib/.ipynb_checkpoints/a.py
    """
    for name in left_by_a_reader.split():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        (copy / name).touch()
    assert ARCHIVE["project_files"](copy) == names, "docs/archive.py needs a pattern for a file"


@pytest.mark.slow
def test_no_page_or_file_of_the_archive_names_this_machines_folders(site, articles):
    with zipfile.ZipFile(site / "nsmc-lib.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    files |= {str(page): page.read_bytes() for page in articles}
    folder = re.compile(rb"(?<![\w./-])" + re.escape(f"{ROOT}/".encode()))
    assert [name for name, content in files.items() if folder.search(content)] == []


def test_an_equation_is_cut_only_outside_its_brackets():
    assert pieces(
        r"a^+ = \left( b + c \right) + \frac{d = e}{f} , \qquad \{g \quad h \text{ or } i\} = 1"
    ) == [
        [["a^+ ", r"{}= \left( b + c \right) ", r"{}+ \frac{d = e}{f} , "]],
        [[r" \{g \quad h \text{ or } i\} ", "{}= 1"]],
    ]


def test_an_equation_is_cut_between_its_conditions_and_not_inside_an_inequality():
    assert pieces(r"a < b \iff c + d \le e \text{ or } f = g \quad \text{and } h > i") == [
        [["a < b "], [r"{}\iff c + d \le e "], [r"{}\text{ or } f ", "{}= g "]],
        [[r" \text{and } h > i"]],
    ]
    assert pieces(r"a \le b \le c") == [[["a ", r"{}\le b ", r"{}\le c"]]]
