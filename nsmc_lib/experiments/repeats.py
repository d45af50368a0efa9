"""Running the replicates of several jobs."""

from collections.abc import Sequence

import numpy as np

from nsmc_lib.experiments.job import Chunk, Job


def run_jobs(jobs: Sequence[Job], workers: int = 1) -> list[Chunk]:
    """All the replicates of each job, as one chunk."""
    return [job.run(0, job.repeats, np.inf) for job in jobs]
