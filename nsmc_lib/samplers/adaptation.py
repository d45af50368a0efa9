"""The bias from fitting a kernel to the particles that it moves, and how cross-fitting cuts it.

When a covariance in d dimensions is fitted to m particles, each particle supplies a share d / m of
the variance in its own direction: its *leverage*. Its proposal then depends on its start, which
breaks invariance by about that much. The error fades as the chain mixes. So a level biases log Z by
about the leverage times the correlation between the chains' starts and ends. For a general fit of k
numbers, we take the leverage to be 2 k / (d m).

If each half is moved by a fit to the other, a particle affects its own move only through two fits
and several moves. In trials, a level's bias was then about (leverage x correlation^2)^2 / 2.
"""

from typing import Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles, join, vectorised
from nsmc_lib.samplers.kernels.random_walk import RandomWalk
from nsmc_lib.samplers.metropolis import CustomStep, Move
from nsmc_lib.samplers.run import Kernel, Run, checked
from nsmc_lib.samplers.targets import Target

# Cross-fitting needs this times d distinct survivors in each half. With d, the fit is singular.
SURVIVORS_A_NUMBER = 1.25


class AdaptiveRun(Run):
    """A run whose kernel is fitted to its particles, or for each half, to the other half."""

    def __init__(
        self, *settings: Any, kernel: Kernel | None, cross_fit: bool, history: bool
    ) -> None:
        super().__init__(*settings, kernel=checked(kernel), history=history)
        self.kernel, self._cross_fit = kernel or RandomWalk(), checks.flag("cross_fit", cross_fit)
        self.part_fitted = "schedule" if self._cross_fit else None
        self.start_full(self.n_steps)
        self.pilot_mark = self.mark

    def descendants(
        self,
        particles: Particles,
        weights: np.ndarray,
        starts: np.ndarray,
        target: Target,
        move: Move,
    ) -> tuple[Particles, np.ndarray]:
        if self.moves and move.proposals is self.moves[-1].proposals:  # the kernel fits nothing
            return super().descendants(particles, weights, starts, target, move)
        accepted_before = self.n_accepted
        if cut := self._cross_fit and _middle(weights):
            ends, ancestors = self._by_halves(particles, weights, starts, target, cut, move.n_steps)
        else:
            ends, ancestors = super().descendants(particles, weights, starts, target, move)
        if not (per_coordinate := 2 * self._n_fitted(move) / self.space.ndim):
            return ends, ancestors
        # A waste-free chain's s states, correlated as in a random walk, count as sqrt(s) particles.
        m = weights.sum() ** 2 / (weights @ weights) * (self.n / weights.size) ** 0.5
        memory, m = _correlation(particles.x, ancestors, ends.x), m / 2 if cut else m
        if cut and _can_halve(particles.x, weights, cut, per_coordinate):
            bias = (min(per_coordinate, self.space.ndim) / m * memory**2) ** 2 / 2
        else:
            if self.has_own_hastings_ratio:
                # A fitted density may be too low where no chain starts, which the correlation can't
                # show. In trials on normal models, that error took d times as many steps to fade.
                rate = (self.n_accepted - accepted_before) / (starts.size * move.n_steps)
                memory = max(memory, (1 - rate) ** (move.n_steps / self.space.ndim))
            bias = per_coordinate / m * memory
        self.fitting_biases[len(self.moves)] = bias
        return ends, ancestors

    def _by_halves(
        self,
        particles: Particles,
        weights: np.ndarray,
        starts: np.ndarray,
        target: Target,
        cut: int,
        n_steps: int,
    ) -> tuple[Particles, np.ndarray]:
        """Move each half by a fit to the other. Sorting by ancestor keeps relatives in one half.

        The halves may take different numbers of steps, so acceptances are rescaled to `n_steps`.
        """
        parts, is_first = [], np.arange(weights.size) < cut
        for self.part_fitted, own in ("first half", is_first), ("second half", ~is_first):
            if (own_starts := starts[own[starts]]).size:
                (others,), before = (~own).nonzero(), self.n_accepted
                move = self.kernel.fit(self, particles.take(others), weights[others], target)
                self.n_accepted = 0  # don't count the kernel's trial steps
                parts.append(super().descendants(particles, weights, own_starts, target, move))
                self.n_accepted = before + round(self.n_accepted * n_steps / move.n_steps)
        self.part_fitted = "schedule"
        ends, ancestors = zip(*parts, strict=True)
        order = np.argsort(all_ancestors := np.concatenate(ancestors), kind="stable")
        return join(list(ends)).take(order), all_ancestors[order]

    def _n_fitted(self, move: Move) -> float:
        if isinstance(step := move.proposals[0], CustomStep):
            before = self.moves[-1].proposals[0].tuned if self.moves else step.tuned
            return _n_retuned(before, step.tuned, most=self.space.ndim**2 / 2)
        distinct = {id(each): each for each in move.proposals}.values()
        return sum(getattr(each, "n_fitted", 0) for each in distinct)


def _can_halve(x: np.ndarray, weights: np.ndarray, cut: int, per_coordinate: float) -> bool:
    """Whether each half has enough distinct survivors for its fit not to be singular."""
    labels = np.cos(np.arange(len(x))) @ x  # equal only for copies
    halves = (np.unique(labels[half][weights[half] > 0]) for half in (slice(cut), slice(cut, None)))
    return min(half.size for half in halves) > SURVIVORS_A_NUMBER * min(per_coordinate, len(x))


def _middle(weights: np.ndarray) -> int:
    """The index that splits the weight most evenly, or 0 if one particle has it all."""
    before = weights.cumsum()
    balance = before * (before[-1] - before)
    return int(balance.argmax()) + 1 if balance.max() > 0 else 0


def _n_retuned(before: dict[str, Any], now: dict[str, Any], most: float) -> float:
    """Count the tuned numbers that changed. An object or a pool of particles counts as `most`."""
    try:
        changed = [new for key, new in now.items() if not np.array_equal(new, before.get(key, ()))]
        return min(sum(np.asarray(each, dtype=float).size for each in changed), most)
    except (TypeError, ValueError):
        return most


@vectorised
def _correlation(x: np.ndarray, ancestors: np.ndarray, ends: np.ndarray) -> float:
    """The correlation between the chains' starts and ends, averaged over the coordinates."""
    total, n = 0.0, ancestors.size
    for j in range(len(x)):
        a = b = aa = ab = bb = 0.0
        for i in range(n):
            start, end = x[j, ancestors[i]] - ends[j, 0], ends[j, i] - ends[j, 0]
            a, b, aa, ab, bb = a + start, b + end, aa + start**2, ab + start * end, bb + end**2
        spread = np.sqrt((aa - a * a / n) * (bb - b * b / n))
        total += (ab - a * b / n) / spread if spread > 0 else 0.0
    return total / len(x)
