"""A kernel that chooses its proposals, their scales and its steps, by trying them at each level.

A proposal's *worth* is the distance that it moves a chain per call. A move's *memory* is the
correlation of a chain's start and end. Nothing here can bias a run that replays the frozen moves.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib.compiled import Particles, join
from nsmc_lib.samplers.kernels.tuned_fits import Fits, rank_correlation
from nsmc_lib.samplers.kernels.tuned_steps import DrawThenWalk
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.resampling import resample
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.sizes import Size
from nsmc_lib.samplers.targets import UNCONSTRAINED, Target

DRAW, ABOUT_PRIOR, ABOUT_FIT, DIFFERENCES = KINDS = range(4)
TRIAL_CHAINS = Size(base=100, slope=2)  # chains that tune a move, when a sampler asks for one

ACCEPTED = 0.3  # the target acceptance rate
MOST_TRIES = 8  # the most times to shrink a scale, while hardly any step is accepted
FREE_STEP = 0.1  # a step's overhead, in likelihood calls, even if the prior rejects it
RISE_WEIGHT = 0.2  # in a worth, the exponent of the change in rank of log L. Distance has the rest.
# A proposal with under WORTHY times the best worth is tried only every RETRIAL levels.
WORTHY, RETRIAL = 0.4, 4
CYCLE = 6  # steps in a cycle, shared among the proposals in proportion to their squared worths

# The most memory allowed. Below it, calls are better spent on more particles. A two-step move is
# allowed more, since trial proposals are fitted to half as many points as the frozen ones.
MEMORY, MEMORY_OF_TWO = 0.33, 0.5
# Under drift, lags add up over levels, so the allowed memory is scaled by exp(-this * drift).
DRIFT_CAUTION = 1.5
# Above this drift, the next levels lie far in a fit's tail. Fitted proposals then erase the memory
# of log L without ever reaching there, and Z comes out far too low.
STRONG_DRIFT = 0.8
LEAST_TRAVEL = 0.1  # a move's least total jump. In high dimensions, log L mixes long before x does.
STEPS_TRIED, MOST_STEPS = 12, 40  # beyond STEPS_TRIED, the memory is extrapolated

POINTS_TO_DRAW = 8  # a mixture is fitted only with more than this many chains per parameter
STATES_KEPT = 4  # states of each chain used for fitting. More would be too alike to add much.


@dataclass(frozen=True)
class SelfTuning:
    """A kernel that tries four kinds of proposal at each level, and keeps what moves best.

    They are independent draws from a fitted mixture, pCN steps about the prior and about a fitted
    normal, and differences of particles. Each is judged by how far it moves a chain for a call. It
    sets their scales, and the number of steps unless you give `n_steps`. Its trials count as calls.

    It moves in the prior's normal scores wherever there are any, so bounds, heavy tails and priors
    that span decades need no care. `ns_smc` uses it when you give no schedule.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.cauchy()] * 2, vectorized=True)
    >>> nsmc.ans_smc(model, 1000, seed=1, kernel=nsmc.SelfTuning()).status
    'ok'
    """

    _in_scores = True

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        # Each half needs its own tuner, since a tuner remembers its chains.
        part = None if run.checkpoint_format == 1 else run.part_fitted
        tuner = run.tuners[part] = run.tuners.get(part) or Tuner(run)
        n = TRIAL_CHAINS.at(run.space.ndim)
        if np.isnan(particles.log_likelihood[0]):  # a fixed run, whose particles must not be used
            particles, weights = tuner.own_particles(target, 2 * n)
        if part != "schedule":  # the schedule's move is only stored: this run never makes it
            n = max(n, run.n // 4)
        return tuner.tune(particles, weights, target, n).move


class Level(NamedTuple):
    move: Move
    ends: Particles
    cost: float = 0.0  # likelihood calls per chain
    travel: float = 1.0  # the sum of its steps' jumps, where an independent draw would jump 1
    lags: bool = False  # whether it has too few steps to keep up with a strong drift


class Tuner:
    """Tunes the move at each level of one run, and carries what it learns to the next level.

    The chains are in two halves, and each tries proposals that are fitted to the other. A fit to a
    chain's own points would overrate the proposals, and flatten the population into a thin sheet.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._fits, self._n_levels = run, Fits(run.space, run.rng), 0
        self._scales, self._worths = [1, 0.7, 0.7, run.space.ndim**-0.5], np.zeros(len(KINDS))
        self._target: Target = UNCONSTRAINED
        self._states: list[list[Particles]] = []  # of the two halves, after each step at a level

    def own_particles(self, target: Target, n: int) -> tuple[Particles, np.ndarray]:
        """The last level's states, or prior draws, weighted for `target`, or else the best ones."""
        if self._states:
            own = join(self._kept(0) + self._kept(1))
        else:
            own = self._run.space.draw(self._run.rng, n)
            self._run.n_evaluations += n
        weights = self._weights(own, target)
        is_best = own.log_likelihood == own.log_likelihood.max()
        return own, weights if weights.any() else 1.0 * is_best

    def tune(self, particles: Particles, weights: np.ndarray, target: Target, n: int) -> Level:
        """Moves n chains from the particles, first by each proposal, then by the best of them."""
        tried, halves = self._worth_trying(n), self._halves(particles, weights, n)
        points = [self._with_older(h, halves[h], target) for h in (0, 1)]
        self._steps = self._fits.to_each(points, DRAW in tried)[::-1]
        self._target, self._states, self._n_levels = target, [halves], self._n_levels + 1
        jumps = {kind: self._try(kind) for kind in tried}

        cycle = self._cycle(tried)
        jump = float(np.mean([jumps.get(kind, 0) for kind in cycle]))
        fewest = int(np.clip(LEAST_TRAVEL / (jump + 1e-9), 2, MOST_STEPS))
        calls, n_states = self._run.n_evaluations, len(self._states)
        needed = self._steps_to_forget(cycle, fewest)
        step_cost = (self._run.n_evaluations - calls) / (len(self._states) - n_states) / n
        n_steps = self._run.given_steps or min(needed, MOST_STEPS)
        fitted = self._fits.to_both([join(self._kept(h)) for h in (0, 1)], DRAW in cycle)
        frozen = {kind: self._scaled(fitted, kind) for kind in cycle}
        move = Move(tuple(frozen[kind] for kind in cycle), n_steps)
        lags = self._is_outrun and needed > 2 * n_steps
        return Level(move, join(self._states[-1]), n_steps * step_cost, n_steps * jump, lags)

    @property
    def _is_outrun(self) -> bool:
        return self._fits.drift > STRONG_DRIFT and not self._fits.prior_is_normal

    def _worth_trying(self, n: int) -> list[int]:
        if self._is_outrun:
            return [ABOUT_PRIOR, DIFFERENCES]
        kinds = KINDS if n > POINTS_TO_DRAW * self._run.space.ndim else KINDS[1:]
        bar = WORTHY * self._worths[kinds].max() * bool(self._n_levels % RETRIAL)
        return [kind for kind in kinds if self._worths[kind] >= bar]

    def _steps_to_forget(self, cycle: list[int], fewest: int) -> int:
        starts, caution = join(self._states[-1]), math.exp(-DRIFT_CAUTION * self._fits.drift)
        for n_steps in range(1, STEPS_TRIED + 1):
            ends = self._step(cycle[(n_steps - 1) % CYCLE])
            unmoved = (ends.x == starts.x).all(axis=0).mean()
            memory = max(unmoved, rank_correlation(starts.log_likelihood, ends.log_likelihood))
            allowed = caution * (MEMORY_OF_TWO if n_steps == 2 else MEMORY)
            if memory < allowed and n_steps >= fewest:
                return n_steps
        needed = STEPS_TRIED * math.log(allowed, np.clip(memory, allowed, 0.999))
        return max(math.ceil(needed), fewest)

    def _try(self, kind: int) -> float:
        """One step, which updates that proposal's scale and worth. Returns its mean jump."""
        for _ in range(MOST_TRIES):
            old, before = join(self._states[-1]), self._run.n_evaluations
            new = self._step(kind)
            # Jumps are capped at 1, so that one leap between distant modes can't dominate the mean.
            whitened = self._steps[0][ABOUT_FIT].whitened(new.x - old.x)
            jumps = np.fmin((whitened**2).mean(axis=0) / 2, 1)
            rate = np.mean(jumps > 0)
            factor = math.exp(2 * (rate - ACCEPTED)) if rate else 1 / 6
            self._scales[kind] = min(max(self._scales[kind] * factor, 1e-20), 1.0)
            if kind == DRAW or rate > ACCEPTED / 4:
                break
        rise = 1 - rank_correlation(old.log_likelihood, new.log_likelihood)
        gain = jumps.mean() ** (1 - RISE_WEIGHT) * np.clip(rise, rate / 10, rate) ** RISE_WEIGHT
        worth = gain / (FREE_STEP + (self._run.n_evaluations - before) / new.n)
        self._worths[kind] = (self._worths[kind] + worth) / 2  # one trial alone is noisy
        return float(jumps.mean())

    def _cycle(self, tried: list[int]) -> list[int]:
        """The proposal for each step. At least one in three uses no fitted density, since the next
        levels lie in the fit's tail, which fitted proposals seldom reach or leave.
        """
        unfitted = [DIFFERENCES, ABOUT_PRIOR] if self._fits.prior_is_normal else [DIFFERENCES]
        votes, cycle = np.isin(KINDS, tried) * self._worths**2, list[int]()
        for place in range(CYCLE):
            shares = votes / [1 + cycle.count(kind) for kind in KINDS]
            if not votes.any() or place % 3 == 2 and not set(cycle[-2:]) & set(unfitted):
                shares = np.where(np.isin(KINDS, unfitted), self._worths, -1)
            cycle.append(int(shares.argmax()))
        return cycle

    def _step(self, kind: int) -> Particles:
        pairs = zip(self._states[-1], self._steps, strict=True)
        moved = [self._run.moved(x, self._scaled(own, kind), self._target) for x, own in pairs]
        self._states.append(moved)
        return join(moved)

    def _scaled(self, steps: tuple, kind: int) -> Any:
        if kind != DRAW:
            return replace(steps[kind], scale=float(self._scales[kind]))
        if self._run.checkpoint_format == 1:
            return steps[DRAW]
        return DrawThenWalk(steps[DRAW], self._scaled(steps, DIFFERENCES))

    def _kept(self, half: int) -> list[Particles]:
        spaced = self._states[:: -max(len(self._states) // STATES_KEPT, 1)]
        return [halves[half] for halves in spaced[:STATES_KEPT]]

    def _weights(self, particles: Particles, target: Target) -> np.ndarray:
        """Importance weights from the last target to this one, scaled to a maximum of 1."""
        new, old = (each.log_factor(particles.log_likelihood) for each in (target, self._target))
        logs = np.subtract(new, old, out=np.full(particles.n, -np.inf), where=old > -np.inf)
        return np.exp(logs - max(logs.max(), -1e300))

    def _with_older(self, half: int, chains: Particles, target: Target) -> Particles:
        """`chains`, plus the last level's states, thinned by rejection to draws from `target`."""
        if not self._states:
            return chains
        older = join(self._kept(half))
        is_kept = self._run.rng.random(older.n) < self._weights(older, target)
        return join([chains, older.take(is_kept.nonzero()[0])])

    def _halves(self, particles: Particles, weights: np.ndarray, n: int) -> list[Particles]:
        """Resample two sets of chains, each from its own half, so that they share no ancestors."""
        is_first = np.arange(weights.size) < weights.size // 2
        halves = []
        for own in is_first, ~is_first:
            shares = weights * own if weights[own].sum() > weights.sum() / 10 else weights
            halves.append(particles.take(resample(shares, n // 2, "stratified", self._run.stream)))
        return halves
