"""A Dask cluster in place of the local pool. Results come back through the scheduler."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

from nsmc_lib.harness.replicates.job import Chunk, Job
from nsmc_lib.harness.replicates.store import code_version
from nsmc_lib.system import one_thread

TIMEOUT_SECONDS = 5
_REMEDY = "install the same nsmc-lib, NumPy, SciPy and Numba on every worker"


class ClusterError(RuntimeError):
    """The cluster can't be reached, or can't be trusted to give the same numbers."""


@contextlib.contextmanager
def connect(address: str, on_waiting: Callable[[str], None] | None = None) -> Iterator[Any]:
    """A client whose cluster has workers, all of them with this code.

    With no workers, raise an error or, given `on_waiting`, call it with a message and wait.
    """
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ClusterError('A scheduler needs Dask: pip install "distributed"') from None
    if not address.strip():
        raise ClusterError("The scheduler's address is empty")
    try:
        client = Client(address, timeout=TIMEOUT_SECONDS, set_as_default=False)
    except Exception as error:
        raise ClusterError(f"No Dask scheduler answers at {address!r}: {error}") from None
    with client:
        try:
            if on_waiting and not client.nthreads():
                on_waiting("The cluster has lost its workers: waiting for one to join.")
            client.wait_for_workers(1, timeout=None if on_waiting else TIMEOUT_SECONDS)
            versions = client.run(code_version)
        except TimeoutError:
            raise ClusterError(f"The scheduler at {address!r} has no workers") from None
        except Exception as error:
            raise ClusterError(f"A worker can't load nsmc-lib ({error}): {_REMEDY}") from None
        for worker, version in versions.items():
            _check_version(f"The worker at {worker}", version, code_version())
        try:
            yield client
        except KilledWorker as error:
            raise BrokenExecutor(str(error)) from error


def run_checked(version: str, job: Job, start: int, stop: int, seconds: float) -> Chunk:
    """`job.run`, with a version check, since the worker may have joined after `connect`."""
    _check_version("A worker", code_version(), version)
    with one_thread:
        return job.run(start, stop, seconds)


def _check_version(who: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise ClusterError(f"{who} has another version of the code: {_REMEDY}")
