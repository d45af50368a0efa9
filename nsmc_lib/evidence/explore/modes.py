"""The search for modes: L-BFGS from many starts, and Laplace's approximation at each mode found.

It first climbs from the best points known. Then it takes fresh draws from the prior, and tries a
few points on the line from each to the nearest known mode. If the posterior density falls somewhere
on the way, the draw may lie on another hill, and only then is it worth a climb.
"""

import contextlib
import functools
import math

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from nsmc_lib.calls.counter import Calls
from nsmc_lib.evidence.core import Peak, Points
from nsmc_lib.evidence.explore import components, hessian
from nsmc_lib.evidence.explore.findings import Findings
from nsmc_lib.evidence.explore.settings import Modes
from nsmc_lib.model import columns_from
from nsmc_lib.samplers import Mixture

# Fractions of the way from a start to a known mode at which to test. More find narrower valleys.
_STOPS = np.array([0, 0.1, 0.3, 0.5, 0.75])
# Loose, since a mode is wanted only to within a fraction of its width.
_LBFGS_OPTIONS = {"ftol": 1e-8, "gtol": 1e-2, "maxcor": 30}
_SAME_MODE = 0.25  # a point is on a mode if its squared distance is under 1 + this times d
_NOTED = 100  # the highest points of each batch are kept, to check the proposal there later
_UNIT_SLOPE = 2.5  # about one over the normal density at 0
# A start's largest _COMPONENTS_TRIED components are tested for separate modes. Two are separate if
# the log density falls by _DEEP_VALLEY between them. Less would split a curved ridge.
_COMPONENTS_TRIED, _DEEP_VALLEY = 12, 3.0


class ModeSearch:
    """Adds to `found.peaks`, and counts its work in `found.effort`. Points are rows.

    `seen` holds good points that the survey may not reach. Each public method that makes calls
    stays within the allowance that `allow` last set.
    """

    def __init__(
        self, found: Findings, calls: Calls, settings: Modes, seen: np.ndarray | None = None
    ) -> None:
        self._found, self._calls, self._settings = found, calls, settings
        self._space, self._widths = found.coordinates.space, found.survey.widths
        seen = np.array([peak.mean for peak in found.peaks]) if seen is None else seen
        self._least = found.survey.least_log_prior(self._space, seen.T)
        self._hessian_cost = hessian.cost_at_mode(found.ndim)
        self._held_back = 0 if settings.hessian_overrun else self._hessian_cost
        self._end = float(calls.count)
        self.tried: list[Points] = []  # some of the points, with their log densities as weights
        self._region: Mixture | None = None  # the region that a start's draws cover
        self._ceiling = math.inf  # a point in that region above this height is a spike

    def allow(self, n_calls: float) -> None:
        self._end = self._calls.count + n_calls

    def climb_from_the_survey(self) -> None:
        self._count(traced=self.climb_from(self._best_draws()[: self._settings.first_climbs]))

    def climb_from(self, starts: np.ndarray, to_the_top: bool = False) -> int:
        """Climb from as many of `starts`, in order, as are affordable. Returns that number.

        A climb stops on reaching a known mode, unless it is `to_the_top`.
        """
        settings, peaks, d = self._settings, self._found.peaks, self._found.ndim
        left, (fewest, most) = self._left() - self._held_back, settings.climb_steps
        if (n_steps := int(min(most.at(d), left / (d + 1)))) < fewest:
            return 0
        starts = starts[: max(int(settings.climbing_share * left / (n_steps * (d + 1))), 1)]
        climbs = [functools.partial(self._climb, start, n_steps, to_the_top) for start in starts]
        ends = self._found.coordinates.log_likelihood.together(climbs)
        for height, x, is_finished in sorted(ends, key=lambda end: -end[0]):
            if self._is_known(x, height, settings.valley):
                continue
            best = max((peak.height for peak in peaks), default=height)
            matters = height > best - settings.negligible.at(d)
            if matters and (root := self._root_at(x, height)) is not None:
                peaks.append(Peak(x, root, height))
            elif is_finished:
                self._count(strays=1)
        self._count(climbs=len(ends))
        return len(ends)

    def adopt(self, mixture: Mixture, best: np.ndarray) -> None:
        """Make a peak of each separate group of a start's components, then climb for a spike."""
        largest = np.argsort(-mixture.shares[:-1])[:_COMPONENTS_TRIED]
        heights = self._heights(means := mixture.means[largest]).tolist()
        self._found.peaks = list(map(Peak, means, mixture.roots[largest], heights))
        self.merge_peaks(_DEEP_VALLEY)
        self._region = mixture
        self._ceiling = max(heights) + self._settings.spike_height.at(len(best))
        self.climb_from(best[None], to_the_top=True)

    def look_for_others(self, rng: np.random.Generator) -> None:
        """Test waves of lines, and climb from beyond valleys. Spare calls go to more climbs."""
        settings, peaks, d = self._settings, self._found.peaks, self._found.ndim
        self._probe_around_peaks(rng)
        affordable = self._left() / settings.least_wave_calls.at(d)
        n_waves = int(np.clip(affordable, 1, settings.most_waves))
        affordable = self._left() / (settings.wave_overhead * n_waves * _STOPS.size)
        n, put_off = int(min(affordable, settings.most_lines.at(d))), np.empty((0, d))
        for _ in range(n_waves if peaks and n else 0):
            is_affordable = self._left() >= n * _STOPS.size + 2 * self._held_back
            if not is_affordable or len(peaks) > settings.most_peaks:
                break
            n_fresh = n - int(settings.axis_share * n)
            beyond = self._beyond_valleys(*self._line_ends(n_fresh, n - n_fresh, rng))
            n_climbs = self.climb_from(beyond[: settings.climbs_a_wave])
            # One climb counts for all the lines with valleys, since one ridge makes many.
            self._count(traced=max(n_fresh - (0 if n_climbs else len(beyond)), 0))
            put_off = np.vstack([put_off, beyond[n_climbs : settings.climbs_a_wave]])
        starts, n_done = np.vstack([put_off, self._best_draws()])[: settings.last_climbs], 0
        while n_climbs := self.climb_from(starts[n_done:][: settings.climbs_a_wave]):
            n_done += n_climbs
        self._count(traced=max(n_done - len(put_off), 0))

    def merge_peaks(self, valley: float) -> None:
        """Drop peaks that no valley divides from a higher one, such as unfinished climbs."""
        every, self._found.peaks = sorted(self._found.peaks, key=lambda peak: -peak.height), []
        for peak in every:
            if not self._is_known(peak.mean, peak.height, valley):
                self._found.peaks.append(peak)

    def _probe_around_peaks(self, rng: np.random.Generator) -> None:
        """Look for a narrower mode beside a peak, which distant starts and lines would miss.

        Several widths from the peak, such a mode lifts the density above Laplace's approximation.
        """
        (share, most), peaks, d = self._settings.probes, self._found.peaks, self._found.ndim
        if not peaks or (n := int(min(share * self._left(), most.at(d)))) < 1:
            return
        self._end += n
        z, owners = rng.standard_normal((n, d)), rng.integers(len(peaks), size=n)
        radii = self._settings.probe_radii
        z *= rng.uniform(radii.least, radii.most, (n, 1)) / np.linalg.norm(z, axis=1)[:, None]
        x = np.array(
            [peaks[k].mean + peaks[k].root @ row for k, row in zip(owners, z, strict=True)]
        )
        expected = np.max([peak.height - _distances(peak, x) / 2 for peak in peaks], axis=0)
        excess = self._noted(x, self._heights(x)) - expected
        order = np.argsort(-excess)[: self._settings.climbs_from_probes]
        self.climb_from(x[order[excess[order] > _DEEP_VALLEY]])

    def _noted(self, rows: np.ndarray, heights: np.ndarray) -> np.ndarray:
        highest = np.argsort(heights)[-_NOTED:]
        self.tried.append(Points(rows[highest].T, heights[highest], heights[highest]))
        return heights

    def _count(self, **more: int) -> None:
        self._found.effort = self._found.effort.plus(**more)

    def _left(self) -> float:
        return self._end - self._calls.count

    def _best_draws(self) -> np.ndarray:
        draws = self._found.survey.draws
        return draws.x[:, np.argsort(draws.log_likelihood)[::-1]].T

    def _heights(self, rows: np.ndarray) -> np.ndarray:
        heights = self._space.log_prior(rows.T)
        inside = heights > self._least
        heights[inside] += self._found.coordinates.log_likelihood(rows[inside].T)
        return np.where(inside, heights, -np.inf)

    def _line_ends(
        self, n: int, n_on_axes: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The starts of lines, and the known mode at the other end of each.

        Half of the n are plain draws, and half are far from all known modes. In many dimensions
        such a line rises so steeply that it hides a valley in a single coordinate. So `n_on_axes`
        more start from a known mode with one coordinate redrawn.
        """
        from scipy.spatial.distance import cdist

        known = np.array([peak.mean for peak in self._found.peaks])
        draws = columns_from(self._space.sample, rng, self._settings.candidates_a_line * n).T
        distances = cdist(self._evened(draws), self._evened(known))
        furthest = n + np.argsort(-distances[n:].min(axis=1))[: n // 2]
        chosen = np.append(np.arange(n - n // 2), furthest)
        starts, ends = draws[chosen], known[distances[chosen].argmin(axis=1)]
        if not n_on_axes:
            return starts, ends
        modes, rows = rng.choice(known, n_on_axes), np.arange(n_on_axes)
        on_axes, axes = modes.copy(), rows % self._found.ndim
        on_axes[rows, axes] = draws[-1 - rows, axes]
        order = rng.permutation(n + n_on_axes)
        return np.vstack([starts, on_axes])[order], np.vstack([ends, modes])[order]

    def _evened(self, rows: np.ndarray) -> np.ndarray:
        """Rescale for distances: by prior widths, with scores as quantiles to pull in tails."""
        rows, scores = rows.copy(), self._found.coordinates.scores
        rows[:, scores] = _UNIT_SLOPE * special.ndtr(rows[:, scores])
        return rows / self._widths

    def _beyond_valleys(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Evaluate along each line, and return the point before its first fall, if any."""
        lines = starts[:, None] + _STOPS[:, None] * (ends - starts)[:, None]
        rows = lines.reshape(-1, starts.shape[1])
        heights = self._noted(rows, self._heights(rows)).reshape(-1, _STOPS.size)
        falls = heights[:, :-1] > heights[:, 1:] + self._settings.valley
        (beyond_valley,) = falls.any(axis=1).nonzero()
        return lines[beyond_valley, falls[beyond_valley].argmax(axis=1)]

    def _is_in_region(self, x: np.ndarray, height: float) -> bool:
        return bool(self._region and height < self._ceiling and components.covers(self._region, x))

    def _is_known(self, x: np.ndarray, height: float, valley: float) -> bool:
        if not self._settings.joins_peaks:
            return any(_holds(peak, x) for peak in self._found.peaks)
        spike = self._settings.spike_height.at(x.size)
        higher = [peak for peak in self._found.peaks if height < peak.height + spike]
        if self._is_in_region(x, height) or any(_holds(peak, x) for peak in higher):
            return True
        if not higher:
            return False
        nearest = min(higher, key=lambda peak: math.hypot(*(peak.mean - x) / self._widths))
        on_the_way = self._heights(x + _STOPS[1:, None] * (nearest.mean - x))
        return bool(on_the_way.min() > min(height, nearest.height) - valley)

    def _has_arrived(self, x: np.ndarray, height: float) -> bool:
        level = (peak for peak in self._found.peaks if abs(height - peak.height) < x.size)
        return self._is_in_region(x, height) or any(_holds(peak, x) for peak in level)

    def _root_at(self, x: np.ndarray, height: float) -> np.ndarray | None:
        """A covariance root at x. If unaffordable, borrow that of the peak closest in height."""
        overrun = self._settings.hessian_overrun
        if self._hessian_cost <= (overrun * self._calls.left if overrun else self._left()):
            return hessian.at_mode(self._heights, x, height, self._widths)
        lenders = self._found.peaks if overrun else []
        nearest = min(lenders, key=lambda peak: abs(peak.height - height), default=None)
        return nearest.root if nearest else None

    def _climb(
        self, start: np.ndarray, n_steps: int, to_the_top: bool
    ) -> tuple[float, np.ndarray, bool]:
        """The highest log density found, its point, and whether the climb finished in time."""
        from scipy import optimize

        best, lowest, step = (-math.inf, start), math.inf, self._found.roughness.gradient_step
        probes = np.vstack([np.zeros(start.size), step * np.diag(self._widths)])

        def loss_and_gradient(u: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, lowest, n_steps
            x, n_steps = start + u * self._widths, n_steps - 1
            if n_steps < 0 or not np.isfinite(x).all():
                raise StopIteration
            height, *beside = self._heights(x + probes).tolist()
            if height > best[0]:
                best = height, x
                self._noted(x[None], np.array([height]))
                if not to_the_top and self._has_arrived(x, height):
                    raise StopIteration
            if not height > -1e100:  # return a loss above all so far, so the line search backs off
                return 1 + best[0] - 2 * lowest if lowest < math.inf else 0.0, np.zeros(x.size)
            lowest = min(lowest, height)
            return -height, np.nan_to_num((height - np.array(beside)) / step, posinf=0, neginf=0)

        with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
            optimize.minimize(
                loss_and_gradient, 0 * start, jac=True, method="L-BFGS-B", options=_LBFGS_OPTIONS
            )
        return *best, n_steps >= 0


def _distances(peak: Peak, rows: np.ndarray) -> np.ndarray:
    """Squared Mahalanobis distances from the peak."""
    z = solve_triangular(peak.root, (rows - peak.mean).T, lower=True, check_finite=False)
    return (z * z).sum(axis=0)


def _holds(peak: Peak, x: np.ndarray) -> bool:
    return bool(_distances(peak, x) < 1 + _SAME_MODE * x.size)
