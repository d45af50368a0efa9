"""The coordinates in which an estimate is made. Points are columns.

Where the prior has a quantile function they are its normal scores, so that bounds, decades and
heavy tails vanish. An angle keeps its own coordinate, turned so that the seam is far from its mode.
"""

from typing import Self

import numpy as np
from scipy import special

from nsmc_lib.evidence.calls.counter import Calls
from nsmc_lib.evidence.calls.lockstep import Lockstep
from nsmc_lib.model.blocks import Block, standard_normal
from nsmc_lib.model.prior import Product
from nsmc_lib.model.space import Space
from nsmc_lib.samplers.kernels.clusters import cluster_of

# Scores are given up if a Gaussian fits tighter without them by this log volume, and more for each
# parameter. Less would restart more pilots, and more would leave thin ridges curved.
BENT, BENT_A_PARAMETER = 3.0, 0.25
# Points needed to judge that, and more for each parameter.
FEWEST_POINTS, POINTS_A_PARAMETER = 10, 2
# They are also given up if they span less than this, while the values span that relative range.
BLURRED, RESOLVED = 1e-11, 1e-9
_UNIT_SLOPE = 2.5  # about one over the normal density at 0


class Coordinates:
    """`space` is the model in these coordinates. `centre` is a point of the model's own."""

    def __init__(
        self, model: Space, calls: Calls, in_scores: bool = True, centre: np.ndarray | None = None
    ) -> None:
        self.model, self.calls, self.in_scores, self.centre = model, calls, in_scores, centre
        self._own = Product(model.blocks)
        self._scored: list[tuple[Block, slice]] = []
        self._kept: list[tuple[Block, slice]] = []
        for block, part in self._own.parts:
            is_angle = any(part.start <= circle.coordinate < part.stop for circle in model.circles)
            is_scored = in_scores and block.from_scores and not is_angle
            (self._scored if is_scored else self._kept).append((block, part))
        columns = [j for _, part in self._scored for j in range(part.start, part.stop)]
        self.scores = np.array(columns, dtype=np.intp)
        self._normal = standard_normal(self.scores.size)
        self._turns = [
            (circle, centre[circle.coordinate] - (circle.low + circle.high) / 2)
            for circle in model.circles
            if centre is not None
        ]
        self.is_normalised = all(block.is_normalised for block in model.blocks)
        self.log_likelihood = Lockstep(lambda z: calls.evaluate(self.to_model(z)))
        self.space = Space(model.ndim, model.names, self._sample, self, circles=model.circles)

    def centred_on(self, z: np.ndarray) -> Self:
        return type(self)(self.model, self.calls, self.in_scores, self.to_model(z[:, None])[:, 0])

    def to_model(self, z: np.ndarray) -> np.ndarray:
        x = self._turned(z, 1)
        for block, part in self._scored if x.size else ():
            x[part] = block.from_scores(z[part].T).T  # type: ignore[misc]
        return x

    def from_unturned(self, z: np.ndarray) -> np.ndarray:
        return self._turned(z, -1)

    def centres(self, draws: np.ndarray) -> np.ndarray:
        """The prior's median in each coordinate, from its draws where it is not known."""
        centres = np.median(draws, axis=1)
        centres[self.scores] = 0
        return centres

    def evened(self, rows: np.ndarray) -> np.ndarray:
        """With scores turned into quantiles, in which the prior's tails are not far away."""
        rows = rows.copy()
        rows[:, self.scores] = _UNIT_SLOPE * special.ndtr(rows[:, self.scores])
        return rows

    def is_bent(self, z: np.ndarray) -> bool:
        """Whether scores curve a thin, straight ridge of these points, or blur their digits."""
        z = np.unique(z, axis=1)
        are_enough = z.shape[1] >= FEWEST_POINTS + POINTS_A_PARAMETER * len(z)
        if not (self.scores.size and are_enough) or self.model.circles:
            return False
        x = self.to_model(z)
        with np.errstate(all="ignore"):
            log_jacobian = np.mean(self.model.log_prior(x) - self.space.log_prior(z))
            gain = _log_volume(z) - _log_volume(x) - log_jacobian
            is_blurred = np.ptp(z, axis=1) < BLURRED
            is_finer = np.ptp(x, axis=1) > RESOLVED * np.abs(x).max(axis=1)
        return bool(
            np.inf > gain > BENT + BENT_A_PARAMETER * len(z) or np.any(is_blurred & is_finer)
        )

    def fill_log_prior(self, z: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._normal.log_density(z[self.scores].T)
        x = self._turned(z, 1) if self._turns else z
        for block, part in self._kept:
            out += np.fmax(block.log_density(x[part].T), -np.inf)

    def fill_log_likelihood(self, z: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
        out[wanted] = self.log_likelihood(z[:, wanted])

    def _sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        z = np.empty((self.model.ndim, n))
        z[self.scores] = self._normal.sample(rng, n).T
        for block, part in self._kept:
            z[part] = block.sample(rng, n).T
        return self._turned(z, -1).T

    def _turned(self, z: np.ndarray, sign: int) -> np.ndarray:
        x = z.copy()
        for (_, _, j, low, high), turn in self._turns:
            turned = low + (z[j] - low + sign * turn) % (high - low)
            x[j] = np.where((z[j] >= low) & (z[j] <= high), np.minimum(turned, high), z[j])
        return x


def _log_volume(x: np.ndarray) -> float:
    return np.log(cluster_of(x, 1.0).root.diagonal()).sum() if np.abs(x).max() < 1e100 else np.inf
