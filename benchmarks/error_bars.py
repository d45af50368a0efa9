"""The error bar of one run, against the spread of many, for each of the paper's samplers."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import nsmc_lib as nsmc
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab

N, REPEATS = 1000, 400
MODEL = SpikeAndSlab(6, sigmas=(0.1, 0.07), weights=(0.5, 0.5))


def _samplers(rng: np.random.Generator) -> Iterator[tuple[str, Callable[[], nsmc.Result]]]:
    moves: dict[str, Any] = {"seed": rng, "kernel": nsmc.CoordinateWalk([0.3, 0.1]), "n_steps": 10}
    for scheme in "multinomial", "stratified":
        nested: Any = partial(nsmc.ans_smc, MODEL, N, epsilon=0.01, resampling=scheme, **moves)
        tempered: Any = partial(nsmc.ata_smc, MODEL, N, resampling=scheme, **moves)
        for name, waste_free in ("NS-SMC", False), ("Waste-free NS-SMC", True):
            schedule = nested(waste_free=waste_free).schedule
            yield f"{name}, {scheme}", partial(nsmc.ns_smc, MODEL, schedule, N, seed=rng)
        yield f"ANS-SMC, {scheme}", nested
        yield f"TA-SMC, {scheme}", partial(nsmc.ta_smc, MODEL, tempered().schedule, N, seed=rng)
        yield f"ATA-SMC, {scheme}", tempered
    yield "NS", partial(nsmc.nested_sampling, MODEL, N, epsilon=0.01, **moves)


def measure() -> Iterator[pd.DataFrame]:
    truth, rows = math.log(MODEL.evidence()), []
    for name, sampler in _samplers(np.random.default_rng(0)):
        runs = (sampler() for _ in range(REPEATS))
        misses, errors = np.array([(r.log_evidence - truth, r.log_evidence_error) for r in runs]).T
        spread, reported = misses.std(), math.sqrt(np.mean(errors**2))
        covered = np.mean(np.abs(misses) < 2 * errors)
        rows.append((name, f"{spread:.3f}", f"{reported:.3f}", f"{covered:.0%}"))
    yield pd.DataFrame(
        rows, columns=["Sampler", "SD of log Z", "RMS error bar", "Two errors cover"]
    )
