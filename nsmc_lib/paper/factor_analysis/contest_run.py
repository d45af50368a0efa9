"""One run of any of the five samplers on a factor model, with any settings."""

import math
from functools import partial
from typing import Any

import numpy as np

import nsmc_lib as nsmc
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis

# Each method's adaptive sampler, and the sampler that then follows its schedule, if any.
SAMPLERS: dict[str, tuple[Any, Any]] = {
    "NS": (nsmc.nested_sampling, None),
    "ANS-SMC": (nsmc.ans_smc, None),
    "ANS-SMC, halves": (partial(nsmc.ans_smc, cross_fit=True), None),
    "NS-SMC": (nsmc.ans_smc, nsmc.ns_smc),
    "ATA-SMC": (nsmc.ata_smc, None),
    "ATA-SMC, halves": (partial(nsmc.ata_smc, cross_fit=True), None),
    "TA-SMC": (nsmc.ata_smc, nsmc.ta_smc),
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
    """log Z and its cost, a pilot's included. All are NaN if the particles collapsed.

    The pilot has `pilot_share` times the particles. `stage` serves only to give a run its own
    random stream, as every setting does. `options` go to the adaptive sampler.
    """
    model, (adaptive, fixed) = FactorAnalysis(factors), SAMPLERS[method]
    n_first, n_steps = round(pilot_share * n_particles), steps_a_factor * factors
    moves = {"kernel": nsmc.RandomWalk(walk_scale), "n_steps": n_steps}
    try:
        run = adaptive(model, n_first, seed=rng, **moves, **options)
    except nsmc.ConvergenceError:
        return dict.fromkeys(["log_evidence", "evals", "proposals"], math.nan)
    evals, proposals = run.n_evaluations, _n_proposals(run, n_first, n_steps)
    if fixed is not None:
        run = fixed(model, run.schedule, n_particles, seed=rng)
        evals += run.n_evaluations
        proposals += _n_proposals(run, n_particles, n_steps)
    return {"log_evidence": run.log_evidence, "evals": float(evals), "proposals": float(proposals)}


def _n_proposals(run: nsmc.Result, n: int, n_steps: int) -> int:
    """First draws plus MCMC steps, including those that the prior rejects without a call."""
    n_moves = run.insertion_ranks.size if run.schedule is None else n * len(run.schedule)
    return n + n_moves * n_steps
