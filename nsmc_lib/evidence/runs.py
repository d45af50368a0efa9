"""Independent runs of NS-SMC on one schedule, each cut down to what the estimate keeps."""

import time
from dataclasses import replace
from typing import NamedTuple

import joblib
import numpy as np

from nsmc_lib.progress import Progress
from nsmc_lib.result import Schedule
from nsmc_lib.samplers.ns_smc import ns_smc
from nsmc_lib.samplers.resampling import resample
from nsmc_lib.space import Space, unchanged
from nsmc_lib.stream import stream_from


class Runs(NamedTuple):
    """Each field has a run on its first axis."""

    log_evidences: np.ndarray
    n_evaluations: np.ndarray
    draws: np.ndarray  # of equal weight within a run, before any prior transform
    log_prior_masses: np.ndarray
    shell_log_evidences: np.ndarray


class Runner(NamedTuple):
    space: Space
    schedule: Schedule
    rng: np.random.Generator
    workers: int
    progress: Progress

    def run(self, label: str, n_runs: int, n_chains: int, n_draws: int = 1) -> Runs:
        # Only the draws that are kept need the prior transform, which may be slow.
        space = replace(self.space, to_parameters=unchanged)
        seeds = np.random.SeedSequence(self.rng.integers(2**63, size=2).tolist()).spawn(n_runs)
        calls = (joblib.delayed(_run)(space, self.schedule, n_chains, n_draws, s) for s in seeds)
        # Without max_nbytes=None, large arrays would reach the workers read-only.
        pool = joblib.Parallel(self.workers, return_as="generator", max_nbytes=None)
        rows, began, settled = [], 0.0, 2 * self.workers  # the first runs start and compile
        for done, row in enumerate(pool(calls), 1):
            rows.append(row)
            began = time.monotonic() if done <= settled else began
            pace = (time.monotonic() - began) / (done - settled) if done >= 2 * settled else 0
            self.progress.update(f"{label}: {done} of {n_runs}", pace * (n_runs - done))
        return Runs(*map(np.array, zip(*rows, strict=True)))


def _run(
    space: Space, schedule: Schedule, n_chains: int, n_draws: int, seed: np.random.SeedSequence
) -> tuple:
    rng = np.random.default_rng(seed)
    result = ns_smc(space, schedule, n_chains, seed=rng)
    weights = result.weights if result.weights.any() else np.ones(result.weights.size)
    draws = result.samples[resample(weights, n_draws, "stratified", stream_from(rng))]
    unreached = np.full(len(schedule) + 1 - result.log_prior_masses.size, -np.inf)
    return (
        result.log_evidence,
        result.n_evaluations,
        draws,
        np.append(result.log_prior_masses, unreached),
        np.append(result.shell_log_evidences, unreached),
    )
