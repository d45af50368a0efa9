"""Watching the processes that a rebuild starts, so as to measure them and leave none behind."""

import time
from contextlib import suppress

import psutil

GRACE_SECONDS = 3.0


class ProcessTree:
    """The kernels and their descendants, remembered even after a dead kernel orphans them."""

    def __init__(self) -> None:
        self.peak_bytes = 0
        self._seen: list[psutil.Process] = []

    def add(self, pid: int) -> None:
        with suppress(psutil.Error):
            self._seen.append(psutil.Process(pid))

    def measure(self) -> None:
        """Update the peak of the summed resident memory, this process's included."""
        total = 0
        for process in [psutil.Process(), *self._alive()]:
            with suppress(psutil.Error):
                total += process.memory_info().rss
        self.peak_bytes = max(self.peak_bytes, total)

    def stop(self) -> None:
        """Terminate before killing, so that loky's tracker can free the workers' semaphores."""
        deadline = time.monotonic() + GRACE_SECONDS
        while alive := self._alive():
            overdue = time.monotonic() > deadline
            for process in alive:
                with suppress(psutil.Error):
                    process.kill() if overdue else process.terminate()
            if overdue:
                return
            time.sleep(0.05)

    def _alive(self) -> set[psutil.Process]:
        alive: set[psutil.Process] = set()
        for process in list(self._seen):
            with suppress(psutil.Error):
                if process not in alive and _is_alive(process):
                    alive |= {process, *filter(_is_alive, process.children(recursive=True))}
        self._seen.extend(alive.difference(self._seen))
        return alive


def _is_alive(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
