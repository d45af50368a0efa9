"""Every likelihood call passes here, to be counted, shown, recorded and shared out."""

import contextlib
import math
import os
import time
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from nsmc_lib.calls.checkpoint import Checkpoint
from nsmc_lib.calls.workers import Workers
from nsmc_lib.checks import ModelError
from nsmc_lib.system import Progress, interruptible, one_thread

NOT_KEPT = "This run was not kept. To be able to resume one, pass checkpoint=PATH."
_SETTLED = 3.0  # seconds of work before the time left is estimated
# A batch has at most max(BATCH, calls so far / BATCHES_SO_FAR) points. Smaller batches lose less to
# an interruption, but keep fewer workers busy.
BATCH, BATCHES_SO_FAR = 256, 25


class Calls:
    def __init__(self, workers: Workers, checkpoint: Checkpoint | None, progress: Progress) -> None:
        self.checkpoint, self.count = checkpoint, checkpoint.count if checkpoint else 0
        self.budget, self.stage, self.expected = math.inf, "", math.inf
        self._workers, self._progress = workers, progress
        self._began, self._recalled = time.monotonic(), self.count

    @classmethod
    @contextlib.contextmanager
    def opened(
        cls, workers: Workers, line: Progress, path: str | os.PathLike | None, call: dict[str, Any]
    ) -> Iterator[Self]:
        """`call` has the arguments that a checkpoint at `path` must have been made with."""
        kept = f"The work so far is kept in {path}. Repeat the call to go on from there."
        # BLAS has one thread here as in each worker, so that their last digits agree.
        with interruptible(kept if path else NOT_KEPT), contextlib.closing(workers), one_thread:
            record = None
            if path is not None:
                record = Checkpoint(path, call, workers.space, workers.evaluate, line.notice)
            try:
                yield cls(workers, record, line)
            except ModelError as error:
                if record:
                    error.add_note(f"The calls so far are kept in {path}.")
                raise

    @property
    def left(self) -> float:
        return self.budget - self.count

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """log L at the columns of x, in batches so small that an interruption loses little."""
        parts, record = [np.empty(0)], self.checkpoint
        for batch in self._batches(x) if x.size else ():
            values = record.recall(batch, self.count) if record else None
            if values is not None:
                self._began, self._recalled = time.monotonic(), self.count + values.size
            else:
                self.show()
                values = self._workers.evaluate(batch)
                if record:
                    record.record(batch, values, self.count)
            self.count += values.size
            parts.append(values)
        return np.concatenate(parts)

    def show(self) -> None:
        seconds, done = time.monotonic() - self._began, self.count - self._recalled
        is_known = self.expected < math.inf and seconds > _SETTLED and done > 0
        left = (self.expected - self.count) * seconds / done if is_known else None
        self._progress.update(f"{self.stage}, {self.count:,} likelihood calls", left)

    def _batches(self, x: np.ndarray) -> list[np.ndarray]:
        n_batches = math.ceil(x.shape[1] / max(BATCH, self.count // BATCHES_SO_FAR))
        return np.array_split(x, n_batches, axis=1) if n_batches > 1 else [x]


class SamplerCalls(Calls):
    """Stands in for the model's density, so that a sampler's loop need not know of it."""

    def fill_log_prior(self, x: np.ndarray, out: np.ndarray) -> None:
        self._workers.space.density.fill_log_prior(x, out)

    def fill_log_likelihood(self, x: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
        out[wanted] = self.evaluate(x[:, wanted])

    def _batches(self, x: np.ndarray) -> list[np.ndarray]:
        if self._workers.vectorized:  # it gets whole steps, as it does when called directly
            return [x]
        if self.count:
            return super()._batches(x)
        # The first batches double in size, so that a very slow likelihood soon shows progress.
        ends = [2**k for k in range(4, 9)] + list(range(2 * BATCH, x.shape[1], BATCH))
        return [batch for batch in np.split(x, ends, axis=1) if batch.size]
