"""`nsmc notebooks`, and the links to sections that JupyterLab can follow."""

import re
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_markdown_cell, new_notebook
from places import ROOT

from docs.anchors import for_jupyterlab, section_names
from nsmc_lib.harness.rebuild import cli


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


def test_a_copy_for_a_class_lacks_the_solutions_and_nothing_else(tmp_path, capsys):
    assert cli.main(["notebooks", str(tmp_path), "--no-solutions"]) == 0
    for path in ROOT.glob("notebooks/*.ipynb"):
        ours, theirs = (nbformat.read(p, 4) for p in (path, tmp_path / "notebooks" / path.name))
        nbformat.validate(theirs)
        expected = [cell.source.partition("<details>\n<summary>Solution")[0] for cell in ours.cells]
        assert [cell.source for cell in theirs.cells] == [s.rstrip() for s in expected if s]
    assert "solutions" not in capsys.readouterr().out
    (tmp_path / "notebooks" / path.name).write_bytes(b"an earlier copy")
    assert cli.main(["notebooks", str(tmp_path), "--no-solutions"]) == 0
    assert "may still hold solutions" in capsys.readouterr().out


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


def test_a_link_gets_jupyterlabs_name_for_its_heading(tmp_path):
    page = tmp_path / "a.md"
    headings = ["Table 1, again (NS\\*)", "The `walk` in [B](b.md)", "Why $e^t$", "Why α"]
    page.write_text("```python\n# a comment\n```\n\n## " + "\n\n## ".join(headings), "utf-8")
    assert section_names(page) == ["Table-1,-again-(NS*)", "The-walk-in-B"]
    others = " [3](a.md#why-) [4](absent.md#a) [5](https://example.org/a.md#table-1-again-ns)"
    text = for_jupyterlab("[1](a.md#table-1-again-ns) ([2](#the-walk-in-b))" + others, page)
    assert text == "[1](a.md#Table-1,-again-(NS*)) ([2](#The-walk-in-B))" + others
    assert for_jupyterlab(text, page) == text


def test_a_link_within_a_notebook_names_the_notebook(tmp_path):
    path = tmp_path / "04_a.ipynb"
    nbformat.write(new_notebook(cells=[new_markdown_cell("## An error bar")]), path)
    text = for_jupyterlab("[below](#an-error-bar), [again](#An-error-bar)", path)
    assert text == "[below](04_a.ipynb#An-error-bar), [again](04_a.ipynb#An-error-bar)"
    assert for_jupyterlab(text, path) == text
