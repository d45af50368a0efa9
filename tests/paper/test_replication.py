"""The rule for agreement with the paper, and the report that applies it."""

import io
import math
import re
from types import SimpleNamespace
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from places import ROOT

from nsmc_lib.harness.page import Page
from nsmc_lib.paper.published import KEYS, published
from nsmc_lib.paper.replication import findings
from nsmc_lib.paper.replication.agreement import (
    compare,
    compare_all,
    read_tables,
    side_by_side,
    tally,
)
from nsmc_lib.paper.spike_and_slab import results as spike_results
from nsmc_lib.paper.weight_choice import prior_mass_mean


def papers_own(name):
    """The published table in the layout of ours."""
    cells = published(name)
    index = list(dict.fromkeys([*KEYS[name], "n_particles", "repeats"]))
    frame = cells.pivot(index=index, columns="quantity", values="published").reset_index()
    if "sampler" in frame:
        means = cells[cells["quantity"] == "mean"]
        marks = means[index].assign(
            se=means["published_se"],
            biased=means["mark"] == "red",
            lowest_mse=means["mark"] == "bold",
        )
        return frame.merge(marks).assign(median=0.04)
    return frame.assign(ksd_se=0.1)


def judged(name, where, quantity, **changes):
    frame = papers_own(name).query(where).assign(**changes)
    (cell,) = compare(name, frame).query(f"{where} and quantity == '{quantity}'").itertuples()
    return cell


def exact_row(method):
    return f"sampler == 'exact' and n_particles == 100 and method == '{method}'"


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("table_2", [54, 0, 6]),
        ("table_3", [24, 0, 0]),
        ("table_4", [54, 0, 6]),
        ("table_5", [24, 0, 12]),
        ("table_6", [68, 0, 0]),
    ],
)
def test_the_paper_agrees_with_itself(name, counts):
    comparison = compare(name, papers_own(name))
    assert tally(comparison).loc[name].tolist() == counts
    assert comparison["our_mark"].equals(comparison["published_mark"])


def test_the_rounding_is_read_from_the_printed_digits():
    units = pd.concat(map(published, KEYS)).groupby("printed")["unit"].first()
    assert units[["0.3940", "1.0e4", "6.90", "4.0e-31"]].tolist() == pytest.approx(
        [1e-4, 1e3, 1e-2, 1e-32], abs=0
    )


@pytest.mark.parametrize(
    ("z", "verdict"),
    [(3.49, "agrees"), (3.51, "disagrees"), (-3.49, "agrees"), (-3.51, "disagrees")],
)
def test_a_mean_gets_three_and_a_half_combined_errors_beyond_rounding(z, verdict):
    mean = 0.3927 + math.copysign(0.00005, z) + z * math.hypot(0.0031, 0.004)
    cell = judged("table_2", exact_row("NS-SMC"), "mean", mean=mean, se=0.004)
    assert (cell.verdict, cell.z) == (verdict, pytest.approx(z))


def test_our_error_serves_for_both_where_the_paper_gives_none():
    cell = judged("table_3", "factors == 1 and method == 'NS'", "ksd", ksd=1.465, ksd_se=0.02)
    assert (cell.verdict, cell.z) == ("disagrees", pytest.approx(0.1 / (0.02 * math.sqrt(2))))


@pytest.mark.parametrize(
    ("evals", "verdict"),
    [(5400, "agrees"), (5410, "disagrees"), (4800, "agrees"), (4790, "disagrees")],
)
def test_a_count_gets_five_percent_beyond_rounding(evals, verdict):
    assert judged("table_2", exact_row("ANS-SMC"), "evals", evals=evals).verdict == verdict


@pytest.mark.parametrize(("weight", "verdict"), [(0.99**3000, "agrees"), (7.99e-14, "disagrees")])
def test_an_exact_value_gets_one_unit_of_the_last_digit(weight, verdict):
    assert judged("table_6", "t == 3000", "star_weight", star_weight=weight).verdict == verdict


@pytest.mark.parametrize(("z", "verdict"), [(3.4, "agrees"), (3.6, "disagrees")])
def test_a_heavy_tailed_mean_is_compared_with_the_exact_value(z, verdict):
    exact, sd = prior_mass_mean(np.array(33_000), 100)
    cell = judged("table_6", "t == 33000", "mean", mean=exact + z * sd / 100)
    assert (cell.verdict, cell.z) == (verdict, pytest.approx(z))


def test_a_tempered_mean_is_not_compared_but_its_median_is_reported():
    cell = judged("table_4", "n_particles == 100 and method == 'TA-SMC'", "mean")
    assert cell.verdict == "not comparable"
    assert "0.10 Z" in cell.note


def test_a_disagreeing_ns_row_names_the_late_weights():
    cell = judged("table_2", exact_row("NS"), "mean", mean=0.4532 * math.exp(0.01), se=1e-4)
    assert cell.verdict == "agrees"
    cell = judged("table_2", exact_row("NS"), "mean", mean=0.465, se=1e-4)
    assert cell.verdict == "disagrees"
    assert "one step late; with such weights z = +2.7" in cell.note


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("table_2", {"n_particles": lambda frame: frame["n_particles"] // 2}),
        ("table_3", {"n_particles": 200}),
        ("table_5", {"repeats": 10}),
        ("table_6", {"n_particles": 50}),
    ],
)
def test_other_sizes_are_not_comparable(name, changes):
    comparison = compare(name, papers_own(name).assign(**changes))
    assert set(comparison["verdict"]) == {"not comparable"}
    assert len(comparison) == len(published(name))


def test_a_missing_number_never_agrees():
    assert judged("table_2", exact_row("NS"), "mean", mean=np.nan).verdict == "disagrees"
    assert judged("table_2", exact_row("NS"), "evals", evals=np.nan).verdict == "disagrees"
    assert set(compare("table_6", None)["note"]) == {"not built"}


def test_a_malformed_table_is_refused():
    frame = papers_own("table_3")
    with pytest.raises(ValueError, match="table_3 lacks the columns ksd"):
        compare("table_3", frame.drop(columns="ksd"))
    with pytest.raises(ValueError, match="two rows"):
        compare("table_3", pd.concat([frame, frame]))
    with pytest.raises(ValueError, match="table_9"):
        compare("table_9", frame)


def test_side_by_side_shows_both_numbers_and_the_verdict():
    frame = papers_own("table_2").assign(mean=0.5)
    (line,) = [row for row in repr(side_by_side("table_2", frame)).splitlines() if "0.3927" in row]
    assert all(part in line for part in ["0.3927 (0.0031)", "0.5000 (0.0031)", "✗ +24.5", "1.00e4"])


def test_only_what_the_paper_reprints_is_counted_once():
    distinct = compare_all({})
    for first, second, n_reprinted in (("table_2", "table_4", 36), ("table_3", "table_5", 6)):
        keys = [*KEYS[first], "quantity"]
        kept = distinct[distinct["table"] == second].set_index(keys).index
        dropped = published(second).set_index(keys).drop(kept)["printed"]
        assert len(dropped) == n_reprinted
        assert dropped.equals(published(first).set_index(keys).loc[dropped.index, "printed"])


def test_a_distance_from_the_exact_value_says_so():
    lines = repr(side_by_side("table_6", papers_own("table_6"))).splitlines()
    assert "exact" in lines[-1] and "exact" not in lines[1]


def test_a_mark_that_differs_is_listed_with_its_chance():
    frame = papers_own("table_2").assign(biased_chance=0.3)
    assert findings.differing_marks({"table_2": frame}).empty
    frame.loc[frame.query(exact_row("NS-SMC")).index, "biased"] = True
    (row,) = findings.differing_marks({"table_2": frame}).to_numpy().tolist()
    assert row == ["2", "exact", 100, "NS-SMC", "red", "us", "70%"]


def test_the_bootstrap_tells_a_safe_mark_from_a_toss_up():
    errors = np.random.default_rng(1).normal(0, 0.1, 400)
    estimates = {"a": 1 + errors, "b": 1 + errors[::-1], "far": 2 + errors}
    runs = pd.concat(
        pd.DataFrame({"method": method, "replicate": range(400), "log_evidence": np.log(values)})
        for method, values in estimates.items()
    ).assign(sampler="mcmc", n_particles=100, evals=1)
    table = spike_results.summarise(runs, 1.0)
    table = spike_results.with_chances(table, runs, 1.0, np.random.default_rng(2))
    np.testing.assert_allclose(table["lowest_mse_chance"], [0.5, 0.5, 0], atol=0.08)
    assert table["biased_chance"].round().tolist() == [0, 0, 1]


FIGURES = ROOT / "figures"


def test_the_caption_explains_a_bold_mark_on_a_mean_that_is_far_too_low():
    study = SimpleNamespace(save_table=lambda *_, caption, **marks: caption)
    table = pd.read_csv(FIGURES / "table_2.csv")
    note = "ATA-SMC is bold at N = 100 although its mean is only 11% of the truth."
    assert note in spike_results.save_table(study, "table_2", table, 0.3921, "multinomial")
    nested = table[~table["method"].isin(spike_results.TEMPERED)]
    assert "although" not in spike_results.save_table(study, "table_2", nested, 0.3921, "")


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
