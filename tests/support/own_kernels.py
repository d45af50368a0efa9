"""Models with exact answers, and kernels for them as a reader would write them."""

import itertools
import math

import numpy as np
from scipy import special, stats

import nsmc_lib as nsmc


class Ring:
    """A Potts model on a ring: all plateaus, with Z from its transfer matrix."""

    def __init__(self, n_spins=6, colours=3, beta=1.0):
        self.colours, self.beta = colours, beta
        prior = [stats.randint(0, colours)] * n_spins
        self.model = nsmc.Model(self.log_likelihood, prior, vectorized=True)
        largest, other = math.exp(beta) + colours - 1, math.exp(beta) - 1
        total = largest**n_spins + (colours - 1) * other**n_spins
        self.log_evidence = math.log(total / colours**n_spins)

    def log_likelihood(self, x):
        return self.beta * (x == np.roll(x, 1, axis=1)).sum(axis=1)

    def recolour(self, rng, x):
        """Symmetric. It overwrites its argument."""
        n, d = x.shape
        x[np.arange(n), rng.integers(d, size=n)] = rng.integers(self.colours, size=n)
        return x

    def favour_zero(self, rng, x):
        """Not symmetric: the new colour is 0 twice as often as it is any other."""
        n, d = x.shape
        sites = np.arange(n), rng.integers(d, size=n)
        old, new = x[sites], np.maximum(rng.integers(-1, self.colours, size=n), 0)
        x[sites] = new
        return x, math.log(2) * ((old == 0) * 1.0 - (new == 0))

    def gibbs(self, rng, x, log_likelihoods, target):
        """One site, from its conditional distribution."""
        site, options = rng.integers(x.shape[1]), []
        for colour in range(self.colours):
            x[:, site] = colour
            options.append(self.log_likelihood(x))
        options = np.array(options)
        x[:, site] = chosen = (target.log_factor(options) + rng.gumbel(size=options.shape)).argmax(
            0
        )
        return x, options[chosen, np.arange(len(x))], options.size

    def posterior_agreement(self):
        """The posterior mean of log L, by enumeration."""
        states = np.array(list(itertools.product(range(self.colours), repeat=self.model.ndim)))
        log_l = self.log_likelihood(states)
        return special.softmax(log_l) @ log_l


def normal_model(ndim, noise=1.0):
    """A N(0, I) prior and an observation of 1 in each coordinate; and its log Z."""

    def log_likelihood(x):
        return -0.5 * (((x - 1) / noise) ** 2).sum(axis=1)

    model = nsmc.Model(log_likelihood, stats.norm(np.zeros(ndim), 1), vectorized=True)
    return model, ndim * (math.log(noise / math.hypot(1, noise)) - 0.5 / (1 + noise**2))


def crank_nicolson(rng, x, step=0.4):
    """Reversible for a N(0, I) prior, so that its ratio cancels the prior's."""
    y = math.sqrt(1 - step**2) * x + step * rng.standard_normal(x.shape)
    return y, 0.5 * ((y**2).sum(axis=1) - (x**2).sum(axis=1))


def walk(rng, x, scale=0.5):
    return x + scale * rng.standard_normal(x.shape)


def spread(x, weights):
    return {"scale": np.sqrt(weights @ (x - weights @ x) ** 2)}


def without_ratio(propose):
    return lambda rng, x: propose(rng, x)[0]
