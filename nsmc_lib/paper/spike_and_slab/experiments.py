"""One replicate of the spike-and-slab experiment of Section 6.1 and Appendix B.

Each field is named after a method and a quantity, as in "NS-SMC log_evidence".
"""

import functools
import math
from typing import Any

import numpy as np

from nsmc_lib import Result, ans_smc, ata_smc, checks, ns_smc, ta_smc
from nsmc_lib.paper.spike_and_slab.model import COORDINATE_WALK, SpikeAndSlab
from nsmc_lib.samplers import Run
from nsmc_lib.samplers.nested_sampling import WEIGHTINGS, descend

STOP_AT = 0.75  # of the peak likelihood
TEMPERING_ESS = 0.999  # as a fraction of N
PILOT_SHARE = 0.1  # a small pilot's share of the particles. Less could save at most this share.

_model = functools.cache(SpikeAndSlab)


def spike_nested(
    rng: np.random.Generator, sampler: str, n_particles: int, n_steps: int, resampling: str
) -> dict[str, float]:
    """ANS-SMC, NS-SMC on its schedule, then NS and NS* on one path that costs as much as both.

    `sampler` is "exact" or "mcmc". NS does not resample, so it runs only beside the multinomial
    scheme, and Appendix B takes it from there.
    """
    model = _model()
    is_exact = checks.choice("sampler", sampler, ("exact", "mcmc")) == "exact"
    kernel = model.exact_sampler if is_exact else COORDINATE_WALK
    moves: dict[str, Any] = {"n_steps": n_steps, "kernel": kernel, "resampling": resampling}
    stop_above = model.log_peak + math.log(STOP_AT)
    pilot = ans_smc(model, n_particles, seed=rng, **moves, epsilon=0, stop_above=stop_above)
    fields, schedule, spent = _fields("ANS-SMC", pilot), pilot.schedule, pilot.n_evaluations
    del pilot  # its samples would stay in memory beside the path of NS
    assert schedule is not None
    fields |= _fields("NS-SMC", ns_smc(model, schedule, n_particles, seed=rng), spent)
    if resampling == "multinomial":
        path = descend(Run(model, n_particles, rng, n_steps), kernel, 0, fields["NS-SMC evals"])
        for weighting in WEIGHTINGS:
            fields |= _fields(weighting, path.weigh(weighting))
    return fields


def spike_tempered(
    rng: np.random.Generator, n_particles: int, n_steps: int, resampling: str
) -> dict[str, float]:
    """ATA-SMC, then TA-SMC on its temperatures."""
    moves: dict[str, Any] = {"n_steps": n_steps, "resampling": resampling, "alpha": TEMPERING_ESS}
    pilot = ata_smc(_model(), n_particles, seed=rng, kernel=COORDINATE_WALK, **moves)
    assert pilot.schedule is not None
    fixed = ta_smc(_model(), pilot.schedule, n_particles, seed=rng)
    return _fields("ATA-SMC", pilot) | _fields("TA-SMC", fixed, pilot.n_evaluations)


def spike_equal_calls(rng: np.random.Generator, n_particles: int, n_steps: int) -> dict[str, float]:
    """Not in the paper: three other ways to spend the calls of NS-SMC and its equal pilot.

    ANS-SMC and NS* get twice the particles, and stop at the peak. NS-SMC gets a small pilot.
    """
    model, total = _model(), 2 * n_particles
    options: dict[str, Any] = {"n_steps": n_steps, "kernel": COORDINATE_WALK, "epsilon": 0}
    options["stop_above"] = model.log_peak + math.log(STOP_AT)
    adaptive = ans_smc(model, total, seed=rng, **options)
    fields, calls = _fields("ANS-SMC at 2N", adaptive), adaptive.n_evaluations
    del adaptive
    path = descend(Run(model, total, rng, n_steps), COORDINATE_WALK, 0, calls)
    fields |= _fields("NS* at 2N", path.weigh("NS*"))
    del path
    n_pilot = round(PILOT_SHARE * total)
    pilot = ans_smc(model, n_pilot, seed=rng, **options)
    assert pilot.schedule is not None
    n_affordable = round(n_pilot * (calls / pilot.n_evaluations - 1))
    fixed = ns_smc(model, pilot.schedule, n_affordable, seed=rng)
    return fields | _fields("NS-SMC, small pilot", fixed, pilot.n_evaluations)


def _fields(method: str, result: Result, pilot_evaluations: int = 0) -> dict:
    return {
        f"{method} log_evidence": result.log_evidence,
        f"{method} evals": result.n_evaluations + pilot_evaluations,
    }
