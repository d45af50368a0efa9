"""A Bayesian model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsmc_lib.checks import ModelError
from nsmc_lib.model.blocks import Block, unchanged, uniform
from nsmc_lib.model.periodic import circles_of
from nsmc_lib.model.prior import Prior, ScipyPrior, UnitCube
from nsmc_lib.model.python_density import PythonDensity
from nsmc_lib.model.space import Density, Sample, Space, columns_from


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
        self._space = replace(space, blocks=_blocks_of(prior, space), circles=circles)


def _blocks_of(prior: Prior | UnitCube | ScipyPrior, space: Space) -> tuple[Block, ...]:
    if isinstance(prior, ScipyPrior):
        return prior.blocks
    if isinstance(prior, UnitCube):
        return (uniform(0.0, 1.0),) * prior.ndim

    def sample(rng: np.random.Generator, n: int) -> np.ndarray:
        return columns_from(space.sample, rng, n).T

    return (Block(space.ndim, sample, lambda x: space.log_prior(x.T), is_normalised=False),)


def space_of(model: Model | Space) -> Space:
    """The library's one way into a model."""
    if not isinstance(model, Model | Space):
        raise TypeError(f"model must be an nsmc_lib.Model, not {type(model).__name__}")
    return model._space if isinstance(model, Model) else model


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
        self._space = replace(self._space, density=density, shortcut=shortcut, blocks=(block,))
