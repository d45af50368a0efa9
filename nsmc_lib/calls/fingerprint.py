"""Detects a changed model, when a checkpoint is resumed or an earlier estimate is extended.

No code is compared, only behaviour: the prior at fixed points, and the likelihood at a sample of
the points where it was called.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any, Self

import numpy as np

from nsmc_lib.model import SamplingSpace, columns_from

# The prior is compared at PRIOR_DRAWS draws, or fewer if those exceed PRIOR_NUMBERS floats.
PRIOR_DRAWS, PRIOR_NUMBERS = 1000, 20_000
# The first DRAWS_STRETCHED draws are also stretched by STRETCHES, to detect a grown support.
STRETCHES, DRAWS_STRETCHED = (1.02, 1.2, 3.0), 100
# The relative tolerance for the prior: far above rounding error, even in float32.
PRIOR_TOLERANCE = 1e-5

# The size of the random sample of calls. It detects a change to 2% of them 98 times in 100.
RANDOM_CALLS = 200
# Also kept: the BEST_CALLS best, and the extremes in the first COORDINATES_WATCHED coordinates.
BEST_CALLS, COORDINATES_WATCHED = 4, 50
# The extremes are taken among the points with log L within POSTERIOR_DEPTH + d of the best.
POSTERIOR_DEPTH = 10
# The tolerance for log L sums three terms: a constant that allows for a solver's error but is below
# that of log Z, a share of the distance from the best log L, and relative rounding error.
TOLERANCE, SHARE_OF_DEPTH, FLOAT64_ROUNDING, FLOAT32_ROUNDING = 2e-3, 1e-5, 1e-12, 4e-6
# A noisy log L may differ by NOISE_MARGIN times its noise. The median shift of n values may be
# SHIFT_MARGIN / sqrt(n) times that allowance: about four standard errors.
NOISE_MARGIN, SHIFT_MARGIN = 3, 2.5
_STORED = "prior_points", "log_priors", "parameters", "calls"  # the fields' names in a file


@dataclass
class Fingerprint:
    prior_points: np.ndarray  # columns
    log_priors: np.ndarray
    parameters: np.ndarray  # the unstretched draws, converted to parameters, as rows
    calls: np.ndarray  # a row each: a random priority, log L, the log prior, and the point

    @classmethod
    def of_prior(cls, model: SamplingSpace) -> Self:
        n = max(min(PRIOR_DRAWS, PRIOR_NUMBERS // model.ndim), DRAWS_STRETCHED)
        draws = columns_from(model.sample, np.random.default_rng(0), n)
        centre = np.median(draws, axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            further = [centre + k * (draws[:, :DRAWS_STRETCHED] - centre) for k in STRETCHES]
            points = np.hstack([draws, *further])
            log_priors = model.log_prior(points)
        parameters = np.array(model.to_parameters(draws.T))
        return cls(points, log_priors, parameters, np.empty((0, 3 + model.ndim)))

    def write(self) -> dict[str, np.ndarray]:
        return dict(zip(_STORED, astuple(self), strict=True))

    @classmethod
    def read(cls, stored: dict[str, Any]) -> Self:
        return cls(*(stored[name] for name in _STORED))

    def add(self, model: SamplingSpace, x: np.ndarray, values: np.ndarray, seed: int) -> np.ndarray:
        """Offer these calls to the sample. Returns the rows that it kept, for `merge`."""
        priorities = np.random.default_rng(seed).random(values.size)
        rows = np.vstack([self.calls, np.column_stack([priorities, values, 0 * priorities, x.T])])
        kept = _chosen(rows, RANDOM_CALLS)
        if (new := kept[kept >= len(self.calls)]).size:
            rows[new, 2] = model.log_prior(rows[new, 3:].T)
        self.calls = rows[kept]
        return rows[new]

    def merge(self, rows: np.ndarray) -> None:
        rows = np.vstack([self.calls, rows])
        self.calls = rows[_chosen(rows, RANDOM_CALLS)]

    def difference(
        self,
        model: SamplingSpace,
        evaluate: Callable[[np.ndarray], np.ndarray],
        n_random: int,
        may_be_noisy: bool = False,
    ) -> str | None:
        """The part that differs, "prior" or "likelihood", or None. Costs about `n_random` calls."""
        if not self._has_prior_of(model):
            return "prior"
        rows = self.calls[_chosen(self.calls, n_random)]
        if not len(rows):
            return None
        old, new = rows[:, 1], evaluate(x := np.ascontiguousarray(rows[:, 3:].T))
        with np.errstate(all="ignore"):
            is_float32 = np.all(old.astype(np.float32) == old)
            rounding = np.abs(old) * (FLOAT32_ROUNDING if is_float32 else FLOAT64_ROUNDING)
            allowed = TOLERANCE + SHARE_OF_DEPTH * (old.max() - old) + rounding
        is_same = _agree(old, new, allowed) or may_be_noisy and _is_noise(old, new, evaluate(x))
        return None if is_same else "likelihood"

    def _has_prior_of(self, model: SamplingSpace) -> bool:
        if len(self.prior_points) != model.ndim:
            return False
        old = np.append(self.log_priors, self.calls[:, 2])
        with np.errstate(all="ignore"):
            new = model.log_prior(np.hstack([self.prior_points, self.calls[:, 3:].T]))
            if not _agree(old, new, PRIOR_TOLERANCE * (1 + np.abs(old))):
                return False
            old = self.parameters
            new = model.to_parameters(self.prior_points.T[: len(old)])
            distances = np.abs(old - np.median(old, axis=0))
            scales = distances + np.median(distances, axis=0)
            allowed = PRIOR_TOLERANCE * scales + FLOAT64_ROUNDING * np.abs(old)
        return new.shape == old.shape and _agree(old, new, allowed)


def _agree(old: np.ndarray, new: np.ndarray, allowed: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        is_close = np.isfinite(old) & (np.abs(new - old) <= allowed)
    return bool(np.all((old == new) | is_close))


def _is_noise(old: np.ndarray, new: np.ndarray, again: np.ndarray) -> bool:
    """Whether old and new values differ by no more than two new evaluations do."""
    change, noise = (np.fmax(each, -1e300) - np.fmax(new, -1e300) for each in (old, again))
    allowed = NOISE_MARGIN * np.median(abs(noise))
    is_shifted = abs(np.median(change)) > SHIFT_MARGIN * allowed / old.size**0.5
    return bool(noise.any() and np.median(abs(change)) <= allowed and not is_shifted)


def _chosen(rows: np.ndarray, n_random: int) -> np.ndarray:
    if not len(rows):
        return np.empty(0, dtype=int)
    values, x = rows[:, 1], rows[:, 3:]
    (near,) = (values >= values.max() - POSTERIOR_DEPTH - x.shape[1]).nonzero()
    watched = x[near, : min(COORDINATES_WATCHED, n_random // 4)]
    outermost = near[np.append(watched.argmin(axis=0), watched.argmax(axis=0))]
    random, best = np.argsort(rows[:, 0])[:n_random], np.argsort(values)[-BEST_CALLS:]
    return np.unique(np.concatenate([random, best, outermost]))
