"""A search for modes by climbing from many starts. It need not be unbiased: it only informs."""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore.survey import Survey
from nsmc_lib.model.space import columns_from

_FIRST_CLIMBS, _CLIMBS, _MOST_PEAKS = 8, 32, 100
_WAY = np.array([0, 0.1, 0.3, 0.5, 0.75])  # stops between a start and the nearest known peak
_LOOKS, _SPARES = 12, 20  # waves of new starts, and draws for each start


class Peak(NamedTuple):
    """Laplace's approximation to one mode of the posterior."""

    mean: np.ndarray
    root: np.ndarray
    height: float  # the log of prior times likelihood

    @property
    def log_mass(self) -> float:
        log_volume = np.log(self.root.diagonal() * math.sqrt(2 * math.pi)).sum()
        return self.height + float(log_volume)

    def holds(self, x: np.ndarray) -> bool:
        z = solve_triangular(self.root, x - self.mean, lower=True, check_finite=False)
        return bool(z @ z < 1 + x.size / 4)


def least_log_prior(log_priors: np.ndarray, ndim: int) -> float:
    """Far beyond these points a likelihood may overflow, and no sampler would have gone there."""
    return float(log_priors.min()) - 15 - ndim / 2


class Search:
    """Spends at most `allowance` calls in all."""

    def __init__(self, coordinates: Coordinates, survey: Survey, allowance: float) -> None:
        draws, self._widths = survey.draws, survey.widths
        self.peaks: list[Peak] = []
        self._chart, self._draws, self._end = (
            coordinates,
            draws,
            coordinates.calls.count + allowance,
        )
        d = coordinates.space.ndim
        self._least = least_log_prior(draws.log_prior, d)
        self._most_steps, self._shape_cost = 40 + 6 * d, 2 * d * d + 18 * d

    def climb_from_the_best(self) -> None:
        best = np.argsort(self._draws.log_likelihood)[::-1][:_FIRST_CLIMBS]
        self._climb_from(self._draws.x[:, best].T)

    def look_for_others(self, rng: np.random.Generator) -> None:
        """Climb only from draws that a dip parts from the nearest known peak."""
        from scipy.spatial.distance import cdist

        space = self._chart.space
        n = int(min(self._left() / (1.5 * _LOOKS * _WAY.size), 80 * space.ndim))
        for _ in range(_LOOKS if self.peaks and n else 0):
            if self._left() < n * _WAY.size + 2 * self._shape_cost or len(self.peaks) > _MOST_PEAKS:
                break
            known = np.array([peak.mean for peak in self.peaks])
            # Draws are free, so half of the starts are the furthest of many from what is known.
            starts = columns_from(space.sample, rng, _SPARES * n).T
            units = (self._chart.evened(each) / self._widths for each in (starts, known))
            distances = cdist(*units)
            furthest = n + np.argsort(-distances[n:].min(axis=1))[: n // 2]
            chosen = np.append(np.arange(n - n // 2), furthest)
            starts, nearest = starts[chosen], distances[chosen].argmin(axis=1)
            ways = starts[:, None] + _WAY[:, None] * (known[nearest] - starts)[:, None]
            heights = self._heights(ways.reshape(-1, space.ndim)).reshape(n, -1)
            falls = heights[:, :-1] > heights[:, 1:] + 0.5
            (parted,) = falls.any(axis=1).nonzero()
            self._climb_from(ways[parted, falls[parted].argmax(axis=1)][:_CLIMBS])

    def _left(self) -> float:
        return self._end - self._chart.calls.count

    def _heights(self, rows: np.ndarray) -> np.ndarray:
        heights = self._chart.space.log_prior(rows.T)
        inside = heights > self._least
        heights[inside] += self._chart.log_likelihood(rows[inside].T)
        return np.where(inside, heights, -np.inf)

    def _climb_from(self, starts: np.ndarray) -> None:
        step_cost, left = starts.shape[1] + 1, self._left() - self._shape_cost
        n_steps = int(min(self._most_steps, left / step_cost))
        if n_steps < 5:
            return
        starts = starts[: max(int(0.5 * left / (n_steps * step_cost)), 1)]
        climbs = [functools.partial(self._climb, start, n_steps) for start in starts]
        ends = self._chart.log_likelihood.together(climbs)
        for height, x in sorted(ends, key=lambda end: -end[0]):
            best = max((peak.height for peak in self.peaks), default=height)
            is_wanted = height > best - 20 - 3 * x.size and self._left() >= self._shape_cost
            if is_wanted and not any(peak.holds(x) for peak in self.peaks):
                self.peaks.append(Peak(x, self._shape(x, height), height))

    def _climb(self, start: np.ndarray, n_steps: int) -> tuple[float, np.ndarray]:
        from scipy import optimize

        best, lowest, step = (-math.inf, start), math.inf, 1e-7
        probes = np.vstack([np.zeros(start.size), step * np.diag(self._widths)])

        def depth_and_slope(u: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, lowest, n_steps
            x, n_steps = start + u * self._widths, n_steps - 1
            if n_steps < 0 or not np.isfinite(x).all():
                raise StopIteration
            height, *beside = self._heights(x + probes).tolist()
            if height > best[0]:
                best = height, x
                if any(abs(height - peak.height) < x.size and peak.holds(x) for peak in self.peaks):
                    raise StopIteration
            if not height > -1e100:  # tells the line search to come back
                return 1 + best[0] - 2 * lowest if lowest < math.inf else 0.0, np.zeros(x.size)
            lowest = min(lowest, height)
            return -height, np.nan_to_num((height - np.array(beside)) / step, posinf=0, neginf=0)

        with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
            options = {"ftol": 1e-8, "gtol": 1e-2, "maxcor": 30}
            optimize.minimize(
                depth_and_slope, 0 * start, jac=True, method="L-BFGS-B", options=options
            )
        return best

    def _shape(self, x: np.ndarray, height: float) -> np.ndarray:
        """A root of the inverse Hessian, from differences over about a standard deviation."""

        def curvatures(steps: np.ndarray) -> np.ndarray:
            drops = height - self._heights(x + np.vstack([steps, -steps])).reshape(2, -1)
            return np.where(drops.max(axis=0) < 1e9, drops.sum(axis=0), 2 * drops.min(axis=0))

        widths = 0.03 * self._widths
        for _ in range(8):
            stretch = np.clip(curvatures(np.diag(widths)), 1 / 16, 900) ** -0.5
            widths = np.minimum(widths * stretch, 2 * self._widths)
            if np.all(np.abs(np.log(stretch)) < 0.5):
                break
        root, (i, j) = np.diag(widths), np.triu_indices(x.size)
        for _ in range(2):
            pairs = np.zeros((x.size, x.size))
            pairs[i, j] = pairs[j, i] = 16 * np.minimum(
                curvatures((root.T[i] + root.T[j]) / 4), 1e9
            )
            own = pairs.diagonal() / 4
            sizes, axes = np.linalg.eigh((pairs - own - own[:, None]) / 2)
            root = root @ axes / np.sqrt(np.clip(np.abs(sizes), 1e-3, 1e6))
        upper = np.linalg.qr(root.T).R
        return np.ascontiguousarray(upper.T * np.copysign(1, upper.diagonal()))
