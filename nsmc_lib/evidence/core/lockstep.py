"""Several tasks that take turns, so that their likelihood calls can go out as one batch."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from greenlet import getcurrent, greenlet

T = TypeVar("T")


class Lockstep:
    """A function of columns that several tasks can share: their calls become one large batch.

    Small runs can then keep many workers busy, while each uses the library's ordinary sampler.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function
        self._driver: Any = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._function(x) if self._driver is None else self._driver.switch(x)

    def together(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        runners, self._driver = [greenlet(task) for task in tasks], getcurrent()
        for runner in runners:  # keep context variables, such as the reader's np.seterr
            runner.gr_context = contextvars.copy_context()
        try:
            said = [runner.switch() for runner in runners]  # points to evaluate, or a final result
            while waiting := [i for i, runner in enumerate(runners) if not runner.dead]:
                ends = np.cumsum([said[i].shape[1] for i in waiting])
                values = self._function(np.hstack([said[i] for i in waiting]))
                for i, part in zip(waiting, np.split(values, ends[:-1]), strict=True):
                    said[i] = runners[i].switch(part)
            return said
        finally:
            self._driver = None
