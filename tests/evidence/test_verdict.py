"""`Estimate.status`: a wrong number fails, a right one does not, and the cause is named."""

import functools
import json
import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import reported_models as reported
from hard_models import NORMAL, batched, log_phi
from places import FIXTURES
from scipy import integrate, stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.judge import error

MODEL = batched(lambda x: log_phi(x, 1, 0.5).sum(axis=1), {"a": NORMAL, "b": NORMAL})
DRAWS = np.random.default_rng(0).normal(0.8, math.sqrt(0.2), (1000, 2))


@functools.cache
def run(case, seed):
    """The estimate, and how far off it is."""
    model, truth, options = case(np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        estimate = nsmc.estimate_evidence(model, seed=seed, **options)
    return estimate, estimate.log_evidence - truth


def n_wrong(case, n_seeds, run=run):
    found = (run(case, seed) for seed in range(n_seeds))
    return sum(abs(miss) > 4.5 * estimate.log_evidence_error for estimate, miss in found)


@pytest.mark.slow
@pytest.mark.parametrize("case", reported.MISLEADING[:-1])
def test_a_misleading_start_gives_a_right_number_or_fails(case):
    assert n_wrong(case, 4) == 0


def test_that_test_fails_without_the_rules_for_holes(monkeypatch):
    monkeypatch.setattr("nsmc_lib.evidence.explore.from_start._cover_holes", lambda *_: None)
    assert n_wrong(reported.outliers_from_the_best_fit, 8, run.__wrapped__) > 0


@pytest.mark.slow
@pytest.mark.parametrize("case", reported.MISLEADING[:2])
def test_burn_in_and_dead_points_are_ordinary_starts(case):
    def has_arrived(seed):  # a chain that stopped short of the peak is rightly failed
        model, _, options = case(np.random.default_rng(seed))
        last_eighth = np.array_split(options["start"], 8)[-1]
        return np.median(model.log_likelihood(last_eighth)) > 3 * log_phi(0, 0, 0.01) - 3

    errors = [run(case, seed)[0].log_evidence_error for seed in range(12) if has_arrived(seed)]
    assert len(errors) >= 8 and np.mean(np.array(errors) < 0.2) >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_hard_models_are_not_condemned_and_too_hard_a_one_is(seed):
    for case in reported.SOUND:
        estimate, miss = run(case, seed)
        assert estimate.status != "failed" and abs(miss) < 4.5 * estimate.log_evidence_error < 0.5
    assert run(reported.hierarchy_of_65, seed)[0].status == "failed"


def test_a_cheap_run_is_unchecked_in_silence_and_a_dearer_one_is_ok():
    with warnings.catch_warnings(action="error"):
        cheap = nsmc.estimate_evidence(MODEL, seed=1, budget=300, start=DRAWS)
        dearer = nsmc.estimate_evidence(MODEL, seed=1, budget=3000, start=DRAWS)
    assert (cheap.status, cheap.warnings, dearer.status) == ("unchecked", (), "ok")
    assert repr(cheap).startswith("Status: unchecked.") and repr(dearer).startswith("Status: ok.\n")


def failed():
    found = (run(reported.regression_with_swapped_columns, seed) for seed in range(4))
    return [(estimate, miss) for estimate, miss in found if estimate.status == "failed"]


def test_a_failed_run_blames_its_start_and_shows_only_a_bound():
    assert failed()
    for estimate, miss in failed():
        (sentence,) = estimate.warnings
        assert "columns" in sentence and "budget" not in sentence
        assert estimate.log_evidence_error == math.inf and "+/-" not in repr(estimate)
        assert repr(estimate).startswith(f"Status: failed. {sentence}\nlog Z > ")
        assert f"> {estimate.log_evidence - math.log(20):.1f} " in repr(estimate) and miss < 3


def test_the_status_is_saved_and_reaches_arviz_and_a_comparison(tmp_path):
    bad, good = failed()[0][0], nsmc.estimate_evidence(MODEL, seed=1, budget=300, start=DRAWS)
    for estimate in bad, good:
        estimate.save(tmp_path / "fit")
        assert nsmc.Estimate.load(tmp_path / "fit").status == estimate.status
    assert good.to_arviz(10).posterior.attrs["status"] == "unchecked"
    with pytest.warns(RuntimeWarning, match=r"\['bad'\] failed"):
        table = nsmc.compare_models({"good": good, "bad": bad})
    assert list(table) == list(nsmc.compare_models({"good": good}))


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("The error is 0.2, which misses the target of 0.1.", "ok"),
        ("The budget is too small to search widely: a mode may have been missed.", "unchecked"),
        ("One run of 4 carries 90% of the weight, so the error is not to be trusted.", "failed"),
    ],
)
def test_an_older_file_gets_its_status_from_its_warnings(text, status, tmp_path):
    with np.load(FIXTURES / "estimate_v3.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").item()) | {"warnings": [text]}
    np.savez(tmp_path / "old.npz", header=json.dumps(header), **arrays)
    assert nsmc.Estimate.load(tmp_path / "old.npz").status == status


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_failed_estimate_spoils_an_extension_only_as_far_as_it_counts():
    old = nsmc.estimate_evidence(MODEL, seed=1, budget=300, start=DRAWS)
    old = replace(old, status="failed", log_evidence_error=math.inf, warnings=("Spoilt.",))
    small, large = (nsmc.estimate_evidence(MODEL, seed=1, budget=n, start=old) for n in (300, 9000))
    assert (small.status, len(small.warnings)) == ("failed", 1)
    assert (large.status, large.warnings) == ("ok", ())


def test_extensions_pile_up_no_warnings_and_stop_at_a_target_that_is_met():
    estimate = nsmc.estimate_evidence(MODEL, seed=1, budget=3000, start=DRAWS)
    for _ in range(10):
        estimate = nsmc.estimate_evidence(MODEL, seed=1, budget=300, start=estimate)
    assert (estimate.status, estimate.warnings) == ("ok", ())
    same = nsmc.estimate_evidence(MODEL, seed=1, target_error=0.1, start=estimate)
    assert same.log_evidence == estimate.log_evidence and same.n_evaluations <= 200


@pytest.mark.parametrize("k", [0.2, 0.5, 0.7])
def test_the_allowance_is_what_a_pareto_tail_holds_beyond_the_largest_weight(k):
    n, law = 1_000_000, stats.pareto(1 / k, scale=1 - k)  # whose mean is 1
    tail = np.log(law.isf((np.arange(3000, 0, -1) - 0.5) / n) / n)  # the expected largest weights
    largest = law.isf(1 / n)
    exact = integrate.quad(lambda u: law.isf(u / n) - largest, 0, 1)[0] / n
    assert error._beyond_largest(tail, 0, 0) == pytest.approx(exact, rel=0.02)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_chain_that_stores_zeros_for_an_idle_parameter_is_a_start(seed):
    rng, prior = np.random.default_rng(seed), {"k": stats.bernoulli(0.5), "a": stats.norm(0, 2)}
    model = batched(lambda x: -2 * (1 - x[:, 0] * x[:, 1]) ** 2, prior)
    on, off = math.exp(-2 / 17) / math.sqrt(17), math.exp(-2)
    k = rng.random(2000) < on / (on + off)
    start = np.column_stack([k, k * rng.normal(16 / 17, 2 / math.sqrt(17), k.size)])
    estimate = nsmc.estimate_evidence(model, seed=seed, budget=2000, start=start)
    assert abs(estimate.log_evidence - math.log((on + off) / 2)) < 4.5 * estimate.log_evidence_error


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_draws_that_are_too_narrow_in_one_parameter_fail_and_are_blamed():
    narrow = 0.8 + (DRAWS - 0.8) * [0.1, 1]
    for seed in range(10):
        estimate = nsmc.estimate_evidence(MODEL, seed=seed, budget=200, start=narrow)
        assert estimate.status == "failed" and "the start" in estimate.warnings[0]


def test_draws_that_a_file_has_rounded_serve_as_well_as_any():
    estimate = nsmc.estimate_evidence(MODEL, seed=1, budget=400, start=np.round(2 * DRAWS) / 2)
    miss = estimate.log_evidence - 2 * log_phi(1, 0, math.hypot(1, 0.5))
    assert abs(miss) < 4.5 * estimate.log_evidence_error < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_a_prior_with_one_column_of_whole_numbers_is_not_given_a_false_constant(seed):
    law, rng, k = stats.poisson(5), np.random.default_rng(seed), np.arange(40)
    prior = nsmc.Prior(
        lambda rng, n: np.column_stack([rng.poisson(5, n), rng.normal(size=n)]),
        lambda x: law.logpmf(x[:, 0]) + log_phi(x[:, 1]),
    )
    model = batched(lambda x: log_phi(x[:, 0], 5), prior)
    start = np.column_stack([rng.integers(4, 7, 500), rng.normal(size=500)])
    estimate = nsmc.estimate_evidence(model, seed=seed, budget=1000, start=start)
    miss = estimate.log_evidence - math.log(law.pmf(k) @ stats.norm.pdf(k, 5))
    assert abs(miss) < 4.5 * estimate.log_evidence_error < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_small_extension_does_not_spoil_a_good_estimate(seed):
    model = batched(
        lambda x: np.logaddexp(*(log_phi(x, mean, 0.2).sum(axis=1) for mean in (-1.5, 1.5))),
        [stats.norm(0, 2)] * 2,
    )
    good = nsmc.estimate_evidence(model, seed=seed, budget=20_000)
    for each in range(5):
        extended = nsmc.estimate_evidence(model, seed=each, budget=600, start=good)
        assert extended.status == "ok"
        assert extended.log_evidence_error < 1.2 * good.log_evidence_error


def test_a_small_budget_in_many_dimensions_still_climbs_to_the_peak():
    model = batched(lambda x: -(x**2).sum(axis=1), [NORMAL] * 30)
    estimate = nsmc.estimate_evidence(model, seed=1, budget=20_000)
    assert abs(estimate.log_evidence + 15 * np.log(3)) < 4.5 * estimate.log_evidence_error < 0.2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_error_covers_a_skirt_that_hills_estimate_hardly_sees():
    def mixed(x, bulk, skirt):
        return np.logaddexp(
            np.log(0.95) + log_phi(x, 0, bulk).sum(-1), np.log(0.05) + log_phi(x, 0, skirt).sum(-1)
        )

    model = batched(lambda x: mixed(x, 0.1, 0.3), [stats.norm(0, 3)] * 5)
    truth, start = (
        mixed(np.zeros(5), *np.hypot(3, [0.1, 0.3])),
        np.random.default_rng(0).normal(0, 0.1, (2000, 5)),
    )
    runs = [nsmc.estimate_evidence(model, seed=s, budget=400, start=start) for s in range(30)]
    assert sum(abs(run.log_evidence - truth) > 2 * run.log_evidence_error for run in runs) <= 7
