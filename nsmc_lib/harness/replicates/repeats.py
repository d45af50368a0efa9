"""Running the replicates of several jobs: in this process, on a pool or on a cluster."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from nsmc_lib.harness.replicates import cluster
from nsmc_lib.harness.replicates.job import Chunk, Job
from nsmc_lib.harness.replicates.ledger import Ledger
from nsmc_lib.harness.replicates.store import Store, code_version
from nsmc_lib.system import Progress, interruptible, one_thread, possible_width, process_pool

CHUNK_SECONDS = 1.0  # the most work that an interruption loses, unless one replicate takes longer
_MOST_DEATHS = 2

Submit = Callable[[Job, int, int, float], Future[Chunk]]
Piece = tuple[Ledger, range]
_POOLS: dict[int, Any] = {}  # kept warm between experiments


def run_jobs(
    jobs: Sequence[Job],
    workers: int = 1,
    store: Store | None = None,
    scheduler: str | None = None,
    show: bool | None = None,
) -> list[Chunk]:
    """All the replicates of each job, as one chunk. Only those not in `store` are computed."""
    with interruptible(_what_is_kept(jobs, store)), Progress(show) as progress:
        ledgers = [Ledger(job, store.load(job, progress.notice) if store else []) for job in jobs]
        queue = deque((ledger, gap) for ledger in ledgers for gap in ledger.gaps)
        is_remote = scheduler and all(job.is_portable for job in jobs)
        deaths = 0
        while queue:
            try:
                pool = _on_cluster(scheduler, progress) if is_remote else _locally(workers)
                with pool as (submit, width):
                    for ledger, chunk in _work_through(queue, submit, width):
                        if store:
                            store.save(ledger.job, chunk)
                        ledger.add(chunk)
                        left = sum(each.cpu_seconds_left(width) for each in ledgers)
                        progress.update(_count(ledgers), left / width)
            except BrokenExecutor as error:
                if (deaths := deaths + 1) > _MOST_DEATHS:
                    raise RuntimeError(
                        "Workers keep dying, perhaps out of memory: try fewer workers or "
                        "particles. Finished replicates are kept."
                    ) from error
                progress.notice("A worker died: its replicates will be run again.")
    return [ledger.whole() for ledger in ledgers]


def _what_is_kept(jobs: Sequence[Job], store: Store | None) -> str:
    lost = sorted({job.name for job in jobs if not (store and job.is_portable)})
    if not lost:
        return "The finished runs are kept. Run the cell again to go on from there."
    others = " Any other finished runs were." * bool(store and any(job.is_portable for job in jobs))
    return f"The runs of {', '.join(lost)} were not kept, and will start afresh.{others}"


def _work_through(queue: deque[Piece], submit: Submit, width: int) -> Iterator[tuple]:
    """Yield (ledger, chunk) as chunks finish. What does not finish goes back on the queue."""
    running: dict[Future[Chunk], Piece] = {}
    try:
        while queue or running:
            # Queue one spare piece per worker, so that none waits for this process.
            while queue and len(running) < (2 * width if width > 1 else 1):
                ledger, todo = queue[0]
                if len(todo) > 1 and len(queue) + len(running) < 2 * width and width > 1:
                    queue[0] = ledger, todo[: len(todo) // 2]
                    queue.append((ledger, todo[len(todo) // 2 :]))
                    continue
                running[submit(ledger.job, todo.start, todo.stop, CHUNK_SECONDS)] = queue[0]
                queue.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                chunk = future.result()
                ledger, todo = running.pop(future)
                if chunk.stop < todo.stop:
                    queue.append((ledger, range(chunk.stop, todo.stop)))
                yield ledger, chunk
    finally:
        queue.extend(running.values())


def _count(ledgers: list[Ledger]) -> str:
    done, total = sum(each.n_done for each in ledgers), sum(each.job.repeats for each in ledgers)
    return f"{done:,} of {total:,} runs"


@contextlib.contextmanager
def _locally(workers: int) -> Iterator[tuple[Submit, int]]:
    if possible_width(workers) == 1:
        with one_thread:  # as in a pool
            yield _run_here, 1
        return
    if workers not in _POOLS:
        while _POOLS:
            _POOLS.popitem()[1].shutdown()
        _POOLS[workers] = process_pool(workers, idle_seconds=60)
    try:
        yield functools.partial(_POOLS[workers].submit, Job.run), workers
    except BaseException:
        _POOLS.pop(workers).shutdown(kill_workers=True)
        raise


def _run_here(job: Job, start: int, stop: int, seconds: float) -> Future[Chunk]:
    future: Future[Chunk] = Future()
    future.set_result(job.run(start, stop, seconds))
    return future


@contextlib.contextmanager
def _on_cluster(address: Any, progress: Progress) -> Iterator[tuple[Submit, int]]:
    """Connect, waiting for workers if need be: the rebuild found some when it started."""
    with cluster.connect(address, progress.notice) as client:
        submit = client.get_executor(pure=False).submit
        width = max(sum(client.nthreads().values()), 2)
        yield functools.partial(submit, cluster.run_checked, code_version()), width
