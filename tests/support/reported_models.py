"""Situations in which an evidence can be wrong with a narrow error, and two that look wrong.

Each function takes a generator, and returns a model, its log Z and the arguments of the call.
"""

import math

import numpy as np
from scipy import special, stats

import nsmc_lib as nsmc


def log_phi(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))


def stretch_chain(log_posterior, walkers, n_steps, rng):
    """As emcee makes it, with nothing discarded."""
    halves, states = np.split(walkers, 2), []
    heights, (n, d) = [log_posterior(half) for half in halves], halves[0].shape
    for step in range(2 * n_steps):
        k, stretch = step % 2, (1 + rng.random((n, 1))) ** 2 / 2
        partners = rng.choice(halves[1 - k], n)
        proposed = partners + stretch * (halves[k] - partners)
        new = log_posterior(proposed)
        moves = new + (d - 1) * np.log(stretch[:, 0]) > heights[k] - rng.exponential(size=n)
        halves[k] = np.where(moves[:, None], proposed, halves[k])
        heights[k] = np.where(moves, new, heights[k])
        states.append(halves[k])
    return np.vstack(states)


_CENTRE = np.array([1.0, -2.0, 3.0])
SHARP_PEAK = nsmc.Model(
    lambda x: log_phi(x, _CENTRE, 0.01).sum(axis=1), [stats.uniform(-10, 20)] * 3, vectorized=True
)


def sharp_peak_with_burn_in(rng):
    def log_posterior(x):
        return np.where(np.abs(x).max(axis=1) < 10, SHARP_PEAK.log_likelihood(x), -np.inf)

    walkers, n_steps = rng.uniform(-10, 10, (16, 3)), int(rng.integers(60, 400))
    chain = stretch_chain(log_posterior, walkers, n_steps, rng)
    return SHARP_PEAK, -3 * math.log(20), {"start": chain, "budget": 500}


def sharp_peak_from_dead_points(rng):
    dead = nsmc.nested_sampling(SHARP_PEAK, 30, seed=rng, epsilon=0.01, n_steps=3).samples
    return SHARP_PEAK, -3 * math.log(20), {"start": dead, "budget": 500}


def outliers_from_the_best_fit(rng):
    def log_likelihood(x):
        parts = math.log(0.7) + log_phi(x, 0, 0.05), math.log(0.3) + log_phi(x, 0, 2)
        return np.logaddexp(*parts).sum(axis=1)

    model = nsmc.Model(log_likelihood, [stats.uniform(-10, 20)] * 4, vectorized=True)
    return model, -4 * math.log(20), {"start": np.zeros(4), "budget": 2000}


class Hierarchy:
    """mu ~ N(0, 10^2), tau ~ HalfNormal(1), a ~ N(mu, tau^2) and y ~ N(a, s^2), centred."""

    def __init__(self, n, rng):
        self.s = s = rng.uniform(0.15, 0.8, n)
        self.y = y = 1 + rng.normal(0, np.hypot(0.1, s))

        def sample(rng, size):
            mu, tau = 10 * rng.normal(size=(size, 1)), np.abs(rng.normal(size=(size, 1)))
            return np.hstack([mu, tau, mu + tau * rng.normal(size=(size, n))])

        def log_density(x):
            mu, tau = x[:, :1], np.abs(x[:, 1:2]) + 1e-100
            log_p = log_phi(x[:, 2:], mu, tau).sum(axis=1) - (mu[:, 0] / 10) ** 2 / 2
            return np.where(x[:, 1] > 0, log_p - x[:, 1] ** 2 / 2, -np.inf)

        prior = nsmc.Prior(sample, log_density)
        self.model = nsmc.Model(
            lambda x: log_phi(y, x[:, 2:], s).sum(axis=1), prior, vectorized=True
        )
        self.taus = (np.arange(20_000) + 0.5) * (step := 5 / 20_000)
        variances = self.taus[:, None] ** 2 + s**2
        self.precision = 0.01 + (1 / variances).sum(axis=1)  # of mu, given tau
        self.mean = (y / variances).sum(axis=1) / self.precision
        self.log_p = log_phi(y, 0, variances**0.5).sum(axis=1) + stats.halfnorm.logpdf(self.taus)
        self.log_p += self.precision * self.mean**2 / 2 - np.log(100 * self.precision) / 2
        self.log_evidence = special.logsumexp(self.log_p) + math.log(step)

    def draws(self, rng, kept):
        """Exact ones, but for the share `kept(tau)` of them."""
        odds = special.softmax(self.log_p) * kept(self.taus)
        i = rng.choice(odds.size, (2000, 1), p=odds / odds.sum())
        tau, mu = self.taus[i], rng.normal(self.mean[i], self.precision[i] ** -0.5)
        precision = tau**-2 + self.s**-2
        a = rng.normal((mu / tau**2 + self.y / self.s**2) / precision, precision**-0.5)
        return np.hstack([mu, tau, a])


def funnel(rng):
    case = Hierarchy(8, np.random.default_rng(0))
    return case.model, case.log_evidence, {}


def funnel_without_its_neck(rng):
    case = Hierarchy(8, np.random.default_rng(0))
    start = case.draws(rng, lambda tau: tau > 0.1)
    return case.model, case.log_evidence, {"start": start, "budget": 5000}


def funnel_seldom_in_its_neck(rng):
    case = Hierarchy(8, np.random.default_rng(0))
    start = case.draws(rng, lambda tau: np.minimum(tau / 0.12, 1) ** 3)
    return case.model, case.log_evidence, {"start": start, "budget": 5000}


def hierarchy_of_65(rng):
    case = Hierarchy(63, np.random.default_rng(0))
    return case.model, case.log_evidence, {"budget": 300_000}


def _regression(rng):
    design = rng.normal(size=(200, 6)) @ (np.eye(6) + 0.5 * rng.normal(size=(6, 6)))
    y = design @ rng.normal(size=6) + rng.normal(size=200)
    covariance = np.linalg.inv(design.T @ design + np.eye(6) / 25)
    model = nsmc.Model(
        lambda x: log_phi(y, x @ design.T, 1).sum(axis=1), [stats.norm(0, 5)] * 6, vectorized=True
    )
    truth = stats.multivariate_normal(cov=25 * design @ design.T + np.eye(200)).logpdf(y)
    return model, truth, rng.multivariate_normal(covariance @ design.T @ y, covariance, 2000)


def regression_unconverged(rng):
    model, truth, _ = _regression(rng)
    chain = stretch_chain(model.log_likelihood, rng.normal(0, 0.1, (24, 6)), 25, rng)
    return model, truth, {"start": chain, "budget": int(rng.choice([500, 2000]))}


def regression_with_swapped_columns(rng):
    model, truth, draws = _regression(rng)
    return model, truth, {"start": draws[:, ::-1], "budget": int(rng.choice([500, 2000]))}


def line(rng):
    data = np.random.default_rng(0)
    t = data.uniform(0, 100, 60)
    y = 1.3 * np.sin(2 * np.pi * 0.7313 * t + 1) + data.normal(size=60)

    def log_likelihood(x):
        phase = 2 * np.pi * x[:, :1] * t
        return log_phi(y, x[:, 1:2] * np.cos(phase) + x[:, 2:] * np.sin(phase), 1).sum(axis=1)

    phase = 2 * np.pi * np.outer((np.arange(20_000) + 0.5) / 10_000, t)
    basis = np.stack([np.cos(phase), np.sin(phase)], axis=1)
    precision, b = basis @ basis.mT + np.eye(2) / 4, (basis @ y)[..., None]
    log_z = (b.mT @ np.linalg.solve(precision, b))[:, 0, 0] - np.linalg.slogdet(4 * precision)[1]
    truth = special.logsumexp(log_z / 2) - math.log(len(phase)) + log_phi(y, 0, 1).sum()
    prior = [stats.uniform(0, 2), stats.norm(0, 2), stats.norm(0, 2)]
    return nsmc.Model(log_likelihood, prior, vectorized=True), truth, {}


MISLEADING = [
    sharp_peak_with_burn_in,
    sharp_peak_from_dead_points,
    outliers_from_the_best_fit,
    funnel_without_its_neck,
    funnel_seldom_in_its_neck,
    regression_unconverged,
    regression_with_swapped_columns,
    hierarchy_of_65,
]
SOUND = [line, funnel]
