"""The small run of ANS-SMC with which `ns_smc` makes its own schedule.

Throughout, `ahead` is the share of Z that seems to lie above a threshold. Past the bulk of the
posterior, a few particles go on *scouting*, in case a spike hides there.
"""

import math
from typing import Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles, join
from nsmc_lib.model import Model, SamplingSpace
from nsmc_lib.samplers.ans_smc import climb
from nsmc_lib.samplers.diagnostics import NOT_SCOUTED
from nsmc_lib.samplers.kernels.self_tuning import FREE_STEP, Level, SelfTuning, Tuner
from nsmc_lib.samplers.limits import MAX_ZERO_TRIES, Headway, is_exhausted, zero_everywhere
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.result import Forecast, Result, Schedule, ScheduleParts, normalise
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.sizes import Size
from nsmc_lib.samplers.targets import Constraint

ALPHA = math.exp(-1)  # the share that survives a level, as in the paper
# Numbers of chains, each base + slope * d. USUAL applies when there is no budget.
SCOUTS, FEWEST = Size(base=10, slope=2), Size(base=50, slope=2)
USUAL, MOST = Size(base=500, slope=6), Size(base=1000, slope=5)
REHEARSAL = Size(base=40, slope=1)  # only when a checkpoint of format 1 is resumed
SHRINKAGE = 0.85  # the chains shrink by at most this factor a level: costly levels need them most
CHAIN_COST = 8  # a guess at the calls per chain per level, until it has been measured
USUAL_LEVELS = 12  # a guess at the number of levels
# Shares of the budget: the pilot aims to spend SHARE, stops scouting at the second, fails at END.
SHARE, END_OF_SCOUTING, END = 0.15, 0.4, 0.6
PAST_BULK, SCOUTED = 0.01, 1e-8  # values of `ahead`. The paper's spike shows by 1e-5.
NEGLIGIBLE = 0.003  # no level is planned for a smaller share of Z
LAST_SHELL = 0.01  # the most that the last shell may add to N times the relative variance of Z
SLOW_MOVES = 2  # a move that never mixes is assumed to add this multiple of a level's variance
MOST_LAGGING = 0.25  # warn if the moves lag at more than this share of the levels
_LAGGING = (
    "The moves can't keep up with levels that lead far into the prior's tail, so the estimate may "
    "be much too low. Give the prior as SciPy's distributions or as a UnitCube."
)


class Pilot(Run):
    """The pilot acts as its own kernel: the chains that tune a move are its next population."""

    stage = "Pilot, level"

    def __init__(
        self,
        model: Model | SamplingSpace,
        seed: checks.Seed,
        budget: float,
        n_steps: Any,
        kernel: Any,
    ) -> None:
        self.kernel = kernel or SelfTuning()
        super().__init__(model, 1, seed, n_steps, "stratified", kernel=self.kernel)
        self.budget, self.n_scouts = budget, self._size(SCOUTS)
        self._bulk_end = -math.inf  # scouting starts only above this threshold
        self._check_budget(0, USUAL_LEVELS, self._size(FEWEST) * CHAIN_COST)

    def schedule_for_a_run(self) -> Schedule:
        while True:
            result = self._climb()
            ahead = normalise(result.shell_log_evidences)[0][::-1].cumsum()[::-1]
            n_levels = self._levels_needed(result, ahead)
            if n_levels <= self._n_full + 3 or self._bulk_end >= self.targets[n_levels - 1][0]:
                break
            self._bulk_end = self.targets[n_levels - 1][0]  # a spike: climb to it at full size
        levels = self._levels[:n_levels]
        slowness = 1 + SLOW_MOVES * np.exp(-np.array([np.inf, *(each.travel for each in levels)]))
        variances = slowness * self._variances(result, ahead, n_levels)
        lags = sum(level.lags for level in levels) > n_levels * MOST_LAGGING
        doubts = (NOT_SCOUTED,) * self._was_cut_short + (_LAGGING,) * lags
        targets, moves = tuple(self.targets[:n_levels]), tuple(self.moves[:n_levels])
        parts = ScheduleParts(targets, moves, "stratified")
        costs = np.array([1, *map(self._cost, levels, targets)])
        return Schedule(parts, None, Forecast(costs, variances, doubts))

    def _cost(self, level: Level, target: Any) -> float:
        """The calls per chain. Checkpoint format 1 measured them by moving some chains again."""
        cost, move = level.cost, level.move
        if self.checkpoint_format == 1:
            n, before = self._size(REHEARSAL), self.n_evaluations
            starts = self.rng.choice(level.ends.n, n)
            self.descendants(level.ends, np.ones(level.ends.n), starts, target, move)
            cost = (self.n_evaluations - before) / n
        return max(cost, FREE_STEP * move.n_steps)

    def _climb(self) -> Result:
        self.targets, self.moves, self._levels = [], [], list[Level]()
        self.tuner, self._n_full, self._was_cut_short = Tuner(self), 0, False
        self.n = self._affordable(CHAIN_COST * (USUAL_LEVELS + self.space.ndim), self._size(FEWEST))
        self._headway = Headway(self.n * self.n_steps)
        return climb(self, self, ALPHA, self._is_done, self._is_exhausted)

    def draw(self) -> Particles:
        """If most of the prior shares one low value of L, keep drawing until enough exceed it."""
        self.n_draws, most = self.n, min(MAX_ZERO_TRIES, END_OF_SCOUTING * self.budget)
        draws = super().draw()
        while (
            n_above := np.sum((values := draws.log_likelihood) > values.min())
        ) < ALPHA * self.n / 2:
            if draws.n >= most or not (n_above or self._is_nothing(values[0])):
                break
            self.n_draws = int(min(draws.n, most - draws.n + 1))
            draws = join([draws, super().draw()])
        if not n_above and self._is_nothing(values[0]):
            raise zero_everywhere(draws.n)
        self.oversampling = ALPHA * draws.n / n_above if 0 < n_above < ALPHA * draws.n else 1
        self._calls_before = self.n_evaluations
        return draws

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Any) -> Move:
        if isinstance(self.kernel, SelfTuning):
            self._levels.append(self.tuner.tune(particles, weights, target, self.n))
        else:
            move = self.kernel.fit(self, particles, weights, target)
            starts = self.rng.choice(weights.size, self.n, p=weights / weights.sum())
            before = self.n_evaluations
            ends, _ = self.descendants(particles, weights, starts, target, move)
            self._levels.append(Level(move, ends, (self.n_evaluations - before) / self.n))
        return self._levels[-1].move

    def resample_and_move(
        self, particles: Particles, weights: Any, target: Any, move: Move
    ) -> Particles:
        self.targets.append(target)
        self.moves.append(move)
        return self._levels[-1].ends

    def _is_done(self, threshold: Constraint, ahead: float) -> bool:
        """Whether to stop. If not, this also sets the number of chains for the next level."""
        cost = (self.n_evaluations - self._calls_before) / self.n
        self._calls_before = self.n_evaluations
        if ahead < PAST_BULK and threshold.level >= self._bulk_end:
            self.n, is_late = self.n_scouts, self.n_evaluations > END_OF_SCOUTING * self.budget
            self._was_cut_short = is_late and ahead > SCOUTED**0.75
            return ahead < SCOUTED or is_late
        if self.n == self.n_scouts:  # Z rises again: scouts find how far, then the pilot restarts
            self._check_budget(self.n_evaluations, 0, 0)
            return False
        self._n_full, to_go = len(self.moves), self._levels_to_go()
        self._check_budget(self.n_evaluations, to_go, self._size(FEWEST) * cost)
        self.n = self._affordable(cost * to_go, max(self._size(FEWEST), int(SHRINKAGE * self.n)))
        return False

    def _is_exhausted(self, run: Run, particles: Particles, log_mass: float, ahead: float) -> bool:
        """Scores are finer than the parameters that L sees, so check both for lost precision."""
        parameters = self.space.to_parameters(particles.x.T)
        as_seen = particles._replace(x=np.ascontiguousarray(parameters.T))
        is_sloping = np.ptp(particles.log_likelihood) > 0.01
        return self._headway.is_exhausted(run, particles, log_mass, ahead) or (
            is_sloping and is_exhausted(run, as_seen, log_mass, ahead)
        )

    def _is_nothing(self, log_likelihood: float) -> bool:
        return log_likelihood < -1e29  # -inf, or a number that stands for it

    def _levels_to_go(self) -> float:
        """Near a smooth peak, the spread of log L falls by a factor e in d / 2 levels."""
        values = np.fmax(self._levels[-1].ends.log_likelihood, -1e300)
        return self.space.ndim / 2 * math.log1p(np.ptp(np.quantile(values, [0.25, 0.75]))) + 3

    def _size(self, size: Size) -> int:
        return size.at(self.space.ndim)

    def _affordable(self, chain_cost: float, fewest: int) -> int:
        if self.budget == math.inf:
            return self._size(USUAL)
        n = (SHARE * self.budget - self.n_evaluations) / max(chain_cost, 1)
        return int(np.clip(n, fewest, self._size(MOST)))

    def _check_budget(self, spent: int, levels_to_go: float, level_cost: float) -> None:
        """Raise if the budget is too small, judged by a guess at first, then by the calls spent."""
        needed = spent + levels_to_go * level_cost
        if (spent or needed) > END * self.budget:
            enough = float(f"{needed / SHARE:.0e}")
            raise ValueError(
                f"A budget of {self.budget:,} is too small for the pilot, which "
                f"{f'has made {spent:,} calls and ' * bool(spent)}needs about {needed:,.0f}. "
                f"Try budget={enough:_.0f}, or leave it out."
            )

    def _levels_needed(self, result: Result, ahead: np.ndarray) -> int:
        """The fewest levels after which L is so flat that the last shell adds little variance."""
        log_shares = result.shell_log_evidences - result.log_evidence
        terms = np.where(ahead > NEGLIGIBLE, 2 * log_shares - result.log_prior_masses, -np.inf)
        second_moments = np.logaddexp.accumulate(terms[::-1])[::-1] + result.log_prior_masses
        return min(int(np.sum(second_moments > math.log(LAST_SHELL))), len(self.moves))

    def _variances(self, result: Result, ahead: np.ndarray, n_levels: int) -> np.ndarray:
        """What each population would add to N times the relative variance of Z, if moves mixed.

        Each particle is modelled as having the mean L of the next shell, or of the region above it.
        """
        kept = np.exp(np.diff(result.log_prior_masses, append=-np.inf))
        above, inside = np.append(ahead[1:], 0), -np.diff(ahead, append=0)
        between = (above * (1 - kept) - inside * kept) ** 2 / np.fmax(kept * (1 - kept), 1e-300)
        return (between + inside**2)[: n_levels + 1]
