"""What a rebuild shows while it runs: a line for each finished notebook, and the time left."""

import shutil
import sys
import time
from collections.abc import Sequence

from nsmc_lib.rebuild.plan import Job

LOG_EVERY_SECONDS = 20.0


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def seconds_left(
    finished: Sequence[tuple[Job, float]], unfinished: Sequence[tuple[Job, float]], workers: int
) -> float | None:
    """Extrapolate from the finished jobs. Each job comes with the seconds it has had so far."""
    if not finished:
        return None
    pace = sum(job.workers * s for job, s in finished) / sum(job.work for job, _ in finished)
    # A job that overruns its share is taken to be nearly done, not done.
    left = (max(pace * job.work - job.workers * s, pace * job.work / 10) for job, s in unfinished)
    return sum(left) / workers


class Terminal:
    """One status line, redrawn in place; in a log file it is written now and then instead."""

    def __init__(self) -> None:
        self._live = sys.stdout.isatty()
        self._drawn = 0
        self._last_line = time.monotonic()

    def say(self, line: str) -> None:
        self.clear()
        print(line, flush=True)
        self._last_line = time.monotonic()

    def status(self, line: str) -> None:
        if self._live:
            line = line[: shutil.get_terminal_size().columns - 1]
            print("\r" + line.ljust(self._drawn), end="", flush=True)
            self._drawn = len(line)
        elif time.monotonic() - self._last_line > LOG_EVERY_SECONDS:
            self.say(line)

    def clear(self) -> None:
        if self._drawn:
            print("\r" + " " * self._drawn, end="\r", flush=True)
            self._drawn = 0
