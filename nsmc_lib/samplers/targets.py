"""The two families of intermediate distributions, each with its Metropolis-Hastings test.

A test has two halves. `screen` uses the prior alone to mark in `keep` the candidates whose
likelihood is needed, and returns the evaluations to count. `decide` leaves marked those accepted.
"""

from typing import NamedTuple

import numpy as np

from nsmc_lib.jit import compiled, exp
from nsmc_lib.particles import Particles, Workspace
from nsmc_lib.stream import Stream


class Constraint(NamedTuple):
    """The prior, restricted to the pairs (log L, V) that come after (level, tie).

    V = -log(1 - U) stands for the paper's tie-breaking uniform U, and keeps its precision on a
    long plateau. V is exponential, so given x it can be drawn afresh whenever it is needed.
    """

    level: float
    tie: float

    def tie_breakers(self, log_likelihood: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """V for particles that obey this constraint."""
        ties = rng.standard_exponential(log_likelihood.size)
        ties[log_likelihood == self.level] += self.tie
        return ties

    def admits(self, log_likelihood: np.ndarray, ties: np.ndarray) -> np.ndarray:
        return (log_likelihood > self.level) | (log_likelihood == self.level) & (ties > self.tie)

    @compiled
    def screen(self, old: Particles, work: Workspace, rng: Stream) -> int:
        new, log_ratio, keep, uniforms = work
        n_uncertain = 0
        for i in range(keep.size):
            ratio = log_ratio[i] + new.log_prior[i] - old.log_prior[i]
            keep[i] = ratio >= 0
            n_uncertain += (ratio < 0) & (ratio > -np.inf)
        if n_uncertain:  # never, under a uniform prior
            rng.fill_uniform(uniforms)
            for i in range(keep.size):
                keep[i] = _passes(log_ratio[i] + new.log_prior[i] - old.log_prior[i], uniforms[i])
        n_kept = 0
        for i in range(keep.size):
            n_kept += keep[i]
        return n_kept

    @compiled
    def decide(self, old: Particles, work: Workspace, rng: Stream) -> None:
        new, keep = work.candidates.log_likelihood, work.keep
        n_tied = 0
        for i in range(keep.size):
            keep[i] &= new[i] >= self.level
            n_tied += keep[i] & (new[i] == self.level)
        for i in range(keep.size if n_tied else 0):
            if keep[i] and new[i] == self.level and old.log_likelihood[i] > self.level:
                keep[i] = rng.exponential() > self.tie  # V, for a step down onto the plateau


UNCONSTRAINED = Constraint(-np.inf, 0.0)


class Tempered(NamedTuple):
    """The prior times L to the power `temperature`."""

    temperature: float

    @compiled
    def screen(self, old: Particles, work: Workspace, rng: Stream) -> int:
        for i in range(work.keep.size):
            work.keep[i] = work.candidates.log_prior[i] > -np.inf
        return work.keep.size  # as in the paper, even a proposal outside the support is charged

    @compiled
    def decide(self, old: Particles, work: Workspace, rng: Stream) -> None:
        new, log_ratio, keep, uniforms = work
        rng.fill_uniform(uniforms)
        for i in range(keep.size):
            ratio = log_ratio[i] + new.log_prior[i] - old.log_prior[i]
            ratio += self.temperature * (new.log_likelihood[i] - old.log_likelihood[i])
            keep[i] &= _passes(ratio, uniforms[i])


Target = Constraint | Tempered


@compiled
def _passes(log_ratio: float, uniform: float) -> bool:
    return (log_ratio > -700) & (uniform < exp(log_ratio))
