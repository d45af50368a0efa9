"""A compiled model's fast paths give the law of the plain ones, and count the same calls."""

import numpy as np
import pytest
from known_answers import Rejected, assert_law, assert_mean, bump, interpreted, replicate

import nsmc_lib as nsmc
from nsmc_lib.compiled.particles import workspace
from nsmc_lib.model import space_of
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis, exchange_rates
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab
from nsmc_lib.samplers.kernels.look_ahead import LookAhead
from nsmc_lib.samplers.metropolis import advance
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Constraint, Tempered


@pytest.mark.parametrize("target", [Constraint(-20.0, 0.0), Tempered(0.3)])
def test_the_radial_walk_takes_the_very_steps_of_the_coordinate_walk(target):
    model = SpikeAndSlab(4)
    ends = []
    for each in (model, interpreted(model)):
        run = Run(each, 100, seed=1)
        starts = run.draw()
        (step,) = nsmc.CoordinateWalk([0.3, 0.1]).fit(run, starts, None, target).proposals
        ends.append((run.moved(starts, step, target, 30), (run.n_evaluations, run.n_accepted)))
    assert space_of(model).shortcut(step, 100) is not step
    (fast, fast_calls), (plain, plain_calls) = ends
    assert fast_calls == plain_calls and (fast.x != starts.x).mean() > 0.3
    for ours, theirs in zip(fast, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("sigmas", [(0.1, 0.01), (300.0, 100.0)])
def test_the_radial_chain_gives_the_very_run_of_nested_sampling(sigmas):
    model = SpikeAndSlab(3, sigmas)
    options = {"seed": 1, "kernel": nsmc.CoordinateWalk([0.3, 0.01]), "n_steps": 4, "epsilon": 0.01}
    fast, plain = (nsmc.nested_sampling(m, 20, **options) for m in (model, interpreted(model)))
    assert fast.n_evaluations == plain.n_evaluations
    np.testing.assert_allclose(fast.samples, plain.samples, atol=1e-9)
    np.testing.assert_array_equal(fast.acceptance_rates, plain.acceptance_rates)


@pytest.mark.slow
@pytest.mark.parametrize("n_steps", [1, 5, 20])
def test_looking_ahead_leaves_a_chains_law_and_cost_alone(n_steps):
    run = Run(FactorAnalysis(1, exchange_rates()[1][:3, :2]), 200, seed=1)
    draws, space = run.draw(), run.space
    target = Constraint(np.median(draws.log_likelihood), 0.0)
    start = np.array([draws.log_likelihood.argmax()])
    (step,) = nsmc.RandomWalk().fit(run, draws, np.ones(200), target).proposals
    fast = space.shortcut(step, 1)
    assert isinstance(fast, LookAhead)

    def chains(proposal, length):
        def chain(_):
            point, work = draws.take(start), workspace(space.ndim, 1)
            counts = advance(proposal, space.density, target, point, length, work, run.stream)
            return *counts, point.log_likelihood[0], point.log_prior[0]

        return np.array(replicate(chain, 2000))

    plain, ahead = chains(step, n_steps), chains(fast, n_steps)
    assert_mean(plain - ahead, 0.0)
    assert_law(plain[:, 1], ahead[:, 1])
    with pytest.raises(Rejected):
        assert_mean(plain - chains(fast, n_steps + 2), 0.0)


# One step a level leaves each estimate sensitive to how the moves are made.
SAMPLERS = {
    "NS": lambda model, rng: nsmc.nested_sampling(
        model, 8, seed=rng, n_steps=1, epsilon=0, max_evaluations=25
    ),
    "ANS-SMC": lambda model, rng: nsmc.ans_smc(model, 150, seed=rng, n_steps=1, epsilon=0.1),
    "ATA-SMC": lambda model, rng: nsmc.ata_smc(model, 150, seed=rng, n_steps=1, alpha=0.7),
}
MODELS = {"bump": bump, "factors": lambda: FactorAnalysis(1, exchange_rates()[1][:3, :2])}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_same_law(sampler, name):
    compiled = MODELS[name]()
    plain = interpreted(compiled)

    def summary(result):
        mean_square = result.weights @ result.samples[:, 0] ** 2
        return result.log_evidence, result.n_evaluations, mean_square

    def both(rng):
        return [summary(SAMPLERS[sampler](model, rng)) for model in (compiled, plain)]

    ours, twins = np.transpose(replicate(both, 300), (1, 0, 2))
    assert_mean(ours - twins, 0.0)
    for column in range(3):
        assert_law(ours[:, column], twins[:, column])


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_one_point_at_a_time_equals_vectorised(sampler):
    model = bump()
    one_by_one = nsmc.Model(lambda x: model.log_likelihood(x[None])[0], model.prior)
    a, b = (SAMPLERS[sampler](each, 1) for each in (interpreted(model), one_by_one))
    assert a.log_evidence == pytest.approx(b.log_evidence)
    np.testing.assert_allclose(a.samples, b.samples)
