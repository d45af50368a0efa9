"""One run of any of the five samplers on a factor model, with any settings."""

import math
from typing import Any

import numpy as np

from nsmc_lib import ConvergenceError, RandomWalk, ans_smc, ata_smc, nested_sampling, ns_smc, ta_smc
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis

# Each method's adaptive sampler, and the sampler that then follows its schedule, if any.
SAMPLERS: dict[str, tuple[Any, Any]] = {
    "NS": (nested_sampling, None),
    "ANS-SMC": (ans_smc, None),
    "NS-SMC": (ans_smc, ns_smc),
    "ATA-SMC": (ata_smc, None),
    "TA-SMC": (ata_smc, ta_smc),
}


def contest_run(
    rng: np.random.Generator,
    method: str,
    factors: int,
    n_particles: int,
    walk_scale: float,
    steps_a_factor: int,
    pilot_share: float = 1.0,
    stage: str = "",
    **options: float,
) -> dict[str, float]:
    """log Z and its cost, a pilot's included. Both are NaN if the particles collapsed.

    The pilot has `pilot_share` times the particles. `stage` only gives a run its own random
    stream, as every setting does. `options` go to the adaptive sampler.
    """
    model, (adaptive, fixed) = FactorAnalysis(factors), SAMPLERS[method]
    moves = {"kernel": RandomWalk(walk_scale), "n_steps": steps_a_factor * factors}
    try:
        run = adaptive(model, round(pilot_share * n_particles), seed=rng, **moves, **options)
    except ConvergenceError:
        return {"log_evidence": math.nan, "evals": math.nan}
    evals = run.n_evaluations
    if fixed is not None:
        run = fixed(model, run.schedule, n_particles, seed=rng)
        evals += run.n_evaluations
    return {"log_evidence": run.log_evidence, "evals": float(evals)}
