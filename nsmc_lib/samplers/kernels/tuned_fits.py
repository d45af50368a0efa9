"""Fitting the self-tuning kernel's proposals to two halves of a population. Points are columns."""

import math
from typing import Any

import numpy as np
from scipy import special

from nsmc_lib.compiled import Particles, join
from nsmc_lib.model import SamplingSpace, columns_from
from nsmc_lib.samplers.kernels.tuned_steps import CrankNicolson, Differences, FlatToppedDraw

POOLING = 6  # the last level's covariance counts as this many points per parameter
MOST_POINTS = 500  # the most points that a level stores for `Differences`
# The top BEST of the points by log L show roughly where the run will be two levels later. A share
# DRIFT_DRAWS * drift of the independent draws is aimed at them.
BEST, DRIFT_DRAWS = 0.1, 0.7


class Fits:
    """Fits one proposal of each kind. The mixture is slow to fit, so it is optional.

    A level's `drift`, from 0 to 1, is how far its best points lie to one side of the rest, as in a
    funnel or a rare event.
    """

    def __init__(self, space: SamplingSpace, rng: np.random.Generator) -> None:
        draws = columns_from(space.sample, rng, 4000)
        low, centre, high = np.quantile(draws, [0.1587, 0.5, 0.8413], axis=1)
        widths = np.fmax((high - low) / 2, 1e-150)
        is_score = np.maximum(abs(centre), abs(widths - 1)) < 0.15  # standard normal, up to noise
        self._prior = CrankNicolson(np.where(is_score, 0, centre), np.where(is_score, 1, widths))
        squares = (self._prior.whitened(draws - self._prior.mean[:, None]) ** 2).sum(axis=0)
        self.prior_is_normal = np.ptp(space.log_prior(draws) + squares / 2) < 1e-6
        self._widths = self._prior.root[:, None]
        self._older = [np.diag(self._prior.root)] * 2  # a root of each half's last covariance
        self._rng, self.drift = rng, 0.0
        if not self.prior_is_normal:  # it may be correlated: ranks show that even with heavy tails
            scores = special.ndtri((draws.argsort().argsort() + 0.5) / draws.shape[1])
            root = self._widths * _triangular(scores / draws.shape[1] ** 0.5)
            self._prior = CrankNicolson(self._prior.mean, root)

    def to_each(self, halves: list[Particles], with_mixture: bool) -> list[tuple]:
        self.drift = (self.drift + _drift(*halves)) / 2  # smoothed, since it is noisy
        halves, _, roots = self._shapes(halves)
        return [self._proposals(*each, with_mixture) for each in zip(halves, roots, strict=True)]

    def to_both(self, halves: list[Particles], with_mixture: bool) -> tuple:
        halves, self._older, roots = self._shapes(halves)
        return self._proposals(join(halves), np.hstack(roots) / 2**0.5, with_mixture)

    def _shapes(self, halves: list[Particles]) -> tuple[list, list, list]:
        """For each half: its distinct points, and roots of its pooled and calibrated covariances.

        In high dimensions, a sample's smallest variances are mostly noise, and would stall pCN. So
        calibration takes one half's principal axes, and the other's spread along them (Lam, 2016).
        """
        halves, widths = [_distinct(each) for each in halves], self._widths
        pooled = [_pooled(each.x, old) for each, old in zip(halves, self._older, strict=True)]
        calibrated = []
        for own, other in pooled, pooled[::-1]:
            axes = np.linalg.svd(own / widths)[0]
            calibrated.append(widths * axes * np.linalg.norm(axes.T @ (other / widths), axis=1))
        return halves, pooled, calibrated

    def _proposals(self, points: Particles, root: np.ndarray, with_mixture: bool) -> tuple:
        x, _, values = points
        best = x[:, values >= np.quantile(values, 1 - BEST, method="lower")]
        draw = FlatToppedDraw.fit(x, best, DRIFT_DRAWS * self.drift) if with_mixture else None
        differences = Differences(x[:, self._rng.permutation(points.n)[:MOST_POINTS]])
        return draw, self._prior, CrankNicolson(x.mean(axis=1), _triangular(root)), differences


def _drift(first: Particles, second: Particles) -> float:
    """The rank correlation, from 0 to 1, of one half's log L with a linear fit to the other's."""
    offsets = first.x - first.x.mean(axis=1, keepdims=True)
    scales = offsets.std(axis=1, keepdims=True) + 1e-300
    ranks = _ranks(first.log_likelihood)
    slope = np.linalg.lstsq((offsets / scales).T, ranks - ranks.mean())[0]
    return max(rank_correlation(slope @ (second.x / scales), second.log_likelihood), 0)


def _ranks(values: np.ndarray) -> np.ndarray:
    ordered, ranks = values[order := values.argsort()], np.empty(values.size, int)
    ranks[order] = ordered.searchsorted(ordered) + ordered.searchsorted(ordered, "right")
    return ranks


def rank_correlation(before: np.ndarray, after: np.ndarray) -> float:
    a, b = (ranks - ranks.mean() for ranks in map(_ranks, (before, after)))
    return float(a @ b / max(math.sqrt((a @ a) * (b @ b)), 1e-9))


def _distinct(particles: Particles) -> Particles:
    labels = np.cos(np.arange(len(particles.x))) @ particles.x  # equal only for copies
    return particles.take(np.sort(np.unique(labels, return_index=True)[1]))


def _triangular(columns: np.ndarray) -> np.ndarray:
    """A lower-triangular R with R R' = columns columns'."""
    upper: Any = np.linalg.qr(columns.T, mode="r")
    return upper.T + np.diag(1e-150 * (upper.diagonal() == 0))


def _pooled(x: np.ndarray, older: np.ndarray) -> np.ndarray:
    """A root of the points' covariance, pooled with an older one."""
    (d, n), offsets = x.shape, x - x.mean(axis=1, keepdims=True)
    columns = np.hstack([offsets, (POOLING * d) ** 0.5 * older])
    return _triangular(columns / (n + POOLING * d) ** 0.5)
