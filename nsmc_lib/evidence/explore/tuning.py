"""Choosing each level's proposals and steps from how far particles jump, as in Section 7.

A few particles try one step of a random walk at several scales, and one draw from a fitted mixture.
The level takes the proposals that jump furthest, for as many steps as add up to a set distance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from nsmc_lib.compiled import Particles
from nsmc_lib.evidence.explore.settings import Moves
from nsmc_lib.samplers import Move, Run, Target, resample
from nsmc_lib.samplers.kernels.independence import fit_mixture
from nsmc_lib.samplers.metropolis import Proposal

# Survivors kept for the pilot's checks, and the fewest distinct ones that define a covariance.
SURVIVORS_KEPT, FEWEST_FOR_A_SHAPE = 300, 3


class Trial(NamedTuple):
    """One step of a proposal, averaged over the particles that tried it."""

    jump: float
    accepted: float
    evaluations: float


class Level(NamedTuple):
    move: Move
    evaluations_a_step: float


class TunedKernel:
    """Tries proposals on copies of the particles, and records in `levels` what it chose.

    The pilot itself takes at most `step_limit` steps, even if `levels` records more.
    """

    def __init__(self, settings: Moves) -> None:
        self._settings, self.step_limit = settings, math.inf
        self.survivors: Particles  # a sample, from the latest level
        self.levels: list[Level] = []
        self._scale, _, _ = settings.scales

    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        settings, probes = self._settings, self._settings.probes
        first_scale, factor, largest_scale = settings.scales
        if self.levels:
            self._refit_previous(run, particles)
        self.survivors = particles.take(resample(weights, SURVIVORS_KEPT, "stratified", run.stream))
        # With too few distinct survivors, fit to all the particles, and let the trials shrink it.
        is_shapeless = np.unique(self.survivors.x[0]).size < FEWEST_FOR_A_SHAPE
        mixture = fit_mixture(run, particles, np.ones(particles.n) if is_shapeless else weights)
        walk = mixture.walk(1.0)
        n_probes = int(np.clip(probes.share * run.n, probes.fewest, probes.most))
        starts = particles.take(resample(weights, n_probes, "stratified", run.stream))

        def scaled(scale: float) -> Proposal:
            return walk._replace(scale=walk.scale * scale)

        def attempt(proposal: Proposal) -> Trial:
            return _trial(run, starts, proposal, target, walk.root)

        nearby = self._scale / factor, min(self._scale * factor, largest_scale)
        trials = {scale: attempt(scaled(scale)) for scale in nearby}
        while len(trials) < settings.most_trials:
            if max(trial.accepted for trial in trials.values()) >= settings.least_accepted:
                break
            smaller = min(trials) / 2 ** (len(trials) - 1)
            trials[smaller] = attempt(scaled(smaller))
        usable = [s for s, trial in trials.items() if trial.accepted >= settings.least_accepted]
        self._scale = max(usable or trials, key=lambda s: trials[s].jump)

        chosen = [(scaled(self._scale), trials[self._scale])]
        if (draw := attempt(mixture)).jump > settings.draw_worth * trials[self._scale].jump:
            chosen.insert(0, (mixture, draw))
        jump, _, evaluations = np.mean([trial for _, trial in chosen], axis=0)
        fewest, most = settings.steps.fewest, settings.steps.most.at(run.space.ndim)
        n_steps = int(np.clip(np.ceil(settings.total_jump / (jump + 1e-9)), fewest, most))
        move = Move(tuple(proposal for proposal, _ in chosen), n_steps)
        self._scale = first_scale if is_shapeless else self._scale
        self.levels.append(Level(move, evaluations))
        return move._replace(n_steps=int(max(min(n_steps, self.step_limit), fewest)))

    def _refit_previous(self, run: Run, particles: Particles) -> None:
        """Refit the last level's proposals: the moved particles show its shape better."""
        move = self.levels[-1].move
        mixture = fit_mixture(run, particles, np.ones(particles.n))
        proposals = (mixture, mixture.walk(self._scale))[-len(move.proposals) :]
        self.levels[-1] = self.levels[-1]._replace(move=move._replace(proposals=proposals))


def _trial(
    run: Run, starts: Particles, proposal: Proposal, target: Target, root: np.ndarray
) -> Trial:
    before = run.n_evaluations
    moved = run.moved(starts, proposal, target)
    jumps = moved.x - starts.x
    whitened = solve_triangular(root, jumps, lower=True, check_finite=False)
    # Capped at 1, so that one jump between distant modes can't dominate the mean.
    squares = np.fmin((whitened**2).mean(axis=0) / 2, 1)
    return Trial(squares.mean(), jumps.any(axis=0).mean(), (run.n_evaluations - before) / moved.n)
