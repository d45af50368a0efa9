"""`nsmc notebooks`, and the anchors that `make notebooks` gives a notebook's headings."""

import re
from pathlib import Path

import pytest

from nsmc_lib import cli
from nsmc_lib.rebuild.anchors import with_anchors

ROOT = Path(__file__).parents[1]


def test_the_copy_has_every_notebook_and_the_files_that_they_link_to(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["notebooks"]) == 0
    assert "01_introduction.ipynb" in capsys.readouterr().out
    folder, links = tmp_path / "nsmc-notebooks/notebooks", set()
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        assert (folder / notebook.name).read_bytes() == notebook.read_bytes()
        links |= set(re.findall(r"\]\(([\w./-]+\.\w+)[#)]", notebook.read_text("utf-8")))
    assert {Path(link).parent.name for link in links} >= {"", "docs", "images"}
    assert [link for link in links if not (folder / link).is_file()] == []


def test_a_second_copy_adds_what_is_missing_and_keeps_the_readers_work(tmp_path, capsys):
    assert cli.main(["notebooks", str(tmp_path)]) == 0
    edited, deleted, linked = sorted(tmp_path.glob("notebooks/*.ipynb"))[:3]
    edited.write_text("my work")
    deleted.unlink()
    linked.unlink()
    linked.symlink_to(tmp_path / "on another disk")
    capsys.readouterr()
    assert cli.main(["notebooks", str(tmp_path)]) == 0
    assert edited.read_text() == "my work" and deleted.is_file() and linked.is_symlink()
    printed = capsys.readouterr().out
    assert "Copied 1 file " in printed and str(edited) in printed and printed.count("Kept") == 2


@pytest.mark.parametrize(("file", "folder"), [("a", "a"), ("a", "a/b"), ("docs", ".")])
def test_a_file_in_the_way_is_refused_before_anything_is_copied(file, folder, tmp_path, capsys):
    (tmp_path / file).write_text("mine")
    assert cli.main(["notebooks", str(tmp_path / folder)]) == cli.BAD_INPUT
    assert f"{tmp_path / file} is not a folder" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [tmp_path / file]


def test_headings_get_one_anchor_each_and_comments_in_code_none():
    code = "```python\n## a comment\n```"
    cells = [f"# Title\n\n## Why $e^t$: NS\\*\n\n{code}", "## Table 2\n\nText\n\n### Table 2"]
    anchored = with_anchors(cells)
    assert anchored == [
        f'# Title\n\n<a id="why--ns"></a>\n\n## Why $e^t$: NS\\*\n\n{code}',
        '<a id="table-2"></a>\n\n## Table 2\n\nText\n\n<a id="table-2-1"></a>\n\n### Table 2',
    ]
    assert with_anchors(anchored) == anchored
    assert with_anchors(['<a id="old"></a>\n\n## New']) == ['<a id="new"></a>\n\n## New']
