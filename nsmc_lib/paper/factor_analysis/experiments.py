"""One replicate of the factor analysis experiment of Section 6.2 and Appendix B.

Each field is named after a method and a quantity, as in "NS-SMC log_evidence". The samplers'
defaults for alpha, epsilon and the random walk are the paper's settings for this experiment.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nsmc_lib import RandomWalk, Result, ans_smc, ata_smc, nested_sampling, ns_smc, ta_smc
from nsmc_lib.compiled import stream_from
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis, exchange_rates
from nsmc_lib.paper.factor_analysis.stein import kernel_stein_discrepancy
from nsmc_lib.samplers import resample
from nsmc_lib.system import cpu_seconds

GRID = np.linspace(-1, 1, 201)  # where the density of beta_32 is estimated
BANDWIDTH = 0.02  # one for all runs, so that their curves can be compared
_PILOT_PARTICLES = 3000

_model = functools.cache(FactorAnalysis)


def factor_nested_smc(
    rng: np.random.Generator,
    factors: int,
    n_particles: int,
    n_steps: int,
    n_draws: int,
    resampling: str,
) -> dict[str, Any]:
    """ANS-SMC, then NS-SMC on its schedule. NS-SMC is charged the pilot's evaluations and time."""
    model = _model(factors)
    pilot, seconds = _timed(
        ans_smc, model, n_particles, seed=rng, n_steps=n_steps, resampling=resampling
    )
    fixed, more_seconds = _timed(ns_smc, model, pilot.schedule, n_particles, seed=rng)
    fields = _fields("ANS-SMC", model, pilot, seconds, n_draws, rng)
    fields |= _fields("NS-SMC", model, fixed, seconds + more_seconds, n_draws, rng)
    fields["NS-SMC evals"] += pilot.n_evaluations
    return fields


def factor_ns(
    rng: np.random.Generator, factors: int, n_particles: int, n_steps: int, n_draws: int
) -> dict[str, Any]:
    """Nested sampling, which does not resample: Section 6.2 and Appendix B share these runs."""
    model = _model(factors)
    run, seconds = _timed(nested_sampling, model, n_particles, seed=rng, n_steps=n_steps)
    return _fields("NS", model, run, seconds, n_draws, rng)


def factor_tempered(
    rng: np.random.Generator,
    factors: int,
    n_particles: int,
    n_steps: int,
    n_draws: int,
    resampling: str,
) -> dict[str, Any]:
    model = _model(factors)
    run, seconds = _timed(
        ata_smc, model, n_particles, seed=rng, n_steps=n_steps, resampling=resampling
    )
    return _fields("ATA-SMC", model, run, seconds, n_draws, rng)


def factor_gold(
    rng: np.random.Generator,
    factors: int,
    n_particles: int,
    n_steps: int,
    ess: float = math.exp(-1),
    walk_scale: float = 2.38,
) -> dict[str, Any]:
    """One large run of TA-SMC, on the schedule of a smaller pilot that keeps an ESS of `ess` N.

    The defaults are the settings that the paper gives to its other tempered runs.
    """
    model, kernel = _model(factors), RandomWalk(walk_scale)
    pilot = ata_smc(model, _PILOT_PARTICLES, seed=rng, n_steps=n_steps, kernel=kernel, alpha=ess)
    assert pilot.schedule is not None
    run = ta_smc(model, pilot.schedule, n_particles, seed=rng)
    fields: dict[str, Any] = {
        "TA-SMC log_evidence": run.log_evidence,
        "TA-SMC evals": run.n_evaluations + pilot.n_evaluations,
        "TA-SMC positive_mode": run.weights @ is_positive_mode(model, run.samples),
    }
    return fields | _marginal("TA-SMC", model, run)


def is_positive_mode(model: FactorAnalysis, points: np.ndarray) -> np.ndarray:
    """Whether beta_32 is positive, which tells the modes apart. One factor has a single mode."""
    return points[:, _beta_32(model)] > 0 if model.factors > 1 else np.ones(len(points), bool)


def _beta_32(model: FactorAnalysis) -> int:
    return model.names.index(f"loading[{exchange_rates()[0][2]}, 2]")


def density_on_grid(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A Gaussian kernel density estimate on GRID. Binning first makes its cost linear."""
    from scipy.ndimage import gaussian_filter1d

    width = GRID[1] - GRID[0]
    edges = GRID[0] - width / 2, GRID[-1] + width / 2
    masses = np.histogram(values, GRID.size, edges, weights=weights)[0]
    return gaussian_filter1d(masses / width, BANDWIDTH / width, mode="constant")


def _fields(
    method: str,
    model: FactorAnalysis,
    run: Result,
    seconds: float,
    n_draws: int,
    rng: np.random.Generator,
) -> dict[str, Any]:
    draws = run.samples[resample(run.weights, n_draws, "stratified", stream_from(rng))]
    fields: dict[str, Any] = {
        f"{method} log_evidence": run.log_evidence,
        f"{method} evals": run.n_evaluations,
        f"{method} ksd": kernel_stein_discrepancy(draws, model.score(draws)),
        f"{method} seconds": seconds,
    }
    return fields | _marginal(method, model, run)


def _marginal(method: str, model: FactorAnalysis, run: Result) -> dict[str, np.ndarray]:
    if model.factors != 2:
        return {}
    return {f"{method} density": density_on_grid(run.samples[:, _beta_32(model)], run.weights)}


def _timed(sampler: Callable[..., Result], *args: Any, **options: Any) -> tuple[Result, float]:
    _load_compiled_code()
    start = cpu_seconds()
    return sampler(*args, **options), cpu_seconds() - start


@functools.cache
def _load_compiled_code() -> None:
    """Short runs, so that no timed run includes compilation."""
    ans_smc(_model(0), 200, seed=0, stop_above=-1e300)
    nested_sampling(_model(0), 200, seed=0, max_evaluations=400)
    ata_smc(_model(0), 200, seed=0)
