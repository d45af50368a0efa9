"""The one Metropolis-Hastings loop. Kernels differ only in what they propose."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from nsmc_lib.compiled import Particles, Stream, Workspace, compiled, empty, workspace
from nsmc_lib.compiled.jit import compiled_if_possible, jitable, overridable
from nsmc_lib.compiled.particles import copy_all, copy_chosen, copy_one
from nsmc_lib.model import Density
from nsmc_lib.samplers.targets import Target

# Compiled models move this many particles at a time, so that they stay in the CPU's cache. It is
# not a power of two, which would make the rows compete for the same cache lines.
BLOCK = 112


class Proposal(Protocol):
    def propose(self, x: np.ndarray, work: Workspace, target: Any, rng: Stream) -> None:
        """Fill `work.candidates.x` with one candidate for each column of x."""


class Move(NamedTuple):
    """A kernel with all its settings frozen: `n_steps` steps, using the proposals in turn."""

    proposals: tuple[Any, ...]  # each is a Proposal, or has its own `advance`
    n_steps: int


@dataclass(frozen=True)
class CustomStep:
    """A reader's function with its tuned settings. The run that uses it supplies `rng`."""

    function: Callable[..., Any]
    tuned: dict[str, Any]
    rng: np.random.Generator | None = None

    def call(self, *arguments: Any) -> Any:
        """Call the function on copies of the tuned settings, so that it can't alter a schedule."""
        tuned = {
            name: copy.deepcopy(value) if isinstance(value, np.ndarray | list | dict) else value
            for name, value in self.tuned.items()
        }
        try:
            return self.function(self.rng, *arguments, **tuned)
        except (TypeError, IndexError, AttributeError) as error:
            error.add_note(
                "A kernel's function takes rng first, then x: floats of shape (n, d), a point in "
                "each row. For indices or bits, use x.astype(int)."
            )
            raise

    def follow(self, old: np.ndarray, new: np.ndarray, n: int, spare: np.ndarray) -> bool:
        return True  # NS retunes it only between stretches of iterations


@dataclass(frozen=True)
class InTurn:
    """Several proposals as one, for NS."""

    proposals: tuple[Any, ...]

    def advance(
        self, density: Density, target: Target, x: Particles, n_steps: int, *rest: Any
    ) -> tuple:
        counts = np.zeros(2, int)
        for proposal in itertools.islice(itertools.cycle(self.proposals), n_steps):
            rest[0].log_ratio[:] = 0  # symmetric proposals don't reset it
            counts += advance(proposal, density, target, x, 1, *rest)
        return tuple(counts.tolist())

    def follow(self, old: np.ndarray, new: np.ndarray, n: int, spare: np.ndarray) -> bool:
        return True  # NS refits them only between stretches


@jitable
def judge(
    density: Density, target: Target, old: Particles, y: np.ndarray, work: Workspace, rng: Stream
) -> int:
    """Mark in `work.keep` the candidates y that are accepted. Returns the evaluations spent."""
    density.fill_log_prior(y, work.candidates.log_prior)
    n_evaluations = target.screen(old, work, rng)
    density.fill_log_likelihood(y, work.wanted, work.candidates.log_likelihood)
    target.decide(old, work, rng)
    return n_evaluations


@overridable
def advance(
    self: Proposal,
    density: Density,
    target: Target,
    particles: Particles,
    n_steps: int,
    work: Workspace,
    rng: Stream,
) -> tuple[int, int]:
    """Move every particle `n_steps` steps, in place. Counts evaluations and accepted steps."""
    n_evaluations = n_accepted = 0
    for _ in range(n_steps):
        self.propose(particles.x, work, target, rng)
        n_evaluations += judge(density, target, particles, work.candidates.x, work, rng)
        n_accepted += _accept(work.candidates, work.keep, particles)
    return n_evaluations, n_accepted


@compiled_if_possible
def advance_in_blocks(
    density: Density,
    proposal: Proposal,
    target: Target,
    starts: Particles,
    ancestors: np.ndarray,
    ends: Particles,
    n_steps: int,
    state: np.ndarray,
) -> tuple[int, int]:
    """`advance` a chain from each of `ancestors`, and write the final states in `ends`."""
    ndim, n, rng = len(starts.x), ancestors.size, Stream(state)
    n_evaluations = n_accepted = 0
    block, work = empty(ndim, min(BLOCK, n)), workspace(ndim, min(BLOCK, n))
    for start in range(0, n, BLOCK):
        if n - start < block.x.shape[1]:  # the last block is short
            block, work = empty(ndim, n - start), workspace(ndim, n - start)
        copy_chosen(starts, ancestors[start:], block)
        spent, accepted = advance(proposal, density, target, block, n_steps, work, rng)
        n_evaluations, n_accepted = n_evaluations + spent, n_accepted + accepted
        copy_all(block, ends, start)
    return n_evaluations, n_accepted


@compiled
def _accept(candidates: Particles, keep: np.ndarray, particles: Particles) -> int:
    n_accepted = 0
    for i in range(keep.size):
        if keep[i]:
            copy_one(candidates, i, particles, i)
            n_accepted += 1
    return n_accepted
