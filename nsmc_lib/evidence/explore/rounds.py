"""How large the rounds of fitting are, and when they stop.

A round of tail walks *gains* the share of Z that the proposal before it would have left beyond the
cap. The rounds go on until the gains are small, or their share of the budget is spent.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from nsmc_lib.evidence.calls.counter import Calls
from nsmc_lib.evidence.explore.fitting import Fitter

# The most rounds of walks in all. On a long, curved ridge each one gains a little more.
MOST_WALKS = 16
# A gain is small below this, or below that share of the target error if there is one.
SMALL_GAIN, SMALL_GAIN_OF_TARGET = 0.002, 1 / 20
# Two small gains end the walks. So does one below the first multiple of small, if the one
# before it was below the second. That saves a round on easy models.
NEGLIGIBLE, MODEST = 1 / 20, 10
# No round takes more than this share of the calls that are left.
LARGEST_ROUND = 1 / 16
# The share of a budget that the final draws are expected to get, which sets the cap.
FINAL_DRAWS = 1 / 4
# Gains fall off only slowly, so further ones are put at no less than a share of the sum of the
# last few, each counted up to a limit. A larger share widens the error on hard models.
GAINS_REMEMBERED, LARGEST_GAIN, SHARE_TO_COME = 8, 0.25, 0.1

# The fewest final draws for a target error. Fewer would lower the cap, and thin the posterior.
FEWEST_DRAWS = 20_000
# Each part of the estimate has half of the variance, which is known only to a factor of two.
VARIANCE_MARGIN = 4
# A lower efficiency is too uncertain to plan with.
LEAST_EFFICIENCY = 0.005
# Below this efficiency, the final draws are at least that share of the calls so far.
POOR_FIT, POOR_FIT_DRAWS = 0.2, 1 / 6


def draws_wanted(calls: Calls, efficiency: float, target_error: float) -> float:
    """For the final runs. A poor proposal gets more, which also raises the cap on its weights."""
    relative_variance = 1 / max(efficiency, LEAST_EFFICIENCY)
    for_poor_fit = POOR_FIT_DRAWS * calls.count if efficiency < POOR_FIT else 0
    return max(FEWEST_DRAWS, VARIANCE_MARGIN * relative_variance / target_error**2, for_poor_fit)


@dataclass
class Rounds:
    fitter: Fitter
    usual_size: float  # in calls
    target_error: float | None
    gains: list[float] = field(default_factory=list)

    def size(self, calls: Calls) -> int:
        return int(min(self.usual_size, LARGEST_ROUND * calls.left)) + 1

    def log_reach(self, calls: Calls) -> float:
        """The log of the cap that the final runs will have, over Z."""
        target = self.target_error
        wanted = draws_wanted(calls, self.fitter.efficiency, target) if target else math.inf
        return math.log(min(FINAL_DRAWS * calls.budget, wanted)) / 2

    @property
    def growth(self) -> float:
        """A guess at what further walks would gain."""
        if not (gains := self.gains):
            return 0.0
        to_come = SHARE_TO_COME * np.minimum(gains[-GAINS_REMEMBERED:], LARGEST_GAIN).sum()
        return max(gains[-1], float(np.mean(gains[-2:])), to_come)

    def refit(self, n_plain: int, end: float, calls: Calls, rng: np.random.Generator) -> None:
        """That many rounds of draws alone, then walks until `end`, a share of the budget."""
        for _ in range(n_plain):
            self.fitter.improve(self.size(calls), rng)
        is_due = n_plain > 0  # a proposal that has changed gets a walk, whatever the last gained
        while is_due or not (self._has_settled() or calls.count > end * calls.budget):
            self.gains.append(self.fitter.widen(self.size(calls), self.log_reach(calls), rng))
            is_due = False

    def _has_settled(self) -> bool:
        small = SMALL_GAIN_OF_TARGET * self.target_error if self.target_error else SMALL_GAIN
        last_two = self.gains[-2:]
        is_twice_small = len(last_two) == 2 and max(last_two) < small
        is_negligible = last_two[-1] < NEGLIGIBLE * small and max(last_two) < MODEST * small
        return is_twice_small or is_negligible or len(self.gains) >= MOST_WALKS
