"""The spaces in which one model can be explored. Each is made when it is first wanted."""

import contextlib
import hashlib
import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nsmc_lib import _moved
from nsmc_lib.checks import ModelError
from nsmc_lib.model.blocks import Block, repeated, scored, standard_normal
from nsmc_lib.model.periodic import circles_of
from nsmc_lib.model.prior import Prior, Product, UnitCube
from nsmc_lib.model.prior_check import disagreement
from nsmc_lib.model.python_density import PythonDensity
from nsmc_lib.model.rank import Plane, flattened, is_on_a_surface
from nsmc_lib.model.space import SamplingSpace, columns_from

# A `Prior` is checked on N_DRAWS draws, or fewer if those would exceed MOST_NUMBERS floats.
N_DRAWS, MOST_NUMBERS, FEWEST_DRAWS = 8000, 1_000_000, 400
# Above this many parameters, don't look for linear constraints: the time grows as d^3.
MOST_FOR_A_PLANE = 1500
# Rounding may put this share of a sound prior's draws just outside its support.
STRAYS = 0.01
_BATCH = 400
# Digests of the priors that have passed, each made from _MARKED_DRAWS draws. A pseudo-marginal
# chain makes a Model at every step, and could not wait a tenth of a second for each check.
_SOUND: set[bytes] = set()
_MARKED_DRAWS = 32
# The number of draws at which to test whether the likelihood rounds its arguments.
_ROUNDED_DRAWS = 100
_FREE_PARAMETERS = (
    "Give the prior of the free parameters alone, and compute the others in the likelihood, or "
    "return them from a UnitCube transform. For a direction, take normal parameters and divide "
    "them by their norm."
)


class Parameterisations:
    """`default` is the space of the built-in kernels, in which a count is a normal score.

    `in_parameters` is for a reader's kernel, `in_scores` for `SelfTuning`, and `full_rank` for
    `estimate_evidence`. `prior` is None if it is the library's own, and so needs no checking.
    """

    __setstate__ = _moved.set_state

    def __init__(self, default: SamplingSpace, model: Any = None, prior: Any = None) -> None:
        self.default, self._model, self._prior = default, model, prior

    @cached_property
    def in_parameters(self) -> SamplingSpace:
        if not isinstance(self._prior, Product) or self._prior.keeps_values:
            return self.default
        runs = (list(run) for _, run in itertools.groupby(self.default.blocks, id))
        return self._of([repeated(run[0].in_parameters or run[0], len(run)) for run in runs])

    @cached_property
    def full_rank(self) -> SamplingSpace:
        with _quietly():
            blocks = [
                self._examined[i].full_rank() if i in self._examined else block.full_rank or block
                for i, block in enumerate(self.default.blocks)
            ]
        if all(new is old for new, old in zip(blocks, self.default.blocks, strict=True)):
            return self.default
        space = self._of(blocks)
        draws = columns_from(space.sample, np.random.default_rng(0), 61)
        angles = [circle.name for circle in self.default.circles]
        return replace(space, circles=circles_of(space, angles, draws))

    @cached_property
    def in_scores(self) -> SamplingSpace:
        """The prior is standard normal here, wherever it has a quantile function."""
        space = self.full_rank
        runs = [list(run) for _, run in itertools.groupby(space.blocks, id)]
        if not any(run[0].from_scores or run[0].in_scores for run in runs):
            return space
        runs = [[scored(run[0], len(run))] if run[0].from_scores else run for run in runs]
        blocks = [block.in_scores or block for run in runs for block in run]
        if isinstance(self._prior, UnitCube):
            to_cube = blocks[0].values
            blocks = [standard_normal(space.ndim, lambda z: space.to_parameters(to_cube(z)))]
        return self._of(blocks)

    @cached_property
    def fault(self) -> str | None:
        """How the prior's draws and density disagree, or None if they agree."""
        if not self._prior or all(block.is_normalised for block in self.default.blocks):
            return None
        with _quietly():
            if (mark := self._behaviour()) in _SOUND:
                return None
            fault = next(filter(None, (each.fault() for each in self._examined.values())), None)
        if not fault:
            _SOUND.add(mark)
        return fault

    @cached_property
    def is_rounded(self) -> bool:
        """Whether each whole number that a `Prior` draws stands for a cell of width 1.

        The density must give each cell its number's probability, and L must be constant in it.
        """
        space, rng = self.default, np.random.default_rng(0)
        x = columns_from(space.sample, rng, _ROUNDED_DRAWS)
        is_count = (x == np.rint(x)).all(axis=1) & (np.ptp(x, axis=1) > 0)

        def spread(x: np.ndarray, rng: np.random.Generator, low: float) -> np.ndarray:
            return x + is_count * (low + rng.random(x.shape))

        def fits(low: float) -> bool:
            draw = space.blocks[0].sample
            cells = replace(space.blocks[0], sample=lambda rng, n: spread(draw(rng, n), rng, low))
            try:
                if _ReadersBlock(cells, space.names).fault():
                    return False
                y = spread(x.T, rng, low).T
                kept = space.log_prior(y) > -np.inf
                before, after = (space.log_likelihood(each[:, kept]) for each in (x, y))
            except ModelError:  # the cells overhang the support, or L needs whole numbers
                return False
            return np.allclose(before, after, rtol=1e-12)

        with _quietly():  # rounding to the nearest integer, or down
            return isinstance(self._prior, Prior) and is_count.any() and (fits(-0.5) or fits(0))

    def _behaviour(self) -> bytes:
        """A digest of some draws, and of the density at them and further out."""
        x = columns_from(self.default.sample, np.random.default_rng(0), _MARKED_DRAWS)
        centre = x.mean(axis=1, keepdims=True)
        densities = self.default.log_prior(np.hstack([x, centre + 1.5 * (x - centre)]))
        return hashlib.sha256(x.tobytes() + densities.tobytes()).digest()

    @cached_property
    def _examined(self) -> dict[int, "_ReadersBlock"]:
        """The blocks to check, by index: a `Prior`, or objects that only imitate SciPy's."""
        found, end = {}, 0
        for i, block in enumerate(self.default.blocks if self._prior else ()):
            start, end = end, end + (block.in_parameters or block).width
            if not block.is_normalised:
                found[i] = _ReadersBlock(block, self.default.names[start:end])
        return found

    def _of(self, blocks: Sequence[Block]) -> SamplingSpace:
        density = PythonDensity(self._model, prior := Product(blocks))
        ndim, names = sum(block.width for block in blocks), self.default.names
        return SamplingSpace(
            ndim, names, prior.sample, density, density.to_parameters, blocks=prior.blocks
        )


class _ReadersBlock:
    """A reader's own draws and density, in their free coordinates."""

    def __init__(self, block: Block, names: Sequence[str]) -> None:
        rng, d = np.random.default_rng(0), block.width
        self._seeks_plane = d <= MOST_FOR_A_PLANE
        n = max(min(N_DRAWS, MOST_NUMBERS // d), FEWEST_DRAWS, 2 * d * self._seeks_plane)
        draws = np.vstack([block.sample(rng, _BATCH) for _ in range(0, n, _BATCH)])
        is_usable = np.isfinite(draws).all(axis=1) & (block.log_density(draws) > -np.inf)
        if is_usable.mean() < 1 - STRAYS:
            point = dict(zip(names, draws[is_usable.argmin()].tolist(), strict=True))
            raise ModelError(f"The prior has zero density at one of its own draws: {point}")
        draws = draws[is_usable]
        # Too few distinct draws would lie in a plane whatever their law.
        if self._seeks_plane and len(np.unique(draws, axis=0)) > d:
            block = flattened(block, draws)
        free = block.values.free if isinstance(block.values, Plane) else np.arange(d)
        self._block, self._draws = block, draws[:, free]
        self._names = [names[j] for j in free.tolist()]

    def fault(self) -> str | None:
        draws = self._draws[np.isfinite(self._block.log_density(self._draws))]
        if not draws.size:
            return None
        rng = np.random.default_rng(1)
        return disagreement(self._block, draws, self._names, rng, self._seeks_plane)

    def full_rank(self) -> Block:
        if not np.ptp(self._draws, axis=0).any():
            raise ModelError("The prior's draws are all the same. Give a fixed value as a number.")
        if (lost := np.mean(self._block.log_density(self._draws) == -np.inf)) > STRAYS:
            raise ModelError(
                "The prior's draws lie in a plane, but its density is zero within rounding of "
                f"{lost:.1%} of them. For shares that may be below 1e-16, use stats.dirichlet. If "
                "the density tests the constraint with ==, use np.isclose. Or: " + _FREE_PARAMETERS
            )
        if is_on_a_surface(self._block, self._draws, np.random.default_rng(2)):
            raise ModelError(
                "The prior's draws lie on a curved surface or a grid, with fewer dimensions than "
                "there are parameters, so no proposal can land on it. " + _FREE_PARAMETERS
            )
        return self._block


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence warnings: a density tried outside its support may take a negative number's log."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield
