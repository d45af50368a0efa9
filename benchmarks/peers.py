"""dynesty, UltraNest and nautilus on the two-factor model, with a compiled likelihood."""

import math
import time
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

from benchmarks.numpy_factor import COLUMNS, DIAGONAL, N_ROWS, NDIM, ROWS, SCATTER

_SCATTER_ROOT = np.linalg.cholesky(SCATTER)


class Outcome(NamedTuple):
    log_evidence: float
    error: float
    calls: int
    seconds: float


def transform(u: np.ndarray) -> np.ndarray:
    """From the unit cube to the variances and the loadings themselves."""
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


def _warm_start() -> float:
    log_likelihood(transform(np.full(NDIM, 0.5)))
    return time.process_time()


def dynesty_run(seed: int) -> Outcome:
    import dynesty

    start, rng = _warm_start(), np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(log_likelihood, transform, NDIM, rstate=rng)
    sampler.run_nested(print_progress=False)
    found = sampler.results
    return Outcome(found.logz[-1], found.logzerr[-1], sampler.ncall, time.process_time() - start)


def ultranest_run(seed: int) -> Outcome:
    """With the slice sampler that its guide advises for this many parameters."""
    import logging

    from ultranest import ReactiveNestedSampler, stepsampler

    logging.disable(logging.INFO)
    start = _warm_start()
    np.random.seed(seed)  # noqa: NPY002, UltraNest draws from the global state
    sampler = ReactiveNestedSampler([f"x{j}" for j in range(NDIM)], log_likelihood, transform)
    sampler.stepsampler = stepsampler.SliceSampler(
        nsteps=2 * NDIM, generate_direction=stepsampler.generate_mixture_random_direction
    )
    found = sampler.run(show_status=False, viz_callback=False)
    return Outcome(found["logz"], found["logzerr"], found["ncall"], time.process_time() - start)


def nautilus_run(seed: int) -> Outcome:
    import nautilus

    start = _warm_start()
    sampler = nautilus.Sampler(transform, log_likelihood, n_dim=NDIM, seed=seed)
    sampler.run(discard_exploration=True)
    return Outcome(sampler.log_z, sampler.n_eff**-0.5, sampler.n_like, time.process_time() - start)
