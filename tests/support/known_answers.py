"""Statistical checks and known-answer models that the sampler tests share.

A correct sampler fails any one check with a probability of about 1e-5, whatever its stream.
"""

import math

import numpy as np
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab
from nsmc_lib.samplers.invariance import try_target
from nsmc_lib.samplers.run import Run, checked
from nsmc_lib.samplers.targets import Constraint, Tempered

P_VALUE = 1e-5


class Rejected(AssertionError):
    """The data contradict the claim. A check that merely lacks power raises AssertionError."""


def replicate(run, repeats):
    """run(rng), many times over, on one seeded generator."""
    rng = np.random.default_rng(0)
    return [run(rng) for _ in range(repeats)]


def assert_mean(values, truth, max_se=math.inf):
    """A t test of each column's mean. `max_se` keeps noise from passing as agreement."""
    values = np.asarray(values, dtype=float)
    mean, se = values.mean(axis=0), stats.sem(values)
    allowed = stats.t.isf(P_VALUE / 2 / mean.size, len(values) - 1) * se
    if not np.all(np.abs(mean - truth) <= allowed + 1e-12 * np.abs(truth)):
        raise Rejected(f"The mean is {mean} +- {se}, not {truth}")
    assert np.all(se <= max_se), f"A standard error of {se} is too large to show anything"


def assert_unbiased(run, log_evidence, repeats, max_se=0.03):
    """run(rng) gives a Result whose Z (not log Z) has the right mean. `max_se` is relative."""
    estimates = np.array(replicate(lambda rng: run(rng).log_evidence, repeats))
    assert_mean(np.exp(estimates - log_evidence), 1.0, max_se)


def assert_law(values, law):
    """A Kolmogorov-Smirnov test against a distribution function, or against a second sample."""
    test = stats.kstest(values, law, method="asymp")
    if not test.pvalue > P_VALUE:
        raise Rejected(f"The laws differ: distance {test.statistic:.3g}, p = {test.pvalue:.1e}")


def interpreted(model):
    """A compiled model's twin, which the samplers treat as a reader's Python model."""
    return nsmc.Model(model.log_likelihood, model.prior, vectorized=True)


def bump():
    """A compiled two-dimensional toy, mild enough for Z's estimates to have light tails."""
    return SpikeAndSlab(2, sigmas=(0.5, 0.25), weights=(0.5, 0.5))


def gaussian():
    """A N(0, I) prior in two dimensions, and one observation (1, 1) with unit noise."""
    return nsmc.Model(
        lambda x: -0.5 * ((x - 1) ** 2).sum(axis=1) - math.log(2 * math.pi),
        stats.norm(np.zeros(2), 1),
        vectorized=True,
    )


GAUSSIAN_LOG_EVIDENCE = 2 * stats.norm(0, math.sqrt(2)).logpdf(1)


def _ridge(x):
    return -0.5 * (x[:, 0] - 0.7 * x[:, 1]) ** 2 / 0.5**2


def _terraces(x):
    return np.where(x[:, 0] < -0.5, -np.inf, np.ceil(np.maximum(_ridge(x), -2.5)))


def _skewed(log_likelihood):
    """The prior is neither flat nor unbounded, so that its ratio and its support both matter."""
    prior = [stats.norm(0, 1), stats.expon()]
    return nsmc.Model(log_likelihood, prior, vectorized=True)


def _tiny_factor_model():
    return FactorAnalysis(1, np.array([[1.0, 0.5], [-0.5, -1.0]]))


CASES = {
    "constrained": (lambda: _skewed(_ridge), Constraint(-1.0, 0.0)),
    "constrained, through a plateau": (lambda: _skewed(_terraces), Constraint(-1.0, 1.0)),
    "constrained, where L is zero": (lambda: _skewed(_terraces), Constraint(-np.inf, 1.0)),
    "constrained, compiled": (bump, Constraint(-1.0, 0.0)),
    "constrained, compiled factors": (_tiny_factor_model, Constraint(-7.0, 0.0)),
    "tempered": (lambda: _skewed(_ridge), Tempered(0.4)),
    "tempered, on plateaus": (lambda: _skewed(_terraces), Tempered(0.7)),
    "tempered, compiled": (bump, Tempered(0.5)),
    "tempered, compiled factors": (_tiny_factor_model, Tempered(0.3)),
}


def assert_invariant(kernel, case, n_steps=10):
    """The trial that `check_kernel` makes, at one of CASES, which most chains must move in."""
    make_model, target = CASES[case]
    run = Run(make_model(), 15_000, seed=2, n_steps=n_steps, kernel=checked(kernel))
    trial = try_target(run, kernel, target, run.draw())
    if trial.fault:
        raise Rejected(trial.fault)
    assert trial.moved > 0.5, "Standing still proves nothing"
    np.testing.assert_allclose(trial.ends.log_prior, run.space.log_prior(trial.ends.x))
