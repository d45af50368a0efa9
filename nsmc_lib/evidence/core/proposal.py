"""Importance sampling from a mixture of Student t distributions and the prior."""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled import stream_from
from nsmc_lib.model import SamplingSpace, columns_from
from nsmc_lib.samplers import Mixture, Result, normalise


class Points(NamedTuple):
    """Weighted columns. The weights sum to an estimate of Z, or of a part of it."""

    x: np.ndarray
    log_likelihood: np.ndarray
    log_weights: np.ndarray

    @property
    def log_total(self) -> float:
        return normalise(self.log_weights)[1]

    @property
    def weights(self) -> np.ndarray:
        return normalise(self.log_weights)[0]

    @property
    def n_effective(self) -> float:
        weights = self.weights
        return 1 / float(weights @ weights) if weights.any() else 0.0

    def summing_to(self, total: float) -> "Points":
        return self._replace(log_weights=self.log_weights - self.log_total + math.log(total))

    def capped(self, k: int) -> "Points":
        """Cap the weights at the k-th largest nonzero weight."""
        log_cap = np.sort(self.log_weights)[-min(k, np.isfinite(self.log_weights).sum())]
        return self._replace(log_weights=np.minimum(self.log_weights, log_cap))

    def thinned(self, n: int, rng: np.random.Generator) -> "Points":
        """Keep at most about n points, reweighted so that every weighted sum stays unbiased."""
        chances = self.weights * n
        chances = np.minimum(chances, 1) if chances.size > n else np.sign(chances)
        kept = np.diff(np.floor(np.append(0, chances.cumsum()) + rng.random())) > 0
        log_weights = self.log_weights[kept] - np.log(chances[kept])
        return Points(self.x[:, kept], self.log_likelihood[kept], log_weights)


def points_of(result: Result) -> Points:
    with np.errstate(divide="ignore"):
        log_weights = np.log(result.weights) + result.log_evidence
    return Points(result.samples.T, result.log_likelihoods, log_weights)


def pooled(parts: list[Points]) -> Points:
    return Points(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


class ImportanceProposal(NamedTuple):
    space: SamplingSpace
    mixture: Mixture
    prior_share: float
    log_constant: float  # which normalises the prior's density, or nearly
    least_log_prior: float  # below it, the likelihood is never called

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and log L. Below `least_log_prior`, log L is -inf with no call."""
        log_prior, log_likelihood = self.space.log_prior(x), np.full(x.shape[1], -np.inf)
        inside = log_prior > self.least_log_prior
        log_likelihood[inside] = self.space.log_likelihood(x[:, inside])
        return log_prior, log_likelihood

    def log_ratios(self, x: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """log(prior / proposal), at points within the prior's support."""
        if self.prior_share == 1 or not x.size:
            return np.zeros(x.shape[1])
        fitted = math.log1p(-self.prior_share) + self.mixture.log_density(x)
        return -np.logaddexp(fitted - log_prior - self.log_constant, math.log(self.prior_share))

    def draw(self, rng: np.random.Generator, n: int) -> tuple[Points, int]:
        """The draws, of n, above `least_log_prior`, and how many (the first) are from the prior.

        Each has the weight w = prior x likelihood / proposal.
        """
        n_prior = int(n * self.prior_share + rng.random())
        self.mixture.fill(x := np.empty((self.space.ndim, n)), stream_from(rng))
        if n_prior:
            x[:, :n_prior] = columns_from(self.space.sample, rng, max(n_prior, 2))[:, :n_prior]
        log_prior = self.space.log_prior(x)
        inside = log_prior > self.least_log_prior
        x, log_prior = x[:, inside], log_prior[inside]
        log_likelihood = self.space.log_likelihood(x)
        points = Points(x, log_likelihood, log_likelihood + self.log_ratios(x, log_prior))
        return points, int(inside[:n_prior].sum())

    def log_weights(self, points: Points) -> np.ndarray:
        """log w. It is +inf below `least_log_prior`, where importance draws are discarded."""
        log_prior = self.space.log_prior(points.x) if points.x.size else np.empty(0)
        log_w = points.log_likelihood + self.log_ratios(points.x, log_prior)
        return np.where(log_prior > self.least_log_prior, log_w, np.inf)

    def beyond(self, points: Points, log_cap: float) -> Points:
        """The part that a cap c leaves out: the points with w > c, reweighted by 1 - c / w."""
        log_w = self.log_weights(points)
        over = log_w > log_cap
        log_weights = points.log_weights[over] + np.log(-np.expm1(log_cap - log_w[over]))
        return Points(points.x[:, over], points.log_likelihood[over], log_weights)
