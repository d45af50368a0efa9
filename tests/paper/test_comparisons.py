"""The two studies that rank the methods: on toys whose answer is known, and as committed."""

import math

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from places import ROOT

from nsmc_lib.harness.study import Study
from nsmc_lib.paper.factor_analysis import bias, contest
from nsmc_lib.paper.factor_analysis.contest_run import contest_run
from nsmc_lib.paper.spike_and_slab import mse
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab

FIGURES = ROOT / "figures"
Z = SpikeAndSlab().evidence()


@pytest.fixture
def study(tmp_path):
    with mpl.rc_context():
        yield Study("toy", {"workers": 1, "output_dir": tmp_path})


def committed(name):
    return pd.read_csv(FIGURES / f"{name}.csv")


def test_the_rule_finds_each_methods_best_setting_and_spends_the_budget(study, monkeypatch):
    best = dict(zip(contest.METHODS, [0.6, 1.0, 1.5, 2.38, 1.0, 0.6, 1.5], strict=True))

    def toy(rng, method, n_particles, walk_scale, steps_a_factor, **others):
        if steps_a_factor == 80:  # as when the particles collapse
            return dict.fromkeys(["log_evidence", "evals", "proposals"], math.nan)
        error = abs(walk_scale - best[method]) + 1 / steps_a_factor
        calls = float(n_particles * steps_a_factor * len(method))
        return {"log_evidence": error, "evals": calls, "proposals": calls}

    monkeypatch.setattr(contest, "contest_run", toy)
    references = pd.DataFrame({"factors": [1, 2], "log_evidence": 0.0})
    tuning, runs = contest.compute(study, references, [1, 2])
    chosen = tuning[tuning["chosen"]].set_index("method")
    assert chosen["walk_scale"].to_dict() == best and (chosen["steps_a_factor"] == 40).all()
    tuned = runs[runs["stage"] == contest.TUNED]
    calls = tuned["evals"] / tuned["factors"]
    assert set(tuned["method"]) == set(best) and calls.max() / calls.min() < 1.01


def test_the_one_change_is_run_alone_and_keeps_the_contests_rows(study, monkeypatch):
    def toy(rng, method, walk_scale, **others):
        assert (method, walk_scale) == ("ATA-SMC", 1.0)
        return {"log_evidence": 0.0, "evals": 1.0, "proposals": 1.0}

    def tuned_lines(folder):
        lines = (folder / "contest_runs.csv").read_text().splitlines()
        return [line for line in lines if not line.startswith(contest.ONE_CHANGE)]

    monkeypatch.setattr(contest, "contest_run", toy)
    runs = contest.one_change(study, [1, 2])
    saved = pd.read_csv(study.output_dir / "contest_runs.csv").query("stage == @contest.ONE_CHANGE")
    assert len(saved) == len(runs) == 4 and (saved["log_evidence"] == 0).all()
    assert tuned_lines(study.output_dir) == tuned_lines(FIGURES)


def test_the_one_change_draws_the_committed_runs(study, monkeypatch):
    monkeypatch.setitem(contest._SCALE, "quick", (1.0, 0, 2))
    old = committed("contest_runs").query("stage == @contest.ONE_CHANGE and factors == 1")
    new = contest.one_change(study, [1])
    np.testing.assert_allclose(new["log_evidence"], old["log_evidence"][:2], rtol=0, atol=0.005)


def test_a_fixed_schedule_is_charged_for_its_pilot():
    def evals(method, **settings):
        return contest_run(np.random.default_rng(1), method, 1, 400, 1.0, 5, **settings)["evals"]

    assert evals("TA-SMC") == 2 * evals("ATA-SMC")
    assert evals("TA-SMC", pilot_share=0.25) < evals("TA-SMC")


@pytest.mark.parametrize("method", contest.METHODS)
def test_tempering_pays_for_every_proposal_and_a_nested_method_does_not(method):
    run = contest_run(np.random.default_rng(1), method, 1, 300, 1.0, 5)
    if "NS" in method:
        assert run["evals"] < run["proposals"] < 2 * run["evals"]
    else:
        assert run["evals"] == run["proposals"]


def test_the_committed_mean_squared_errors_at_equal_calls_had_them():
    ratios = committed("mse_ratios").query("method in @mse.AT_EQUAL_CALLS")
    assert len(ratios) == 9
    np.testing.assert_allclose(ratios["cost"], 1, rtol=0.02)


def test_the_committed_contest_was_at_equal_calls():
    tuned = committed("contest_runs").query("stage == @contest.TUNED")
    calls = tuned.groupby(["method", "factors"])["evals"].mean().unstack()
    assert calls.shape == (7, 3) and tuned["log_evidence"].notna().all()
    np.testing.assert_allclose(calls / calls.columns, contest.CALLS_A_FACTOR, rtol=0.05)


@pytest.mark.slow
def test_the_intervals_cover_known_ratios_of_mean_squared_errors(study, monkeypatch):
    spreads = {"NS": 2, "NS*": 1, "ANS-SMC": 0.5, "NS-SMC": 1, "ATA-SMC": 3, "TA-SMC": 3}

    def toy(methods):
        def replicate(rng, **settings):
            logs = {m: math.log(Z + 0.01 * spreads[m] * rng.normal()) for m in methods}
            evals = {f"{m} evals": 1 for m in methods}
            return {f"{m} log_evidence": value for m, value in logs.items()} | evals

        return replicate

    monkeypatch.setattr(mse, "spike_nested", toy(list(spreads)[:4]))
    monkeypatch.setattr(mse, "spike_tempered", toy(list(spreads)[4:]))
    spreads |= dict(zip(mse.AT_EQUAL_CALLS, [0.7, 0.7, 0.7], strict=True))
    monkeypatch.setattr(mse, "spike_equal_calls", toy(mse.AT_EQUAL_CALLS))
    monkeypatch.setitem(mse._REPEATS, "quick", dict.fromkeys(range(10), (300, 300, 300)))
    ratios = mse.compute(study)
    truth = ratios["method"].map(spreads) ** 2
    covered = truth.between(ratios["low"], ratios["high"])
    assert covered.mean() > 0.95 - 4 * math.sqrt(0.95 * 0.05 / len(covered))
    rebased = mse.against_small_pilot(ratios)
    rebased_truth = (rebased["method"].map(spreads | {mse.FULL_PILOT: 1}) / 0.7) ** 2
    covered = rebased_truth.between(rebased["low"], rebased["high"])
    assert covered.mean() > 0.95 - 4 * math.sqrt(0.95 * 0.05 / len(covered))
    assert set(mse.outcomes(ratios)) == {mse.HIGHER}
    assert set(mse.outcomes(ratios[truth > 1])) == {mse.LOWER}
    assert mse.outcomes(ratios[truth == 1]).mode()[0] == mse.TIED


def test_our_runs_agree_with_the_authors_saved_ones_and_shifted_runs_do_not():
    references, runs = bias.combine(committed("reference")), committed("factor_runs")
    z = bias.against_the_authors(references, runs)["Difference / SE"]
    assert len(z) == 12 and (z.abs() < 3.5).all()
    runs["log_evidence"] += 0.4
    assert (bias.against_the_authors(references, runs)["Difference / SE"] > 3.5).sum() >= 9


def test_the_ratios_to_the_small_pilot_follow_from_the_committed_moments():
    moments = committed("mse_moments").replace({mse.BASE: mse.FULL_PILOT})
    moments = moments.set_index(["method", "n_particles"])
    errors = ((moments["mean"] - Z) ** 2 + moments["sd"] ** 2).unstack()
    found = mse.against_small_pilot(committed("mse_ratios"))
    found = found.pivot(index="method", columns="n_particles", values="ratio")
    np.testing.assert_allclose(found, errors.loc[found.index] / errors.loc[mse.SMALL_PILOT], 0.01)
