import io
import re
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
from PIL import Image

from nsmc_lib.harness.page import Page
from nsmc_lib.paper.published import KEYS
from nsmc_lib.paper.replication.agreement import compare_all, read_tables, tally

FIGURES = Path(__file__).parents[1] / "figures"


def test_the_committed_verdicts_follow_from_the_committed_tables():
    tables = read_tables(FIGURES)
    assert set(tables) == set(KEYS)
    expected = pd.read_csv(io.StringIO(compare_all(tables).to_csv(index=False)))
    committed = pd.read_csv(FIGURES / "replication.csv")
    pd.testing.assert_frame_equal(committed, expected, check_dtype=False, atol=0)


def test_the_committed_page_gives_the_count_and_its_links_work():
    text = (FIGURES / "README.md").read_text(encoding="utf-8")
    agree, disagree, neither = tally(pd.read_csv(FIGURES / "replication.csv")).sum()
    assert f"{agree} agree with ours, {disagree} disagree and {neither} cannot" in text
    links = re.findall(r"\]\(([^)]+)\)", text)
    assert {f"figure_{number}.png" for number in range(1, 8)} <= set(links)
    files = [unquote(link.partition("#")[0]) for link in links if not link.startswith("https:")]
    assert [file for file in files if not (FIGURES / file).exists()] == []
    assert {f"table_{number}.tex" for number in range(1, 7)} <= set(files)
    assert text.count("**Against the paper.**") == 7


def test_a_page_links_from_its_own_folder(tmp_path):
    picture = tmp_path / "old results" / "figure_1.png"
    picture.parent.mkdir()
    Image.new("RGBA", (2000, 1000)).save(picture)
    page = Page(tmp_path / "new", "../notebooks")
    page.say("See [Section 4](04_ns_smc.ipynb#verdict).")
    page.figure(picture, "Figure 1")
    page.files(picture, picture.with_suffix(".csv"))
    page.figure(tmp_path / "figure_2.png", "Figure 2")
    assert str(page).split("\n\n") == [
        "See [Section 4](../notebooks/04_ns_smc.ipynb#verdict).",
        "![Figure 1](../old%20results/figure_1.png)",
        "Files: [figure_1.png](../old%20results/figure_1.png).",
        "`figure_2.png` has not been built.\n",
    ]
