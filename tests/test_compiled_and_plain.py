"""A compiled model and its plain Python twin give estimates of the same law."""

import numpy as np
import pytest
from harness import assert_law, assert_mean, bump, interpreted, replicate

import nsmc_lib as nsmc
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis, exchange_rates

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
