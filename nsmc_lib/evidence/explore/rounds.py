"""How large the rounds of fitting are, and when they stop."""

import math

import numpy as np

from nsmc_lib.evidence.calls.counter import Calls
from nsmc_lib.evidence.explore.fitting import Fitter

_MOST_WALKS = 16
_SETTLED = 0.002  # a share of Z so small that, once walks gain no more, they stop


def draws_wanted(calls: Calls, efficiency: float, target_error: float) -> float:
    """For the final runs. A poor proposal gets more, which also raises the cap on its weights."""
    spread = 1 / max(efficiency, 0.005)
    return max(20_000, 4 * spread / target_error**2, calls.count / 6 if efficiency < 0.2 else 0)


class Rounds:
    """Rounds of fitting, which go on while walks into the tails gain and the budget allows."""

    def __init__(
        self, fitter: Fitter, calls: Calls, size: float, target_error: float | None
    ) -> None:
        self._fitter, self._calls, self._size, self._target = fitter, calls, size, target_error
        self._gains: list[float] = []

    @property
    def size(self) -> int:
        return int(min(self._size, self._calls.left / 16)) + 1

    @property
    def log_reach(self) -> float:
        """The log of the cap that the runs will have, over Z."""
        calls, target = self._calls, self._target
        wanted = draws_wanted(calls, self._fitter.efficiency, target) if target else math.inf
        return math.log(min(calls.budget / 4, wanted)) / 2

    @property
    def growth(self) -> float:
        """A guess at what further walks would gain. Measured gains fall off only slowly."""
        gains = self._gains
        return max(gains[-1], float(np.mean(gains[-2:])), np.minimum(gains[-8:], 0.25).sum() / 10)

    def refit(self, n_plain: int, end: float) -> None:
        """That many plain rounds, then walks until `end`, a share of the budget."""
        self._calls.stage, gains = "Fitting the proposal", self._gains
        for _ in range(n_plain):
            self._fitter.improve(self.size)
        small, is_due = self._target / 20 if self._target else _SETTLED, n_plain > 0
        while is_due or not (
            (gains[-1] < small / 20 and max(gains[-2:]) < 10 * small)
            or max([1, *gains][-2:]) < small
            or len(gains) >= _MOST_WALKS
            or self._calls.count > end * self._calls.budget
        ):
            gains.append(self._fitter.widen(self.size, self.log_reach))
            is_due = False
