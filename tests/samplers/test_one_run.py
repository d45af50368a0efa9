"""What one run says of itself: its error bar, its warnings and its posterior."""

import math

import numpy as np
import pytest
from known_answers import P_VALUE, Rejected, assert_mean, bump, replicate
from own_kernels import Ring, crank_nicolson, normal_model, spread, walk
from scipy import stats

import nsmc_lib as nsmc

RING = Ring(4, 3, 0.7)
NORMAL, NORMAL_LOG_EVIDENCE = normal_model(2)
POOR = {"kernel": nsmc.Metropolis(walk), "n_steps": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "levels", "options"),
    [
        (nsmc.ns_smc, [-3.0, -1.5], {}),
        (nsmc.ns_smc, [-3.0, -1.5], {"waste_free": True}),
        (nsmc.ta_smc, [0.2, 0.5, 1], {}),
    ],
    ids=["NS-SMC", "waste-free", "TA-SMC"],
)
def test_z_and_its_variance_estimate_are_both_unbiased_with_four_particles(
    sampler, levels, options
):
    def run(rng):
        result = sampler(NORMAL, levels, 4, seed=rng, **POOR, **options)
        tree = result._diagnostics.record
        z = math.exp(result.log_evidence - NORMAL_LOG_EVIDENCE)
        uncorrected = tree._replace(is_multinomial=False)
        return z, z**2 * tree.relative_variance(), z**2 * uncorrected.relative_variance()

    z, variance, uncorrected = np.array(replicate(run, 2500)).T
    assert_mean(z, 1.0, max_se=0.02)
    assert_mean(variance - (z - 1) ** 2, 0.0, max_se=0.1 * z.var())
    with pytest.raises(Rejected):  # it must allow for the families that resampling loses
        assert_mean(uncorrected - (z - 1) ** 2, 0.0)


def covers(runs, truth, shrink=1.0):
    """Whether two errors cover often enough to pass for 95%."""
    hits = sum(abs(run.log_evidence - truth) < 2 * shrink * run.log_evidence_error for run in runs)
    return stats.binomtest(hits, len(runs), 0.95, alternative="less").pvalue > P_VALUE


@pytest.mark.slow
@pytest.mark.parametrize("resampling", ["multinomial", "stratified"])
@pytest.mark.parametrize("discrete", [False, True])
def test_two_errors_cover_the_truth_with_a_thousand_particles(discrete, resampling):
    model, truth = (RING.model, RING.log_evidence) if discrete else normal_model(4, 0.5)
    kernel = nsmc.Metropolis(RING.favour_zero if discrete else crank_nicolson)
    options = {"kernel": kernel, "n_steps": 2, "resampling": resampling, "epsilon": 0.1}
    schedule = nsmc.ans_smc(model, 1000, seed=1, **options).schedule
    runs = replicate(lambda rng: nsmc.ns_smc(model, schedule, 1000, seed=rng), 150)
    assert covers(runs, truth)
    assert not covers(runs, truth, shrink=0.5)


def test_with_no_levels_the_error_is_that_of_plain_monte_carlo():
    run = nsmc.ns_smc(NORMAL, [], 50, seed=1)
    likelihoods = np.exp(run.log_likelihoods)
    assert run.log_evidence_error == pytest.approx(stats.sem(likelihoods) / likelihoods.mean())
    assert run.n_families == 50 and run.warnings == () and "family tree" in str(run)
    assert math.isnan(nsmc.ns_smc(NORMAL, [], 1, seed=1).log_evidence_error)


def test_nested_sampling_gives_skillings_error_and_uniform_ranks_for_exact_draws():
    model = bump()
    runs = replicate(
        lambda rng: nsmc.nested_sampling(model, 100, seed=rng, kernel=model.exact_sampler), 200
    )
    assert covers(runs, math.log(model.evidence()))
    assert not covers(runs, math.log(model.evidence()), shrink=0.4)
    assert "Skilling" in runs[0].error_method and runs[0].n_families is None
    ranks = np.concatenate([run.insertion_ranks for run in runs])
    assert ranks.size == sum(run.weights.size - 100 for run in runs)
    assert stats.chisquare(np.bincount(ranks, minlength=100)).pvalue > P_VALUE
    assert sum(bool(run.warnings) for run in runs) <= 4  # each has a chance of 0.001 at most


def test_the_insertion_ranks_catch_draws_that_favour_the_centre_but_not_a_plateau():
    def too_central(rng, x, log_likelihoods, target):
        y = 1 + (x - 1) * rng.random((len(x), 1))
        return y, NORMAL.log_likelihood(y), len(x)

    options = {"seed": 1, "epsilon": 0.01}
    run = nsmc.nested_sampling(
        NORMAL, 100, kernel=nsmc.Transition(too_central), n_steps=1, **options
    )
    assert run.insertion_p_value < 1e-6 and "insertion ranks" in run.warnings[-1]
    flat = nsmc.Model(lambda x: np.zeros(len(x)), stats.norm(), vectorized=True)
    assert nsmc.nested_sampling(flat, 100, **options).insertion_p_value > P_VALUE


@pytest.mark.parametrize("sampler", [nsmc.ans_smc, nsmc.ata_smc, nsmc.nested_sampling])
def test_stuck_moves_are_reported_and_good_ones_are_not(sampler):
    def run(kernel, n=1000):
        if sampler is nsmc.nested_sampling:
            return sampler(NORMAL, 50, seed=1, kernel=kernel, n_steps=5, epsilon=0.1)
        return sampler(NORMAL, n, seed=1, kernel=kernel, n_steps=10)

    stuck = run(nsmc.Metropolis(lambda rng, x: walk(rng, x, scale=30)), 15)  # so, few families
    assert "stuck" in stuck.warnings[0] and "Warning: The moves are stuck" in str(stuck)
    assert run(nsmc.Metropolis(walk, spread)).warnings == ()


@pytest.mark.parametrize("kernel", [nsmc.CoordinateWalk(0.5), nsmc.Metropolis(walk)])
def test_the_acceptance_rate_is_that_of_a_gaussian_walk(kernel):
    model = nsmc.Model(lambda x: np.zeros(len(x)), stats.norm(), vectorized=True)
    runs = replicate(lambda rng: nsmc.ta_smc(model, [0.5, 1], 500, seed=rng, kernel=kernel), 20)
    assert_mean([run.acceptance_rates for run in runs], 2 / math.pi * math.atan(2 / 0.5), 0.005)


def test_accepting_the_point_that_one_is_at_is_no_move():
    run = nsmc.ta_smc(NORMAL, [1], 10, seed=1, kernel=nsmc.Metropolis(lambda rng, x: x))
    assert run.acceptance_rates.tolist() == [0]


def test_families_are_counted_and_their_collapse_is_reported():
    idle = nsmc.Transition(lambda rng, x, log_l, target: (x, log_l, 0))
    run = nsmc.ns_smc(NORMAL, [-3.0, -1.0], 200, seed=1, kernel=idle, n_steps=1)
    assert run.n_families == len(np.unique(run.samples[-200:], axis=0)) < 100
    deep = nsmc.ans_smc(normal_model(5, 0.01)[0], 30, seed=1)
    assert any("families have collapsed" in doubt for doubt in deep.warnings)


def test_a_run_that_dies_out_says_so_and_has_no_mass_above():
    run = nsmc.ns_smc(NORMAL, [-3.0, -1e-9, -1e-10], 100, seed=1)
    assert run.log_prior_masses[1] > -1 and run.log_prior_masses[2:].tolist() == [-np.inf] * 2
    assert "no particle passed level 2 of 3" in run.warnings[0]
    assert run.shell_log_evidences.size == 2  # released notebooks tell a death by this


@pytest.mark.parametrize("sampler", [nsmc.ns_smc, nsmc.ta_smc])
def test_a_run_that_finds_nothing_has_no_error_bar_and_no_posterior(sampler):
    model = nsmc.Model(lambda x: -np.inf, stats.norm())
    run = sampler(model, [1.0], 10, seed=1)
    assert math.isnan(run.log_evidence_error) and "no point of positive" in str(run)
    for method in run.summary, run.draws:
        with pytest.raises(ValueError, match="no posterior"):
            method()


def test_summary_and_draws_describe_the_posterior_by_name():
    prior = {"a": stats.norm(), "angle": stats.uniform(0, 2 * np.pi)}
    model = nsmc.Model(
        lambda x: -0.5 * (x[:, 0] - 1) ** 2 + 20 * np.cos(x[:, 1]),
        prior,
        vectorized=True,
        periodic=["angle"],
    )

    def run(rng):
        result = nsmc.ans_smc(model, 1000, seed=rng, n_steps=4, epsilon=0.1)
        table, draws = result.summary(), result.draws(500, seed=rng)
        assert draws.shape == (500, 2) and table.loc["angle", "sd"] < 0.4  # it straddles zero
        return table.loc["a", "mean"], table.loc["a", "sd"], draws[:, 0].mean(), draws[:, 0].std()

    assert_mean(replicate(run, 20), np.array([0.5, 0.5**0.5] * 2), max_se=0.02)
