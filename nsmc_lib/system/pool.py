"""The library's one kind of process pool. Its workers use one thread, and end with their parent."""

import contextlib
import functools
import multiprocessing
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable

import cloudpickle
import loky
import psutil

WORKER_ENVIRONMENT = {
    # The workers fill the cores, so threads within one would only compete.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    # Otherwise glibc hands each population back to the system, and faults it in again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}
_WATCH_SECONDS = 0.5  # how often a worker checks that its parent is alive


def process_pool(
    width: int, idle_seconds: float | None = None, prepare: Callable[[], object] = object
) -> loky.ProcessPoolExecutor:
    """Each worker first calls `prepare`. Not loky's reusable pool, which a reader may be using."""
    # Send this as bytes, so that a worker reads it all before its slow imports, and blocks no
    # other.
    start = cloudpickle.dumps(functools.partial(_start_worker, os.getpid(), prepare))
    return loky.ProcessPoolExecutor(
        width,
        timeout=idle_seconds,
        env=WORKER_ENVIRONMENT,
        initializer=lambda: pickle.loads(start)(),
    )


def possible_width(workers: int) -> int:
    """`workers`, or 1 with a warning inside a daemon, which may not start processes."""
    if workers == 1 or not multiprocessing.current_process().daemon:
        return workers
    warnings.warn(
        f"workers={workers} is ignored: a worker of a multiprocessing.Pool, like any daemon, may "
        "not start processes. Pass workers=1, or make the outer pool a "
        "concurrent.futures.ProcessPoolExecutor.",
        RuntimeWarning,
        stacklevel=5,
    )
    return 1


def _start_worker(parent: int, prepare: Callable[[], object]) -> None:
    """A parent that is killed can't stop its workers, so each one watches for that."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        for child in psutil.Process().children(recursive=True):  # a likelihood's simulator, say
            with contextlib.suppress(psutil.Error):
                child.kill()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    prepare()
