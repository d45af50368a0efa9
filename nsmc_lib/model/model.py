"""A Bayesian model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsmc_lib.checks import ModelError
from nsmc_lib.model.blocks import Block, unchanged, uniform
from nsmc_lib.model.parameterisations import Parameterisations
from nsmc_lib.model.periodic import circles_of
from nsmc_lib.model.prior import Prior, ScipyPrior, UnitCube
from nsmc_lib.model.python_density import PythonDensity
from nsmc_lib.model.space import Density, Sample, SamplingSpace, columns_from


class Model:
    """A Bayesian model: a likelihood and a prior.

    Parameters
    ----------
    log_likelihood : callable
        Takes one point, an array of shape (d,), and returns log L. Return -inf where L is zero.
        Keep its constant terms, since they are part of the evidence.
    prior : dict, list, SciPy distribution, Prior or UnitCube
        A dict of frozen SciPy distributions gives independent parameters, and names them. A list or
        a single one also serves, and a number fixes a parameter.
    vectorized : bool
        If True, `log_likelihood` maps shape (n, d) to shape (n,), which is much faster. The
        transform of a `UnitCube` is then given shape (n, d) too.
    names : list of str, optional
        Of the parameters. By default the dict's keys, or x0, x1 and so on.
    periodic : list of str
        The names of those that are angles, whose prior's two ends are the same point.

    Attributes
    ----------
    ndim : int
        The number of coordinates that a sampler moves.

    Raises
    ------
    ModelError
        If the prior is unusable. The likelihood is not called until a sampler runs.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> def log_likelihood(p):
    ...     return stats.norm.logpdf([1.2, 0.7, 1.9], p[0], p[1]).sum()
    >>> nsmc.Model(log_likelihood, {"mean": stats.norm(0, 5), "sd": stats.expon()}).names
    ('mean', 'sd')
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
        space = SamplingSpace(self.ndim, self.names, prior.sample, density, density.to_parameters)
        space.log_prior_of_draws(x)
        circles = circles_of(space, periodic, x)
        space = replace(space, blocks=_blocks_of(prior, space), circles=circles)
        self._spaces = Parameterisations(space, self, prior)


def _blocks_of(prior: Prior | UnitCube | ScipyPrior, space: SamplingSpace) -> tuple[Block, ...]:
    if isinstance(prior, ScipyPrior):
        return prior.blocks
    if isinstance(prior, UnitCube):
        return (uniform(0.0, 1.0),) * prior.ndim

    def sample(rng: np.random.Generator, n: int) -> np.ndarray:
        return columns_from(space.sample, rng, n).T

    return (Block(space.ndim, sample, lambda x: space.log_prior(x.T), is_normalised=False),)


def space_of(
    model: Model | SamplingSpace, in_parameters: bool = False, in_scores: bool = False
) -> SamplingSpace:
    """The model's sampling space. The rest of the library reaches a model only through this.

    If `in_parameters`, points are as the likelihood sees them, except for a `UnitCube`.
    """
    if in_scores:
        return _spaces_of(model).in_scores
    return _spaces_of(model).in_parameters if in_parameters else _spaces_of(model).default


def full_rank_space(model: Model | SamplingSpace) -> SamplingSpace:
    """A space where the prior has a density: a singular one keeps only its free coordinates."""
    return _spaces_of(model).full_rank


def check_prior(model: Model | SamplingSpace, may_round: bool = False) -> None:
    """Refuse a `Prior` whose draws and density disagree.

    `may_round` allows integer draws if the likelihood rounds. Only that test calls the likelihood.
    """
    spaces = _spaces_of(model)
    if (fault := spaces.fault) and not (may_round and spaces.is_rounded):
        raise ModelError(
            f"The prior's sample and log_density disagree: {fault}. They must describe one law. "
            "Look for a wrong scale, a bound that only one of them has, or a term left out of the "
            "density: a Jacobian, or a conditional's constant that depends on another parameter. "
            "SciPy distributions or a UnitCube need no density, and allow counts and derived "
            "parameters. For discrete states, give a sampler your own kernel=Metropolis(...)."
        )


def _spaces_of(model: Model | SamplingSpace) -> Parameterisations:
    if not isinstance(model, Model | SamplingSpace):
        raise TypeError(f"model must be an nsmc_lib.Model, not {type(model).__name__}")
    return model._spaces if isinstance(model, Model) else Parameterisations(model)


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
        space = replace(self._spaces.default, density=density, shortcut=shortcut, blocks=(block,))
        self._spaces = Parameterisations(space)
