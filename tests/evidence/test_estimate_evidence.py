import io
import math
import re
from dataclasses import fields, replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hard_models import MODELS, NORMAL, SMOOTH, batched, log_phi
from known_answers import assert_mean, bump
from places import FIXTURES
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.evidence import procedure
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis
from nsmc_lib.samplers import plots
from nsmc_lib.system.progress import Progress

ODD_NAME = r"cost in $ & 100%_\frac$"


@pytest.fixture(scope="module")
def estimate():
    """The posterior is N((1, -1), I / 2)."""
    model = batched(lambda x: log_phi(x, [2, -2]).sum(axis=1), {"a": NORMAL, ODD_NAME: NORMAL})
    return nsmc.estimate_evidence(model, seed=1, target_error=0.03)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_under_a_small_budget_z_is_unbiased_and_the_errors_cover():
    model, budget, n = bump(), 6000, 100
    estimates = [nsmc.estimate_evidence(model, seed=seed, budget=budget) for seed in range(n)]
    misses = np.array([each.log_evidence for each in estimates]) - math.log(model.evidence())
    errors = np.array([each.log_evidence_error for each in estimates])
    assert_mean(np.exp(misses), 1.0, max_se=0.02)
    assert np.sum(np.abs(misses) <= 2 * errors) >= stats.binom(n, 0.9545).ppf(1e-5)
    assert np.median(errors) < 5 * np.sqrt(np.mean(misses**2)), "errors too wide"
    assert all(0.7 * budget < each.n_evaluations <= budget for each in estimates)


@pytest.mark.parametrize("options", [{"budget": 20_000}, {"target_error": 0.2}])
def test_every_call_is_counted(options):
    calls = []
    model = batched(lambda x: calls.append(len(x)) or log_phi(x), NORMAL)
    assert nsmc.estimate_evidence(model, seed=1, **options).n_evaluations == sum(calls)


@pytest.mark.slow
@pytest.mark.parametrize("target", [0.003, 0.001])
def test_a_small_target_error_is_met_without_waste(target):
    estimate = nsmc.estimate_evidence(bump(), seed=1, target_error=target)
    assert target / 4 < estimate.log_evidence_error < 1.5 * target
    assert abs(estimate.log_evidence - math.log(bump().evidence())) < 4.5 * target


def test_the_result_is_right_and_says_what_carried_it(estimate):
    assert re.search(
        r"sampling carried [\d.]+% of Z, and NS-SMC [\d.]+%\n.*sample: [\d,]+", repr(estimate)
    )
    truth = 2 * log_phi(2, 0, math.sqrt(2))
    assert abs(estimate.log_evidence - truth) < 4.5 * estimate.log_evidence_error


def test_a_budget_overrules_a_target_and_says_so():
    with pytest.warns(RuntimeWarning, match="misses the target"):
        result = nsmc.estimate_evidence(bump(), seed=1, target_error=1e-4, budget=50_000)
    assert result.n_evaluations <= 50_000


def test_progress_is_shown_when_asked_for(capsys):
    nsmc.estimate_evidence(bump(), seed=1, budget=20_000)
    assert capsys.readouterr().err == ""
    nsmc.estimate_evidence(bump(), seed=1, budget=20_000, progress=True)
    assert re.search(r"Looking for modes, \d+ likelihood calls", capsys.readouterr().err)


def test_progress_gives_the_time_left_once_it_is_known(monkeypatch):
    lines = []
    monkeypatch.setattr("nsmc_lib.calls.counter._SETTLED", 0)
    monkeypatch.setattr(Progress, "update", lambda _, *line: lines.append(line))
    nsmc.estimate_evidence(bump(), seed=1)
    assert lines[1][1] is None and lines[-1][0].startswith("Importance") and lines[-1][1] > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_deep_posterior_with_several_peaks_needs_a_wider_search_than_a_plain_one():
    """With this budget about one run in 20 settles on a mode that is 17 too low in log Z."""
    plain = batched(lambda x: -50 * (x * x).sum(axis=1), [NORMAL] * 12)
    for seed in range(6):
        assert nsmc.estimate_evidence(FactorAnalysis(1), seed=seed, budget=30_000).warnings
    assert not nsmc.estimate_evidence(plain, seed=0, budget=30_000).warnings


def test_final_runs_that_find_nothing_are_refused(monkeypatch):
    def empty_handed(design, runs, *rest, judge=procedure.judge):
        runs.nested = [run._replace(log_term=-math.inf) for run in runs.nested]
        runs.drawn = [run._replace(log_term=-math.inf) for run in runs.drawn]
        return judge(design, runs, *rest)

    monkeypatch.setattr(procedure, "judge", empty_handed)
    with pytest.raises(nsmc.ConvergenceError, match="budget is too small"):
        nsmc.estimate_evidence(batched(lambda x: log_phi(x, 1), NORMAL), seed=1, budget=3000)


def test_too_small_a_budget_gives_no_error_bar():
    with pytest.warns(RuntimeWarning) as caught:
        result = nsmc.estimate_evidence(FactorAnalysis(2), seed=1, budget=12_000)
    assert "budget ran out" in str(caught[0].message) and result.status == "failed"
    assert "not to be trusted" in repr(result)
    assert result.log_evidence_error == math.inf
    assert result.n_evaluations <= 12_000


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("observed", [5, 19])
def test_a_prior_on_whole_numbers_is_right_or_is_blamed(observed):
    law, k = stats.poisson(5), np.arange(60)
    prior = nsmc.Prior(lambda rng, n: rng.poisson(5, (n, 1)), lambda x: law.logpmf(x[:, 0]))
    model = batched(lambda x: log_phi(x, observed, 0.3), prior)
    estimate = nsmc.estimate_evidence(model, seed=1, budget=50_000)
    truth = math.log(law.pmf(k) @ stats.norm.pdf(k, observed, 0.3))
    assert abs(estimate.log_evidence - truth) < 4.5 * estimate.log_evidence_error
    assert (estimate.status == "failed") == (observed == 19) == ("SciPy" in repr(estimate))


def test_a_run_that_carries_all_the_weight_fails_the_estimate(monkeypatch):
    def spoilt(design, runs, *rest, judge=procedure.judge):
        runs.nested[0] = runs.nested[0]._replace(log_term=10.0)
        return judge(design, runs, *rest)

    monkeypatch.setattr(procedure, "judge", spoilt)
    with pytest.warns(RuntimeWarning, match="a few draws carry too much"):
        assert nsmc.estimate_evidence(bump(), seed=1, budget=20_000).status == "failed"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("target_error", value) for value in (0, -1, math.nan, "0.1", True, 1e-9)],
        *[("budget", value) for value in (10, 1e4 + 0.5, "many", 1e18)],
        ("workers", 0),
        ("seed", None),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        nsmc.estimate_evidence(MODELS["zero on half the prior"][0], **{"seed": 1, name: value})


def test_the_posterior_by_name(estimate):
    summary, draws = estimate.summary(), estimate.draws(5000)
    exact = stats.norm([1, -1], math.sqrt(0.5))
    assert list(summary.index) == ["a", ODD_NAME]
    tolerance = 4.5 / math.sqrt(2000)  # the runs are worth over 2,000 independent draws
    np.testing.assert_allclose(summary["mean"], exact.mean(), atol=tolerance)
    np.testing.assert_allclose(summary["sd"], exact.std(), atol=tolerance)
    np.testing.assert_allclose(summary["97.5%"], exact.ppf(0.975), atol=2.7 * tolerance)
    np.testing.assert_allclose(draws.mean(axis=0), exact.mean(), atol=tolerance)
    assert draws.shape == (5000, 2)


def test_names_stay_text_in_plots_and_exports(estimate):
    corner, diagnostics = estimate.plot_corner(), estimate.plot_diagnostics()
    for figure in (corner, diagnostics):
        figure.savefig(io.BytesIO())
    assert corner.axes[-1].get_xlabel() == ODD_NAME
    assert diagnostics.axes[1].lines[0].get_ydata().sum() == pytest.approx(1)
    assert len(estimate.plot_corner(["a"]).axes) == 1
    plt.close("all")
    with pytest.raises(ValueError, match="'b'"):
        estimate.plot_corner(["b"])
    posterior = replace(estimate, names=("draw", ODD_NAME)).to_arviz(100).posterior
    assert list(posterior.data_vars) == ["draw_", ODD_NAME]
    assert posterior[ODD_NAME].shape == (1, 100)
    assert posterior.attrs["log_evidence"] == estimate.log_evidence


@pytest.mark.parametrize("correlation", [0, 0.99, 0.9999])
def test_the_contours_hold_68_and_95_percent(correlation):
    law, n = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]], seed=0), 20_000
    figure = plots.corner(law.rvs(n), np.full(n, 1 / n), ["a", "b"])
    fresh, outlines = law.rvs(n), figure.axes[2].collections[-1].get_paths()
    plt.close(figure)
    held = [outline.contains_points(fresh).mean() for outline in outlines]
    np.testing.assert_allclose(held, [0.95, 0.68], atol=4.5 * math.sqrt(2 * 0.68 * 0.32 / n))


def test_a_count_gets_a_bar_for_each_value():
    rng, n = np.random.default_rng(0), 2000
    samples = np.column_stack([rng.integers(1, 5, n), rng.normal(size=n)])
    figure = plots.corner(samples, np.full(n, 1 / n), ["k", "a"])
    outline = figure.axes[0].patches[0].get_xy()
    plt.close(figure)
    assert np.unique(outline[:, 0]).tolist() == [0.5, 1.5, 2.5, 3.5, 4.5]


def test_save_and_load(estimate, tmp_path):
    doubtful = replace(estimate, log_evidence_error=math.inf, warnings=("Too few.",))
    doubtful.save(tmp_path / "my fit")
    loaded = nsmc.Estimate.load(tmp_path / "my fit")
    for field in fields(nsmc.Estimate):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(doubtful, field.name))
    assert loaded.summary().equals(doubtful.summary())
    assert loaded.names == estimate.names and repr(loaded) == repr(doubtful)


def test_format_1_still_opens():
    loaded = nsmc.Estimate.load(FIXTURES / "estimate_v1.npz")
    assert loaded.names == ("μ",) and loaded.warnings == ()
    assert abs(loaded.log_evidence - SMOOTH) < 4 * loaded.log_evidence_error < 0.5
    assert loaded.summary().loc["μ", "sd"] == pytest.approx(math.sqrt(0.5), abs=0.1)
    assert loaded.shell_shares.size == loaded.log_prior_masses.size == loaded.levels.size + 1


def test_format_2_still_opens():
    loaded = nsmc.Estimate.load(FIXTURES / "estimate_v2.npz")
    assert loaded.periods == {"θ": pytest.approx((0, 2 * math.pi))}
    assert loaded.importance_share > 0.9 and loaded.effective_sample_size > 100
    assert loaded.summary().loc["θ", "sd"] == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("version", [1, 2])
def test_what_an_older_format_lacks_is_nan_or_empty(version):
    loaded = nsmc.Estimate.load(FIXTURES / f"estimate_v{version}.npz")
    assert math.isnan(loaded.information_gain) and not loaded.log_likelihoods.size
    assert np.isnan(loaded.summary()["mean_error"]).all() == (version == 1)


def test_format_3_still_opens():
    loaded = nsmc.Estimate.load(FIXTURES / "estimate_v3.npz")
    np.testing.assert_allclose(loaded.log_likelihoods, log_phi(loaded.samples[:, 0]))
    assert loaded.information_gain == pytest.approx((math.log(2) - 0.5) / 2, abs=0.1)
    assert (
        abs(loaded.summary().loc["μ", "mean"]) < 4.5 * loaded.summary().loc["μ", "mean_error"] < 0.3
    )


def test_a_file_that_cannot_be_read_says_why(estimate, tmp_path, monkeypatch):
    path = tmp_path / "fit.npz"
    with monkeypatch.context() as patch:
        patch.setattr(nsmc.Estimate, "_FORMAT", ("Estimate", 99))
        estimate.save(path)
    with pytest.raises(ValueError, match="newer"):
        nsmc.Estimate.load(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        nsmc.Estimate.load(path)
    np.savez(path, header=np.array([print], dtype=object))
    with pytest.raises(ValueError, match="not a saved Estimate"):
        nsmc.Estimate.load(path)


def test_compare_models_matches_a_simulation(estimate):
    log_z, errors = np.array([-901.0, -900.0, -900.5]), np.array([0.03, 0.04, 0.02])
    table = nsmc.compare_models(
        {
            name: replace(estimate, log_evidence=z, log_evidence_error=error)
            for name, z, error in zip("abc", log_z, errors, strict=True)
        }
    )
    simulated = np.exp(np.random.default_rng(0).normal(log_z + 900, errors, (100_000, 3)))
    simulated /= simulated.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(table["probability"], simulated.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(table["probability_error"], simulated.std(axis=0), rtol=0.02)
    assert table["log_bayes_factor"].tolist() == [-1, 0, -0.5]
    assert table["log_bayes_factor_error"].tolist()[:2] == [pytest.approx(0.05), 0]
    with pytest.raises(TypeError, match="dict"):
        nsmc.compare_models([estimate])
