"""What a `Result` offers beyond log Z: its status, its plots, its worth, and its saved form."""

import dataclasses
import pickle
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import released_cases as cases
from known_answers import bump, replicate
from scipy import stats

import nsmc_lib as nsmc

MODEL, LOG_Z = cases.model_of("peak"), cases.MODELS["peak"][2]
RUNS = cases.sampler_runs(MODEL)
each_run = pytest.mark.parametrize("name", RUNS)
DEAD = nsmc.Model(lambda x: -np.inf, stats.norm())


def assert_same(old, new):
    if dataclasses.is_dataclass(old):
        assert type(old) is type(new)
        for field in dataclasses.fields(old):
            if field.name != "function":
                assert_same(getattr(old, field.name), getattr(new, field.name))
    elif isinstance(old, tuple | list | dict):
        assert type(old) is type(new)
        items = (each.items() if isinstance(each, dict) else each for each in (old, new))
        for pair in zip(*items, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(old, new, strict=True)


@each_run
def test_a_saved_run_comes_back_whole_and_holds_no_pickle(name, tmp_path):
    (run := RUNS[name]()).save(tmp_path / "run")
    assert_same(run, loaded := nsmc.Result.load(tmp_path / "run"))
    assert repr(loaded) == repr(run)
    np.testing.assert_array_equal(np.load(tmp_path / "run")["samples"], run.samples)
    with pytest.raises(ValueError, match="is a saved Result"):
        nsmc.Estimate.load(tmp_path / "run")


def test_a_saved_schedule_is_followed_exactly_or_asks_for_its_kernel(tmp_path):
    (pilot := RUNS["ans_smc, mixture"]()).save(tmp_path / "run")
    schedules = pilot.schedule, nsmc.Result.load(tmp_path / "run").schedule
    assert_same(*(nsmc.ns_smc(MODEL, each, 100, seed=2) for each in schedules))
    RUNS["ans_smc, own"]().save(tmp_path / "run")
    schedule = nsmc.Result.load(tmp_path / "run").schedule
    assert schedule.tuned[0]["scale"].shape == (2,)
    with pytest.raises(ValueError, match="without its kernel's code.*kernel="):
        nsmc.ns_smc(MODEL, schedule, seed=2)
    run = nsmc.ns_smc(MODEL, schedule, seed=2, kernel=nsmc.RandomWalk(0.5))
    assert abs(run.log_evidence - LOG_Z) < 4.5 * run.log_evidence_error


def test_a_pickled_run_keeps_its_kernel_and_opens_without_it(monkeypatch):
    lambdas = nsmc.Metropolis(lambda rng, x: x + 0.3 * rng.standard_normal(x.shape))
    pilot = nsmc.ans_smc(MODEL, 100, seed=1, kernel=lambdas)
    schedules = pilot.schedule, pickle.loads(pickle.dumps(pilot)).schedule
    assert_same(*(nsmc.ns_smc(MODEL, each, 100, seed=2) for each in schedules))
    content = pickle.dumps(pilot := RUNS["ans_smc, own"]())
    monkeypatch.setitem(sys.modules, "released_cases", None)
    assert repr(loaded := pickle.loads(content)) == repr(pilot)
    with pytest.raises(ValueError, match="without its kernel's code"):
        nsmc.ns_smc(MODEL, loaded.schedule, seed=2)


def test_the_status_follows_the_warnings():
    healthy = nsmc.ans_smc(MODEL, 500, seed=1)
    assert healthy.status == "ok" and "Status: ok. Its checks passed" in repr(healthy)
    stuck = nsmc.ans_smc(MODEL, 20, seed=1, kernel=nsmc.CoordinateWalk(300))
    assert stuck.status == "failed" and "checks passed" not in repr(stuck)
    assert nsmc.Result(0.0, 2, np.eye(2), np.full(2, 0.5), np.zeros(2)).status == "unchecked"


def test_a_run_that_found_nothing_has_no_posterior_and_loses_a_comparison():
    dead = nsmc.ns_smc(DEAD, [0.0], 20, seed=1)
    assert (dead.status, dead.effective_sample_size) == ("failed", 0)
    assert np.isnan(dead.information_gain)
    with pytest.raises(ValueError, match="no posterior"):
        dead.plot_corner()
    with pytest.warns(RuntimeWarning, match="'dead'"):
        table = nsmc.compare_models({"dead": dead, "live": RUNS["ans_smc"]()})
    assert table["probability"].tolist() == [0, 1]


def test_compare_models_takes_both_kinds():
    run = nsmc.ans_smc(MODEL, 1000, seed=1)
    estimate = nsmc.estimate_evidence(MODEL, seed=2, budget=10_000)
    row = nsmc.compare_models({"run": run, "estimate": estimate})["log_bayes_factor_error"]
    assert row.max() == np.hypot(run.log_evidence_error, estimate.log_evidence_error)
    exact = np.log(26) - 1 + (1 + 25**2 / 26) / 26  # of two independent normal posteriors
    assert run.information_gain == pytest.approx(exact, abs=4.5 * run.log_evidence_error)


@pytest.mark.parametrize(("n_steps", "sampler"), [(1, "ns_smc"), (20, "ns_smc"), (1, "ta_smc")])
def test_the_effective_size_is_that_which_repeated_runs_show(n_steps, sampler):
    """The weights alone would overstate it, if the moves are few."""
    model, fixed = bump(), getattr(nsmc, sampler)
    pilot = nsmc.ans_smc if sampler == "ns_smc" else nsmc.ata_smc
    schedule = pilot(model, 1000, seed=1, n_steps=n_steps).schedule
    runs = replicate(lambda rng: fixed(model, schedule, 500, seed=rng), 400)
    means = np.array([run.weights @ run.samples for run in runs])
    variance = np.mean([run.weights @ run.samples**2 for run in runs])
    true = variance / (means**2).mean()  # the posterior mean is 0. Known to 5%.
    assert 1 / np.mean([1 / run.effective_sample_size for run in runs]) == pytest.approx(true, 0.22)
    assert n_steps > 1 or np.mean([1 / (run.weights @ run.weights) for run in runs]) > 1.5 * true


@each_run
def test_the_diagnostic_plot_shows_the_runs_own_numbers(name):
    figure = (run := RUNS[name]()).plot_diagnostics()
    shown = {panel.get_ylabel(): panel.lines[0].get_ydata() for panel in figure.axes}
    plt.close(figure)
    np.testing.assert_array_equal(shown["Acceptance rate"][1:], run.acceptance_rates)
    if "ta_smc" in name:
        np.testing.assert_array_equal(shown["Inverse temperature"][1:], run.schedule.levels)
    else:
        assert shown["Share of Z"].sum() == pytest.approx(1)
    if name != "nested_sampling":
        assert shown["Families left"][0] >= 100 and (np.diff(shown["Families left"]) <= 0).all()
        assert shown["Families left"][-1] == run.n_families or "ta_smc" in name


def test_a_result_goes_to_arviz_and_warns_of_more_draws_than_it_is_worth():
    run = nsmc.ans_smc(MODEL, 500, seed=1)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert run.to_arviz(20).posterior.attrs["status"] == "ok"
    with pytest.warns(RuntimeWarning, match="worth only"):
        assert run.to_arviz().posterior["a"].shape == (1, 4000)


def test_a_parameter_that_never_varies_can_be_plotted():
    model = nsmc.Model(lambda x: -(x[0] ** 2), {"a": stats.norm(), "whole": 1.0, "half": 0.5})
    plt.close(figure := nsmc.ans_smc(model, 100, seed=1).plot_corner())
    assert len(figure.axes) == 9


@pytest.mark.parametrize(
    ("d", "n", "options", "cause"),
    [(2, 100, {"max_evaluations": 1500}, "stopped short"), (20, 30, {}, "Adaptation")],
)
def test_a_run_of_ns_that_is_far_off_fails(d, n, options, cause):
    sharpness = 1e5 if d == 2 else 50
    model = nsmc.Model(lambda x: -sharpness * x @ x, stats.norm(np.zeros(d)))
    run = nsmc.nested_sampling(model, n, seed=1, epsilon=0.01, **options)
    assert run.status == "failed" and cause in " ".join(run.warnings)
