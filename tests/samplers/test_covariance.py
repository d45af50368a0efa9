"""The square root of the particles' covariance, its updates, and the random walk that uses it."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from known_answers import assert_mean, gaussian
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.compiled.particles import workspace
from nsmc_lib.samplers.kernels.covariance import mean_and_root, rank_one_update
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import UNCONSTRAINED


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(1, 8), st.integers(1, 40), st.integers(0, 2**32))
def test_root_equals_numpys_covariance_even_with_fewer_points_than_dimensions(ndim, n, seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(ndim, ndim)) @ rng.normal(5, 1, (ndim, n)), rng.random(n)
    weights[1::3] = 0
    mean, root = mean_and_root(x, weights)
    np.testing.assert_allclose(mean, np.average(x, axis=1, weights=weights))
    np.testing.assert_allclose(root @ root.T, np.cov(x, aweights=weights, ddof=0), atol=1e-10)
    assert not np.triu(root, 1).any()


def test_root_keeps_a_direction_that_squaring_would_lose():
    wide, thin = np.random.default_rng(1).normal(size=(2, 10_000))
    _, root = mean_and_root(np.array([wide, wide + 1e-10 * thin]), np.ones(10_000))
    assert root[1, 1] / 1e-10 == pytest.approx(thin.std(), rel=0.002)


@pytest.mark.parametrize("weight", [2.0, 0.01, -0.05])
def test_rank_one_update(weight):
    rng = np.random.default_rng(1)
    covariance, v = np.cov(rng.normal(size=(5, 100))), rng.uniform(-1, 1, 5)
    root = np.linalg.cholesky(covariance)
    assert rank_one_update(root, v.copy(), weight)
    np.testing.assert_allclose(root, np.linalg.cholesky(covariance + weight * np.outer(v, v)))


@pytest.mark.parametrize(("root", "weight"), [(np.eye(2), -0.5), (np.zeros((2, 2)), 1.0)])
def test_update_reports_a_singular_covariance(root, weight):
    assert not rank_one_update(root, np.ones(2), weight)


def _fitted_walk(n):
    run = Run(gaussian(), n, seed=1)
    particles = run.draw()
    particles.x[1] = 3 * particles.x[0] + particles.x[1]
    (proposal,) = nsmc.RandomWalk().fit(run, particles, np.ones(n), UNCONSTRAINED).proposals
    return run, particles.x, proposal


def _assert_steps_follow(x, proposal, stream):
    work = workspace(2, 200_000)
    proposal.propose(np.ones((2, 200_000)), work, UNCONSTRAINED, stream)
    a, b = work.candidates.x - 1
    expected = 2.38**2 / 2 * np.cov(x, ddof=0)
    assert_mean(np.transpose([a, b, a * a, a * b, b * b]), [0, 0, *expected[[0, 0, 1], [0, 1, 1]]])


def test_random_walk_steps_have_the_scaled_covariance_of_the_particles():
    run, x, proposal = _fitted_walk(30)
    _assert_steps_follow(x, proposal, run.stream)


def test_random_walk_follows_live_points_as_they_are_replaced():
    run, x, proposal = _fitted_walk(30)
    proposal.root[:] = mean_and_root(x, np.ones(30))[1]  # unrounded, to outlast so much shrinking
    for t in range(300):
        new = 0.99**t * run.rng.normal([2, -1], [1, 0.3])
        assert proposal.follow(x[:, t % 30].copy(), new, 30, np.empty(2))
        x[:, t % 30] = new
    _assert_steps_follow(x, proposal, run.stream)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_nested_sampling_keeps_its_walk_in_scale_without_a_stopping_rule(seed):
    model = nsmc.Model(lambda x: -abs(x[:, 0]), stats.uniform(-1, 2), vectorized=True)
    run = nsmc.nested_sampling(model, 30, seed=seed, epsilon=0, max_evaluations=6000)
    assert np.unique(run.samples).size > 0.97 * len(run.samples)  # a stuck chain leaves a copy
