"""The bias from fitting a kernel to the particles that it moves: its warning, and the halves."""

import numpy as np
import pytest
from known_answers import Rejected, assert_mean, replicate
from own_kernels import normal_model, spread, walk
from scipy import stats

import nsmc_lib as nsmc

MODEL, LOG_Z = normal_model(16, 0.3)


def is_warned(run):
    return any("Adaptation has probably biased" in each for each in run.warnings)


def covariance(x, weights):
    return {"root": np.linalg.cholesky(np.cov(x.T, aweights=weights)) * 0.6}


def shaped(rng, x, root):
    return x + rng.standard_normal(x.shape) @ root.T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (nsmc.ans_smc, {"n_particles": 300, "n_steps": 16, "epsilon": 0.3}),
        (
            nsmc.ans_smc,
            {
                "n_particles": 300,
                "n_steps": 16,
                "epsilon": 0.3,
                "kernel": nsmc.Metropolis(shaped, covariance),
            },
        ),
        (nsmc.ans_smc, {"n_particles": 80, "n_steps": 16, "epsilon": 0.3, "waste_free": True}),
    ],
    ids=["walk", "tuned", "waste-free"],
)
def test_halves_remove_a_bias_of_which_a_plain_run_warns(sampler, options):
    plain, halved = (
        replicate(lambda rng, c=c: sampler(MODEL, seed=rng, cross_fit=c, **options), 40)
        for c in (False, True)
    )
    with pytest.raises(Rejected):
        assert_mean([run.log_evidence for run in plain], LOG_Z)
    assert_mean([run.log_evidence for run in halved], LOG_Z, max_se=0.25)
    assert sum(map(is_warned, plain)) >= 32 and not any(map(is_warned, halved))
    fixed = nsmc.ns_smc(MODEL, plain[0].schedule, 100, seed=1)
    assert not is_warned(fixed) and all(
        remedy in str(next(filter(is_warned, plain)))
        for remedy in ("more particles", "cross_fit=True", "ns_smc")
    )


@pytest.mark.parametrize("sampler", [nsmc.ans_smc, nsmc.ata_smc])
def test_no_particle_is_moved_by_a_kernel_that_it_helped_to_fit(sampler):
    sizes = []

    def tune(x, weights):
        sizes.append(len(x))
        return {"seen": x[weights > 0, 0]}

    def redraw(rng, x, log_l, target, seen):
        assert not np.isin(x[:, 0], seen).any()
        return x + 1e-9 * rng.random(x.shape), log_l + 1e-9 * rng.random(len(x)), 0

    options = {"seed": 1, "n_steps": 1, "kernel": nsmc.Transition(redraw, tune)}
    options |= {"epsilon": 0.9} if sampler is nsmc.ans_smc else {}
    model = normal_model(2, 0.5)[0]
    run = sampler(model, 500, cross_fit=True, **options)
    whole, first, second = np.reshape(sizes, (len(run.schedule), 3)).T
    assert (whole == 500).all() and (first + second == 500).all()
    with pytest.raises(AssertionError):
        sampler(model, 500, **options)


def test_halves_that_are_too_small_for_a_covariance_are_warned_of():
    assert is_warned(nsmc.ans_smc(MODEL, 80, seed=1, epsilon=0.3, cross_fit=True))


@pytest.mark.slow
def test_halves_with_too_few_steps_are_biased_and_warned_of():
    model, truth = normal_model(50, 0.1)
    options = {"n_steps": 20, "epsilon": 0.3, "cross_fit": True}
    runs = replicate(lambda rng: nsmc.ans_smc(model, 600, seed=rng, **options), 10)
    with pytest.raises(Rejected):
        assert_mean([run.log_evidence for run in runs], truth)
    assert all(map(is_warned, runs))


@pytest.mark.slow
def test_halves_remove_the_bias_of_the_self_tuning_kernel():
    options = {"kernel": nsmc.SelfTuning(), "epsilon": 0.3}
    plain, halved = (
        replicate(lambda rng, c=c: nsmc.ans_smc(MODEL, 400, seed=rng, cross_fit=c, **options), 20)
        for c in (False, True)
    )
    with pytest.raises(Rejected):
        assert_mean([run.log_evidence for run in plain], LOG_Z)
    assert_mean([run.log_evidence for run in halved], LOG_Z, max_se=0.15)
    assert not any("stuck" in str(run) for run in halved)


@pytest.mark.slow
def test_ns_warns_of_the_bias_of_the_self_tuning_kernel():
    options = {"seed": 1, "kernel": nsmc.SelfTuning(), "epsilon": 0.3}
    (hard, truth), easy = normal_model(30, 0.3), normal_model(4, 0.3)[0]
    run = nsmc.nested_sampling(hard, 60, **options)
    assert run.log_evidence - truth > 3 * run.log_evidence_error and is_warned(run)
    assert not is_warned(nsmc.nested_sampling(easy, 60, **options))


def test_an_independence_proposal_of_ones_own_is_warned_of_and_the_halves_are_not():
    def fit(x, weights):
        return {"mean": weights @ x, "root": covariance(x, weights)["root"] / 0.6}

    def draw(rng, x, mean, root):
        z, u = rng.standard_normal(x.shape), np.linalg.solve(root, (x - mean).T).T
        return mean + z @ root.T, (np.vecdot(z, z) - np.vecdot(u, u)) / 2

    (model, truth), kernel = normal_model(10, 0.3), nsmc.Metropolis(draw, fit)
    options = {"n_particles": 200, "n_steps": 10, "epsilon": 0.1}
    runs = replicate(lambda rng: nsmc.ans_smc(model, seed=rng, kernel=kernel, **options), 12)
    with pytest.raises(Rejected):
        assert_mean([run.log_evidence for run in runs], truth)
    assert sum(map(is_warned, runs)) >= 9
    cured = nsmc.ans_smc(model, seed=1, kernel=nsmc.Independence(), cross_fit=True, **options)
    assert not is_warned(cured)


@pytest.mark.parametrize(
    ("pilot", "fixed"), [(nsmc.ans_smc, nsmc.ns_smc), (nsmc.ata_smc, nsmc.ta_smc)]
)
def test_a_fixed_run_with_its_pilots_seed_says_so(pilot, fixed):
    model = normal_model(2)[0]
    first = pilot(model, 100, seed=1)
    same, other = (fixed(model, first.schedule, 100, seed=seed) for seed in (1, 2))
    assert ["pilot's seed" in str(run) for run in (first, same, other)] == [False, True, False]


@pytest.mark.parametrize("sampler", [nsmc.ans_smc, nsmc.ata_smc])
def test_a_likelihood_too_mild_for_the_kernel_to_matter_is_left_in_peace(sampler):
    assert not is_warned(sampler(normal_model(20, 10)[0], 200, seed=1))


def test_halves_cope_with_a_single_survivor():
    kernel = nsmc.CoordinateWalk(0.5)
    run = nsmc.ans_smc(normal_model(1)[0], 2, seed=1, kernel=kernel, cross_fit=True, epsilon=0.1)
    assert np.isfinite(run.log_evidence)


@pytest.mark.parametrize(
    "kernel",
    [
        nsmc.CoordinateWalk(0.3),
        nsmc.Metropolis(walk, spread),
        nsmc.Metropolis(shaped, lambda x, weights: {"root": 0.1 * np.eye(16)}),
    ],
    ids=["nothing fitted", "a scale for each parameter", "a constant matrix"],
)
def test_a_kernel_that_fits_little_is_left_in_peace(kernel):
    assert not is_warned(nsmc.ans_smc(MODEL, 300, seed=1, n_steps=16, epsilon=0.3, kernel=kernel))


@pytest.mark.parametrize("sampler", [nsmc.ans_smc, nsmc.ata_smc])
def test_easy_runs_are_left_in_peace(sampler):
    model = normal_model(3, 0.2)[0]
    assert not any(replicate(lambda rng: is_warned(sampler(model, 100, seed=rng)), 20))


def test_a_fixed_run_is_advised_only_if_the_moves_that_it_would_replay_work():
    model = nsmc.Model(lambda x: -50 * (x**2).sum(axis=1), [stats.norm()] * 10, vectorized=True)
    kernels = [nsmc.RandomWalk(1), nsmc.RandomWalk(8)] * 10
    runs = (nsmc.ata_smc(model, 60, seed=seed, kernel=each) for seed, each in enumerate(kernels))
    texts = [" ".join(run.warnings) for run in runs if is_warned(run)]
    found = {("moves are stuck" in text, "Report ta_smc" in text) for text in texts}
    assert found == {(True, False), (False, True)}
