"""Every likelihood call of an estimate passes here, to be counted, recorded and shared out."""

import math
import time

import numpy as np

from nsmc_lib.evidence.calls.checkpoint import Checkpoint
from nsmc_lib.evidence.calls.workers import Workers
from nsmc_lib.system import Progress

_SETTLED = 3.0  # seconds of work, before its pace is trusted
# A batch has at most this many points, or one in so many of the calls so far. Smaller batches
# lose less to an interruption, and keep fewer workers busy.
BATCH, BATCHES_SO_FAR = 256, 25


class Calls:
    def __init__(
        self, budget: float, workers: Workers, checkpoint: Checkpoint | None, progress: Progress
    ) -> None:
        self.budget, self.count = budget, checkpoint.count if checkpoint else 0
        self.stage, self.expected = "", math.inf  # for the line of progress
        self._workers, self._checkpoint, self._progress = workers, checkpoint, progress
        self._began, self._recalled = time.monotonic(), self.count

    @property
    def left(self) -> float:
        return self.budget - self.count

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """log L at the columns of x, in batches so small that an interruption loses little."""
        parts, size = [np.empty(0)], max(BATCH, self.count // BATCHES_SO_FAR)
        for batch in np.array_split(x, math.ceil(x.shape[1] / size), axis=1) if x.size else ():
            record = self._checkpoint
            values = record.recall(batch, self.count) if record else None
            if values is not None:
                self._began, self._recalled = time.monotonic(), self.count + values.size
            else:
                self._show()
                values = self._workers.evaluate(batch)
                if record:
                    record.record(batch, values, self.count)
            self.count += values.size
            parts.append(values)
        return np.concatenate(parts)

    def _show(self) -> None:
        seconds, done = time.monotonic() - self._began, self.count - self._recalled
        is_known = self.expected < math.inf and seconds > _SETTLED and done > 0
        left = (self.expected - self.count) * seconds / done if is_known else None
        self._progress.update(f"{self.stage}, {self.count:,} likelihood calls", left)
