"""dynesty and nautilus, with default settings."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

import nsmc_lib as nsmc
from benchmarks.numpy_factor import COLUMNS, DIAGONAL, N_ROWS, ROWS, SCATTER
from nsmc_lib.model import space_of
from nsmc_lib.model.prior import Product
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis
from tests.support.published_models import DEFINITIONS, MODELS

PEERS = "dynesty", "nautilus"
_SCATTER_ROOT = np.linalg.cholesky(SCATTER)


class Outcome(NamedTuple):
    log_evidence: float
    error: float
    calls: int
    seconds: float


def transform(u: np.ndarray) -> np.ndarray:
    """From the unit cube to the two-factor model's variances and loadings themselves."""
    x = special.ndtri(u)
    x[:6] = 0.05 / special.gammainccinv(1.1, u[:6])
    x[DIAGONAL] = special.ndtri(0.5 + u[DIAGONAL] / 2)
    return x


@numba.njit(error_model="numpy")
def log_likelihood(x: np.ndarray) -> float:
    loadings, root, z = np.zeros((6, 2)), np.zeros((6, 6)), np.zeros((6, 6))
    for k in range(11):
        loadings[ROWS[k], COLUMNS[k]] = x[6 + k]
    deviance = N_ROWS * 6 * math.log(2 * math.pi)
    for i in range(6):  # Cholesky's factor, and its inverse times the scatter's, row by row
        for j in range(i + 1):
            entry = loadings[i, 0] * loadings[j, 0] + loadings[i, 1] * loadings[j, 1]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(entry + x[i]) if i == j else entry / root[j, j]
        for j in range(i + 1):
            entry = _SCATTER_ROOT[i, j]
            for k in range(j, i):
                entry -= root[i, k] * z[k, j]
            z[i, j] = entry / root[i, i]
            deviance += z[i, j] ** 2
        deviance += 2 * N_ROWS * np.log(root[i, i])
    return -0.5 * deviance if np.isfinite(deviance) else -1e100


def dynesty_run(likelihood: Callable, to_parameters: Callable, ndim: int) -> Outcome:
    import dynesty

    start, rng = time.process_time(), np.random.default_rng(1)
    sampler = dynesty.NestedSampler(likelihood, to_parameters, ndim, rstate=rng)
    sampler.run_nested(print_progress=False)
    found = sampler.results
    return Outcome(found.logz[-1], found.logzerr[-1], sampler.ncall, time.process_time() - start)


def _from_cube(model: nsmc.Model) -> Callable[[np.ndarray], np.ndarray]:
    """The model's prior, as a transform of rows."""
    space = space_of(model)

    def factor_prior(u: np.ndarray) -> np.ndarray:
        x, is_log = special.ndtri(u), np.char.startswith(model.names, "log loading")
        x[:, :6] = np.log(0.05 / special.gammainccinv(1.1, u[:, :6]))
        x[:, is_log] = np.log(special.ndtri(0.5 + u[:, is_log] / 2))
        return x

    def any_other(u: np.ndarray) -> np.ndarray:
        x = special.ndtri(u)
        for block, part in parts:
            x[:, part] = block.from_scores(x[:, part]) if block.from_scores else x[:, part]
        return space.to_parameters(x)

    parts = Product(space.blocks).parts
    cube = DEFINITIONS["eight schools"][1]
    is_cube = model is MODELS["eight schools"][0]
    return (
        factor_prior
        if isinstance(model, FactorAnalysis)
        else cube.transform
        if is_cube
        else any_other
    )


def run_published(peer: str, name: str) -> Outcome:
    import nautilus

    model = MODELS[name][0]
    from_cube = _from_cube(model)

    def at_many(u: np.ndarray) -> np.ndarray:
        return model.log_likelihood(from_cube(u))

    at_many(np.full((1, model.ndim), 0.5))  # compiles
    if peer == "dynesty":
        return dynesty_run(lambda u: at_many(u[None])[0], lambda u: u, model.ndim)
    start = time.process_time()
    sampler = nautilus.Sampler(lambda u: u, at_many, n_dim=model.ndim, vectorized=True, seed=1)
    sampler.run(discard_exploration=True)
    return Outcome(sampler.log_z, sampler.n_eff**-0.5, sampler.n_like, time.process_time() - start)
