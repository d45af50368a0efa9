"""The search for modes when a start has already shown where the posterior is.

A climb can then stop as soon as it enters the region that the start covers, and no calls are held
back for Hessians, which only a new mode needs.
"""

import math

import numpy as np

from nsmc_lib.evidence.explore import components, hessian, peaks
from nsmc_lib.evidence.explore.peaks import (
    CLIMBS_A_WAVE,
    MOST_PEAKS,
    STOPS,
    WAVES,
    Peak,
    Search,
    least_log_prior,
)
from nsmc_lib.model.space import columns_from
from nsmc_lib.samplers.kernels.mixture import Mixture

# Two components of the start are on different modes if the log density halfway between them is
# this far below both. Less would take a curved ridge for two modes.
VALLEY = 3.0
# The largest components that are tried for that, at two calls each.
COMPONENTS_TRIED = 12
# A point this much higher than the start's peaks, plus d, is a spike that the start lacks.
SPIKE = 5
# A wave has at least this many calls for each of d + 2, so that it can pay for a climb.
WAVE_CALLS = 300
# The share of a wave for lines. Climbs see further, and cost some thirty times as much each.
LINES = 0.45
# The share of the lines that run along an axis, and the most on each axis of a peak.
AXES, AXIS_STARTS = 0.35, 20
# A new mode's Hessian may overrun the search's allowance, by up to this share of the calls left.
HESSIAN_SHARE = 1 / 3


class WarmSearch(Search):
    def take_in(self, seen: np.ndarray, known: list[Peak]) -> None:
        """The columns of `seen` are good points, however far out in the prior they are."""
        space = self._coordinates.space
        self._least = min(self._least, least_log_prior(space.log_prior(seen), space.ndim))
        self.peaks, self._hessian_cost = list(known), 0
        self._region: Mixture | None = None

    def take_in_draws(self, mixture: Mixture, best: np.ndarray) -> None:
        """A peak for each group of components, and one full climb in case a spike is among them."""
        order = np.argsort(-mixture.shares[:-1])[:COMPONENTS_TRIED]
        heights = self._heights(mixture.means[order])
        order, heights = order[np.argsort(-heights)], -np.sort(-heights)
        means, roots = mixture.means[order], mixture.roots[order]
        for k, (mean, root, height) in enumerate(zip(means, roots, heights, strict=True)):
            if k:
                nearest = (((means[:k] - mean) / self._widths) ** 2).sum(axis=1).argmin()
                halfway = self._heights((mean + means[nearest])[None] / 2)[0]
            if not k or halfway < height - VALLEY:
                self.peaks.append(Peak(mean, root, float(height)))
        self._region, self._ceiling, self._stops = mixture, heights[0] + SPIKE + len(best), False
        self.climb_from(best[None])
        self._stops = True

    def look_around(self, allowance: float, rng: np.random.Generator) -> None:
        """Waves of lines to the known peaks. Climbs take the rest: first from beyond valleys."""
        space, calls = self._coordinates.space, self._coordinates.calls
        n_waves = int(np.clip(allowance / (WAVE_CALLS * (space.ndim + 2)), 1, WAVES))
        n_lines, begun = int(LINES * allowance / n_waves / STOPS.size), calls.count
        best_first = self._draws.x.T[np.argsort(-self._draws.log_likelihood, kind="stable")]
        for wave in range(1, n_waves + 1):
            self.end = begun + allowance * wave / n_waves
            if 0 < len(self.peaks) <= MOST_PEAKS and n_lines > 1:
                on_axes = self._axis_starts(int(AXES * n_lines), rng)
                n = n_lines - len(on_axes[0])
                pairs = zip(on_axes, self._fresh_starts(n, rng), strict=True)
                beyond = rng.permutation(self._beyond_valleys(*map(np.vstack, pairs)))
                self._count_traced(n, min(len(beyond), n), self._climb_in_turn(beyond))
            n_climbs = self._climb_in_turn(best_first)
            self.effort, best_first = self.effort.plus(traced=n_climbs), best_first[n_climbs:]

    def _climb_in_turn(self, starts: np.ndarray) -> int:
        starts, n_done = starts[:CLIMBS_A_WAVE], 0
        while n_done < len(starts) and (n := self.climb_from(starts[n_done:])):
            n_done += n
        return n_done

    def merge_peaks(self) -> None:
        """Drops each that no valley divides from a higher one, as an unfinished climb may leave."""
        every, self.peaks = sorted(self.peaks, key=lambda peak: -peak.height), []
        for peak in every:
            if not self._is_known(peak.mean, peak.height):
                self.peaks.append(peak)

    def _axis_starts(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Known peaks with one coordinate drawn afresh, and those peaks.

        In many dimensions a line from the prior rises so steeply that it hides a valley in one.
        """
        space = self._coordinates.space
        n = min(n, AXIS_STARTS * space.ndim * len(self.peaks))
        known = rng.choice([peak.mean for peak in self.peaks], n)
        starts, chosen = known.copy(), (np.arange(n), np.arange(n) % space.ndim)
        starts[chosen] = columns_from(space.sample, rng, n + 2).T[chosen]
        return starts, known

    def _is_in_region(self, x: np.ndarray, height: float) -> bool:
        return bool(self._region and height < self._ceiling and components.covers(self._region, x))

    def _is_known(self, x: np.ndarray, height: float) -> bool:
        """Also if no valley lies on the way to a known peak, since a climb may end unfinished."""
        higher = [peak for peak in self.peaks if height < peak.height + SPIKE + x.size]
        if self._is_in_region(x, height) or any(peak.holds(x) for peak in higher):
            return True
        if not higher:
            return False
        nearest = min(
            higher, key=lambda peak: float(np.linalg.norm((peak.mean - x) / self._widths))
        )
        on_the_way = self._heights(x + STOPS[1:, None] * (nearest.mean - x))
        return bool(on_the_way.min() > min(height, nearest.height) - peaks.VALLEY)

    def _has_arrived(self, x: np.ndarray, height: float) -> bool:
        if self._region and not self._stops:
            return False
        return self._is_in_region(x, height) or super()._has_arrived(x, height)

    def _root_at(self, x: np.ndarray, height: float) -> np.ndarray | None:
        """If a Hessian is unaffordable, the nearest peak in height lends its own."""
        if hessian.cost_at_mode(x.size) <= HESSIAN_SHARE * self._coordinates.calls.left:
            return hessian.at_mode(self._heights, x, height, self._widths)
        nearest = min(self.peaks, key=lambda peak: math.fabs(peak.height - height), default=None)
        return nearest.root if nearest else None
