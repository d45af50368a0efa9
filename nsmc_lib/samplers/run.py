"""The draw, resample and move steps that all the SMC samplers share."""

from typing import Protocol

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled.particles import Particles, join
from nsmc_lib.compiled.stream import stream_from
from nsmc_lib.model import Model, space_of
from nsmc_lib.model.space import Space
from nsmc_lib.result import Plan, Schedule
from nsmc_lib.samplers.metropolis import BLOCK, Move, Proposal, metropolis
from nsmc_lib.samplers.resampling import SCHEMES, resample
from nsmc_lib.samplers.targets import Target


class Run:
    """One run's settings, random stream, evaluation count and record of its moves."""

    def __init__(
        self,
        model: Model | Space,
        n_particles: int,
        seed: checks.Seed,
        n_steps: int | None = None,
        resampling: str = "multinomial",
        waste_free: bool = False,
        oversampling: int = 1,
    ) -> None:
        self.space = space_of(model)
        self.n = checks.population(n_particles, model.ndim, 1)
        self.rng = checks.generator(seed)
        self.stream = stream_from(self.rng)
        default_steps = max(10, 2 * model.ndim)
        self.n_steps = default_steps if n_steps is None else checks.count("n_steps", n_steps, 1)
        self.resampling = checks.choice("resampling", resampling, SCHEMES)
        self.waste_free = waste_free
        self.oversampling = oversampling  # more first draws, where most have zero likelihood
        self.n_evaluations = 0
        self.targets: list[Target] = []
        self.moves: list[Move] = []

    def draw(self) -> Particles:
        self.n_evaluations += self.n * self.oversampling
        return self.space.draw(self.rng, self.n * self.oversampling)

    def resample_and_move(
        self, particles: Particles, weights: np.ndarray, target: Target, move: Move
    ) -> Particles:
        """The next population: the ends of N chains or, if waste-free, all their states."""
        self.targets.append(target)
        self.moves.append(move)
        ancestors = resample(weights, self.n, self.resampling, self.stream)
        if len(move.proposals) == 1 and not self.waste_free:
            return self.moved(particles, move.proposals[0], target, move.n_steps, ancestors)
        particles, earlier_states = particles.take(ancestors), []
        for step in range(move.n_steps):
            if self.waste_free:
                earlier_states.append(particles)
            particles = self.moved(particles, move.proposals[step % len(move.proposals)], target)
        return join([*earlier_states, particles])

    def moved(
        self,
        particles: Particles,
        proposal: Proposal,
        target: Target,
        n_steps: int = 1,
        chosen: np.ndarray | None = None,
    ) -> Particles:
        """The chosen particles, or all of them, after `n_steps` Metropolis-Hastings steps."""
        density, chosen = self.space.density, np.arange(particles.n) if chosen is None else chosen
        is_compiled = isinstance(density, tuple) and isinstance(proposal, tuple)
        x, log_prior, log_likelihood, spent = metropolis(
            density, self.space.shortcut(proposal, BLOCK), target, tuple(particles), chosen,
            n_steps, BLOCK if is_compiled else chosen.size, self.stream.state,
        )  # fmt: skip
        self.n_evaluations += spent
        return Particles(x, log_prior, log_likelihood)

    def schedule(self) -> Schedule:
        settings = self.resampling, self.waste_free, self.oversampling
        return Schedule(Plan(tuple(self.targets), tuple(self.moves), *settings))


class Kernel(Protocol):
    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        """The move for `target`, adapted to weighted particles that approximate it."""
