"""A faster way to run a single chain whose proposals are mostly rejected, as in NS."""

from typing import Any, NamedTuple

import numpy as np

from nsmc_lib.compiled import Particles, Stream, Workspace, compiled, empty, workspace
from nsmc_lib.compiled.particles import copy_one
from nsmc_lib.compiled.simd import WIDTH
from nsmc_lib.model import Density
from nsmc_lib.samplers.kernels.random_walk import GaussianStep
from nsmc_lib.samplers.metropolis import judge
from nsmc_lib.samplers.targets import Target


def look_ahead(proposal: Any, n_chains: int) -> Any:
    """A shortcut for a density that evaluates `WIDTH` points at about the cost of one."""
    if n_chains > 1 or type(proposal) is not GaussianStep:
        return proposal
    ndim = len(proposal.root)
    return LookAhead(proposal, empty(ndim, WIDTH), workspace(ndim, WIDTH))


class LookAhead(NamedTuple):
    """Judges several proposals from one point at once, and uses them up to the first accepted.

    A rejection leaves the chain in place, so neither its law nor the count of calls changes.
    """

    step: GaussianStep
    copies: Particles
    work: Workspace

    @compiled
    def advance(
        self,
        density: Density,
        target: Target,
        particles: Particles,
        n_steps: int,
        work: Workspace,
        rng: Stream,
    ) -> tuple[int, int]:
        step, copies, work = self
        n_evaluations, n_accepted, has_moved = 0, 0, True
        while n_steps > 0:
            for i in range(WIDTH if has_moved else 0):
                copy_one(particles, 0, copies, i)
            step.propose(copies.x, work, target, rng)
            judge(density, target, copies, work.candidates.x, work, rng)
            for i in range(min(WIDTH, n_steps)):
                n_steps, n_evaluations = n_steps - 1, n_evaluations + work.wanted[i]
                has_moved = work.keep[i]
                if has_moved:
                    copy_one(work.candidates, i, particles, 0)
                    n_accepted += 1
                    break
        return n_evaluations, n_accepted

    @compiled
    def follow(self, old: np.ndarray, new: np.ndarray, n: int, spare: np.ndarray) -> bool:
        return self.step.follow(old, new, n, spare)
