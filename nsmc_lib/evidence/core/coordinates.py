"""The coordinates in which an estimate is made. Points are columns.

Where the prior has a quantile function, they are its normal scores, which remove bounds, wide
scales and heavy tails. An angle is only rotated, to put its wrap-around point far from its mode.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from nsmc_lib.evidence.core.lockstep import Lockstep
from nsmc_lib.model import Product, SamplingSpace
from nsmc_lib.model.blocks import Block, standard_normal


class Coordinates:
    """`space` is the model in these coordinates.

    `evaluate` gives log L in the `model`'s own coordinates. Angles are centred on `centre`.
    """

    def __init__(
        self,
        model: SamplingSpace,
        evaluate: Callable[[np.ndarray], np.ndarray],
        in_scores: bool = True,
        centre: np.ndarray | None = None,
    ) -> None:
        self.model, self.in_scores, self.centre = model, in_scores, centre
        self._evaluate = evaluate
        self._scored: list[tuple[Block, slice]] = []
        self._kept: list[tuple[Block, slice]] = []
        for block, part in Product(model.blocks).parts:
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
        self.log_likelihood = Lockstep(lambda z: evaluate(self.to_model(z)))
        self.space = SamplingSpace(
            model.ndim, model.names, self._sample, self, circles=model.circles
        )

    def centred_on(self, z: np.ndarray) -> Self:
        centre = self.to_model(z[:, None])[:, 0]
        return type(self)(self.model, self._evaluate, self.in_scores, centre)

    def to_model(self, z: np.ndarray) -> np.ndarray:
        x = self._turned(z, 1)
        for block, part in self._scored if x.size else ():
            x[part] = block.from_scores(z[part].T).T  # type: ignore[misc]
        return x

    def from_unturned(self, z: np.ndarray) -> np.ndarray:
        return self._turned(z, -1)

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
