"""A few replicates of an experiment, kept beside its artefacts for a test to recompute."""

from typing import Any

import numpy as np

from nsmc_lib.harness.replicates.job import Chunk, Job

_KEPT = 3


def spot_check(job: Job, result: Chunk) -> dict[str, Any]:
    cost = float(f"{np.median(result.cpu_seconds):.1g}")
    return job.describe() | {"cpu_seconds": cost, "values": digest(result)}


def digest(chunk: Chunk) -> dict[str, list[float]]:
    """One number per field for each of the first replicates. An array is summed."""
    return {
        name: [float(np.sum(value)) for value in values[:_KEPT]]
        for name, values in chunk.columns.items()
        if not name.endswith("seconds")
    }
