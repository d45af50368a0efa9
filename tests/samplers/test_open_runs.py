"""A run opened up: uneven sizes, its history, what `tune` sees, and a noisy likelihood."""

import functools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, reject, strategies as st
from known_answers import Rejected, assert_mean, assert_unbiased, replicate
from own_kernels import Ring, normal_model, walk
from scipy import special, stats

import nsmc_lib as nsmc

RING = Ring(4, 3, 0.7)
NORMAL, LOG_Z = normal_model(2)
POOR = {"kernel": nsmc.Metropolis(walk)}
SAMPLERS = {
    "ans_smc": lambda model, **given: nsmc.ans_smc(model, 40, epsilon=0.1, **given),
    "halves": lambda model, **given: nsmc.ans_smc(model, 40, epsilon=0.1, cross_fit=True, **given),
    "waste-free": lambda model, **given: nsmc.ans_smc(
        model, 9, epsilon=0.1, waste_free=True, cross_fit=True, **given
    ),
    "ns_smc": lambda model, **given: nsmc.ns_smc(model, [-3, 0.7, 1.4], [30, 9, 20, 2], **given),
    "ata_smc": lambda model, **given: nsmc.ata_smc(model, 40, alpha=0.9, **given),
    "ta_smc": lambda model, **given: nsmc.ta_smc(model, [0.4, 1], [30, 9, 20], **given),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "levels", "options"),
    [
        (nsmc.ns_smc, [-3.0, -1.5], {}),
        (nsmc.ns_smc, [-3.0, -1.5], {"waste_free": True}),
        (nsmc.ta_smc, [0.4, 1], {}),
    ],
    ids=["NS-SMC", "waste-free", "TA-SMC"],
)
def test_z_and_its_variance_estimate_are_unbiased_with_uneven_sizes(sampler, levels, options):
    sizes = [12, 2, 5]

    def run(rng):
        result = sampler(NORMAL, levels, sizes, seed=rng, n_steps=[1, 2], **POOR, **options)
        z, tree = math.exp(result.log_evidence - LOG_Z), result._diagnostics.record
        as_if_even = tree._replace(n_chains=sizes[0])
        last = result.shell_log_evidences[-1:] - LOG_Z  # nested: as if it too had 12 particles
        miscounted = z - np.exp(last).sum() * (1 - 5 / 12) if last.size else z * 2 / 12
        return z, miscounted, z**2 * tree.relative_variance(), z**2 * as_if_even.relative_variance()

    z, miscounted, variance, as_if_even = np.array(replicate(run, 2500)).T
    assert_mean(z, 1.0, max_se=0.02)
    assert_mean(variance - (z - 1) ** 2, 0.0, max_se=0.1 * z.var())
    for control, truth in (miscounted, 1.0), (as_if_even - (z - 1) ** 2, 0.0):
        with pytest.raises(Rejected):
            assert_mean(control, truth)


@pytest.mark.parametrize("sampler", [nsmc.ns_smc, nsmc.ta_smc])
def test_a_size_and_a_number_of_steps_for_each_level(sampler):
    levels, calls = ([-9, -3] if sampler is nsmc.ns_smc else [0.4, 1]), []
    kernel = nsmc.Metropolis(lambda rng, x: (calls.append(len(x)), walk(rng, x))[1])
    sampler(NORMAL, levels, np.array([50.0, 7, 20]), seed=1, n_steps=(2, 1), kernel=kernel)
    assert calls == [7, 7, 20]
    even, plain = (
        sampler(NORMAL, levels, n, seed=1, n_steps=r) for n, r in [([9] * 3, [4] * 2), (9, 4)]
    )
    assert even.log_evidence == plain.log_evidence
    with pytest.raises(ValueError, match="n_particles must be one number, or 3: the first draws"):
        sampler(NORMAL, levels, [9, 9], seed=1)
    with pytest.raises(ValueError, match="n_steps must be one number, or 2"):
        sampler(NORMAL, levels, 9, seed=1, n_steps=[1, 2, 3])
    with pytest.raises(ValueError, match="each of n_particles"):
        sampler(NORMAL, levels, [9, 0, 9], seed=1)


def log_z_from(history):
    """Summation by parts, which needs no record of how ties were broken."""
    if history[-1].target.threshold is None:
        return special.logsumexp(history[-1].log_weights)
    z = np.exp(history[-1].log_weights + history[-1].log_likelihoods).sum()
    for each, above in zip(history, history[1:], strict=False):
        level = above.target.threshold
        z += np.exp(each.log_weights + np.minimum(each.log_likelihoods, level)).sum()
        z -= np.exp(above.log_weights + level).sum()
    return math.log(z)


@pytest.mark.parametrize("name", SAMPLERS)
@given(seed=st.integers(0, 2**32), is_discrete=st.booleans())
def test_the_history_gives_back_z_and_changes_no_result(name, seed, is_discrete):
    model, kernel = (RING.model, nsmc.Metropolis(RING.recolour)) if is_discrete else (NORMAL, None)
    options = {"seed": seed, "n_steps": 2, "kernel": kernel}
    try:
        plain = SAMPLERS[name](model, **options)
    except nsmc.ConvergenceError:  # so few particles sometimes collapse
        reject()
    run = SAMPLERS[name](model, history=True, **options)
    assert plain.history is None and repr(plain) == repr(run)
    assert plain.log_evidence == run.log_evidence and np.array_equal(plain.samples, run.samples)
    assert len(run.history) == len(run.schedule) + 1 and run.history[0].ancestors.size == 0
    assert log_z_from(run.history) == pytest.approx(run.log_evidence, abs=1e-9)
    for each in run.history:
        assert np.allclose(model.log_likelihood(each.x), each.log_likelihoods)
        assert (each.target.log_factor(each.log_likelihoods) > -np.inf).all()


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_particle_that_never_moves_is_its_ancestor(name):
    idle = nsmc.Transition(lambda rng, x, log_l, target: (x, log_l, 0))
    run = SAMPLERS[name](RING.model, seed=1, n_steps=2, kernel=idle, history=True)
    history = pickle.loads(pickle.dumps(run.history))
    assert len(history) > 2
    for before, after in zip(history, history[1:], strict=False):
        assert np.array_equal(before.x[after.ancestors], after.x)


def test_the_history_has_counts_as_counts_and_a_cubes_points_as_they_are():
    counts = nsmc.Model(lambda x: -x[:, 0], [stats.poisson(4), 2.5], vectorized=True)
    cube = nsmc.Model(lambda x: -x[:, 0], nsmc.UnitCube(lambda u: 5 + u, 1), vectorized=True)
    x, u = (nsmc.ata_smc(m, 50, seed=1, history=True).history[-1].x for m in (counts, cube))
    assert np.array_equal(x[:, 0], x[:, 0].round()) and set(x[:, 1]) == {2.5} and u.max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "levels"), [(nsmc.ns_smc, [-3, -1]), (nsmc.ta_smc, [0.4, 1])])
def test_a_populations_weights_estimate_its_targets_integrals(sampler, levels):
    def run(rng):
        history = sampler(NORMAL, levels, [9, 3, 6], seed=rng, n_steps=1, history=True).history
        sums = [np.exp(each.log_weights) @ each.x[:, 0] for each in history]
        return np.pad(sums, (0, 3 - len(sums)))

    axis = np.linspace(-6, 6, 1201)
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    masses, log_l = stats.norm.pdf(x).prod(axis=1) * 0.01**2, NORMAL.log_likelihood(x)
    targets = [each.target for each in sampler(NORMAL, levels, 500, seed=1, history=True).history]
    truth = [masses * np.exp(target.log_factor(log_l)) @ x[:, 0] for target in targets]
    assert_mean(replicate(run, 2500), truth, max_se=0.01)


def test_a_waste_free_run_starts_from_a_full_population():
    pilot = nsmc.ans_smc(NORMAL, 30, seed=1, n_steps=4, waste_free=True, history=True)
    run = nsmc.ns_smc(NORMAL, pilot.schedule, 50, seed=2, n_steps=2, history=True)
    assert {len(each.x) for each in pilot.history} == {len(each.x) for each in run.history} == {150}
    assert pilot.log_prior_masses[1] == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize("sampler", [nsmc.ans_smc, nsmc.ata_smc, nsmc.nested_sampling])
def test_tune_sees_its_target_and_its_calls_are_counted(sampler):
    calls, seen = [], []
    model = nsmc.Model(
        lambda x: (calls.append(len(x)), -9 * (x**2).sum(axis=1))[1],
        [stats.norm()] * 2,
        vectorized=True,
    )

    def tune(x, weights, evaluate, rng, target, log_likelihoods):
        assert np.array_equal(evaluate(x), log_likelihoods)
        assert (target.log_factor(log_likelihoods[weights > 0]) > -np.inf).all()
        assert (target.threshold is None) == (sampler is nsmc.ata_smc)
        assert (target.inverse_temperature is None) != (sampler is nsmc.ata_smc)
        seen.append((target.threshold or target.inverse_temperature, rng.uniform(0.2, 0.4)))
        return {"scale": seen[-1][1]}

    run = sampler(model, 20, seed=1, n_steps=2, kernel=nsmc.Metropolis(walk, tune))
    levels, scales = np.array(seen).T
    assert run.n_evaluations == sum(calls) and (np.diff(levels) >= 0).all() and levels.size > 1
    if run.schedule:
        assert np.array_equal(levels, run.schedule.levels)
        run.schedule.tuned[0].clear()  # a copy
        assert [each["scale"] for each in run.schedule.tuned] == scales.tolist()


def test_an_argument_with_a_value_stays_the_readers_own():
    def tune(x, weights, target=0.234, rng=None, evaluate=None):
        return {"scale": target + (evaluate == "mine") + (rng is None)}

    kernel = nsmc.Metropolis(walk, functools.partial(tune, evaluate="mine"))
    assert nsmc.ans_smc(NORMAL, 20, seed=1, kernel=kernel).schedule.tuned[0] == {"scale": 1.234}


def test_a_misnamed_argument_of_tune_is_told_the_names():
    with pytest.raises(ValueError, match="log_likelihoods, target, rng, evaluate: not .'log_l'"):
        nsmc.ans_smc(NORMAL, 20, seed=1, kernel=nsmc.Metropolis(walk, lambda x, w, log_l: {}))
    nsmc.ans_smc(NORMAL, 20, seed=1, kernel=nsmc.Metropolis(walk, lambda x, w, *a, b=None, **k: {}))


def test_a_fixed_run_tunes_on_real_likelihoods_and_evaluate_spares_points_outside_the_prior():
    model = nsmc.Model(lambda x: np.log(x[:, 0]), stats.uniform(), vectorized=True)

    def tune(x, weights, log_likelihoods, evaluate):
        assert np.array_equal(log_likelihoods, np.log(x[:, 0]))
        assert evaluate([[-1], [0.5]]).tolist() == [-np.inf, math.log(0.5)]
        with pytest.raises(ValueError, match="as rows"):
            evaluate(np.zeros(1))
        return {}

    run = nsmc.ta_smc(model, [0.5, 1], 10, seed=1, n_steps=1, kernel=nsmc.Metropolis(walk, tune))
    assert run.n_evaluations == 3 * 10 + 20 + 2  # the run, the draws for tuning, and `evaluate`


SERIES = np.array([0.9, 1.6, 0.4, 1.3, 2.0, 0.7])


def particle_filter(rng, n=6, power=1.0):
    """For an AR(1) state with coefficient x, observed with unit noise.

    L is unbiased, unless each factor is a power mean and not a plain one.
    """

    def log_likelihood(x):
        states, total = np.zeros((len(x), n)), np.zeros(len(x))
        for y in SERIES:
            states = x * states + rng.standard_normal(states.shape)
            log_w = -((y - states) ** 2) / 2
            total += np.log(np.exp(power * log_w).mean(axis=1)) / power - math.log(2 * math.pi) / 2
            picks = (log_w[:, None] + rng.gumbel(size=(len(x), n, n))).argmax(axis=2)
            states = np.take_along_axis(states, picks, axis=1)
        return total

    return nsmc.Model(log_likelihood, stats.uniform(-1, 2), vectorized=True)


def kalman_log_evidence():
    x, mean, variance, log_l = np.linspace(-1, 1, 4001)[1::2], 0.0, 0.0, 0.0
    for y in SERIES:
        mean, variance = x * mean, x**2 * variance + 1
        log_l += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
        mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
    return special.logsumexp(log_l) - math.log(x.size)


@pytest.mark.slow
@pytest.mark.parametrize("is_nested", [True, False])
def test_a_noisy_likelihood_gives_the_kalman_filters_evidence(is_nested):
    sampler, levels = (nsmc.ns_smc, [-13, -11]) if is_nested else (nsmc.ta_smc, [0.4, 1])
    options, truth = {"n_particles": 60, "n_steps": 2, **POOR}, kalman_log_evidence()

    def test(model):
        assert_unbiased(lambda rng: sampler(model, levels, seed=rng, **options), truth, 200)

    test(particle_filter(np.random.default_rng(1)))
    with pytest.raises(Rejected):
        test(particle_filter(np.random.default_rng(1), power=0.9))


def test_check_kernel_names_the_noise_and_still_finds_a_wrong_kernel():
    model, size = particle_filter(np.random.default_rng(1)), {"n_particles": 500, "n_steps": 4}
    right = nsmc.check_kernel(model, nsmc.Metropolis(walk), seed=1, **size)
    drifting = nsmc.Metropolis(lambda rng, x: x + 0.3 * rng.random(x.shape))
    assert right.passed and "The likelihood is noisy" in str(right)
    assert not nsmc.check_kernel(model, drifting, seed=1, **size).passed
    assert "noisy" not in str(nsmc.check_kernel(NORMAL, nsmc.Metropolis(walk), seed=1, **size))
