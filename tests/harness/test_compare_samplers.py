"""Table 2 for any model, and the summary that it shares with the paper's own."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from known_answers import GAUSSIAN_LOG_EVIDENCE, bump, gaussian
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.harness.sampler_table import compare, score
from nsmc_lib.paper.spike_and_slab import results as spike_results

SMC = ["ANS-SMC", "NS-SMC", "ATA-SMC", "TA-SMC"]


def shifted(by):
    model = gaussian()
    prior = nsmc.Prior(lambda rng, n: rng.normal(size=(n, 2)), lambda x: -(x**2).sum(axis=1) / 2)
    return nsmc.Model(lambda x: model.log_likelihood(x) + by, prior, vectorized=True)


@pytest.mark.slow
def test_it_marks_the_known_bias_of_ns_and_spares_the_unbiased_methods():
    model = bump()
    settings = {"kernel": nsmc.CoordinateWalk(0.3), "log_evidence": np.log(model.evidence())}
    options = {"NS": {"n_particles": 2, "kernel": model.exact_sampler}}
    table = nsmc.compare_samplers(model, 20, 1000, options=options, **settings)
    z = (table["mean_ratio"] - 1) / table["se"]
    assert list(table.index) == ["NS", "NS*", *SMC]
    assert table.loc["NS", "biased"] and z["NS"] > 4.5
    assert (z[["NS*", "NS-SMC", "TA-SMC"]].abs() < 4.5).all() and (table["se"] < 0.03).all()
    assert table["lowest_mse"].sum() == 1 and not table["lowest_mse"][["NS", "NS*"]].any()
    assert table["evals"]["NS-SMC"] > 1.5 * table["evals"]["ANS-SMC"], "the pilot is charged"


@pytest.mark.parametrize("shift", [-380, -1e5, 1e5])
def test_the_size_of_log_z_does_not_matter(shift):
    def table(by):
        truth = GAUSSIAN_LOG_EVIDENCE + by
        return nsmc.compare_samplers(shifted(by), 12, 4, n_steps=2, log_evidence=truth)

    found = table(shift)
    found[["mean_log_evidence", "log_mean_evidence"]] -= shift
    pd.testing.assert_frame_equal(found, table(0), rtol=1e-5)


@pytest.mark.slow
def test_neither_workers_nor_the_choice_of_methods_changes_a_row():
    model = shifted(0)
    whole = nsmc.compare_samplers(model, 12, 4, n_steps=2)
    part = nsmc.compare_samplers(model, 12, 4, n_steps=2, workers=2, methods=["TA-SMC", "NS*"])
    assert "biased" not in whole and whole.loc[part.index].equals(part)
    assert not nsmc.compare_samplers(model, 12, 4, seed=2, n_steps=2).equals(whole)


def test_a_readers_kernel_serves_every_method_on_discrete_states():
    def flip(rng, x):
        assert set(x.flat) <= {0, 1}
        return abs(x - np.eye(3)[rng.integers(3, size=len(x))])

    model = nsmc.Model(lambda x: x.sum(axis=1), [stats.bernoulli(0.3)] * 3, vectorized=True)
    settings = {"kernel": nsmc.Metropolis(flip), "n_steps": 2}
    settings["options"] = {"NS": {"epsilon": 0.5}, "ANS-SMC": {"epsilon": 0.2}}
    table = nsmc.compare_samplers(
        model, 20, 30, log_evidence=3 * np.log(0.7 + 0.3 * np.e), **settings
    )
    unbiased = table.loc[["NS-SMC", "TA-SMC"]]
    assert (abs(unbiased["mean_ratio"] - 1) < 5.3 * unbiased["se"]).all()  # p = 1e-5
    assert (table["se"] < 0.08).all() and not table["failed"].any()


def prior_draws(model, n, seed, overhead=0):
    log_l = model.log_likelihood(np.random.default_rng(seed + 1).normal(size=(n, 2)))
    return SimpleNamespace(log_evidence=np.log(np.exp(log_l).mean()), n_evaluations=n + overhead)


@pytest.mark.slow
def test_every_method_is_sized_to_the_same_cost_with_its_pilot():
    mine = [
        ("50% mine", prior_draws),
        ("with a pilot", lambda model, n, s: prior_draws(model, n, s, overhead=15_000)),
        ("a sampler", nsmc.ata_smc),
    ]
    settings = {"evaluations": 20_000, "log_evidence": GAUSSIAN_LOG_EVIDENCE, "n_steps": 4}
    table = nsmc.compare_samplers(gaussian(), 50, 12, methods=[*SMC, *mine], **settings)
    sizes = table.attrs["n_particles"]
    assert list(table.index) == list(sizes) == [*SMC, *dict(mine)]
    assert table["evals"].to_numpy() == pytest.approx(20_000, rel=0.1)
    assert (sizes["50% mine"], sizes["with a pilot"]) == (20_000, 5000)
    assert sizes["ANS-SMC"] / sizes["NS-SMC"] == pytest.approx(2, rel=0.15)
    assert (abs(table["mean_ratio"] - 1) < 8 * table["se"]).all() and (table["sd"] > 0).all()
    assert r"50\% mine" in table.latex() and "5,000 for with a pilot" in table.latex()
    plain = nsmc.compare_samplers(gaussian(), 9, 2, methods=SMC, log_evidence=0.0)
    assert list(table) == list(plain)
    alone = nsmc.compare_samplers(gaussian(), 50, 12, methods=mine[:2], workers=2, **settings)
    assert alone["sd"].equals(table["sd"][alone.index])


def test_a_cost_that_cannot_be_matched_is_owned_up_to():
    def fixed_cost(model, n, seed):
        return SimpleNamespace(log_evidence=np.nan if seed % 2 else 0.0, n_evaluations=70)

    with pytest.warns(RuntimeWarning) as caught:
        nsmc.compare_samplers(gaussian(), 9, 20, methods=[("a", fixed_cost)], evaluations=10**6)
    assert ["was nan" in str(each.message) for each in caught] == [True, False]
    assert "Costs are not equal: a spent 70" in str(caught[1].message)


def test_runs_that_die_are_kept_and_runs_that_fail_are_owned_up_to():
    # Five prior draws all miss the likelihood's support a third of the time.
    model = nsmc.Model(
        lambda x: np.where(x[:, 0] < 0.2, 0.0, -np.inf), stats.uniform(), vectorized=True
    )
    settings = {"kernel": nsmc.CoordinateWalk(0.1), "n_steps": 1, "methods": ["TA-SMC"]}
    with pytest.warns(RuntimeWarning, match=r"\d+ of 400 runs of TA-SMC failed.*is zero"):
        table = nsmc.compare_samplers(model, 5, 400, log_evidence=np.log(0.2), **settings)
    row = table.loc["TA-SMC"]
    assert stats.binomtest(row["failed"], 400, 0.8**5).pvalue > 1e-5
    assert stats.binomtest(row["died"], 400 - row["failed"], 0.8**5).pvalue > 1e-5
    assert abs(row["mean_ratio"] - 1) < 4.5 * row["se"] < 0.3  # 1.49 without those that died
    assert (row["mean_log_evidence"], row["sd"], row["lowest_mse"]) == (-np.inf, np.inf, False)
    assert row["warned"] >= row["died"] and "Died out & Warned & Failed" in table.latex()


def test_a_method_that_never_finishes_gets_an_empty_row():
    def runs(logs):
        return pd.DataFrame({"log_evidence": logs, "evals": 10.0, "died": False, "warned": False})

    table = compare({"a": runs([np.nan] * 3), "b": runs([0.1, 0, -0.1])}, 0.0, "Three runs.")
    assert table.loc["a", ["mean_log_evidence", "log_mean_evidence", "mean_ratio"]].isna().all()
    assert all(column in str(table) for column in table)
    assert table["lowest_mse"].tolist() == [False, True] and "nan" not in table.latex()
    assert r"\bfseries" in table.latex() and r"\caption{50\% \& more}" in table.latex("50% & more")


def test_a_fault_in_the_model_is_raised_at_once():
    model = nsmc.Model(lambda x: np.where(x[:, 0] > 2, np.nan, 0), stats.norm(), vectorized=True)
    with pytest.raises(nsmc.ModelError, match="(?i)nan"):
        nsmc.compare_samplers(model, 1000)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"repeats": 1}, "repeats"),
        ({"workers": 0}, "workers"),
        ({"log_evidence": np.nan}, "true log Z"),
        ({"methods": ["NSSMC"]}, "'NS-SMC'"),
        ({"methods": None}, "methods must be 'NS'"),
        ({"options": {"ATA-SMC": 0.9}}, "dict of dicts"),
        ({"options": ["NS"]}, "dict of dicts"),
        ({"methods": []}, "one or more"),
        ({"methods": [prior_draws]}, "a name"),
        ({"methods": ["NS", ("NS", prior_draws)]}, "Two methods"),
        ({"methods": ("bare", lambda *_: 1.0)}, "'bare' must return"),
        ({"evaluations": 0}, "evaluations"),
        ({"options": {"TA-SMC": {"alpha": 0.9}}}, "'ATA-SMC'"),
        ({"options": {"NS": {"alpha": 0.9}}}, "option of NS"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(ValueError, match=message):
        nsmc.compare_samplers(gaussian(), 10, **given)


def test_wild_and_exact_runs_are_scored_without_overflow_or_false_alarm():
    wild, wilder = (score([0, top, 1], 0.0, 1)["log_mse"] for top in (800, 900))
    assert (wild, wilder) == pytest.approx((1600 - np.log(3), 1800 - np.log(3)))
    assert score([-900, -901, -902], 0.0, 1)["biased"]
    assert not score([np.nextafter(-1e5, 0)] * 5, -1e5, 1)["biased"]
    assert score([-1e5 + 1e-3] * 5, -1e5, 1)["biased"]


@pytest.mark.parametrize("truth", [0.39, np.exp(-380)])
def test_table_2_is_the_textbook_summary_at_any_scale(truth):
    rng = np.random.default_rng(1)
    ratios = {"fair": rng.gamma(100, 0.01, 200), "high": rng.gamma(100, 0.012, 200)}
    runs = pd.concat(
        pd.DataFrame({"method": method, "log_evidence": np.log(truth * each)})
        for method, each in ratios.items()
    ).assign(sampler="mcmc", n_particles=100, evals=1)
    table = spike_results.summarise(runs, truth)
    for row, each in zip(table.itertuples(), ratios.values(), strict=True):
        expected = each.mean(), stats.sem(each), each.std(ddof=1), np.median(each)
        found = np.array([row.mean, row.se, row.sd, row.median]) / truth
        np.testing.assert_allclose(found, expected, 1e-12)
        np.testing.assert_allclose(row.p_value, stats.ttest_1samp(each, 1).pvalue, 1e-9)
        np.testing.assert_allclose(row.mse, truth**2 * np.mean((each - 1) ** 2), 1e-12)
    assert (table["biased"].tolist(), table["lowest_mse"].tolist()) == ([0, 1], [1, 0])


def test_the_search_for_a_size_avoids_those_that_the_sampler_refuses():
    options = {"ANS-SMC": {"alpha": 0.9}}
    with pytest.warns(RuntimeWarning, match="not equal"):
        table = nsmc.compare_samplers(
            bump(), 200, 2, methods=["ANS-SMC"], options=options, evaluations=500
        )
    assert 10 <= table.attrs["n_particles"]["ANS-SMC"] < 30
    with pytest.raises(ValueError, match="fewer evaluations"):
        nsmc.compare_samplers(bump(), 200, evaluations=1e15)
