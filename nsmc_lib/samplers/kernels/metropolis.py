"""The one Metropolis-Hastings loop. Kernels differ only in what they propose."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from nsmc_lib.jit import compiled, dual, inlined
from nsmc_lib.model import Density
from nsmc_lib.particles import Particles, Workspace, copy_range, empty, workspace
from nsmc_lib.samplers.targets import Target
from nsmc_lib.stream import Stream

if TYPE_CHECKING:
    from nsmc_lib.samplers.run import Run

BLOCK = 128  # compiled models move this many particles at a time, which stay in the CPU's cache


class Proposal(Protocol):
    def propose(self, x: np.ndarray, work: Workspace, target: Any, rng: Stream) -> None:
        """Fill `work.candidates.x` with one candidate for each column of x."""


class Move(NamedTuple):
    """A kernel with all its settings frozen: `n_steps` steps, using the proposals in turn."""

    proposals: tuple[Proposal, ...]
    n_steps: int


class Kernel(Protocol):
    def fit(self, run: "Run", particles: Particles, weights: np.ndarray, target: Target) -> Move:
        """The move for `target`, adapted to weighted particles that approximate it."""


@inlined
def metropolis_step(
    density: Density,
    proposal: Proposal,
    target: Target,
    particles: Particles,
    work: Workspace,
    rng: Stream,
) -> int:
    """Move every particle one step, in place. Returns the likelihood evaluations spent."""
    candidates, keep = work.candidates, work.keep
    proposal.propose(particles.x, work, target, rng)
    density.fill_log_prior(candidates.x, candidates.log_prior)
    n_evaluations = target.screen(particles, work, rng)
    density.fill_log_likelihood(candidates.x, keep, candidates.log_likelihood)
    target.decide(particles, work, rng)
    _accept(particles, candidates, keep)
    return n_evaluations


@dual
def metropolis(
    density: Density,
    proposal: Proposal,
    target: Target,
    particles: Particles,
    n_steps: int,
    block_size: int,
    rng: Stream,
) -> int:
    """Move every particle `n_steps` steps, in place. Returns the likelihood evaluations spent."""
    ndim, n = particles.x.shape
    n_evaluations = 0
    for start in range(0, n, block_size):
        size = min(block_size, n - start)
        block, work = empty(ndim, size), workspace(ndim, size)
        copy_range(particles, start, block, 0, size)
        for _ in range(n_steps):
            n_evaluations += metropolis_step(density, proposal, target, block, work, rng)
        copy_range(block, 0, particles, start, size)
    return n_evaluations


@compiled
def _accept(particles: Particles, candidates: Particles, keep: np.ndarray) -> None:
    for j in range(particles.x.shape[0]):
        _blend(particles.x[j], candidates.x[j], keep)
    _blend(particles.log_prior, candidates.log_prior, keep)
    _blend(particles.log_likelihood, candidates.log_likelihood, keep)


@compiled
def _blend(old: np.ndarray, new: np.ndarray, keep: np.ndarray) -> None:
    for i in range(keep.size):
        if keep[i]:
            old[i] = new[i]
