"""Priors: given by two functions, by a transform of the unit cube, or by SciPy distributions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.checks import ModelError
from nsmc_lib.model.blocks import Block, block_of, unchanged


@dataclass(frozen=True)
class Prior:
    """A prior given by its draws and its density, for one that SciPy does not have.

    The two must describe one law, and a run raises `ModelError` if it sees them disagree.

    Parameters
    ----------
    sample : callable
        `sample(rng, n)` returns n independent draws, shape (n, d), using only the NumPy generator
        `rng`.
    log_density : callable
        Maps shape (n, d) to shape (n,), with -inf outside the support. It need not be normalised.

    Examples
    --------
    >>> import numpy as np
    >>> import nsmc_lib as nsmc
    >>> ordered = nsmc.Prior(
    ...     lambda rng, n: np.sort(rng.standard_normal((n, 2))),
    ...     lambda x: np.where(x[:, 0] < x[:, 1], -(x**2).sum(axis=1) / 2, -np.inf),
    ... )
    >>> nsmc.Model(lambda x: -x @ x, ordered, names=["low", "high"]).ndim
    2
    """

    sample: Callable[[np.random.Generator, int], np.ndarray]
    log_density: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class UnitCube:
    """A prior given as a transform of the unit cube, as dynesty and UltraNest take it.

    Parameters
    ----------
    transform : callable
        Maps a point u of the cube, shape (ndim,), to the parameters. It may return more values
        than it takes. If the `Model` has `vectorized=True`, it is given shape (n, ndim).
    ndim : int
        The dimension of the cube.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> box = nsmc.UnitCube(lambda u: 20 * u - 10, 3)
    >>> nsmc.Model(lambda x: -x @ x, box).names
    ('x0', 'x1', 'x2')
    """

    transform: Callable[[np.ndarray], np.ndarray]
    ndim: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "ndim", checks.count("ndim", self.ndim, 1))

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """n uniform points of the cube, from the generator `rng`, before the transform."""
        return rng.random((n, self.ndim))

    def log_density(self, u: np.ndarray) -> np.ndarray:
        """0 for each row of `u` that is inside the cube, and -inf for the others."""
        return np.where(((u > 0) & (u < 1)).all(axis=1), 0.0, -np.inf)


class Product:
    """Independent blocks, side by side. Points are rows."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        ends = np.cumsum([block.width for block in blocks]).tolist()
        self.blocks = tuple(blocks)
        self.parts = [(f, slice(end - f.width, end)) for f, end in zip(blocks, ends, strict=True)]

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.hstack([block.sample(rng, n) for block in self.blocks])

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.sum([block.log_density(x[:, part]) for block, part in self.parts], axis=0)

    @property
    def keeps_values(self) -> bool:
        return all(block.values is unchanged for block in self.blocks)

    def values(self, x: np.ndarray) -> np.ndarray:
        if self.keeps_values:
            return x
        return np.hstack([block.values(x[:, part]) for block, part in self.parts])


class ScipyPrior(Product):
    """A dict, a list or just one of SciPy's frozen distributions, or of fixed numbers."""

    def __init__(self, distributions: Any) -> None:
        named = isinstance(distributions, Mapping)
        if not named:
            listed = distributions if isinstance(distributions, Sequence) else [distributions]
            distributions = {f"x{j}": each for j, each in enumerate(listed)}
        if not distributions:
            raise ModelError("The prior is empty: give one distribution for each parameter")
        keys, made = [_key(each) for each in distributions.values()], dict[Hashable, Block]()
        for key, (name, each) in zip(keys, distributions.items(), strict=True):
            made[key] = made.get(key) or block_of(str(name), each)
        super().__init__([made[key] for key in keys])
        if not any(block.width for block in self.blocks):
            raise ModelError(
                "The prior fixes every parameter, so the evidence is just the likelihood there. "
                "For a range, write stats.uniform(low, high - low)."
            )
        names: list[str] = []
        for name, block in zip(distributions, self.blocks, strict=True):
            n = (block.in_parameters or block).width
            names += [f"{name}[{j}]" for j in range(n)] if n > 1 else [str(name)]
        self.names = tuple(names) if named else None


def _key(given: Any) -> Hashable:
    """A key that is equal for identical SciPy distributions, so that they can share a block."""
    from scipy import stats

    family: Any = getattr(given, "dist", None)
    scipys: Any = getattr(stats, str(getattr(family, "name", "")), False)
    if type(family) is type(scipys) and (family.a, family.b) == (scipys.a, scipys.b):
        arguments = (*given.args, *given.kwds.values())
        if all(isinstance(each, int | float) for each in arguments):
            return family.name, arguments, tuple(given.kwds)
    return id(given)
