"""The search for modes: L-BFGS from many starts, and Laplace's approximation at each mode found.

It first climbs from the survey's best draws. Then it takes fresh draws from the prior, and tries a
few points on the line from each to the nearest known mode. If the posterior density falls somewhere
on the way, the draw may lie on another hill, and only then is it worth a climb.
"""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore import hessian
from nsmc_lib.evidence.explore.roughness import Roughness
from nsmc_lib.evidence.explore.survey import Survey
from nsmc_lib.model.space import columns_from

# Climbs from the best draws, and in each later wave. More find more modes, at a climb's cost each.
FIRST_CLIMBS, CLIMBS_A_WAVE = 8, 32
# Waves of fresh starts. Each aims away from all that the earlier ones found.
WAVES = 12
# The most starts in a wave, for each parameter.
STARTS_A_PARAMETER = 80
# A wave's cost with its climbs, over that of its lines alone. Larger saves more for the climbs.
WAVE_OVERHEAD = 1.5
# Prior draws for each start. They cost no call, and the furthest from the known modes are used.
CANDIDATES_A_START = 20
# Where the line from a start to a known mode is tried. More stops see narrower valleys.
STOPS = np.array([0, 0.1, 0.3, 0.5, 0.75])
# A fall in log density between two stops that counts as a valley. Less climbs from more starts.
VALLEY = 0.5
# The search ends at this many modes, beyond which the mixture could not hold them all.
MOST_PEAKS = 100

# Gradients that a climb may take, and more for each parameter. Curved ridges need many.
MOST_STEPS, STEPS_A_PARAMETER = 40, 6
# A climb that the allowance would cut shorter is not begun.
FEWEST_STEPS = 5
# The share of what is left that one set of climbs may take, so that later waves get some.
CLIMBING_SHARE = 0.5
# Loose, since a mode is wanted only to within a fraction of its width.
LBFGS_OPTIONS = {"ftol": 1e-8, "gtol": 1e-2, "maxcor": 30}
# A mode whose log density is this much below the best, and more for each parameter, is not worth
# a Hessian. Larger keeps more modes that are low but wide.
NEGLIGIBLE, NEGLIGIBLE_A_PARAMETER = 20, 3
# Two points are on one mode if their squared distance is under 1 + this times d.
SAME_MODE = 0.25
# The likelihood is never called where the log prior is this much, plus d / 2, below that of every
# point met so far. Larger follows the posterior further out, and risks overflow in the likelihood.
PRIOR_REACH = 15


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
        return bool(z @ z < 1 + SAME_MODE * x.size)


class Effort(NamedTuple):
    """How wide a search has been, earlier estimates included."""

    traced: int = 0  # draws from the prior that were climbed from, or tried for a valley
    climbs: int = 0
    strays: int = 0  # finished climbs that ended on no known mode, and added none
    pilots: int = 0
    budget: float = 0
    was_wide: bool = False  # enough for any posterior

    def plus(self, **more: float) -> "Effort":
        return self._replace(**{name: getattr(self, name) + n for name, n in more.items()})


def least_log_prior(log_priors: np.ndarray, ndim: int) -> float:
    return float(log_priors.min()) - PRIOR_REACH - ndim / 2


class Search:
    """Spends at most `allowance` calls in all. Points are rows."""

    def __init__(
        self,
        coordinates: Coordinates,
        survey: Survey,
        allowance: float,
        roughness: Roughness,
        effort: Effort,
    ) -> None:
        self.peaks: list[Peak] = []
        self.effort, self.end = effort, coordinates.calls.count + allowance
        self._coordinates, self._draws, self._widths = coordinates, survey.draws, survey.widths
        self._step = roughness.gradient_step
        d = coordinates.space.ndim
        self._least = least_log_prior(survey.draws.log_prior, d)
        self._most_steps = MOST_STEPS + STEPS_A_PARAMETER * d
        self._hessian_cost = hessian.cost_at_mode(d)

    def climb_from_the_best(self) -> None:
        best = np.argsort(self._draws.log_likelihood)[::-1][:FIRST_CLIMBS]
        n_climbs = self.climb_from(self._draws.x[:, best].T)
        self.effort = self.effort.plus(traced=n_climbs)

    def look_for_others(self, rng: np.random.Generator) -> None:
        ndim = self._coordinates.space.ndim
        n = int(min(self._left() / (WAVE_OVERHEAD * WAVES * STOPS.size), STARTS_A_PARAMETER * ndim))
        for _ in range(WAVES if self.peaks and n else 0):
            is_affordable = self._left() >= n * STOPS.size + 2 * self._hessian_cost
            if not is_affordable or len(self.peaks) > MOST_PEAKS:
                break
            beyond = self._beyond_valleys(*self._fresh_starts(n, rng))
            self._count_traced(n, len(beyond), self.climb_from(beyond[:CLIMBS_A_WAVE]))

    def _beyond_valleys(self, starts: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Tries the line from each start to its known peak. Returns the stops before a fall."""
        lines = starts[:, None] + STOPS[:, None] * (known - starts)[:, None]
        heights = self._heights(lines.reshape(-1, starts.shape[1])).reshape(-1, STOPS.size)
        falls = heights[:, :-1] > heights[:, 1:] + VALLEY
        (beyond_valley,) = falls.any(axis=1).nonzero()
        return lines[beyond_valley, falls[beyond_valley].argmax(axis=1)]

    def _count_traced(self, n_lines: int, n_valleys: int, n_climbs: int) -> None:
        """A climb from beyond one valley stands for the others, since a curved ridge makes many."""
        self.effort = self.effort.plus(traced=n_lines - (0 if n_climbs else n_valleys))

    def _fresh_starts(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Half are plain draws and half are far from all known modes. Also each one's nearest."""
        from scipy.spatial.distance import cdist

        known = np.array([peak.mean for peak in self.peaks])
        draws = columns_from(self._coordinates.space.sample, rng, CANDIDATES_A_START * n).T
        distances = cdist(*(self._coordinates.evened(x) / self._widths for x in (draws, known)))
        furthest = n + np.argsort(-distances[n:].min(axis=1))[: n // 2]
        chosen = np.append(np.arange(n - n // 2), furthest)
        return draws[chosen], known[distances[chosen].argmin(axis=1)]

    def _left(self) -> float:
        return self.end - self._coordinates.calls.count

    def _heights(self, rows: np.ndarray) -> np.ndarray:
        heights = self._coordinates.space.log_prior(rows.T)
        inside = heights > self._least
        heights[inside] += self._coordinates.log_likelihood(rows[inside].T)
        return np.where(inside, heights, -np.inf)

    def climb_from(self, starts: np.ndarray) -> int:
        """From as many of the first as are affordable. Returns that number."""
        step_cost, left = starts.shape[1] + 1, self._left() - self._hessian_cost
        n_steps = int(min(self._most_steps, left / step_cost))
        if n_steps < FEWEST_STEPS:
            return 0
        starts = starts[: max(int(CLIMBING_SHARE * left / (n_steps * step_cost)), 1)]
        climbs = [functools.partial(self._climb, start, n_steps) for start in starts]
        ends = self._coordinates.log_likelihood.together(climbs)
        for height, x, is_finished in sorted(ends, key=lambda end: -end[0]):
            best = max((peak.height for peak in self.peaks), default=height)
            matters = height > best - NEGLIGIBLE - NEGLIGIBLE_A_PARAMETER * x.size
            if self._is_known(x, height):
                continue
            if matters and (root := self._root_at(x, height)) is not None:
                self.peaks.append(Peak(x, root, height))
            elif is_finished:
                self.effort = self.effort.plus(strays=1)
        self.effort = self.effort.plus(climbs=len(ends))
        return len(ends)

    def _is_known(self, x: np.ndarray, height: float) -> bool:
        return any(peak.holds(x) for peak in self.peaks)

    def _has_arrived(self, x: np.ndarray, height: float) -> bool:
        return any(abs(height - peak.height) < x.size and peak.holds(x) for peak in self.peaks)

    def _root_at(self, x: np.ndarray, height: float) -> np.ndarray | None:
        if self._left() < self._hessian_cost:
            return None
        return hessian.at_mode(self._heights, x, height, self._widths)

    def _climb(self, start: np.ndarray, n_steps: int) -> tuple[float, np.ndarray, bool]:
        """The highest log density met, its point, and whether the steps were enough."""
        from scipy import optimize

        best, lowest, step = (-math.inf, start), math.inf, self._step
        probes = np.vstack([np.zeros(start.size), step * np.diag(self._widths)])

        def loss_and_gradient(u: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, lowest, n_steps
            x, n_steps = start + u * self._widths, n_steps - 1
            if n_steps < 0 or not np.isfinite(x).all():
                raise StopIteration
            height, *beside = self._heights(x + probes).tolist()
            if height > best[0]:
                best = height, x
                if self._has_arrived(x, height):
                    raise StopIteration
            if not height > -1e100:  # a loss above all so far tells the line search to come back
                return 1 + best[0] - 2 * lowest if lowest < math.inf else 0.0, np.zeros(x.size)
            lowest = min(lowest, height)
            return -height, np.nan_to_num((height - np.array(beside)) / step, posinf=0, neginf=0)

        with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
            optimize.minimize(
                loss_and_gradient, 0 * start, jac=True, method="L-BFGS-B", options=LBFGS_OPTIONS
            )
        return *best, n_steps >= 0
