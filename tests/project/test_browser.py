"""The book, and the sliders in JupyterLab, as a real Chromium shows them.

BUILT_BOOK may name the book, and CHROMIUM the browser.
"""

import functools
import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import threading
import time
import zipfile
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from places import ROOT
from playwright.sync_api import expect, sync_playwright

pytestmark = pytest.mark.slow

PHONE, LAPTOP = (360, 720), (1280, 720)
# The layout changes at 600, 960, 992, 1200 and 1536 pixels.
WINDOWS = [PHONE, (768, 1024), (1024, 768), (1200, 720), LAPTOP, (1440, 900), (1920, 1080)]
SIDEBAR_BESIDE_THE_TEXT = 992  # a narrower window has it as a drawer
NO_CHROMIUM = (
    "These tests need Chromium or Chrome. Install one, as with `sudo apt-get install chromium`, "
    "and if it is not on PATH, set CHROMIUM to the program's path."
)

PREPARE = """async () => {
  const style = document.head.appendChild(document.createElement("style"));
  style.textContent = "* { transition: none !important; scroll-behavior: auto !important }";
  if (window.MathJax?.startup) await MathJax.startup.promise;
  else style.textContent += ".math { display: none !important }";
  document.querySelectorAll("article details").forEach((fold) => (fold.open = true));
}"""

# What sticks out of the window, or out of a box that clips it and does not scroll.
CUT_OFF = """() => {
  const article = document.querySelector("article");
  const sidebar = document.querySelector("#pst-primary-sidebar");
  const beside = sidebar.checkVisibility({ visibilityProperty: true });
  const column = article.closest(".bd-article-container").getBoundingClientRect();
  const start = Math.max(0, column.left, beside ? sidebar.getBoundingClientRect().right : 0);
  const end = Math.min(document.documentElement.clientWidth, column.right);
  const found = [];
  const check = (node, box, left, right) => {
    if (box.width && (box.left < left - 1.5 || box.right > right + 1.5))
      found.push(node.textContent.trim().slice(0, 60) || node.outerHTML.slice(0, 60));
  };
  const range = document.createRange();
  const visit = (node, left, right) => {
    if (node.nodeType === Node.TEXT_NODE && node.data.trim()) {
      range.selectNode(node);
      check(node, range.getBoundingClientRect(), left, right);
    }
    if (node.nodeType !== Node.ELEMENT_NODE || !node.checkVisibility()) return;
    const overflow = getComputedStyle(node).overflowX;
    const box = node.getBoundingClientRect();
    if (/auto|scroll/.test(overflow) || node.matches("img, mjx-container"))
      return check(node, box, left, right);
    if (overflow !== "visible")
      [left, right] = [Math.max(left, box.left), Math.min(right, box.right)];
    node.childNodes.forEach((child) => visit(child, left, right));
  };
  article.childNodes.forEach((node) => visit(node, start, end));
  return found;
}"""

DOWNLOADS = "[...document.querySelectorAll('a[download]')]"
SIDEBAR_VISIBILITY = "getComputedStyle(document.querySelector('#pst-primary-sidebar')).visibility"
BUTTON_IS_REACHABLE = """() => {
  const button = document.querySelector(".primary-toggle");
  const { left, top, width, height } = button.getBoundingClientRect();
  const onTop = document.elementFromPoint(left + width / 2, top + height / 2);
  return left >= 0 && button.contains(onTop);
}"""

# Scrolls each table to its right end, and back.
TABLE_FAULTS = """() => [...document.querySelectorAll("article table")].flatMap((table) => {
  const view = table.parentElement, note = view.nextElementSibling, faults = [];
  const said = note?.matches(".more") && note.checkVisibility() ? note.textContent : "";
  if (getComputedStyle(view).overflowX === "visible") return [];
  if (view.scrollHeight > view.clientHeight + 3 && !/more row/.test(said))
    faults.push("hides rows");
  if (view.scrollWidth > view.clientWidth + 10) {  // more than a cell's padding
    if (!/more column/.test(said)) faults.push("hides columns");
    view.scrollLeft = view.scrollWidth;
    const { left, width } = view.getBoundingClientRect();
    const row = table.rows[table.rows.length - 1];
    const labels = [...row.querySelectorAll(".row-label")].map((c) => c.getBoundingClientRect());
    if (!labels.length || labels[0].left < left - 2) faults.push("loses its labels");
    else if (labels.at(-1).right > left + 0.75 * width) faults.push("is covered by its labels");
    view.scrollLeft = 0;
  }
  return faults.map((fault) => `${table.rows[0].innerText.replace(/\\s+/g, " ")}: ${fault}`);
})"""

# For each indented line of code that wraps, how far its rest starts to the right of its start.
HANGS = """() => [...document.querySelectorAll(".cell_input .code-line")].flatMap((line) => {
  const words = line.querySelector("span:not(.w, :empty)");
  if (!words || !line.textContent.startsWith(" ")) return [];
  const range = document.createRange();
  range.selectNodeContents(line);
  const boxes = [...range.getClientRects()].filter((box) => box.width);
  const rest = boxes.filter((box) => box.top > boxes[0].bottom - 3).map((box) => box.left);
  const indent = line.textContent.search(/\\S/);
  const pen = document.createElement("canvas").getContext("2d");
  pen.font = getComputedStyle(line).font;
  const start = boxes[0].left + indent * pen.measureText(" ").width;
  return rest.length ? [Math.min(...rest) - start] : [];
})"""


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def browser():
    usual = ["chromium", "chromium-browser", "google-chrome"]
    names = [named] if (named := os.environ.get("CHROMIUM")) else usual
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.fail(NO_CHROMIUM, pytrace=False)  # a skip would go unnoticed
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-quic"]
        )


@pytest.fixture(scope="module")
def address(site):
    """A browser downloads files, and quotes pages in a search, only from a server."""
    handler = functools.partial(QuietHandler, directory=site)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def sources(site):
    """The HTML of each page. index.html is a copy, and search.html has no article."""
    paths = (path for path in sorted(site.rglob("*.html")) if "_static" not in path.parts)
    pages = {path.relative_to(site).as_posix(): path.read_text("utf-8") for path in paths}
    del pages["index.html"], pages["search.html"]
    return pages


def page_with_most(sources, pattern):
    return max(sources, key=lambda name: len(re.findall(pattern, sources[name])))


@pytest.fixture
def typeset_page(browser, address):
    """A tab with a touch screen. An error in a script fails the test."""
    errors = []
    with browser.new_context(base_url=address, has_touch=True) as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(f"{page.url}: {error}"))
        yield page
    assert errors == []


@pytest.fixture
def page(typeset_page):
    """The same without MathJax, which takes seconds a page."""
    devtools = typeset_page.context.new_cdp_session(typeset_page)  # a route would disable the cache
    devtools.send("Network.enable")
    devtools.send("Network.setBlockedURLs", {"urls": ["*/mathjax/*"]})
    return typeset_page


def settle(page):
    """book.js answers a change of size in the next frame, and that may change a size again."""
    page.evaluate(
        "async () => { for (const _ of Array(3)) await new Promise(requestAnimationFrame) }"
    )


def resize(page, window):
    page.set_viewport_size({"width": window[0], "height": window[1]})
    settle(page)


def visit(page, name, window):
    page.set_viewport_size({"width": window[0], "height": window[1]})
    page.goto(name)
    page.evaluate(PREPARE)
    settle(page)


def faults(page):
    found = [f"cut off: {text}" for text in page.evaluate(CUT_OFF)] + page.evaluate(TABLE_FAULTS)
    return found + ([] if page.evaluate(BUTTON_IS_REACHABLE) else ["no sidebar button"])


def press_sidebar_button(page):
    # Not a click at a position, as the control has to bring back a button that is out of reach.
    page.evaluate("document.querySelector('.primary-toggle').click()")
    settle(page)


def faults_in(page, window):
    """With the sidebar shown, and then hidden."""
    resize(page, window)
    found = faults(page)
    if window[0] >= SIDEBAR_BESIDE_THE_TEXT:
        press_sidebar_button(page)
        assert page.evaluate(SIDEBAR_VISIBILITY) == "hidden"
        found += [f"sidebar hidden: {fault}" for fault in faults(page)]
        press_sidebar_button(page)
    return [f"{window[0]} px, {fault}" for fault in found]


def test_every_page_fits_a_phone_and_a_laptop_and_gives_each_of_its_downloads(page, site, sources):
    """One test, since most of its time goes on loading the pages."""
    found, files = [], set()
    for name in sources:
        visit(page, name, PHONE)
        found += [f"{name}, {f}" for window in (PHONE, LAPTOP) for f in faults_in(page, window)]
        for i, href in enumerate(page.evaluate(f"{DOWNLOADS}.map((link) => link.href)")):
            file = site / unquote(urlsplit(href).path).lstrip("/")
            if file not in files:
                files.add(file)
                page.wait_for_timeout(100)  # Chromium drops a page's downloads past ten a second
                with page.expect_download() as started:
                    page.evaluate(f"{DOWNLOADS}[{i}].click()")
                assert started.value.suggested_filename == file.name, name
                assert Path(started.value.path()).read_bytes() == file.read_bytes(), name
    assert not found, "\n".join(found)
    assert files == {site / "nsmc-lib.zip", site / "nsmc-handout.zip", *site.glob("_downloads/*/*")}


@pytest.mark.parametrize("pattern", ["<tr", 'class="equation"'], ids=["tables", "equations"])
def test_the_fullest_pages_fit_every_window_with_their_mathematics(typeset_page, sources, pattern):
    page = typeset_page
    visit(page, page_with_most(sources, pattern), PHONE)
    assert page.locator("mjx-container").count()
    assert [fault for window in WINDOWS for fault in faults_in(page, window)] == []


def test_control_the_themes_own_shift_of_the_sidebar_is_caught(page):
    visit(page, "index.html", LAPTOP)
    assert faults_in(page, (1440, 900)) == []
    page.add_style_tag(content=".bd-sidebar-primary.pst-sidebar-hidden { margin-left: -20% }")
    assert any("sidebar hidden: cut off" in fault for fault in faults_in(page, LAPTOP))
    assert "1440 px, sidebar hidden: no sidebar button" in faults_in(page, (1440, 900))


def test_a_phone_opens_and_closes_the_sidebar(page):
    visit(page, "index.html", PHONE)
    page.locator(".primary-toggle").tap()
    link = page.locator("#pst-primary-sidebar-modal a.reference").first
    expect(link).to_be_in_viewport(ratio=1)
    page.touchscreen.tap(PHONE[0] - 5, 300)
    expect(link).to_be_hidden()
    assert faults(page) == []


def test_the_sidebar_folds_the_maintainers_pages_except_on_one_of_them(page):
    def link(name):
        return page.locator(".bd-docs-nav").get_by_role("link", name=name)

    visit(page, "index.html", LAPTOP)
    expect(link("Teaching")).to_be_visible()
    expect(link("Contributing")).to_be_hidden()
    page.locator(".bd-docs-nav summary", has_text="For maintainers").click()
    link("Contributing").click()
    page.wait_for_url("**/contributing.html")
    expect(link("Performance")).to_be_visible()


def test_a_phone_closes_the_contents_after_a_tap_and_shows_the_section(page):
    visit(page, "docs/running.html", PHONE)
    page.locator(".secondary-toggle").tap()
    drawer = page.locator("#pst-secondary-sidebar-modal")
    drawer.get_by_role("link", name="Stored replicates").tap()
    expect(drawer).to_be_hidden()
    settle(page)
    expect(page.locator("#stored-replicates > h2")).to_be_in_viewport()


def test_a_lecturer_downloads_the_notebooks_without_solutions(page):
    visit(page, "docs/teaching.html", LAPTOP)
    with page.expect_download() as started:
        page.get_by_role("link", name="notebooks without solutions").click()
    with zipfile.ZipFile(started.value.path()) as archive:
        files = {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}
    assert {"Makefile", "pyproject.toml", "constraints.txt", "nsmc_lib/lesson.py"} <= files.keys()
    assert not any(name.startswith("tests/") for name in files)
    for path in ROOT.glob("notebooks/*.ipynb"):
        copy = files[f"notebooks/{path.name}"]
        assert b"<summary>Solution" not in copy
        assert copy.count(b"check_answer(") == path.read_bytes().count(b"check_answer(")


def test_a_long_table_shows_all_its_rows_on_a_laptop_and_counts_the_rest_on_a_phone(page):
    visit(page, "figures/README.html", LAPTOP)
    frame = page.locator("section[id^=table-2] .table-frame").first
    header, last, note = frame.locator("th").last, frame.locator("td").last, frame.locator(".more")
    assert frame.bounding_box()["height"] >= frame.locator("table").bounding_box()["height"] > 720
    last.evaluate("cell => cell.scrollIntoView({ block: 'end' })")
    bar = page.locator(".bd-header-article").bounding_box()
    assert header.bounding_box()["y"] == pytest.approx(bar["y"] + bar["height"], abs=2)
    expect(note).to_be_hidden()

    resize(page, PHONE)
    expect(note).to_have_text(re.compile(r"Scroll for \d+ more rows ↓ and \d+ more columns →"))
    frame.evaluate("frame => frame.scrollIntoView({ block: 'center' })")
    frame.locator("table").evaluate("table => table.parentElement.scrollTo(9999, 9999)")
    expect(note).to_have_text("End of the table")
    for cell in header, last, frame.locator("tr").last.locator("td").first:
        expect(cell).to_be_in_viewport(ratio=0.9)

    page.add_style_tag(
        content=".more { display: none !important } td { position: static !important }"
    )
    frame.locator("table").evaluate("table => table.parentElement.scrollTo(0, 0)")
    caught = {fault.rpartition(": ")[2] for fault in page.evaluate(TABLE_FAULTS)}
    assert caught == {"hides rows", "hides columns", "loses its labels"}  # the control


def test_a_tap_or_a_key_enlarges_a_picture(page, sources):
    visit(page, page_with_most(sources, r"<img[^>]*/[0-9a-f]{64}\.png"), PHONE)
    pictures, large = page.locator("article img:not(.sliders *)"), page.locator(".enlarged img")
    assert page.locator("article button.enlarge > img").count() == pictures.count()
    pictures.first.tap()
    assert large.bounding_box()["width"] > 1.5 * pictures.first.bounding_box()["width"]
    assert large.get_attribute("alt") == pictures.first.get_attribute("alt")
    page.locator("dialog.enlarged").evaluate("dialog => dialog.scrollTo(0, 0)")
    assert large.bounding_box()["x"] >= 0  # its left edge can be reached
    page.get_by_role("button", name="Close").tap()
    expect(large).to_have_count(0)

    page.locator("button.enlarge").last.press("Enter")
    expect(large).to_be_visible()
    page.keyboard.press("Escape")
    expect(large).to_have_count(0)


def test_back_closes_an_enlarged_picture_and_only_then_leaves_the_page(page):
    page.goto("docs/teaching.html")
    visit(page, "notebooks/01_introduction.html", PHONE)
    picture, large = page.locator("button.enlarge").last, page.locator("dialog.enlarged")
    for close in (page.go_back, large.tap, lambda: page.keyboard.press("Escape")):
        picture.tap()
        expect(large).to_be_visible()
        close()
        expect(large).to_have_count(0)
        expect(picture).to_be_in_viewport()
    page.go_back()
    assert page.url.endswith("teaching.html")


def test_wrapped_code_keeps_its_indentation_and_is_copied_as_it_was_written(page, sources):
    name = page_with_most(sources, r'\n {8}<span class="n">')
    visit(page, name, PHONE)
    hangs = page.evaluate(HANGS)
    assert len(hangs) > 10 and min(hangs) > 0

    written = page.evaluate(
        """html => [...new DOMParser().parseFromString(html, "text/html")
          .querySelectorAll(".cell_input pre")].map((pre) => pre.textContent.trimEnd())""",
        sources[name],
    )
    selected = page.locator(".cell_input pre").evaluate_all("""all => all.map((pre) => {
      getSelection().selectAllChildren(pre);
      return getSelection().toString().trimEnd();
    })""")
    assert selected == written
    page.context.grant_permissions(["clipboard-read"])
    page.locator(".cell_input .copybtn").last.click()
    assert page.evaluate("navigator.clipboard.readText()").splitlines() == written[-1].splitlines()

    page.add_style_tag(content=".code-line { padding: 0 !important; text-indent: 0 !important }")
    assert max(page.evaluate(HANGS)) < 0  # the control


def test_a_phone_breaks_equation_20_only_between_its_conditions(typeset_page, sources):
    page = typeset_page
    visit(page, page_with_most(sources, r"displaystyle\s+\(X, U\) &lt;"), PHONE)
    heights = page.locator(".equation .clauses").evaluate_all(r"""all => {
      const equation = all.find((each) => each.textContent.replace(/\s/g, "").startsWith("(X,U)<"));
      const middle = (node) => node.offsetTop + node.offsetHeight / 2;
      return [...equation.querySelectorAll(".statement")].map((s) => [...s.children].map(middle));
    }""")
    assert len(heights) > 2 and heights[-1][0] > heights[0][0] + 10  # it does wrap
    assert all(max(terms) - min(terms) < 10 for terms in heights)


@pytest.mark.parametrize(
    ("word", "stem"), [("replication", "replic"), ("probability", "probab"), ("shell", "shel")]
)
def test_a_search_quotes_the_text_and_not_the_menus_or_tex(page, word, stem):
    page.goto(f"search.html?q={word}")
    expect(page.locator("p.search-summary")).to_contain_text("Search finished", timeout=60_000)
    results = page.locator("ul.search > li")
    expect(page.locator("ul.search p.context")).to_have_count(results.count(), timeout=60_000)
    quotes = page.locator("ul.search p.context").all_inner_texts()
    assert len(quotes) > 3
    for quote in quotes:
        assert not re.search("System Settings|Contents|Run this notebook", quote), quote
        assert not re.search(r"\\[a-zA-Z(\[]|[_^]\{", quote), quote
        assert stem in quote.lower(), quote


@pytest.mark.parametrize("served", [True, False], ids=["server", "disk"])
def test_a_result_opens_at_its_match(typeset_page, site, served):
    page = typeset_page
    page.set_viewport_size({"width": PHONE[0], "height": PHONE[1]})
    page.goto(("" if served else f"{site.as_uri()}/") + "search.html?q=Jensen")
    page.locator("ul.search a[href*='04_ns_smc']").click()
    page.wait_for_url("**/04_ns_smc.html")
    page.evaluate("MathJax.startup.promise")
    settle(page)
    expect(page.locator(".search-match")).to_contain_text("Jensen")
    expect(page.locator(".search-match")).to_be_in_viewport(ratio=0.5)
    assert page.evaluate("scrollY") > PHONE[1]


SLIDERS = {"04_ns_smc": ["Stage"], "explorer": ["Spike's width", "Distance", "Level"]}
FEWER_RUNS = r"\1 [0.00001, 0.01], [0, 0.3], 1"
CONTEXT = "jupyterapp.shell.currentWidget?.context"


def still_picture(page):
    """The image in the output after that of the sliders."""
    outputs = page.locator(".cell_output > .text_html, .jp-OutputArea-child")
    own = outputs.filter(has=page.locator(".sliders").or_(page.get_by_text("a still picture")))
    return own.locator("xpath=following-sibling::*[1]/descendant-or-self::img")


def press_each_slider(page, name):
    panels = page.locator(".sliders .panels")
    for label in SLIDERS[name]:
        slider = page.get_by_role("slider", name=label, exact=True)
        before = panels.inner_html(), slider.get_attribute("aria-valuetext")
        there, back = "ArrowLeft", "ArrowRight"
        if slider.input_value() == "0":
            there, back = back, there
        slider.press("Home" if label == "Level" else there)  # the runs may end before its end
        assert panels.inner_html() != before[0], label
        assert slider.get_attribute("aria-valuetext") != before[1], label
        page.keyboard.press("End" if label == "Level" else back)
        assert panels.inner_html() == before[0], label
    expect(still_picture(page)).to_be_hidden()
    assert still_picture(page).count() == 1


@pytest.mark.parametrize("window", [PHONE, LAPTOP], ids=["phone", "laptop"])
@pytest.mark.parametrize("name", SLIDERS)
def test_keys_and_taps_move_the_sliders_with_no_network(page, name, window):
    visit(page, f"notebooks/{name}.html", window)
    page.context.set_offline(True)
    press_each_slider(page, name)

    panels = page.locator(".sliders .panels > *")
    panels.last.evaluate("panel => panel.scrollIntoView({ block: 'end' })")
    slider, before = page.get_by_role("slider").last, panels.last.screenshot()
    expect(slider).to_be_in_viewport(ratio=1)
    box = slider.bounding_box()
    page.touchscreen.tap(box["x"] + 5, box["y"] + box["height"] / 2)
    expect(slider).to_have_value("0")
    assert panels.last.screenshot() != before

    first, last = panels.first.bounding_box(), panels.last.bounding_box()
    assert (last["y"] >= first["y"] + first["height"]) == (window == PHONE)  # stacked
    assert faults(page) == []


def test_the_explorer_shows_the_phase_transition_and_the_spike_that_all_miss(page):
    def found():
        texts = page.locator(".sliders svg").all_text_contents()
        return [float(text.rpartition("= ")[2]) > 0.05 for text in texts]

    visit(page, "notebooks/explorer.html", LAPTOP)
    expect(page.locator(".sliders svg")).to_have_count(3)
    assert found() == [True, True, False]
    page.get_by_role("slider", name="Distance").press("End")
    assert found() == [False, False, False]
    page.get_by_role("slider", name="width").press("End")
    assert found() == [True, True, True]


@pytest.mark.parametrize("name", SLIDERS)
def test_without_scripts_the_book_shows_a_still_picture(browser, address, name):
    with browser.new_context(base_url=address, java_script_enabled=False) as context:
        (page := context.new_page()).goto(f"notebooks/{name}.html")
        expect(still_picture(page)).to_be_visible()


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A JupyterLab that trusts no notebook yet: its folder, and the address of a file in it."""
    home, token = tmp_path_factory.mktemp("lab"), secrets.token_hex()
    (folder := home / "notebooks").mkdir()
    own = {f"JUPYTER_{name}_DIR": str(home / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    options = [
        "--ip=127.0.0.1",
        "--port=0",
        "--no-browser",
        "--allow-root",
        "--expose-app-in-browser",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | own | {"JUPYTER_TOKEN": token, "PATH": path}
    command = [sys.executable, "-m", "jupyterlab", *options]
    with subprocess.Popen(command, cwd=folder, env=environment) as server:
        try:
            about, deadline = home / f"RUNTIME/jpserver-{server.pid}.json", time.time() + 120
            while not about.with_name(f"{about.stem}-open.html").exists():  # written after it
                assert server.poll() is None and time.time() < deadline, "JupyterLab did not start"
                time.sleep(0.1)
            url = json.loads(about.read_bytes())["url"]
            yield folder, lambda name: f"{url}lab/tree/{name}?reset&token={token}"
        finally:
            server.terminate()


@pytest.mark.parametrize("name", SLIDERS)
def test_jupyterlab_shows_the_picture_untrusted_and_when_run_saved_and_reopened(browser, lab, name):
    """To save time, the copy ends at its sliders, and makes fewer runs."""
    folder, address = lab
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4)
    end = next(i for i, cell in enumerate(notebook.cells) if "show_sliders(" in cell.source)
    notebook.cells = [cell for cell in notebook.cells[: end + 1] if cell.cell_type == "code"]
    for cell in notebook.cells:
        cell.source = re.sub(r"(?m)^(WIDTHS, DISTANCES, TRIES =).*", FEWER_RUNS, cell.source)
        cell.metadata["jupyter"] = {"source_hidden": True}  # JupyterLab draws only what is in view
    nbformat.write(notebook, path := folder / f"{name}.ipynb")

    with browser.new_context(viewport={"width": 1280, "height": 1600}) as context:
        context.set_default_timeout(120_000)
        (page := context.new_page()).goto(address(path.name))
        still_picture(page).wait_for()
        assert still_picture(page).evaluate("image => image.decode().then(() => image.width)") > 300
        expect(page.locator(".sliders")).to_have_count(0)

        page.wait_for_function(f"{CONTEXT}?.sessionContext.session?.kernel?.status === 'idle'")
        page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells').then(() => {})")
        press_each_slider(page, name)
        before = path.read_bytes()
        page.evaluate(f"{CONTEXT}.save()")
        assert path.read_bytes() != before
        page.evaluate(f"{CONTEXT}.sessionContext.shutdown()")
        page.close()

        (page := context.new_page()).goto(address(path.name))
        press_each_slider(page, name)
