"""A reader's own kernels: in every sampler, unbiased, and given a remedy when misshapen."""

import functools
import math
import pickle
import re

import numpy as np
import pytest
from known_answers import Rejected, assert_mean, assert_unbiased, bump, replicate
from own_kernels import Ring, crank_nicolson, normal_model, spread, walk, without_ratio
from places import ROOT
from scipy import stats

import nsmc_lib as nsmc

RING = Ring(4, 3, 0.7)
NORMAL, NORMAL_LOG_EVIDENCE = normal_model(2)
KERNELS = {
    "Metropolis": nsmc.Metropolis(RING.favour_zero),
    "Transition": nsmc.Transition(RING.gibbs),
}


def replayed(pilot, sampler, **options):
    def run(model, n, seed, **moves):
        return sampler(model, pilot(model, n, seed=seed, **moves, **options).schedule, n, seed=seed)

    return run


SAMPLERS = {
    "NS": lambda model, n, **options: nsmc.nested_sampling(model, n // 20, epsilon=0.01, **options),
    "ANS-SMC": nsmc.ans_smc,
    "NS-SMC": replayed(nsmc.ans_smc, nsmc.ns_smc),
    "waste-free": replayed(nsmc.ans_smc, nsmc.ns_smc, waste_free=True),
    "ATA-SMC": nsmc.ata_smc,
    "TA-SMC": replayed(nsmc.ata_smc, nsmc.ta_smc),
}


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_solves_a_discrete_model(sampler, kernel):
    rng = np.random.default_rng(0)
    run = SAMPLERS[sampler](RING.model, 1000, seed=rng, kernel=KERNELS[kernel], n_steps=8)
    assert abs(run.log_evidence - RING.log_evidence) < 4.5 * run.log_evidence_error < 0.7
    assert set(run.samples.ravel()) == {0, 1, 2}
    np.testing.assert_array_equal(run.log_likelihoods, RING.log_likelihood(run.samples))
    assert 0 < run.acceptance_rates[0] < 1


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_ns_smc_is_unbiased_through_ties(kernel):
    schedule = nsmc.ans_smc(
        RING.model, 50, seed=1, kernel=KERNELS[kernel], n_steps=1, alpha=0.6, epsilon=0.4
    ).schedule
    assert len(set(schedule.levels)) < len(schedule)
    assert_unbiased(
        lambda rng: nsmc.ns_smc(RING.model, schedule, 4, seed=rng), RING.log_evidence, 1000
    )


def test_a_missing_hastings_ratio_biases_it():
    def run(propose):
        options = {"kernel": nsmc.Metropolis(propose), "n_steps": 3}
        return lambda rng: nsmc.ns_smc(NORMAL, [-2.0, -1.0], 20, seed=rng, **options)

    def bold(rng, x):
        return crank_nicolson(rng, x, step=0.9)

    assert_unbiased(run(bold), NORMAL_LOG_EVIDENCE, 600)
    with pytest.raises(Rejected):
        assert_unbiased(run(without_ratio(bold)), NORMAL_LOG_EVIDENCE, 600)


def test_a_prior_over_permutations_needs_only_a_constant_density():
    def swap(rng, x):
        rows, (i, j) = np.arange(len(x)), rng.integers(5, size=(2, len(x)))
        x[rows, i], x[rows, j] = x[rows, j], x[rows, i]
        return x.astype(int)

    prior = nsmc.Prior(
        lambda rng, n: rng.random((n, 5)).argsort(axis=1), lambda x: np.zeros(len(x))
    )
    model = nsmc.Model(lambda x: (x == np.arange(5)).sum(axis=1), prior, vectorized=True)
    schedule = nsmc.ans_smc(model, 200, seed=1, kernel=nsmc.Metropolis(swap), epsilon=0.1).schedule
    truth = math.log(sum((math.e - 1) ** k / math.factorial(k) for k in range(6)))
    assert_unbiased(lambda rng: nsmc.ns_smc(model, schedule, 100, seed=rng), truth, 100)


def test_a_compiled_model_takes_a_readers_kernel():
    model = bump()

    def run(rng):
        return nsmc.ns_smc(
            model, [-2.0, -0.5], 50, seed=rng, kernel=nsmc.Metropolis(walk), n_steps=2
        )

    assert_unbiased(run, math.log(model.evidence()), 100)


def test_the_schedule_freezes_what_was_tuned_even_if_both_functions_overwrite_it():
    scale, answers, seen = np.ones(2), [], []

    def tune(x, weights):
        assert weights.sum() == pytest.approx(1)
        scale[:] = spread(x, weights)["scale"]
        answers.append(scale.copy())
        x[:] = weights[:] = np.nan
        return {"scale": scale}

    def propose(rng, x, scale):
        seen.append(scale.copy())
        x += scale * rng.standard_normal(x.shape)
        scale[:] = np.nan
        return x

    pilot = nsmc.ans_smc(NORMAL, 100, seed=1, kernel=nsmc.Metropolis(propose, tune), n_steps=2)
    tidy = nsmc.ans_smc(NORMAL, 100, seed=1, kernel=nsmc.Metropolis(walk, spread), n_steps=2)
    assert pilot.log_evidence == tidy.log_evidence
    seen.clear()
    nsmc.ns_smc(NORMAL, pilot.schedule, 500, seed=2)
    assert len(answers) == len(pilot.schedule)
    np.testing.assert_array_equal(seen, np.repeat(answers, 2, axis=0))


def test_a_result_with_its_schedule_can_be_sent_to_a_worker():
    pilot = nsmc.ans_smc(NORMAL, 100, seed=1, kernel=nsmc.Metropolis(walk, spread), n_steps=2)
    copy = pickle.loads(pickle.dumps(pilot))
    assert copy.log_evidence_error == pilot.log_evidence_error
    first, second = (nsmc.ns_smc(NORMAL, run.schedule, 50, seed=2) for run in (pilot, copy))
    assert first.log_evidence == second.log_evidence


def test_evaluations_are_those_made_or_declared():
    calls = []
    model = nsmc.Model(lambda x: calls.append(x) or -(x[0] ** 2), stats.expon())
    assert nsmc.ans_smc(model, 20, seed=1, kernel=nsmc.Metropolis(walk)).n_evaluations == len(calls)
    assert min(calls) > 0
    idle = nsmc.Transition(lambda rng, x, log_l, target: (x, log_l, 7))
    assert nsmc.ta_smc(model, [0.5, 1], 20, seed=1, kernel=idle, n_steps=3).n_evaluations == 20 + 42


def test_levels_are_accepted_back_as_a_list_ties_and_all():
    options = {"kernel": KERNELS["Metropolis"], "n_steps": 2}
    pilot = nsmc.ans_smc(RING.model, 300, seed=1, epsilon=0.01, **options)
    levels = pilot.schedule.levels.tolist()
    assert levels[-2:] == [2.8, 2.8]  # on the top plateau, with nothing strictly above it
    runs = replicate(lambda rng: nsmc.ns_smc(RING.model, levels, 300, seed=rng, **options), 100)
    assert_mean([math.exp(run.log_evidence - RING.log_evidence) for run in runs], 1, max_se=0.02)
    assert all(run.schedule.levels.tolist() == levels for run in runs)  # none died out


def test_the_examples_in_the_docs_are_right():
    page = (ROOT / "docs/samplers.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    run = names["run"]
    assert abs(run.log_evidence - names["exact"]) < 4.5 * run.log_evidence_error < 0.5
    for model, kernel in (
        (names["model"], "kernel"),
        (names["model"], "sweep"),
        (NORMAL, "tuned_walk"),
    ):
        assert nsmc.check_kernel(model, names[kernel], seed=1, n_particles=1000, n_steps=5).passed


def step(change):
    return nsmc.Transition(lambda rng, x, log_l, target: change(x, log_l))


@pytest.mark.parametrize(
    ("kernel", "remedy"),
    [
        (walk, r"Pass Metropolis\(function\)"),
        (nsmc.RandomWalk, "with brackets"),
        ("slice", "must be a kernel"),
        (nsmc.Metropolis(lambda rng, x: x[:, 0]), "in the shape of x"),
        (nsmc.Metropolis(lambda rng, x: None), "not None"),
        (nsmc.Metropolis(lambda rng, x: (x, x, x)), "a tuple of 3"),
        (nsmc.Metropolis(lambda rng, x: (x, x)), "sum it over axis 1"),
        (nsmc.Metropolis(lambda rng, x: (x, np.nan)), "NaN"),
        (nsmc.Metropolis(walk, lambda x, weights: 0.5), "tune must return a dict"),
        (step(lambda x, log_l: x), "use Metropolis"),
        (step(lambda x, log_l: (x.ravel(), log_l, 0)), "shape that it was given"),
        (step(lambda x, log_l: (x, log_l[:, None], 0)), "one log-likelihood a point"),
        (step(lambda x, log_l: (x, log_l * np.nan, 0)), "NaN"),
        (step(lambda x, log_l: (x, log_l, log_l)), "as one number"),
        (step(lambda x, log_l: (x, log_l - np.inf, 0)), "Keep the old point"),
        (step(lambda x, log_l: (x + np.inf, log_l, 0)), "the prior is zero"),
    ],
)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_misshapen_kernel_gets_its_remedy(sampler, kernel, remedy):
    with pytest.raises(ValueError, match=remedy):
        SAMPLERS[sampler](NORMAL, 100, seed=1, kernel=kernel)


def test_the_wrappers_want_functions():
    with pytest.raises(ValueError, match="must be a function propose"):
        nsmc.Metropolis(0.5)
    with pytest.raises(ValueError, match="functools.partial"):
        nsmc.Transition(RING.gibbs, {"scale": 1})


def _scaled(rng, x, total):
    logs = 0.3 * rng.standard_normal(x.shape)
    return x * np.exp(logs), total(logs)


@pytest.mark.parametrize("total", [np.sum, np.mean])
def test_a_hastings_ratio_that_is_summed_over_the_points_is_refused(total):
    kernel = nsmc.Metropolis(functools.partial(_scaled, total=total))
    with pytest.raises(ValueError, match="sum it over axis 1"):
        nsmc.ans_smc(bump(), 100, seed=1, kernel=kernel)


def test_one_hastings_ratio_serves_points_that_share_a_scale():
    def shared(rng, x):
        return x * np.exp(log := 0.3 * rng.standard_normal()), x.shape[1] * log

    model = nsmc.Model(lambda x: -x.sum(axis=1), [stats.expon()] * 2, vectorized=True)
    options = {"kernel": nsmc.Metropolis(shared), "n_steps": 2}
    assert_unbiased(lambda rng: nsmc.ns_smc(model, [-2], 50, seed=rng, **options), -np.log(4), 100)


def test_a_wrapped_tune_gets_only_what_the_wrapper_takes():
    def with_factor(x, weights, factor):
        return {"scale": factor}

    def with_target(x, weights, target):
        return {"scale": 1 + target.threshold**2}

    tunes = [
        functools.wraps(with_factor)(lambda x, w: with_factor(x, w, 1)),
        functools.wraps(with_factor)(lambda *a, **k: with_factor(*a, factor=1, **k)),
        functools.wraps(with_target)(lambda *a, **k: with_target(*a, **k)),
    ]
    for tune in tunes:
        kernel = nsmc.Metropolis(lambda rng, x, scale: x + scale * rng.normal(size=x.shape), tune)
        assert nsmc.ans_smc(bump(), 50, seed=1, kernel=kernel).schedule.tuned[0]["scale"] >= 1
