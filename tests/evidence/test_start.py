"""`start=`: draws and points shape the proposal, and an earlier estimate is extended."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from hard_models import NORMAL, SMOOTH, UNIFORM, batched, log_phi
from known_answers import Rejected, assert_mean
from places import FIXTURES
from real_models import MODELS, second_mode
from scipy import special, stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.core.proposal import ImportanceProposal
from nsmc_lib.evidence.explore import planning
from nsmc_lib.evidence.start.rows import read_start
from nsmc_lib.model import space_of


def log_likelihood(x):
    return log_phi(x, 1, 0.5).sum(axis=1)


MODEL = batched(log_likelihood, {"a": NORMAL, "b": NORMAL})
LOG_Z = 2 * log_phi(1, 0, math.hypot(1, 0.5))
DRAWS = np.random.default_rng(0).normal(0.8, math.sqrt(0.2), (1000, 2))


def assert_right(estimate, truth=LOG_Z, widest=0.05):
    assert abs(estimate.log_evidence - truth) < 4.5 * estimate.log_evidence_error < 4.5 * widest


@functools.cache
def earlier():
    return nsmc.estimate_evidence(MODEL, seed=1, budget=4000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_z_is_unbiased_from_a_poor_start_but_not_with_capped_weights(monkeypatch):
    poor = 0.5 * DRAWS[:60] - 0.2  # half as wide as the posterior, and off to one side

    def ratios(n):
        found = (nsmc.estimate_evidence(MODEL, seed=s, budget=380, start=poor) for s in range(n))
        return [math.exp(each.log_evidence - LOG_Z) for each in found]

    assert_mean(ratios(120), 1.0, max_se=0.05)
    monkeypatch.setattr(planning, "NO_CAP", LOG_Z + 1)
    monkeypatch.setattr(
        ImportanceProposal, "beyond", lambda _, p, c: p._replace(log_weights=p.log_weights - np.inf)
    )
    with pytest.raises(Rejected):
        assert_mean(ratios(40), 1.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_z_is_unbiased_after_an_extension_but_not_with_weights_from_the_errors():
    poor, pooled, by_errors = 0.5 * DRAWS[:60] - 0.2, [], []
    for seed in range(150):
        old = nsmc.estimate_evidence(MODEL, seed=seed, budget=150, start=poor)
        both = nsmc.estimate_evidence(MODEL, seed=seed, budget=170, start=old)
        new_runs = np.exp(both.run_log_evidences[old.run_log_evidences.size :] - LOG_Z)
        old_runs = np.exp(old.run_log_evidences - LOG_Z)
        assert not np.allclose(new_runs, old_runs), "the same seed must give new draws"
        pooled.append(math.exp(both.log_evidence - LOG_Z))
        precisions = [1 / old_runs.var(), 1 / new_runs.var()]
        by_errors.append(np.average([old_runs.mean(), new_runs.mean()], weights=precisions))
    assert_mean(pooled, 1.0, max_se=0.05)
    with pytest.raises(Rejected):
        assert_mean(by_errors, 1.0)


def test_the_earlier_runs_count_and_the_budget_is_for_new_calls(tmp_path):
    large = nsmc.estimate_evidence(MODEL, seed=1, budget=60_000)
    large.save(tmp_path / "fit")
    calls = []
    model = batched(lambda x: calls.append(len(x)) or log_likelihood(x), {"a": NORMAL, "b": NORMAL})
    more = nsmc.estimate_evidence(
        model, seed=1, budget=1000, start=nsmc.Estimate.load(tmp_path / "fit")
    )
    assert sum(calls) == more.n_evaluations <= 1000 and not more.warnings
    assert_right(more, widest=0.25 / math.sqrt(1000))  # half the least error of 1,000 calls alone
    assert (
        more.log_evidence
        == nsmc.estimate_evidence(MODEL, seed=1, budget=1000, start=large).log_evidence
    )
    assert more.weights.sum() == pytest.approx(1) == more.shell_shares.sum()
    np.testing.assert_allclose(more.log_likelihoods, log_likelihood(more.samples))
    assert_right(nsmc.estimate_evidence(MODEL, seed=1, budget=30_000, start=more), widest=0.006)


@pytest.mark.parametrize(
    ("model", "sign"),
    [
        (batched(lambda x: log_likelihood(x) + 0.01, {"a": NORMAL, "b": NORMAL}), "likelihood"),
        (batched(log_likelihood, {"a": NORMAL, "b": stats.norm(0, 2)}), "prior"),
        (batched(log_likelihood, {"a": NORMAL, "b": 1.0}), "prior"),
        (batched(log_likelihood, [NORMAL] * 2), "names"),
    ],
)
def test_an_estimate_of_another_model_is_refused(model, sign):
    with pytest.raises(ValueError, match=f"another model.*{sign}"):
        nsmc.estimate_evidence(model, seed=1, budget=1000, start=earlier())


@pytest.mark.parametrize("version", [1, 3, 4, 5])
def test_a_saved_estimate_of_each_format_is_a_start(version):
    old = nsmc.Estimate.load(FIXTURES / f"estimate_v{version}.npz")
    estimate = nsmc.estimate_evidence(
        batched(log_phi, {"μ": NORMAL}), seed=1, budget=2000, start=old
    )
    assert_right(estimate, SMOOTH)
    assert ("earlier estimate" in estimate.search) == (version >= 3)


def stuck(ndim):
    return np.random.default_rng(0).normal(0.3, 0.05, (2000, ndim))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("ndim", "budget"), [(2, 4000), (5, 30_000)])
def test_a_chain_stuck_in_one_mode_is_led_to_the_other(ndim, budget, seed):
    model, truth = second_mode(ndim, 0.03)
    estimate = nsmc.estimate_evidence(model, seed=seed, budget=budget, start=stuck(ndim))
    assert_right(estimate, truth)
    assert "2 peaks" in estimate.search


def test_with_no_calls_for_a_search_the_result_says_that_it_rests_on_the_start():
    model, truth = second_mode(5, 0.03)
    half = nsmc.estimate_evidence(model, seed=1, budget=600, start=stuck(5))
    assert_right(half, truth - math.log(2))
    assert "rests on the start" in half.search and half.status == "unchecked"
    # The new mode shows that the earlier runs were no estimate of the whole.
    assert_right(nsmc.estimate_evidence(model, seed=1, budget=40_000, start=half), truth)


@pytest.mark.parametrize("start", [DRAWS, [0.8, 0.8], [[0.0, 2.0], [0.8, 0.8]], {"b": 1, "a": 1}])
def test_one_smooth_peak_needs_few_calls_and_gets_no_warning(start):
    estimate = nsmc.estimate_evidence(MODEL, seed=1, budget=3000, start=start)
    assert_right(estimate, widest=0.03)
    assert estimate.n_evaluations <= 3000 and not estimate.warnings
    assert "found 1 peak" in repr(estimate)
    kl = 2 * (0.2 + 0.8**2 - 1 - math.log(0.2)) / 2
    assert estimate.information_gain == pytest.approx(
        kl, abs=4.5 / estimate.effective_sample_size**0.5
    )
    assert estimate.plot_diagnostics().axes


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "the same, marked periodic",
        "many decades",
        "a simplex",
        "a count",
        "a fixed value",
        "a floor at -1e25",
    ],
)
def test_draws_serve_for_every_kind_of_prior(name):
    model, truth = MODELS[name]
    draws = nsmc.estimate_evidence(
        model, seed=0, budget=400_000 if "floor" in name else 20_000
    ).draws(500)
    assert_right(nsmc.estimate_evidence(model, seed=1, budget=3000, start=draws), truth, 0.1)


def test_a_start_needs_no_budget():
    for start in DRAWS, earlier():
        estimate = nsmc.estimate_evidence(MODEL, seed=1, start=start)
        assert_right(estimate, widest=0.01)
        assert "no pilot" not in estimate.search and not estimate.warnings


def test_a_unit_cube_takes_draws_and_an_estimate():
    model = batched(log_likelihood, nsmc.UnitCube(special.ndtri, 2))
    first = nsmc.estimate_evidence(model, seed=1, budget=2000, start=DRAWS)
    assert_right(first)
    assert_right(nsmc.estimate_evidence(model, seed=1, budget=20_000, start=first), widest=0.015)


def test_every_form_of_draws_gives_the_same_rows():
    space = space_of(nsmc.Model(lambda x: 0.0, {"p": stats.norm([0, 0]), "c": 2.0, "s": NORMAL}))
    rows = np.random.default_rng(0).normal(size=(6, 4))
    rows[:, 2] = 2
    chains = {"s": rows[:, 3].reshape(2, 3), "p": rows[:, :2].reshape(2, 3, 2), "other": [1]}
    for start in (
        rows.tolist(),
        rows.reshape(2, 3, 4),
        chains,
        pd.DataFrame(rows),
        pd.DataFrame(rows, columns=space.names).iloc[:, ::-1],
        pd.DataFrame(rows, columns=["p[1]", "p[2]", "c", "s"]),
        pd.DataFrame(rows, columns=["p.1", "p.2", "lp__", "s"]),
    ):
        np.testing.assert_array_equal(read_start(start, space).rows, rows)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.full((2, 50), 0.5), r"shape \(2, 50\).*Transpose"),
        (np.full((50, 3), 0.5), "a column for each of the 2"),
        ({"a": [0.5], "c": [0.5]}, "no 'b'.*Rename"),
        ({"a": [0.5], "b": [0.5, 0.6]}, "as many draws"),
        ([[0.5, np.nan]], "NaN.*'b'"),
        ([[0.5, 1.5]], "'b'"),
        (np.empty((0, 2)), "no rows"),
        ("fit.npz", "Estimate.load"),
    ],
)
def test_a_bad_start_is_explained_before_any_call(start, message):
    model = batched(lambda x: 1 / 0, {"a": UNIFORM, "b": UNIFORM})
    with pytest.raises(ValueError, match=message) as caught:
        nsmc.estimate_evidence(model, seed=1, budget=3000, start=start)
    assert "log-likelihood" not in str(caught.value)


def test_a_start_where_the_likelihood_is_zero_is_refused():
    model = batched(lambda x: np.where(x[:, 0] < 0, 0, -np.inf), [NORMAL] * 2)
    with pytest.raises(ValueError, match="zero at all.*order"):
        nsmc.estimate_evidence(model, seed=1, budget=3000, start=np.abs(DRAWS))


@pytest.mark.parametrize(("seconds", "is_said"), [(0.1, False), (1.0, True)])
def test_a_long_run_says_so_and_is_not_changed_by_it(seconds, is_said, monkeypatch, capsys):
    clock = [0.0]

    def slow(x):
        clock[0] += seconds * len(x)
        return log_likelihood(x)

    expected = earlier().log_evidence
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    estimate = nsmc.estimate_evidence(
        batched(slow, {"a": NORMAL, "b": NORMAL}), seed=1, budget=4000
    )
    said = capsys.readouterr().err
    assert estimate.log_evidence == expected
    assert (
        all(word in said for word in ("67 minutes", "budget", "workers", "checkpoint")) == is_said
    )
    assert bool(said) == is_said
