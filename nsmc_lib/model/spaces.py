"""The spaces in which one model can be explored. Each is made when it is first wanted."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nsmc_lib.checks import ModelError
from nsmc_lib.model.agreement import disagreement
from nsmc_lib.model.blocks import Block, repeated
from nsmc_lib.model.periodic import circles_of
from nsmc_lib.model.prior import Prior, Product
from nsmc_lib.model.python_density import PythonDensity
from nsmc_lib.model.rank import Plane, flattened, is_on_a_surface
from nsmc_lib.model.space import Space, columns_from

# A `Prior` is examined on this many draws, or on fewer if they would hold too many numbers.
N_DRAWS, MOST_NUMBERS, FEWEST_DRAWS = 8000, 1_000_000, 400
# No plane is sought among more parameters, since the time grows as their cube.
MOST_FOR_A_PLANE = 1500
# Rounding may put this share of a sound prior's draws just outside its support.
STRAYS = 0.01
_BATCH = 400
_FREE_PARAMETERS = (
    "Give the prior of the free parameters alone, and compute the others in the likelihood, or "
    "return them from a UnitCube transform. For a direction, take normal parameters and divide "
    "them by their norm."
)


class Spaces:
    """`prior` is None if it is the library's own, and so needs no examining."""

    def __init__(self, own: Space, model: Any = None, prior: Any = None) -> None:
        self.own, self._model, self._prior = own, model, prior

    @cached_property
    def natural(self) -> Space:
        if not isinstance(self._prior, Product) or self._prior.keeps_values:
            return self.own
        runs = (list(run) for _, run in itertools.groupby(self.own.blocks, id))
        return self._of([repeated(run[0].natural or run[0], len(run)) for run in runs])

    @cached_property
    def full_rank(self) -> Space:
        blocks = [block.full_rank or block for block in self.own.blocks]
        if isinstance(self._prior, Prior):
            with _quietly():
                blocks = [self._checked_for_rank()]
        if all(new is old for new, old in zip(blocks, self.own.blocks, strict=True)):
            return self.own
        space = self._of(blocks)
        draws = columns_from(space.sample, np.random.default_rng(0), 61)
        angles = [circle.name for circle in self.own.circles]
        return replace(space, circles=circles_of(space, angles, draws))

    @cached_property
    def fault(self) -> str | None:
        """How a `Prior`'s draws and density disagree."""
        if not isinstance(self._prior, Prior):
            return None
        with _quietly():
            block, draws = self._flat
            draws = draws[np.isfinite(block.log_density(draws))]
            names: Sequence[str] = self.own.names
            if isinstance(block.values, Plane):
                names = [names[j] for j in block.values.free]
            rng, is_full = np.random.default_rng(1), self.own.ndim <= MOST_FOR_A_PLANE
            return disagreement(block, draws, names, rng, is_full) if draws.size else None

    @cached_property
    def _flat(self) -> tuple[Block, np.ndarray]:
        """A `Prior` in its free coordinates, and draws of them."""
        (block,), rng, d = self.own.blocks, np.random.default_rng(0), self.own.ndim
        seeks_plane = d <= MOST_FOR_A_PLANE
        n = max(min(N_DRAWS, MOST_NUMBERS // d), FEWEST_DRAWS, 2 * d * seeks_plane)
        draws = np.vstack([block.sample(rng, _BATCH) for _ in range(0, n, _BATCH)])
        is_usable = np.isfinite(draws).all(axis=1) & (block.log_density(draws) > -np.inf)
        if is_usable.mean() < 1 - STRAYS:
            self.own.log_prior_of_draws(draws.T)  # raises
        draws = draws[is_usable]
        # Too few distinct draws would lie in a plane whatever their law.
        if seeks_plane and len(np.unique(draws, axis=0)) > d:
            block = flattened(block, draws)
        return block, draws[:, block.values.free] if isinstance(block.values, Plane) else draws

    def _checked_for_rank(self) -> Block:
        block, draws = self._flat
        if not np.ptp(draws, axis=0).any():
            raise ModelError(
                "The prior's draws are all the same, so the evidence is just the likelihood there."
            )
        if np.mean(block.log_density(draws) > -np.inf) < 1 - STRAYS:
            raise ModelError(
                "The prior's draws lie in a plane, but its density is zero within rounding of "
                "them. Test the constraint with np.isclose. Or: " + _FREE_PARAMETERS
            )
        if is_on_a_surface(block, draws, np.random.default_rng(2)):
            raise ModelError(
                "The prior's draws lie on a curved surface or a grid, with fewer dimensions than "
                "there are parameters, so no proposal can land on it. " + _FREE_PARAMETERS
            )
        return block

    def _of(self, blocks: Sequence[Block]) -> Space:
        density = PythonDensity(self._model, prior := Product(blocks))
        ndim, names = sum(block.width for block in blocks), self.own.names
        return Space(ndim, names, prior.sample, density, density.to_parameters, blocks=prior.blocks)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A density is tried outside its support, where it may take the log of a negative number."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield
