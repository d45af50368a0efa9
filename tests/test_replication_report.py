import io
import re
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
from PIL import Image

from nsmc_lib.report.agreement import compare_all, read_tables, tally
from nsmc_lib.report.page import Page
from nsmc_lib.report.published import KEYS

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
    assert [link for link in links if not (FIGURES / unquote(link)).exists()] == []


def test_a_page_links_from_its_own_folder(tmp_path):
    picture = tmp_path / "old results" / "figure_1.png"
    picture.parent.mkdir()
    Image.new("RGBA", (2000, 1000)).save(picture)
    page = Page(tmp_path / "new", "../notebooks")
    page.say("See [Section 4](04_ns_smc.ipynb).")
    page.figure(picture, "Figure 1")
    page.figure(tmp_path / "figure_2.png", "Figure 2")
    assert str(page).split("\n\n") == [
        "See [Section 4](../notebooks/04_ns_smc.ipynb).",
        "![Figure 1](../old%20results/figure_1.png)",
        "`figure_2.png` has not been built.\n",
    ]
