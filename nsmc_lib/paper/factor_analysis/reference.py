"""The evidence of the factor models by two separate methods, and the errors of the samplers.

Each task is one independent replicate. Those of the two reference methods are unbiased for Z.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nsmc_lib import ConvergenceError, RandomWalk, ans_smc, ata_smc, ns_smc
from nsmc_lib.compiled import Particles, stream_from
from nsmc_lib.paper.factor_analysis.contest_run import SAMPLERS
from nsmc_lib.paper.factor_analysis.experiments import is_positive_mode
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis
from nsmc_lib.samplers import Mixture, Run, Tempered, normalise

Experiment = tuple[Callable[..., dict[str, Any]], int, dict[str, int]]  # task, repeats, settings

PAPER_PARTICLES, PAPER_STEPS = 1000, 20  # for two factors
TEMPERED_MULTIPLE = 3  # the paper gives tempering three times the particles, to match the cost

# The usual scale of 2.38 suits a Gaussian. These posteriors are far thinner than their covariance.
_SHORT_WALK = RandomWalk(scale=1.0)
_WARM = Tempered(0.8)  # a little wider than the posterior, as an importance proposal should be
_DRAWS_A_CHAIN = 25


def reference_experiments(factors: list[int], scale: str) -> list[Experiment]:
    """Both methods for each model. At paper scale each reaches a standard error below 0.03."""
    experiments: list[Experiment] = []
    for k in factors:
        if scale == "paper":
            n_runs, n_fits = 40 if k < 2 else 100, 12
            nested = {"n_particles": 4000, "n_steps": 20 + 10 * k}
            mixture = {"n_chains": 2000, "n_components": 5 + 6 * k**2, "n_draws": 300_000}
        else:
            n_runs, n_fits = 4, 2
            nested = {"n_particles": 600, "n_steps": 20 + 10 * k}
            mixture = {"n_chains": 400, "n_components": 2 + 2 * k**2, "n_draws": 30_000}
        experiments.append((reference_ns_smc, n_runs, {"factors": k, **nested}))
        experiments.append((reference_importance, n_fits, {"factors": k, **mixture}))
    return experiments


def bias_experiments(scale: str) -> list[Experiment]:
    """Two factors: from one base setting, vary N alone and then the number of steps alone."""
    if scale == "paper":
        repeats, n, multiples = 20, PAPER_PARTICLES, [0.25, 0.5, 1, 2, 4]
    else:
        repeats, n, multiples = 3, 250, [0.5, 1, 2]
    grid = {(round(n * multiple), PAPER_STEPS) for multiple in multiples}
    grid |= {(n, round(PAPER_STEPS * multiple)) for multiple in multiples}
    return [
        (all_samplers, repeats, {"factors": 2, "n_particles": size, "n_steps": n_steps})
        for size, n_steps in sorted(grid)
    ]


def reference_ns_smc(
    rng: np.random.Generator, factors: int, n_particles: int, n_steps: int
) -> dict[str, Any]:
    """One run of NS-SMC, on the schedule of its own pilot."""
    model = FactorAnalysis(factors)
    # Stopping early costs no accuracy: the last shell covers all the remaining mass.
    pilot = ans_smc(model, n_particles // 2, seed=rng, n_steps=30, kernel=_SHORT_WALK, epsilon=0.02)
    assert pilot.schedule is not None
    run = ns_smc(
        model, pilot.schedule, n_particles, seed=rng, n_steps=n_steps, resampling="stratified"
    )
    positive = run.weights @ is_positive_mode(model, run.samples)
    return _average(np.array([run.log_evidence])) | {"positive_mode": positive}


def reference_importance(
    rng: np.random.Generator, factors: int, n_chains: int, n_components: int, n_draws: int
) -> dict[str, Any]:
    """Importance sampling from a fresh mixture, so that a missed mode shows as spread.

    It works with the diagonal loadings themselves, since their logs have long, curved tails.
    """
    model = FactorAnalysis(factors)
    points = _warm_draws(rng, model, n_chains)
    diagonal = _diagonal(model)
    points[:, diagonal] = np.exp(points[:, diagonal])
    x = np.unique(points.T, axis=1)
    mixture = replace(Mixture.fit(x, depth=math.ceil(math.log2(n_components))), degrees=16)
    for stride in [4] * 20 + [1] * 5:  # a quarter of the points will do for the rough work
        mixture = mixture.refined(x[:, ::stride])
    draws = np.empty((model.ndim, n_draws))
    mixture.fill(draws, stream_from(rng))
    log_weights = _log_joint(model, draws.T) - mixture.log_density(draws)
    shares = normalise(log_weights)[0]
    return _average(log_weights) | {"positive_mode": shares @ is_positive_mode(model, draws.T)}


def all_samplers(
    rng: np.random.Generator, factors: int, n_particles: int, n_steps: int
) -> dict[str, Any]:
    """log Z by each sampler as the paper sets it up. NaN where a run or its pilot collapsed."""
    model = FactorAnalysis(factors)
    estimates = dict.fromkeys(SAMPLERS, math.nan)
    for first, last in (("NS", "NS"), ("ANS-SMC", "NS-SMC"), ("ATA-SMC", "TA-SMC")):
        adaptive, fixed = SAMPLERS[last]
        n = n_particles * (TEMPERED_MULTIPLE if last == "TA-SMC" else 1)
        with contextlib.suppress(ConvergenceError):
            estimates[first] = (pilot := adaptive(model, n, seed=rng, n_steps=n_steps)).log_evidence
            if fixed:
                estimates[last] = fixed(model, pilot.schedule, n, seed=rng).log_evidence
    return {f"{method} log_evidence": value for method, value in estimates.items()}


def _warm_draws(rng: np.random.Generator, model: FactorAnalysis, n_chains: int) -> np.ndarray:
    """Thinned random-walk chains, started in all the modes that a slow tempered run finds."""
    starts = ata_smc(model, n_chains, seed=rng, n_steps=60, kernel=_SHORT_WALK, alpha=0.7)
    log_prior = model.prior.log_density(starts.samples)
    chains = Particles(starts.samples.T.copy(), log_prior, starts.log_likelihoods)
    run, draws = Run(model, n_chains, rng), []
    (proposal,) = _SHORT_WALK.fit(run, chains, starts.weights, _WARM).proposals
    for _ in range(_DRAWS_A_CHAIN):
        chains = run.moved(chains, proposal, _WARM, 7 * model.ndim)
        draws.append(chains.x.T)
    return np.concatenate(draws)


def _diagonal(model: FactorAnalysis) -> list[int]:
    return [j for j, name in enumerate(model.names) if name.startswith("log loading")]


def _log_joint(model: FactorAnalysis, points: np.ndarray) -> np.ndarray:
    """Log of prior times likelihood, at points whose diagonal loadings are not logged."""
    diagonal = _diagonal(model)
    allowed = (points[:, diagonal] > 0).all(axis=1)
    x = points[allowed]
    x[:, diagonal] = np.log(x[:, diagonal])
    values = np.full(len(points), -np.inf)
    values[allowed] = model.prior.log_density(x) + model.log_likelihood(x) - x[:, diagonal].sum(1)
    return values


def _average(log_terms: np.ndarray) -> dict[str, Any]:
    """The log of the mean of unbiased estimates of Z, and how evenly they contribute to it."""
    shares, log_total = normalise(log_terms)
    return {
        "log_evidence": log_total - math.log(shares.size),
        "n_terms": shares.size,
        "ess": float(1 / (shares @ shares)),
        "largest_share": float(shares.max()),
    }
