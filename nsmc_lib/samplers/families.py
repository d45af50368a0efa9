"""The variance of an SMC estimate of Z, from one run's family tree.

A family is all that descends from one of the first draws. Were there no resampling, families would
be independent, and products of their parts of Z would estimate Z^2. Multinomial resampling of N
particles shrinks the mean of such a product by exactly (N - 1) / N, which can be undone. This
extends Chan and Lai (2013) and Lee and Whiteley (2018) to a sum over shells.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Generation(NamedTuple):
    """A population that gives one term of Z: from all its particles, or from its non-survivors."""

    n_resamplings: int  # before this generation
    families: np.ndarray  # for each particle, the first draw that it descends from
    survives: np.ndarray | None = None


class FamilyTree(NamedTuple):
    generations: list[Generation]
    shares: np.ndarray  # each contributing particle's share of Z, in order of generation
    n_draws: int
    n_chains: list[int] | int  # one count for each resampling, or one for all
    is_multinomial: bool

    def relative_variance(self) -> float:
        """V / Z^2, where Z is the run's estimate and V estimates its variance. It may be negative.

        With multinomial resampling and a fixed schedule, V is unbiased for any kernel, and any
        sizes above 1.
        """
        sizes = np.append(self.n_draws, np.resize(self.n_chains, self.generations[-1][0]))
        if sizes.min() < 2:
            return math.nan
        losses = np.log1p(-1 / sizes)
        # Stratified resampling keeps each family's size nearly fixed, so there is little to undo.
        losses[1:] *= self.is_multinomial
        log_shrinkages = losses.cumsum()
        square, later = 0.0, np.zeros(self.n_draws)
        for n_resamplings, parts in self._parts_from_last():
            partners = parts + 2 * later
            across_families = parts @ (partners.sum() - partners)
            square += across_families * math.exp(min(-log_shrinkages[n_resamplings], 700))
            later += parts
        return 1 - square

    def effective_families(self) -> float:
        """The effective number of families: 1 / the sum of their squared shares of Z."""
        parts = sum((parts for _, parts in self._parts_from_last()), np.zeros(self.n_draws))
        return 1 / float(parts @ parts)

    def _parts_from_last(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each family's share of Z in each generation."""
        end = self.shares.size
        for n_resamplings, families, survives in reversed(self.generations):
            counted = families if survives is None else families[~survives]
            shares, end = self.shares[end - counted.size : end], end - counted.size
            yield n_resamplings, np.bincount(counted, shares, self.n_draws)


def effective_size(x: np.ndarray, weights: np.ndarray, families: np.ndarray | None) -> float:
    """The posterior variance over the variance of the mean's estimate, averaged over parameters.

    Families are nearly independent, so the mean's variance is the sum of their squared parts of it.
    """
    size, offsets = 1 / float(weights @ weights), x - x[0] - weights @ (x - x[0])
    deviations = np.sqrt(weights @ offsets**2)
    if families is None or not deviations.any():
        return size
    scores = (offsets[:, deviations > 0] / deviations[deviations > 0]).T
    squares = np.mean([np.sum(np.bincount(families, weights * each) ** 2) for each in scores])
    # Offsets from the sample's own mean are too small by this factor, as in Bessel's correction.
    shrinkage = 1 - np.sum(np.bincount(families, weights) ** 2)
    return float(np.clip(shrinkage / (squares + 1e-15), 1, size))
