"""Which replicates of a job are done, and which are still to do."""

import numpy as np

from nsmc_lib.harness.replicates.job import Chunk, Job


class Ledger:
    def __init__(self, job: Job, stored: list[Chunk]) -> None:
        """Stored chunks may overlap, if two rebuilds wrote them, or run past `job.repeats`."""
        self.job = job
        self.n_done = 0
        self.gaps: list[range] = []
        self._chunks: list[Chunk] = []
        reached = 0
        for chunk in sorted(stored, key=lambda chunk: chunk.start):
            start, stop = max(chunk.start, reached), min(chunk.stop, job.repeats)
            if start < stop:
                part = slice(start - chunk.start, stop - chunk.start)
                columns = {name: values[part] for name, values in chunk.columns.items()}
                self.add(Chunk(start, columns, chunk.cpu_seconds[part]))
                self.gaps.append(range(reached, start))
                reached = stop
        self.gaps = [gap for gap in [*self.gaps, range(reached, job.repeats)] if gap]

    def add(self, chunk: Chunk) -> None:
        self._chunks.append(chunk)
        self.n_done += chunk.stop - chunk.start

    def cpu_seconds_left(self, workers: int) -> float:
        """The time left, or NaN until most of the timed runs are not a worker's first.

        A first run may include compilation, and take a thousand times as long as the others.
        """
        if self.n_done == self.job.repeats:
            return 0.0
        if self.n_done <= 2 * workers:
            return np.nan
        costs = np.concatenate([chunk.cpu_seconds for chunk in self._chunks])
        return float(np.median(costs)) * (self.job.repeats - self.n_done)

    def whole(self) -> Chunk:
        chunks = sorted(self._chunks, key=lambda chunk: chunk.start)
        columns = self.job.join([chunk.columns for chunk in chunks])
        return Chunk(0, columns, np.concatenate([chunk.cpu_seconds for chunk in chunks]))
