"""Which replicates of a job are done, and which are still to do."""

import numpy as np

from nsmc_lib.experiments.job import Chunk, Job


class Ledger:
    def __init__(self, job: Job, stored: list[Chunk]) -> None:
        """Stored chunks may overlap, if two rebuilds wrote them, or run past `job.repeats`."""
        self.job = job
        self.n_done, self.cpu_seconds = 0, 0.0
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
        self.cpu_seconds += float(chunk.cpu_seconds.sum())

    def whole(self) -> Chunk:
        chunks = sorted(self._chunks, key=lambda chunk: chunk.start)
        columns = self.job.join([chunk.columns for chunk in chunks])
        return Chunk(0, columns, np.concatenate([chunk.cpu_seconds for chunk in chunks]))


def cpu_seconds_left(ledgers: list[Ledger]) -> float:
    """A job that has not started is taken to cost as much as the average of those that have."""
    begun = [ledger for ledger in ledgers if ledger.n_done]
    totals = [ledger.cpu_seconds * ledger.job.repeats / ledger.n_done for ledger in begun]
    expected = sum(totals) * len(ledgers) / max(len(begun), 1)
    return expected - sum(ledger.cpu_seconds for ledger in begun)
