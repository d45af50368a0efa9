"""What a saved table or figure says on its face, and how a wide table is laid out."""

import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from places import ROOT

from nsmc_lib.harness.study import Study
from nsmc_lib.harness.summaries import verdict
from nsmc_lib.harness.tables import csv_text, show

FIGURES = ROOT / "figures"


@pytest.mark.parametrize(
    ("parameters", "paper", "stamp"),
    [
        ({}, None, ""),
        ({}, 100, "Quick scale: a smaller run than the paper's"),
        ({"scale": "paper"}, 100, ""),
        ({"repeats": 7}, None, "Not the paper's settings: repeats = 7"),
    ],
)
def test_only_what_was_scaled_down_or_changed_is_stamped(parameters, paper, stamp, tmp_path):
    study = Study("any", {"output_dir": tmp_path, **parameters})
    study.setting("repeats", quick=5, paper=paper)
    assert study.stamp == stamp
    frame = pd.DataFrame({"a": [1]})
    assert study.save_table("own", frame, frame, "Mine", stamped=False).caption == "Mine"


def test_a_verdict_needs_every_case_and_at_least_one():
    table = verdict({"all": [True, True], "some": [True, False], "none": [], "one": True})
    assert table.frame["Borne out"].tolist() == ["✓", "✗", "✗", "✓"]


def test_a_wide_latex_table_shrinks_and_then_wraps():
    def latex(cell, n_columns):
        return show(pd.DataFrame({f"Z, N = {j}": [cell] for j in range(n_columns)})).latex()

    narrow, wide, wordy = (
        latex("0.4580 (0.0027)", 2),
        latex("0.4580 (0.0027)", 6),
        latex("word " * 9, 4),
    )
    assert r"\small" in narrow and "shortstack" not in narrow
    assert r"\footnotesize" in wide and r"\shortstack[r]{Z\\N = 0}" in wide and "parbox" not in wide
    assert wordy.count(r"\parbox[t]{0.236\linewidth}") == 8


def test_the_committed_gold_standard_agrees_with_the_reference():
    standard = pd.read_csv(FIGURES / "gold_standard.csv").set_index(["method", "factors"])
    gold, gap = standard.loc["TA-SMC"], (standard.loc["TA-SMC"] - standard.loc["reference"]).abs()
    assert gap.index.tolist() == [1, 2, 3]
    assert (gap["log_evidence"] < 0.15).all() and (gap["positive_mode"] < 0.03).all()
    assert gold["se"].between(0, 0.03, inclusive="right").all()


def test_markdown_leaves_a_browser_no_place_to_break_a_number():
    numbers = ["-903.21 (0.04)", "4.5e-218 ✓", "✗ -3.6", "1.10 ± 0.05", "0.038 s –"]
    words = ["NS-SMC, 3-factor (see 2)", "10%-20%", "2024 (3)", "f(-1)", "run-1e-5", "-5-10"]
    lines = show(pd.Series(numbers + words)).markdown().splitlines()[2:]
    cells = [line.strip("| ") for line in lines]
    assert cells == [n.replace(" ", "\xa0").replace("-", "−") for n in numbers] + words


def test_a_number_in_brackets_gets_a_minus_sign_and_an_index_does_not():
    assert "1e−48 (4e−49 to 3e−48)" in show(pd.Series(["1e-48 (4e-49 to 3e-48)"])).markdown()
    assert r"x\[-1\]" in show(pd.Series({"x[-1]": 1.0})).markdown()


def test_long_parameters_do_not_widen_a_figure(tmp_path):
    own = {f"means_{j}": [i / 7 for i in range(50)] for j in range(6)}
    names = ["scale", "seed", "workers", "output_dir", *own]
    cell = "\n".join(f"{name} = None" for name in names)
    study = Study(
        "any", {"In": ["", cell], "scale": "quick", "seed": 1, "output_dir": tmp_path} | own
    )
    study.save_figure(Figure(figsize=(4, 3)), "own")
    assert "means_5 = [0.0, " in study.stamp and len(study.stamp) < 500
    assert imread(tmp_path / "own.png").shape[1] < 2000


def test_a_readers_text_is_no_formula_and_no_mathematics():
    formulas, numbers = ["+1+A1", "-A1", "-2+3", "=1", " @a"], ["-2.5", "+1e-3", "-5%", "-"]
    lines = csv_text(pd.DataFrame({"a": formulas + numbers})).splitlines()[1:]
    assert lines == ["'" + each for each in formulas] + numbers
    assert "<span>&#92;</span>(x<span>&#92;</span>)" in show(pd.Series([r"\(x\)"])).markdown()
    greek = "αβγδεζηθικλμνξοπρςστυφχψωΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ"
    latex = show(pd.Series([greek])).latex()
    assert latex.isascii() and r"$\omega$" in latex and r"$\Sigma$" in latex
