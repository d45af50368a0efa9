"""Every likelihood call of an estimate passes here, to be counted, recorded and shared out."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from greenlet import getcurrent, greenlet

from nsmc_lib.evidence.calls.checkpoint import Checkpoint
from nsmc_lib.evidence.calls.workers import Workers
from nsmc_lib.system.progress import Progress

T = TypeVar("T")
_SETTLED = 3.0  # seconds of work, before its pace is trusted


class Calls:
    def __init__(
        self, budget: float, workers: Workers, checkpoint: Checkpoint | None, progress: Progress
    ) -> None:
        self.budget, self.count = budget, 0
        self.stage, self.expected = "", math.inf  # for the line of progress
        self._workers, self._checkpoint, self._progress = workers, checkpoint, progress
        self._began, self._recalled = time.monotonic(), 0

    @property
    def left(self) -> float:
        return self.budget - self.count

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """log L at the columns of x, in batches so small that an interruption loses little."""
        parts, size = [np.empty(0)], max(256, self.count // 25)
        for batch in np.array_split(x, math.ceil(x.shape[1] / size), axis=1) if x.size else ():
            record = self._checkpoint
            values = record.recall(batch, self._workers.evaluate) if record else None
            if values is not None:
                self._began, self._recalled = time.monotonic(), self.count + values.size
            else:
                self._show()
                values = self._workers.evaluate(batch)
                if record:
                    record.record(batch, values)
            self.count += values.size
            parts.append(values)
        return np.concatenate(parts)

    def _show(self) -> None:
        seconds, done = time.monotonic() - self._began, self.count - self._recalled
        is_known = self.expected < math.inf and seconds > _SETTLED and done > 0
        left = (self.expected - self.count) * seconds / done if is_known else None
        self._progress.update(f"{self.stage}, {self.count:,} likelihood calls", left)


class Lockstep:
    """A function of columns that several tasks can share: their calls become one large batch.

    So small runs keep many workers busy, and yet each is the library's ordinary sampler.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function
        self._driver: Any = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._function(x) if self._driver is None else self._driver.switch(x)

    def together(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        runners, self._driver = [greenlet(task) for task in tasks], getcurrent()
        try:
            said = [runner.switch() for runner in runners]  # points, or in the end a result
            while waiting := [i for i, runner in enumerate(runners) if not runner.dead]:
                ends = np.cumsum([said[i].shape[1] for i in waiting])
                values = self._function(np.hstack([said[i] for i in waiting]))
                for i, part in zip(waiting, np.split(values, ends[:-1]), strict=True):
                    said[i] = runners[i].switch(part)
            return said
        finally:
            self._driver = None
