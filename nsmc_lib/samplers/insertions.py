"""The insertion-rank test of nested sampling (Fowlie, Handley and Su 2020).

If each new point is a fresh draw from the constrained prior, its rank among the N live points is
uniform. A kernel that lags behind the threshold, or overshoots it, skews the ranks.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np


class Insertions(NamedTuple):
    """The pairs (log L, V) of a run, as rows: the first N live points, then each new one."""

    pairs: list[np.ndarray]
    n: int

    def ranks(self) -> np.ndarray:
        """For each new point, how many of the other N - 1 live points lay below it."""
        places = np.lexsort(np.concatenate(self.pairs).T[::-1]).argsort().tolist()
        live, ranks = sorted(places[: self.n]), []
        for place in places[self.n :]:
            del live[0]
            ranks.append(bisect.bisect(live, place))
            live.insert(ranks[-1], place)
        return np.array(ranks, dtype=int)


def uniformity_p_value(ranks: np.ndarray, n: int) -> float:
    """Kolmogorov-Smirnov tests of the whole run and of each N iterations, Bonferroni-corrected.

    The tests of N iterations catch a fault that lasts only a level or two.
    """
    if not ranks.size:
        return math.nan

    def p_value(part: np.ndarray) -> float:
        excess = np.bincount(part, minlength=n).cumsum() / part.size - np.arange(1, n + 1) / n
        return 2 * math.exp(-2 * part.size * np.abs(excess).max() ** 2)  # Massart's bound

    stretches = [p_value(ranks[start : start + n]) for start in range(0, ranks.size, n)]
    return min(2 * p_value(ranks), 2 * len(stretches) * min(stretches), 1.0)
