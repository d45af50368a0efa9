"""The draw, resample and move steps that all the SMC samplers share."""

import numpy as np

from nsmc_lib import checks
from nsmc_lib.model import CompiledModel, Model, checked_model
from nsmc_lib.particles import Particles, join
from nsmc_lib.result import Schedule
from nsmc_lib.samplers.kernels.metropolis import BLOCK, Move, Proposal, metropolis
from nsmc_lib.samplers.resampling import SCHEMES, resample
from nsmc_lib.samplers.targets import Target
from nsmc_lib.stream import stream_from


class Run:
    """One run's settings, random stream, evaluation count and record of its moves."""

    def __init__(
        self,
        model: Model,
        n_particles: int,
        seed: checks.Seed,
        n_steps: int | None = None,
        resampling: str = "multinomial",
        waste_free: bool = False,
        oversampling: int = 1,
    ) -> None:
        self.model = checked_model(model)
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
        return self.model._draw(self.rng, self.n * self.oversampling)

    def resample_and_move(
        self, particles: Particles, weights: np.ndarray, target: Target, move: Move
    ) -> Particles:
        """The next population: the ends of N chains or, if waste-free, all their states."""
        self.targets.append(target)
        self.moves.append(move)
        particles = particles.take(resample(weights, self.n, self.resampling, self.stream))
        if len(move.proposals) == 1 and not self.waste_free:
            self.step(particles, move.proposals[0], target, move.n_steps)
            return particles
        earlier_states = []
        for step in range(move.n_steps):
            if self.waste_free:
                earlier_states.append(Particles(*map(np.copy, particles)))
            self.step(particles, move.proposals[step % len(move.proposals)], target)
        return join([*earlier_states, particles])

    def step(self, particles: Particles, proposal: Proposal, target: Target, n: int = 1) -> None:
        """n Metropolis-Hastings steps, in place."""
        in_blocks = isinstance(self.model, CompiledModel) and isinstance(proposal, tuple)
        block = BLOCK if in_blocks else particles.n
        density = self.model._density
        self.n_evaluations += metropolis(
            density, proposal, target, particles, n, block, self.stream
        )

    def schedule(self) -> Schedule:
        settings = self.resampling, self.waste_free, self.oversampling
        return Schedule(tuple(self.targets), tuple(self.moves), *settings)
