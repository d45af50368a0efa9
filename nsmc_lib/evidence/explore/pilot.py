"""A pilot: a waste-free run of ANS-SMC, which finds the posterior and a schedule that leads to it.

Its depth is not known beforehand, so it chooses the number of chains anew at each level, to spread
its allowance over the levels that seem to remain. Throughout, `ahead` is the share of Z that is
estimated to lie above the latest threshold. The first pilot goes on *scouting* far past the bulk
of the posterior, in case a spike hides there. A later one stops where the first's schedule does.
"""

import math

import numpy as np

from nsmc_lib.compiled import Particles, join
from nsmc_lib.evidence.core import points_of
from nsmc_lib.evidence.explore.findings import Findings, Pilot, Request
from nsmc_lib.evidence.explore.ridges import is_bent
from nsmc_lib.evidence.explore.tuning import TunedKernel
from nsmc_lib.samplers import Constraint, Run, ScheduleParts, limits, normalise
from nsmc_lib.samplers.ans_smc import climb

_ALPHA = math.exp(-1)  # the surviving fraction, as in the paper
_LEAST_STEP_COST = 0.2  # in calls, so that a run of free rejections can't make a level too large
_PLATEAU = 0.01  # a smaller spread of log L means a plateau, and not a collapse
# In the first levels, values below _TINY_VALUE are due to the prior's range, and not to a pole.
_LEVELS_BEFORE_A_POLE, _TINY_VALUE = 100, 1e-130


class ScoresUnsuitable(Exception):
    """The model's own coordinates suit it better than normal scores."""


class PilotRun(Run):
    """A run that sets its own size and end as it goes, to spend about its share of the budget.

    A first pilot with no start may raise `ScoresUnsuitable`, and must find a point where L > 0.
    """

    def __init__(self, found: Findings, request: Request) -> None:
        self._coordinates, self._survey = found.coordinates, found.survey
        self._calls = request.calls
        self._settings, self._pilots = (settings := request.settings), settings.pilots
        self._first = first = found.pilots[0] if found.pilots else None
        self._finds_the_posterior = not (first or request.has_start)
        share, n_levels = settings.shares.first_pilot, found.expected_levels(settings)
        if first:
            share = settings.shares.fresh_pilot
            n_levels = len(first.schedule.targets) + self._pilots.extra_levels
        self._n_levels, self._allowance = n_levels, (allowance := share * found.budget)
        self._end, self._fewest = self._calls.count + allowance, self._pilots.fewest(found.ndim)
        usual, usual_most, least = settings.limits.chains
        chains = max(min(usual.at(found.ndim), usual_most), least.at(found.ndim))
        self._most = request.size_multiple * chains
        affordable = allowance / (self._pilots.first_chain_cost * n_levels)
        n = int(np.clip(affordable, self._fewest, self._most))
        oversampling = max(int(_ALPHA / found.survey.support), 1)
        space = found.coordinates.space
        super().__init__(space, n, request.rng, None, "stratified", True, oversampling)
        self._kernel = TunedKernel(settings.moves)
        self._kernel.step_limit = allowance / (n_levels * n)
        self._ahead, self._was_cut_short, self._sizes = 1.0, False, [n]

    def add_to(self, found: Findings) -> Pilot:
        self._calls.stage = f"Pilot {len(found.pilots) + 1}"
        result = climb(self, self._kernel, _ALPHA, self._after_level)
        if result.log_evidence == -math.inf and self._finds_the_posterior:
            raise limits.zero_everywhere(self._calls.count)
        ahead = normalise(result.shell_log_evidences)[0][::-1].cumsum()[::-1][1:]
        levels = self._kernel.levels[: max(int(np.sum(ahead > self._pilots.last_level)), 1)]
        targets, moves = tuple(self.targets[: len(levels)]), tuple(level.move for level in levels)
        moving_cost = sum(level.move.n_steps * level.evaluations_a_step for level in levels)
        pilot = Pilot(
            ScheduleParts(targets, moves, "stratified", True, self.oversampling),
            points_of(result).thinned(self._pilots.points_kept, self.rng),
            result.log_prior_masses[: len(levels) + 1],
            n_chains=int(np.median(self._sizes)),
            chain_cost=self.oversampling + moving_cost,
            chain_variance=(1 / _ALPHA - 1) * (1 + float(ahead @ ahead)),  # as if chains mixed
            unexplored=self._ahead,
            was_cut_short=self._was_cut_short,
            passed_bulk=self._ahead <= self._pilots.past_bulk,
        )
        found.pilots, found.effort = [*found.pilots, pilot], found.effort.plus(pilots=1)
        return pilot

    def draw(self) -> Particles:
        """The first pilot starts from the survey's draws."""
        share, most_draws = self._pilots.floor_draws
        affordable = max(share * self._allowance, self._fewest)
        most = min(max(self._survey.draws.n, most_draws), affordable)
        parts = [] if self._first else [self._survey.draws]
        if (more := int(min(self.n * self.oversampling, most)) - sum(p.n for p in parts)) > 1:
            parts.append(self.space.draw(self.rng, more))
        self.n_evaluations += sum(part.n for part in parts)
        return join(parts)

    def _after_level(self, threshold: Constraint, ahead: float) -> bool:
        """Whether to stop. If not, this also sizes the next level."""
        self._ahead = 1.0 if math.isnan(ahead) else ahead
        may_restart = self._finds_the_posterior and self._ahead > self._pilots.before_bulk
        if may_restart and is_bent(self._coordinates, self._kernel.survivors.x, self._settings):
            raise ScoresUnsuitable
        if self._has_collapsed(ahead):
            return True
        self._was_cut_short = self._calls.count > self._last_call()
        has_caught_up = self._first and threshold >= self._first.schedule.targets[-1]
        is_done = self._ahead < self._pilots.scouted or (self._is_scouting and has_caught_up)
        if self._was_cut_short or is_done:
            return True
        self._resize()
        return False

    @property
    def _is_scouting(self) -> bool:
        return self._ahead < self._pilots.past_bulk

    def _last_call(self) -> float:
        shares, (of_allowance, of_rest) = self._settings.shares, self._pilots.overrun
        if self._first:
            return self._end + min(of_allowance * self._allowance, of_rest * self._calls.left)
        share = shares.end_of_scouting if self._is_scouting else shares.end_of_first_pilot
        return self._calls.budget * share

    def _levels_to_pay_for(self) -> float:
        done, (share, fewest) = len(self.moves), self._pilots.levels_to_go
        to_pass, to_scout, while_scouting = self._pilots.spare_levels
        if self._ahead > self._pilots.before_bulk:
            to_go = max(self._n_levels - done, share * done + fewest)
        else:
            to_go = math.log(self._ahead / self._pilots.past_bulk + 1) + to_pass
        return to_go + (0 if self._first else to_scout) + while_scouting * self._is_scouting

    def _most_chains(self) -> int:
        def is_beyond(multiple: int, more: int, _: int) -> bool:
            return len(self.moves) > multiple * self._n_levels + more

        if is_beyond(*self._pilots.endless):
            return self._pilots.endless.times_fewest * self._fewest
        if self._is_scouting or is_beyond(*self._pilots.late):
            return min(self._most, self._pilots.late.times_fewest * self._fewest)
        return self._most

    def _resize(self) -> None:
        """Choose the chains that can afford the last level's steps, then the step limit."""
        level, moves = self._kernel.levels[-1], self._settings.moves
        left = max(self._end - self._calls.count, self._pilots.reserve * self._allowance)
        calls_a_level = left / self._levels_to_pay_for()
        step_cost = max(level.evaluations_a_step, _LEAST_STEP_COST)
        steps = level.move.n_steps * (self._pilots.scouting_steps if self._is_scouting else 1)
        chain_cost = step_cost * (max(steps, moves.steps.fewest) + moves.tuning_steps)
        self.n = int(np.clip(calls_a_level / chain_cost, self._fewest, self._most_chains()))
        self._kernel.step_limit = calls_a_level / (self.n * step_cost)
        if self._is_scouting:
            self._kernel.step_limit = min(self._kernel.step_limit, steps)
        else:
            self._sizes.append(self.n)

    def _has_collapsed(self, ahead: float) -> bool:
        """Test in the model's own coordinates, since scores are finer than what L sees."""
        particles = self._kernel.survivors
        is_sloping = particles.log_likelihood.max() > particles.log_likelihood.min() + _PLATEAU
        if not (self._coordinates.scores.size and is_sloping):
            return False
        x = self._coordinates.to_model(particles.x)
        if len(self.moves) < _LEVELS_BEFORE_A_POLE:
            x[np.abs(x).max(axis=1) < _TINY_VALUE] = 0
        return limits.is_exhausted(self, particles._replace(x=x), 0.0, ahead)
