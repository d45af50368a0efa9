"""What biases the adaptive nested methods? Variants of them that each change one thing.

Each field is named after a variant and a quantity, as in "start twice log_evidence".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib import RandomWalk, Result, ans_smc, nested_sampling, ns_smc
from nsmc_lib.compiled import Particles, Stream, Workspace, compiled
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis
from nsmc_lib.samplers import Move, Run, Target, parts_of
from nsmc_lib.samplers.kernels.random_walk import GaussianStep
from nsmc_lib.samplers.ns_smc import follow_levels

SMC_VARIANTS = (
    "adaptive thresholds, own covariance",  # ANS-SMC
    "adaptive thresholds, pilot's covariance",
    "fixed thresholds, own covariance",
    "fixed thresholds, pilot's covariance",  # NS-SMC
    "adaptive thresholds, other half's covariance",
)
NS_VARIANTS = ("start twice", "start once", "start left out", "pilot's covariance")


def smc_variants(
    rng: np.random.Generator, factors: int, n_particles: int, n_steps: int
) -> dict[str, Any]:
    """The two-by-two experiment, and one run whose halves each fit the other's proposal."""
    model, size = FactorAnalysis(factors), {"seed": rng, "n_steps": n_steps}
    pilot = ans_smc(model, n_particles, **size)  # type: ignore[arg-type]
    assert pilot.schedule is not None
    targets, moves = parts_of(pilot.schedule)[:2]
    refitting = Refitting(model, n_particles, rng, n_steps)
    runs = (
        pilot,
        ans_smc(model, n_particles, seed=rng, kernel=Borrowed(moves)),
        follow_levels(refitting, list(zip(targets, moves, strict=True))),
        ns_smc(model, pilot.schedule, n_particles, seed=rng),
        ans_smc(model, n_particles, seed=rng, n_steps=n_steps, cross_fit=True),
    )
    return _fields(SMC_VARIANTS, runs)


def ns_variants(
    rng: np.random.Generator, factors: int, n_particles: int, n_steps: int
) -> dict[str, Any]:
    """NS, with the start of each chain counted twice, once or not at all in its covariance."""
    model = FactorAnalysis(factors)
    pilot = ans_smc(model, n_particles, seed=rng, n_steps=n_steps, epsilon=1e-8)
    kernels = RandomWalk(), Counting(1), Counting(0), Borrowed(parts_of(pilot.schedule).moves, True)
    runs = [
        nested_sampling(model, n_particles, seed=rng, n_steps=n_steps, kernel=k) for k in kernels
    ]
    return _fields(NS_VARIANTS, runs)


def _fields(names: Sequence[str], runs: Sequence[Result]) -> dict[str, Any]:
    return {f"{name} log_evidence": run.log_evidence for name, run in zip(names, runs, strict=True)}


class Refitting(Run):
    """Ignores the move that it is given, and fits one to its own survivors."""

    def resample_and_move(
        self, particles: Particles, weights: np.ndarray, target: Target, move: Move
    ) -> Particles:
        move = RandomWalk().fit(self, particles, weights, target)
        return super().resample_and_move(particles, weights, target, move)


class Borrowed:
    """Hands out a pilot's moves in turn. NS asks for one every N iterations, which is a level."""

    def __init__(self, moves: Sequence[Move], for_ns: bool = False) -> None:
        self._moves, self._for_ns = list(moves), for_ns

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        move = self._moves.pop(0) if len(self._moves) > 1 else self._moves[0]
        return _counted(move, _FROZEN) if self._for_ns else move


class Counting(NamedTuple):
    times: int

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        return _counted(RandomWalk().fit(run, particles, weights, target), self.times)


_FROZEN = -1


def _counted(move: Move, times: int) -> Move:
    step: Any = move.proposals[0]
    return move._replace(proposals=(_CountingStep(step, times, np.full_like(step.mean, np.nan)),))


class _CountingStep(NamedTuple):
    """NS calls `follow` with (dead, start) before each chain, and (start, end) after it."""

    step: GaussianStep
    times: int
    dead: np.ndarray  # NaN between chains

    @compiled
    def propose(self, x: np.ndarray, work: Workspace, target: Target, rng: Stream) -> None:
        self.step.propose(x, work, target, rng)

    @compiled
    def follow(self, old: np.ndarray, new: np.ndarray, n: int, spare: np.ndarray) -> bool:
        step, times, dead = self
        if times == _FROZEN:
            return True
        if np.isnan(dead[0]):
            for j in range(dead.size):
                dead[j] = old[j]
            return times == 1 or step.follow(new, dead, n, spare)  # dead stands in for the start
        is_fitted = times == 1 or step.follow(dead, old, n, spare)
        is_fitted &= step.follow(dead, new, n, spare)
        dead[0] = np.nan
        return is_fitted
