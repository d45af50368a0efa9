"""A Bayesian model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsmc_lib.checks import ModelError
from nsmc_lib.model.blocks import Block, unchanged, uniform
from nsmc_lib.model.cube import interchangeable
from nsmc_lib.model.periodic import circles_of
from nsmc_lib.model.prior import Prior, ScipyPrior, UnitCube
from nsmc_lib.model.python_density import PythonDensity
from nsmc_lib.model.space import Density, Sample, Space, columns_from
from nsmc_lib.model.spaces import Spaces


class Model:
    """A prior and a likelihood.

    `log_likelihood` takes one point, shape (d,), or with `vectorized=True` maps shape (n, d) to
    shape (n,). `prior` is a frozen SciPy distribution, a list of them, a dict of them (which
    names the parameters), a `Prior` or a `UnitCube`. `names` names the parameters of any prior,
    and `periodic` lists those that are angles.
    """

    def __init__(
        self,
        log_likelihood: Callable[[np.ndarray], Any],
        prior: Any,
        *,
        vectorized: bool = False,
        names: Sequence[str] | None = None,
        periodic: Sequence[str] = (),
    ) -> None:
        if not callable(log_likelihood):
            raise ModelError(f"log_likelihood must be a function, not {log_likelihood!r}")
        self.log_likelihood = log_likelihood
        self.vectorized = vectorized
        prior = prior if isinstance(prior, Prior | UnitCube) else ScipyPrior(prior)
        density = PythonDensity(self, prior)

        x = columns_from(prior.sample, np.random.default_rng(0), 61)
        self.ndim = len(x)
        n_names = density.to_parameters(x.T[:2]).shape[1]
        if names is None:
            names = getattr(prior, "names", None) or [f"x{j}" for j in range(n_names)]
        self.names = tuple(map(str, names))
        if len(self.names) != n_names or len(set(self.names)) != n_names:
            raise ModelError(f"names must be {n_names} different names, not {self.names}")
        space = Space(self.ndim, self.names, prior.sample, density, density.to_parameters)
        space.log_prior_of_draws(x)
        circles = circles_of(space, periodic, x)
        space = replace(space, blocks=_blocks_of(prior, space), circles=circles)
        self._spaces = Spaces(space, self, prior)


def _blocks_of(prior: Prior | UnitCube | ScipyPrior, space: Space) -> tuple[Block, ...]:
    if isinstance(prior, ScipyPrior):
        return prior.blocks
    if isinstance(prior, UnitCube):
        return (uniform(0.0, 1.0),) * prior.ndim

    def sample(rng: np.random.Generator, n: int) -> np.ndarray:
        return columns_from(space.sample, rng, n).T

    return (Block(space.ndim, sample, lambda x: space.log_prior(x.T), is_normalised=False),)


def space_of(model: Model | Space, natural: bool = False) -> Space:
    """The library's way into a model.

    If `natural`, points are in the terms that the likelihood sees, but for those of a `UnitCube`.
    """
    return _spaces_of(model).natural if natural else _spaces_of(model).own


def full_rank_space(model: Model | Space) -> Space:
    """A space in which the prior has a density: one of lower rank keeps its free coordinates."""
    return _spaces_of(model).full_rank


def check_prior(model: Model | Space) -> None:
    """Refuse a `Prior` whose draws and density disagree. This takes no likelihood call."""
    if fault := _spaces_of(model).fault:
        raise ModelError(
            f"The prior's sample and log_density disagree: {fault}. They must describe one law. "
            "Look for a wrong scale, a bound that only one of them has, or a term left out of the "
            "density: a Jacobian, or a conditional's constant that depends on another parameter. "
            "SciPy distributions or a UnitCube need no density, and allow counts and derived "
            "parameters. For discrete states, give a sampler your own kernel=Metropolis(...)."
        )


def sorted_parameters(model: Model | Space) -> int:
    """How many of a `UnitCube`'s coordinates its transform sorts: the largest such group, or 0."""
    return max(map(len, interchangeable(space_of(model))), default=0)


def _spaces_of(model: Model | Space) -> Spaces:
    if not isinstance(model, Model | Space):
        raise TypeError(f"model must be an nsmc_lib.Model, not {type(model).__name__}")
    return model._spaces if isinstance(model, Model) else Spaces(model)


class CompiledModel(Model):
    """A model whose density is a named tuple with compiled methods. Its prior is normalised."""

    def __init__(
        self,
        density: Density,
        sample: Sample,
        names: Sequence[str] | None = None,
        shortcut: Callable[[Any, int], Any] = unchanged,
    ) -> None:
        def log_prior(points: np.ndarray) -> np.ndarray:
            out = np.empty(len(points))
            density.fill_log_prior(np.array(points.T, dtype=float, order="C"), out)
            return out

        def log_likelihood(points: np.ndarray) -> np.ndarray:
            out, wanted = np.empty(len(points)), np.ones(len(points), dtype=bool)
            density.fill_log_likelihood(np.array(points.T, dtype=float, order="C"), wanted, out)
            return out

        self.prior = Prior(sample, log_prior)
        super().__init__(log_likelihood, self.prior, vectorized=True, names=names)
        block = Block(self.ndim, sample, log_prior)
        space = replace(self._spaces.own, density=density, shortcut=shortcut, blocks=(block,))
        self._spaces = Spaces(space)
