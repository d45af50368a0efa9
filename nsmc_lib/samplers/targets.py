"""The two families of intermediate distributions, each with its Metropolis-Hastings test.

The test has two steps. `screen` uses the prior alone to mark the candidates whose likelihood is
`wanted`, and returns the number of evaluations to count. `decide` marks the candidates to `keep`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nsmc_lib.compiled import Particles, Stream, Workspace, compiled, strict_math


class Constraint(NamedTuple):
    """The prior, restricted to the pairs (log L, V) that come after (level, tie).

    V = -log(1 - U) stands for the paper's tie-breaking uniform U, and keeps its precision on a
    long plateau. V is exponential, so given x it can be drawn afresh whenever it is needed.
    """

    level: float
    tie: float

    @property
    def threshold(self) -> float:
        """On log L."""
        return self.level

    @property
    def inverse_temperature(self) -> None:
        return None

    def log_factor(self, log_likelihood: ArrayLike) -> np.ndarray:
        """log(target / prior), with V summed out: 0 above the level, and -inf below it.

        At the level itself it is -tie, the log of the chance that V passes.
        """
        log_likelihood = np.asarray(log_likelihood)
        not_above = np.where(log_likelihood == self.level, -self.tie, -np.inf)
        return np.where(log_likelihood > self.level, 0.0, not_above)

    def tie_breakers(self, log_likelihood: np.ndarray, rng: Stream) -> np.ndarray:
        """V for particles that obey this constraint."""
        ties = np.empty(log_likelihood.size)
        _fill_ties(self.level, self.tie, log_likelihood, rng.state, ties)
        return ties

    def admits(self, log_likelihood: np.ndarray, ties: np.ndarray) -> np.ndarray:
        admitted = np.empty(ties.size, bool)
        _fill_admitted(self.level, self.tie, log_likelihood, ties, admitted)
        return admitted

    @compiled
    def screen(self, old: Particles, work: Workspace, rng: Stream) -> int:
        new, log_ratio, wanted = work.candidates, work.log_ratio, work.wanted
        allowed = work.spare[0]  # -log of a uniform: the largest fall in log density to accept
        n_uncertain = 0
        for i in range(wanted.size):
            ratio = log_ratio[i] + new.log_prior[i] - old.log_prior[i]
            wanted[i] = ratio >= 0
            n_uncertain += (ratio < 0) & (ratio > -np.inf)
        if n_uncertain:  # never, under a uniform prior
            rng.fill_exponential(allowed)
            for i in range(wanted.size):
                wanted[i] = log_ratio[i] + new.log_prior[i] - old.log_prior[i] > -allowed[i]
        n_wanted = 0
        for i in range(wanted.size):
            n_wanted += wanted[i]
        return n_wanted

    @compiled
    def decide(self, old: Particles, work: Workspace, rng: Stream) -> None:
        new, keep = work.candidates.log_likelihood, work.keep
        n_tied = 0
        for i in range(keep.size):
            keep[i] = work.wanted[i] & (new[i] >= self.level)
            n_tied += keep[i] & (new[i] == self.level)
        for i in range(keep.size if n_tied else 0):
            if keep[i] and new[i] == self.level and old.log_likelihood[i] > self.level:
                keep[i] = rng.exponential() > self.tie  # V, for a step down onto the plateau


UNCONSTRAINED = Constraint(-np.inf, 0.0)


class Tempered(NamedTuple):
    """The prior times L to the power `temperature`."""

    temperature: float

    @property
    def threshold(self) -> None:
        return None

    @property
    def inverse_temperature(self) -> float:
        return self.temperature

    def log_factor(self, log_likelihood: ArrayLike) -> np.ndarray:
        """log(target / prior), up to a constant."""
        if not self.temperature:  # L^0 is 1, even where L is 0
            return np.zeros(np.shape(log_likelihood))
        return self.temperature * np.asarray(log_likelihood)

    @compiled
    def screen(self, old: Particles, work: Workspace, rng: Stream) -> int:
        for i in range(work.keep.size):
            work.wanted[i] = work.candidates.log_prior[i] > -np.inf
        return work.keep.size  # as in the paper, even a proposal outside the support is charged

    @compiled
    def decide(self, old: Particles, work: Workspace, rng: Stream) -> None:
        new, log_ratio, keep, allowed = work.candidates, work.log_ratio, work.keep, work.spare[0]
        rng.fill_exponential(allowed)
        for i in range(keep.size):
            ratio = log_ratio[i] + new.log_prior[i] - old.log_prior[i]
            ratio += self.temperature * (new.log_likelihood[i] - old.log_likelihood[i])
            keep[i] = work.wanted[i] & (ratio > -allowed[i])


Target = Constraint | Tempered


@compiled
def _fill_ties(
    level: float, tie: float, log_likelihood: np.ndarray, state: np.ndarray, ties: np.ndarray
) -> None:
    Stream(state).fill_exponential(ties)
    for i in range(ties.size):
        ties[i] += tie if log_likelihood[i] == level else 0.0


@strict_math
def _fill_admitted(
    level: float, tie: float, log_likelihood: np.ndarray, ties: np.ndarray, admitted: np.ndarray
) -> None:
    for i in range(ties.size):
        admitted[i] = (log_likelihood[i] > level) | (log_likelihood[i] == level) & (ties[i] > tie)
