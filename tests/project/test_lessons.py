"""The lessons' exercises and verdicts. conftest.py runs the solutions that are code."""

import ast
import itertools
import re
import shutil
import subprocess
import sys
import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from places import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LESSONS = ["01", "02", "03", "04", "05", "06a", "06b", "07", "A", "B", "C"]
LESSONS += ["your_own_kernel", "open_problems", "error_bars", "plateaus"]
QUESTION = re.compile(r"\*\*Exercise (\d)\.\*\* ")
SOLUTION = re.compile(r"<details>\n<summary>Solution</summary>\n\n(.+)\n\n</details>", re.DOTALL)


def cells(label):
    (path,) = (path for path in NOTEBOOKS if f"{path.stem}_".startswith(f"{label}_"))
    return nbformat.read(path, as_version=4).cells


def prose(label):
    return [cell.source for cell in cells(label) if cell.cell_type == "markdown"]


def verdict_tables(notebook_cells):
    outputs = (output for cell in notebook_cells for output in cell.get("outputs", []))
    texts = (output.get("data", {}).get("text/plain", "") for output in outputs)
    return [text for text in texts if "Borne out" in text]


@pytest.mark.parametrize("label", LESSONS)
def test_a_lesson_has_two_or_three_folded_exercises(label):
    lesson = cells(label)
    starts = [place for place, cell in enumerate(lesson) if QUESTION.search(cell.source)]
    numbers = [QUESTION.search(lesson[place].source)[1] for place in starts]
    assert numbers in (["1", "2"], ["1", "2", "3"])
    for place in starts:
        if pencil := SOLUTION.search(lesson[place].source):
            assert "```" not in pencil[1], "a coding exercise needs a work cell"
            continue
        (work, check, folded) = lesson[place + 1 : place + 4]
        solution = SOLUTION.search(folded.source)
        assert work.metadata.tags == ["exercise"] and "check_answer" not in work.source
        assert check.metadata.tags == ["check"] and check.metadata.jupyter.source_hidden
        assert ast.unparse(ast.parse(check.source).body[-1]).startswith("check_answer(")
        assert check.outputs[-1].text.endswith("check again.\n"), "it gives the answer away"
        blocks = re.findall(r"```(\w*)\n(.*?)```", solution[1], re.DOTALL)
        assert {language for language, _ in blocks} == {"python"}, "only a python block is run"
        assert "print(" in blocks[-1][1], "a solution prints its result"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_parameters_cell_explains_itself(path):
    notebook_cells = nbformat.read(path, as_version=4).cells
    (cell,) = (cell for cell in notebook_cells if "parameters" in cell.metadata.get("tags", []))
    assert "Run All Cells" in cell.source.splitlines()[0]
    assert not re.findall(r"^\w+ = None(?!  # .*None).*", cell.source, re.MULTILINE)


@pytest.mark.parametrize("label", LESSONS)
def test_a_lesson_ends_with_a_verdict_exercises_and_further_reading(label):
    text = "\n".join(prose(label))
    assert re.findall(r"^## (.+)", text, re.MULTILINE)[-3:] == [
        "Verdict",
        "Exercises",
        "Further reading",
    ]
    assert len(re.findall(r"\b(?:19|20)\d\d\b", text.partition("## Further reading")[2])) >= 2
    assert verdict_tables(cells(label))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_every_committed_verdict_is_borne_out(path):
    for table in verdict_tables(nbformat.read(path, as_version=4).cells):
        assert "✗" not in table, table


@pytest.mark.slow
def test_solutions_run_after_the_last_cell_and_a_wrong_one_fails(tmp_path):
    def folded(code):
        fenced = f"```python\n{code}\n```"
        return new_markdown_cell(
            f"<details>\n<summary>Solution</summary>\n\n{fenced}\n\n</details>"
        )

    unfolded = new_markdown_cell("```python\nassert False\n```")
    planted = [folded("assert x == 1"), folded("assert x == 2"), unfolded, new_code_cell("x = 1")]
    work = "from nsmc_lib.report.exercises import *\ny = None\ncheck_answer(y, lambda y: y == 3)"
    for answer in (3, 4):
        planted += [new_code_cell(work, metadata={"tags": ["check"]}), folded(f"y = {answer}")]
    nbformat.write(new_notebook(cells=planted), tmp_path / "planted.ipynb")
    shutil.copy(ROOT / "conftest.py", tmp_path)
    command = [sys.executable, "-m", "pytest", "--nbval-lax", "--nbval-current-env", "--color=no"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "FAILED planted.ipynb::Solution 2.1" in run.stdout, run.stdout + run.stderr
    assert "FAILED planted.ipynb::Solution 4.2" in run.stdout
    assert "2 failed, 7 passed" in run.stdout


def test_the_map_of_the_paper_has_no_gap():
    text = (ROOT / "docs/paper-map.md").read_text(encoding="utf-8")
    items = ";".join(re.findall(r"^\| (.*?) \|.*\]\(\.\./notebooks/", text, re.MULTILINE))
    counts = {"Equation": 42, "Algorithm": 3, "Proposition": 2, "Remark": 4, "Lemma": 5}
    for kind, count in (counts | {"Table": 6, "Figure": 7}).items():
        numbers = re.findall(r"\d+", " ".join(re.findall(rf"{kind}s? ([\d(), ]+)", items)))
        assert set(map(int, numbers)) == set(range(1, count + 1)), kind


def minutes_to_read(lesson):
    """By the rule in docs/teaching.md."""
    minutes = 0
    for cell in lesson:
        lines = [line for line in cell.source.splitlines() if line]
        minutes += len(lines) / 15 if cell.cell_type == "code" else n_words([cell]) / 100
        if "## Verdict" in cell.source:
            return minutes


def n_words(lesson):
    return sum(len(cell.source.split()) for cell in lesson if cell.cell_type == "markdown")


@pytest.mark.parametrize("label", LESSONS)
def test_a_lesson_and_the_teaching_page_give_its_reading_time(label):
    stated = int(re.search(r"Reading time:\*\* about (\d+)", prose(label)[0])[1])
    assert abs(stated - minutes_to_read(cells(label))) < 5
    page = (ROOT / "docs/teaching.md").read_text("utf-8")
    assert re.search(rf"/{label}\w*\.ipynb\) \| {stated} \|", page)


def test_the_plans_for_one_class_fill_their_time():
    page = (ROOT / "docs/teaching.md").read_text("utf-8")
    plans = page.partition("## Three classes")[0].split("**For two hours,**")
    assert [sum(map(int, re.findall(r"(?m)^\| (\d+) \|", plan))) for plan in plans] == [90, 30]


def test_the_core_is_short_enough_to_set():
    assert sum(n_words(cells(label)) for label in LESSONS[:5]) < 9_500


SLIPS = {
    "none": ("", ""),
    "divides by those that fail": ("- np.log(n))", "- np.log(max(np.sum(~survives), 1)))"),
    "divides by n + 1": ("- np.log(n))", "- np.log(n + 1))"),
    "shrinks the mass once too often": ("(log_mass + log_l", "(log_mass + np.log(1 / 3) + log_l"),
    "drops the last shell": ("log_l[~survives] -", "log_l[~survives & (level < np.inf)] -"),
    "starts again if all die": (
        "return log_z",
        "return log_z if root is None else my_loop(rng, model, schedule, n, n_steps)",
    ),
    "counts a dead run as zero": ("return log_z", "return log_z if root is None else -np.inf"),
    "never moves": ("level, root, n_steps)", "level, root, 0)"),
}


def loop_exercise():
    """The reader's cell with its check, and the solution."""
    sources = [cell.source for cell in cells("04")]
    work, check, folded, *_ = itertools.dropwhile(lambda each: "my_loop =" not in each, sources)
    return f"{work}\n{check}", folded


@pytest.fixture(scope="module")
def lesson_4(tmp_path_factory):
    """The names that notebook 4 has made by the time that it has a schedule."""
    parameters, *rest = (cell.source for cell in cells("04") if cell.cell_type == "code")
    names = {}
    exec(parameters, names)
    names["output_dir"] = tmp_path_factory.mktemp("lesson")
    plt.switch_backend("agg")
    with mpl.rc_context(), warnings.catch_warnings(action="ignore"):
        for source in itertools.takewhile(lambda _: "schedule" not in names, rest):
            exec(source, names)
            plt.close("all")
    return names


@pytest.mark.slow
@pytest.mark.parametrize("slip", SLIPS)
def test_the_check_of_a_readers_loop_tells_a_slip_from_a_right_one(slip, lesson_4, capsys):
    work, folded = loop_exercise()
    right = re.search(r"```python\n(.*?)\n\n\n", folded, re.DOTALL)[1]
    old, new = SLIPS[slip]
    assert old in right
    exec(re.sub("my_loop = None.*", right.replace(old, new), work), dict(lesson_4))
    assert ("✓" in capsys.readouterr().out) == (slip == "none")


@pytest.mark.slow
def test_a_loop_that_raises_gets_its_error_and_line_before_the_hints(lesson_4, capsys):
    work, _ = loop_exercise()
    broken = "def my_loop(rng, model, schedule, n, n_steps):\n    return move(rng, *[None] * 6)"
    source = re.sub("my_loop = None.*", broken, work)
    line = source[: source.index("return move(")].count("\n") + 1
    exec(compile(source, "<the reader's cell>", "exec"), dict(lesson_4))
    first = capsys.readouterr().out.splitlines()[0]
    assert first.startswith(f"✗ Not yet. Line {line} raised AttributeError")


@pytest.mark.slow
def test_the_slider_can_draw_every_stage(lesson_4):
    titles = []
    for t in range(lesson_4["last"] + 1):
        titles.append(lesson_4["draw_stage"](t).axes[0].get_title())
        plt.close("all")
    assert ["survive" in title for title in titles] == [True] * 4 + [False]
