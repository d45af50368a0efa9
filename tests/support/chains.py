"""What a scientist might bring as a start: a random-walk chain, or a best fit."""

import warnings

import numpy as np
from scipy import optimize

import nsmc_lib as nsmc
from nsmc_lib.model import space_of


def posterior_of(model):
    """Draws in the space that the samplers explore."""
    space = space_of(model)
    prior = nsmc.Prior(space.sample, lambda x: space.log_prior(x.T))
    bare = nsmc.Model(lambda x: space.log_likelihood(x.T), prior, vectorized=True)
    with warnings.catch_warnings(action="ignore"):
        return nsmc.estimate_evidence(bare, seed=0, budget=2500 * model.ndim**2).draws(2000)


def _log_posterior(space, rows):
    values = space.log_prior(rows.T)
    inside = values > -np.inf
    values[inside] += space.log_likelihood(rows[inside].T)
    return values


def chain(model, posterior, seed, n_walkers=1, thinning=1, scale=2.0, n_states=4000):
    """Consecutive states of random walks that start in the posterior, repeats and all."""
    space, rng = space_of(model), np.random.default_rng(seed)
    root = scale / model.ndim**0.5 * np.linalg.cholesky(np.atleast_2d(np.cov(posterior.T)))
    x, states = rng.choice(posterior, n_walkers), []
    heights = _log_posterior(space, x)
    for _ in range(n_states // n_walkers * thinning):
        y = x + rng.standard_normal(x.shape) @ root.T
        new = _log_posterior(space, y)
        moves = new > heights - rng.exponential(size=n_walkers)
        x, heights = np.where(moves[:, None], y, x), np.where(moves, new, heights)
        states.append(x)
    return space.to_parameters(np.vstack(states[::thinning]))


def best_fit(model, posterior):
    space = space_of(model)
    found = optimize.minimize(lambda x: -_log_posterior(space, x[None])[0], posterior[0])
    return space.to_parameters(found.x[None])[0]
