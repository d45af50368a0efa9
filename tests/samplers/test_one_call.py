"""`ns_smc` with no schedule, `rare_event`, and the kernel that tunes them."""

import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import one_call_models as models
import pytest
from hard_models import MODELS as HARD
from hypothesis import given, strategies as st
from known_answers import (
    CASES,
    GAUSSIAN_LOG_EVIDENCE,
    Rejected,
    assert_invariant,
    assert_mean,
    assert_unbiased,
    gaussian,
    replicate,
)
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.compiled import Particles, stream_from, workspace
from nsmc_lib.samplers import Constraint, Run, sizes
from nsmc_lib.samplers.kernels.tuned_steps import Differences, DrawThenWalk, FlatToppedDraw
from nsmc_lib.samplers.ns_smc import follow_levels
from nsmc_lib.samplers.result import Forecast, Schedule, ScheduleParts

PEAK = nsmc.Model(lambda x: -2 * (x**2).sum(axis=1), [stats.norm()] * 4, vectorized=True)
LOG_Z, PLANE = -2 * math.log(5), stats.norm(np.zeros(2))


def assert_right(run, miss):
    assert run.status == "ok" and abs(miss) <= 4.5 * run.log_evidence_error + 1e-3 < 1.5


@pytest.mark.slow
def test_the_one_calls_z_is_unbiased():
    assert_unbiased(lambda rng: nsmc.ns_smc(PEAK, n_particles=20, seed=rng), LOG_Z, 200, 0.05)


def test_z_is_unbiased_on_a_tuned_schedule_and_not_if_the_run_retunes():
    schedule = nsmc.ns_smc(PEAK, seed=1, budget=20_000).schedule
    assert_unbiased(lambda rng: nsmc.ns_smc(PEAK, schedule, 20, seed=rng), LOG_Z, 200, 0.05)

    class Retuning(Run):
        def resample_and_move(self, particles, weights, target, move):
            move = nsmc.Independence().fit(self, particles, weights, target)
            return super().resample_and_move(particles, weights, target, move)

    levels = [(Constraint(level, np.inf), None) for level in schedule.levels]
    with pytest.raises(Rejected):
        assert_unbiased(
            lambda rng: follow_levels(Retuning(PEAK, 20, rng), levels), LOG_Z, 200, 0.05
        )


@pytest.mark.slow
def test_a_rare_events_probability_is_unbiased():
    def event(rng):
        return nsmc.rare_event(
            lambda x: x[:, 0], PLANE, above=3, seed=rng, budget=10_000, vectorized=True
        )

    assert_unbiased(event, stats.norm.logsf(3), 200, 0.03)


@pytest.mark.parametrize("case", [case for case in CASES if "compiled" in case])
def test_the_kernel_is_invariant_on_a_compiled_model(case):
    assert_invariant(nsmc.SelfTuning(), case)


@pytest.mark.parametrize(
    "make", [models.switches, models.amplitudes, lambda: models.groups(3, 1), models.egg_box]
)
def test_the_kernel_passes_its_check(make):
    assert nsmc.check_kernel(make()[0], nsmc.SelfTuning(), seed=1).passed


def test_strays_walk_about_a_mode_that_the_fit_missed_and_stay_uniform():
    def in_a_square(x):
        return np.where((abs(x) < 1).all(axis=1) | (abs(x - 30) < 1).all(axis=1), 0.0, -np.inf)

    rng, n = np.random.default_rng(0), 20_000
    box = nsmc.Prior(
        lambda rng, n: rng.uniform(-50, 50, (n, 2)),
        lambda x: np.where(abs(x).max(axis=1) < 50, 0, -np.inf),
    )
    run = Run(nsmc.Model(in_a_square, box, vectorized=True), n, rng)
    fitted = rng.normal(0, 0.3, (2, 300))  # too narrow, so the first square has strays too
    draw = FlatToppedDraw.fit(fitted, fitted, 0)
    x = rng.uniform(-1, 1, (2, n)) + 30 * (is_far := np.arange(n) % 2 == 0)
    starts, target = Particles(x, np.zeros(n), np.zeros(n)), Constraint(-1.0, np.inf)
    plain, walked = (
        run.moved(starts, step, target) for step in (draw, DrawThenWalk(draw, Differences(fitted)))
    )
    assert (plain.x == x)[0, is_far].mean() > 0.99 and (walked.x == x)[0, is_far].mean() < 0.2
    assert_mean((walked.x - 30 * (walked.x > 2)).T ** 2, 1 / 3, 0.005)


@pytest.mark.slow
def test_a_narrow_second_mode_is_kept():
    def log_likelihood(x):
        wide, narrow = (
            stats.norm(*each).logpdf(x).sum(axis=1) for each in ((-1.5, 1), (2.5, 0.55))
        )
        return np.logaddexp(wide, narrow)

    model = nsmc.Model(log_likelihood, stats.uniform([-20] * 7, 40), vectorized=True)
    found = replicate(lambda rng: nsmc.ns_smc(model, seed=rng).log_evidence, 10)
    assert_mean(found, math.log(2 / 40**7), 0.05)


def test_a_flat_topped_draw_has_the_density_that_it_claims():
    rng, n = np.random.default_rng(0), 100_000
    x = np.hstack([rng.random((2, 300)), 3 + 0.3 * rng.standard_normal((2, 200))])
    draw, work = FlatToppedDraw.fit(x, x[:, x[0] > 3], 0.3), workspace(2, n)
    draw.propose(np.zeros((2, n)), work, None, stream_from(rng))
    y = work.candidates.x
    in_boxes = [((y > low) & (y < low + 0.5)).all(axis=0) for low in (0.0, 2.8)]
    assert_mean(np.transpose(in_boxes * np.exp(-draw.log_density(y))), 0.5**2, 0.005)


@pytest.mark.parametrize(
    "sampler",
    [
        nsmc.ans_smc,
        nsmc.ata_smc,
        lambda model, n, **rest: nsmc.nested_sampling(model, 100, epsilon=0.1, **rest),
        lambda model, n, **rest: nsmc.ns_smc(model, [-6, -4, -3, -2.3], n, **rest),
        lambda model, n, **rest: nsmc.ta_smc(model, [0.3, 1], n, **rest),
    ],
)
def test_the_kernel_serves_every_sampler_and_its_trials_are_counted(sampler):
    calls, plain = [], gaussian()
    model = nsmc.Model(
        lambda x: calls.append(len(x)) or plain.log_likelihood(x), PLANE, vectorized=True
    )
    run = sampler(model, 1000, seed=1, kernel=nsmc.SelfTuning())
    assert_right(run, run.log_evidence - GAUSSIAN_LOG_EVIDENCE)
    assert run.n_evaluations == sum(calls)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(models.BENCHMARKS.keys() - {"regression of 100"}))
def test_a_benchmark_is_right_and_keeps_to_its_budget(name):
    make, budget = models.BENCHMARKS[name]
    run, miss = models.solve(make(), seed=1, budget=budget)
    assert_right(run, miss)
    assert 0.7 * budget < run.n_evaluations < 1.1 * budget


@pytest.mark.parametrize(
    "name", ["spike and slab", "five amplitudes", "eight Cauchys", "three switches"]
)
def test_a_model_that_defeats_a_plain_walk_needs_no_setting(name):
    assert_right(*models.solve(models.AWKWARD[name](), seed=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(HARD.keys() - {"unequal modes"})
)  # a run can lose a narrow mode: see docs/limits.md
def test_a_hard_model_is_right(name):
    assert_right(*models.solve(HARD[name], seed=1, target_error=0.15))


def test_an_angle_may_peak_at_its_seam():
    prior = {"angle": stats.uniform(0, 2 * np.pi)}
    model = nsmc.Model(lambda x: 200 * np.cos(x[0]) - 200, prior, periodic=["angle"])
    assert_right(*models.solve((model, -math.log(400 * np.pi) / 2), seed=1))


@pytest.mark.parametrize("target", [0.1, 0.02])
def test_the_error_is_near_its_target(target):
    run = nsmc.ns_smc(models.regression(3, 20, 1)[0], seed=1, target_error=target)
    assert target / 2 < run.log_evidence_error < 1.2 * target


@pytest.mark.parametrize("budget", [100, 15_000])
def test_too_small_a_budget_names_one_that_will_do(budget):
    case = models.regression(6, 200, 0.1)
    with pytest.raises(ValueError, match="too small for the pilot") as caught:
        models.solve(case, seed=1, budget=budget)
    enough = int(re.search(r"budget=(\w+)", str(caught.value))[1])
    run, _ = models.solve(case, seed=1, budget=enough)
    assert run.n_evaluations < 1.1 * enough


@given(seed=st.integers(0, 2**32), n=st.integers(1, 30))
def test_the_allocation_spends_the_budget_and_beats_equal_sizes(seed, n):
    costs, variances = np.random.default_rng(seed).uniform([[1], [0.1]], [[9], [2]], (2, n))
    schedule = Schedule(ScheduleParts((), ()), None, Forecast(costs, variances))
    chosen = np.array(sizes.allocated(schedule, 1e7, 0, 0))
    assert chosen @ costs == pytest.approx(sizes.PLANNED * 1e7, rel=1e-3)
    assert (variances / chosen).sum() <= 1.001 * variances.sum() * costs.sum() / (chosen @ costs)


def test_the_schedule_serves_again_even_after_saving(tmp_path):
    (first := nsmc.ns_smc(PEAK, seed=1)).save(tmp_path / "run")
    schedule = nsmc.Result.load(tmp_path / "run").schedule
    runs = [nsmc.ns_smc(PEAK, each, seed=2, budget=50_000) for each in (first.schedule, schedule)]
    assert runs[0].log_evidence == runs[1].log_evidence and 35_000 < runs[0].n_evaluations < 55_000
    assert nsmc.ns_smc(PEAK, schedule, seed=2, history=True).history[1].x.shape == (1000, 4)
    with pytest.raises(ValueError, match="another number of parameters"):
        nsmc.ns_smc(gaussian(), schedule, seed=2)


@pytest.mark.parametrize("stop", [3000, 25_000])
def test_the_pilot_and_the_run_share_one_checkpoint_and_the_workers(stop, tmp_path):
    def run(stop=math.inf, **options):
        def log_likelihood(x):
            calls.append(len(x))
            if sum(calls) > stop:
                raise KeyboardInterrupt
            return PEAK.log_likelihood(x)

        calls, model = [], nsmc.Model(log_likelihood, [stats.t(5)] * 4, vectorized=True)
        return nsmc.ns_smc(model, seed=1, budget=40_000, **options), sum(calls)

    whole, n_calls = run()
    with pytest.raises(KeyboardInterrupt, match="is kept"):
        run(stop, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(2) as workers:
        resumed, n_more = run(checkpoint=tmp_path / "run", workers=workers)
    assert resumed.samples.tobytes() == whole.samples.tobytes() and repr(resumed) == repr(whole)
    assert whole.n_evaluations == n_calls and n_more < n_calls - stop + 6000  # a batch is redone


def test_a_readers_kernel_takes_the_place_of_the_tuned_one():
    model = nsmc.Model(lambda x: 3 * x.sum(axis=1), [stats.bernoulli(0.5)] * 8, vectorized=True)
    flip = nsmc.Metropolis(lambda rng, x: abs(x - np.eye(8)[rng.integers(8, size=len(x))]))
    assert_right(*models.solve((model, 8 * math.log((1 + math.e**3) / 2)), seed=1, kernel=flip))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_particles": 100, "budget": 10**5}, "not both"),
        ({"target_error": -1}, "positive"),
        ({"target_error": 1e-9}, "would take about"),
        ({"schedule": [-1.0], "budget": 10**5}, "made itself"),
    ],
)
def test_a_wish_that_cannot_be_met_is_refused_before_any_call(options, message):
    with pytest.raises(ValueError, match=message):
        nsmc.ns_smc(nsmc.Model(lambda x: 1 / 0, PLANE), seed=1, **options)


def test_an_event_has_a_probability_and_draws_whatever_its_units(tmp_path):
    def event(unit):
        return nsmc.rare_event(lambda x: unit * x[0], PLANE, above=4 * unit, seed=1, budget=20_000)

    found = event(1)
    assert abs(found.probability - stats.norm.sf(4)) < 4.5 * found.probability_error
    assert found.draws()[:, 0].min() > 4 and (found.schedule.levels < 0).all()
    assert [event(unit).probability for unit in (1e-6, 1e30)] == [found.probability] * 2
    found.save(tmp_path / "event")
    assert repr(nsmc.Result.load(tmp_path / "event")) == repr(found)


def test_a_certain_event_is_exact():
    event = nsmc.rare_event(lambda x: x[0], PLANE, above=-99, seed=1)
    assert (event.probability, event.probability_error, event.status) == (pytest.approx(1), 0, "ok")


@pytest.mark.parametrize("d", [2, 10])
def test_a_dormant_route_is_reported_and_its_remedy_works(d):
    run, miss = models.solve(case := models.dormant(d), seed=1, budget=100_000)
    assert miss > -4.5 * run.log_evidence_error or "missed a route" in run.warnings[-1]
    assert_right(
        *models.solve(case._replace(score=lambda x: x[:, 1] - 4.5), seed=1, budget=100_000)
    )


@pytest.mark.parametrize("is_scipys", [True, False])
def test_an_event_along_a_correlated_priors_long_axis(is_scipys):
    given = stats.multivariate_normal(cov=0.5 + 0.5 * np.eye(10))
    prior = given if is_scipys else nsmc.Prior(lambda rng, n: given.rvs(n, rng), given.logpdf)
    event = nsmc.rare_event(
        lambda x: x.sum(axis=1), prior, above=5 * 55**0.5, seed=1, budget=300_000, vectorized=True
    )
    assert_right(event, event.log_evidence - stats.norm.logsf(5))


def test_moves_that_lag_behind_the_levels_are_reported_and_the_remedy_works():
    def event(prior):
        options = {"seed": 1, "budget": 500_000, "vectorized": True}
        return nsmc.rare_event(lambda x: x.sum(axis=1), prior, above=edge, **options)

    edge = stats.gamma(10).isf(1e-6)
    by_hand = nsmc.Prior(
        lambda rng, n: rng.exponential(size=(n, 10)),
        lambda x: np.where(x.min(axis=1) > 0, -x.sum(axis=1), -np.inf),
    )
    assert "can't keep up" in " ".join(event(by_hand).warnings)
    assert_right(mended := event([stats.expon()] * 10), mended.log_evidence - math.log(1e-6))


@pytest.mark.parametrize("seed", range(3))
def test_a_margin_in_other_units_is_not_lost_in_silence(seed):
    def score(x):
        return np.maximum(x[:, 0] - 5, 100 * (x[:, 1] - 4.5))

    event = nsmc.rare_event(score, stats.norm(np.zeros(10)), above=0, seed=seed, vectorized=True)
    assert event.status == "failed" or event.probability > stats.norm.sf(4.5) / 2


@pytest.mark.parametrize(
    ("score", "error", "message"),
    [
        (lambda x: np.minimum(x[:, 0], 2), nsmc.ConvergenceError, "stopped rising at about 2,"),
        (lambda x: 0 * x[:, 0], nsmc.ModelError, "one value at every point"),
        (lambda x: np.nan * x[:, 0], nsmc.ModelError, "score is NaN"),
    ],
)
def test_a_score_that_leads_nowhere_says_why(score, error, message):
    with pytest.raises(error, match=message):
        nsmc.rare_event(score, PLANE, above=3, seed=1, vectorized=True)


def test_a_plain_walk_is_called_stuck_only_where_that_matters_and_the_remedy_works():
    event = models.parabola()
    right = nsmc.Model(lambda x: 1e6 * np.minimum(event.score(x) - 6, 0), PLANE, vectorized=True)
    assert nsmc.ns_smc(right, nsmc.ans_smc(right, seed=1).schedule, 2000, seed=2).status == "ok"
    model, truth = models.cauchys()
    stuck = nsmc.ns_smc(model, nsmc.ans_smc(model, seed=1).schedule, seed=2)
    assert "kernel=SelfTuning()" in stuck.warnings[0]
    schedule = nsmc.ans_smc(model, seed=1, kernel=nsmc.SelfTuning()).schedule
    assert_right(*models.solve((model, truth), schedule=schedule, seed=2))


def test_a_pilots_collapse_is_told_to_its_run_and_its_bias_is_not():
    model = models.regression(10, 100, 1)[0]
    pilot = nsmc.ans_smc(model, 30, seed=1)
    said = " ".join(nsmc.ns_smc(model, pilot.schedule, 200, seed=2).warnings)
    assert "Adaptation" in " ".join(pilot.warnings) and "Adaptation" not in said
    assert "pilot's families collapsed" in said or "stuck" in said
