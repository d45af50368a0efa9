"""The likelihood at a batch of points: here, on a pool of processes, or on a reader's executor."""

import concurrent.futures as futures
import contextlib
import functools
import math
import numbers
import os
import pickle
import time
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from nsmc_lib import checks
from nsmc_lib.checks import ModelError
from nsmc_lib.model import SamplingSpace
from nsmc_lib.model.python_density import PythonDensity
from nsmc_lib.system import one_thread, possible_width, process_pool

# For a likelihood faster than _SLOW, no pool starts until it has used the pool's start-up time.
_START_SECONDS, _BYTES_A_SECOND, _SLOW = 1.5, 2e7, 2e-4
_LONG_TASK = 0.2  # seconds. Longer tasks are split, in case some points cost more than others.
_N_TIMED = 3  # pieces timed at the start. The quickest is used, since a first call may compile.
_MODELS: dict[str, SamplingSpace] = {}  # in a worker: the models that it was sent, oldest first
_MODELS_KEPT = 4
_SHARED: dict[str, SamplingSpace] = {}  # the models that this process's own threads evaluate
_ALIGNMENT = 16  # a multiple of BLAS's block of rows. A partial block may round differently.
Answer = tuple[np.ndarray, float]  # values, and the seconds they took


class Workers:
    """Evaluates batches of points, sending one to workers only if that is quicker.

    `on_timed` is called once, early, with the seconds per call divided by the number of workers.

    A matrix product's last digit can depend on the number of rows, so a vectorised likelihood gets
    the same pieces for any number of workers. Many pieces slow a cheap likelihood, though. With
    `whole_if_alone`, one process takes the whole batch, and workers' pieces align with BLAS's.
    """

    def __init__(
        self,
        space: SamplingSpace,
        vectorized: bool,
        workers: int | futures.Executor,
        *,
        on_timed: Callable[[float], None] | None = None,
        whole_if_alone: bool = False,
    ) -> None:
        _check_kind(workers)
        self.space, self.vectorized, self._on_timed = space, vectorized, on_timed
        self._executor: Any = workers if hasattr(workers, "submit") else None
        self._is_ours = self._executor is None
        if self._is_ours:
            self._width = possible_width(checks.count("workers", workers, 1))
        else:
            self._width = _width_of(workers)
        self._token, self._starting = uuid.uuid4().hex, list[futures.Future]()
        self._seconds, self._pace, self._delay = 0.0, math.inf, 0.0
        self._delays: list[float] = []
        self._is_serial = self._is_ours and self._width == 1
        self._n_to_time = _N_TIMED if on_timed else int(self._is_ours and not self._is_serial)
        self._parcel, self._whole_if_alone = b"", whole_if_alone
        if isinstance(workers, futures.ThreadPoolExecutor):
            _SHARED[self._token] = space
        elif not self._is_serial:
            try:
                self._parcel = cloudpickle.dumps(_for_a_worker(space))
                pickle.loads(self._parcel)
            except Exception as error:
                raise _cannot_be_sent(error) from error

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        if self._whole_if_alone and self._is_serial:
            return self.space.log_likelihood(x)
        n = x.shape[1]
        n_pieces = max(min(n // 16, 8), n // 256, 1) if self.vectorized else n
        edges, parts = np.arange(n_pieces + 1) * n // n_pieces, []
        if self._whole_if_alone and self.vectorized:
            edges[:-1] -= edges[:-1] % _ALIGNMENT
        while self._n_to_time and edges.size > 1:
            parts.append(self._timed(x[:, edges[0] : edges[1]]))
            edges = edges[1:]
        if edges.size > 1:
            parts.append(self._in_pieces(x[:, edges[0] :], edges - edges[0]))
        return np.concatenate(parts)

    def close(self) -> None:
        if self._is_ours and self._executor:
            self._executor.shutdown(kill_workers=True)
        _MODELS.pop(self._token, None)
        _SHARED.pop(self._token, None)

    def _timed(self, x: np.ndarray) -> np.ndarray:
        """Evaluate one piece and time it, without starting a pool."""
        ends = np.array([0, x.shape[1]])
        values, seconds = _evaluate(self.space, x, ends) if self._is_ours else self._send(x, ends)
        self._seconds, self._pace = self._seconds + seconds, min(self._pace, seconds / x.shape[1])
        self._n_to_time -= 1
        if self._on_timed and not self._n_to_time:
            self._on_timed(self._pace / self._width)
        return values

    def _in_pieces(self, x: np.ndarray, edges: np.ndarray) -> np.ndarray:
        if self._should_send(n := x.shape[1]):
            values, seconds = self._send(x, edges)
        else:
            edges = edges if self.vectorized else edges[[0, -1]]
            values, seconds = _evaluate(self.space, x, edges)
        self._seconds, self._pace = self._seconds + seconds, seconds / n
        return values

    def _should_send(self, n: int) -> bool:
        if self._is_serial or n == 1:
            return False
        start_up = _START_SECONDS + len(self._parcel) / _BYTES_A_SECOND
        if self._is_ours and self._seconds < (start_up if self._pace < _SLOW else 0.02):
            return False
        if self._executor is None:
            prepare = functools.partial(_prepare, self._token, self._parcel)
            self._executor = process_pool(self._width, prepare=prepare)
            self._starting = [self._executor.submit(bool) for _ in range(self._width)]
        is_ready = all(future.done() for future in self._starting)
        return n * self._pace > (3 * self._delay if is_ready else 0.5)

    def _send(self, x: np.ndarray, edges: np.ndarray) -> Answer:
        began, is_long = time.perf_counter(), x.shape[1] * self._pace > 4 * _LONG_TASK * self._width
        n_tasks = min(self._width * (4 if is_long else 1), edges.size - 1)
        cuts = np.arange(n_tasks + 1) * (edges.size - 1) // n_tasks

        def submit(task: int, parcel: bytes = b"") -> futures.Future:
            own = edges[cuts[task] : cuts[task + 1] + 1]
            own = own if self.vectorized else own[[0, -1]]
            work = self._token, parcel, x[:, own[0] : own[-1]], own - own[0]
            # Without a label, Dask would merge equal tasks, and hand back an old answer.
            return self._executor.submit(_work, uuid.uuid4().hex, *work)

        running: dict[futures.Future, int] = {}
        answers: dict[int, Answer] = {}
        try:
            running |= {submit(task): task for task in range(n_tasks)}
            while running:
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    task, answer = running.pop(future), future.result()
                    if answer is None:  # the worker lacks the model, so resubmit with it
                        running[submit(task, self._parcel)] = task
                    else:
                        answers[task] = answer
        except Exception as error:
            # Dask's error for a task whose workers keep dying is no BrokenExecutor.
            if isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker":
                raise RuntimeError(
                    "A worker died: the likelihood may have crashed, or run out of memory. With a "
                    "checkpoint, the same call goes on from here."
                ) from error
            raise
        finally:
            if self._is_ours:  # loky complains if it is stopped while it hands out a task
                futures.wait(running, timeout=0.1)
            for future in () if self._is_ours else running:
                future.cancel()
        seconds = sum(answer[1] for answer in answers.values())
        # Take the least of the recent delays, since the first tasks also carry the model.
        delay = time.perf_counter() - began - seconds / min(n_tasks, self._width)
        self._delays = [*self._delays[-4:], delay]
        self._delay = min(*self._delays, 0.002 if len(self._delays) < 5 else 1.0)
        return np.concatenate([answers[task][0] for task in range(n_tasks)]), seconds


def _check_kind(workers: Any) -> None:
    if isinstance(workers, type):
        remedy = "Make an executor first, as in `with ProcessPoolExecutor(4) as executor`"
    elif hasattr(workers, "get_executor"):
        remedy = "For Dask, pass client.get_executor() of a Client"
    elif hasattr(workers, "Get_rank"):
        remedy = "For MPI, pass mpi4py.futures.MPIPoolExecutor()"
    elif hasattr(workers, "submit"):
        return
    elif hasattr(workers, "map"):
        remedy = "In place of a Pool pass its size, a ProcessPoolExecutor or an MPIPoolExecutor"
    elif workers is None or isinstance(workers, numbers.Real) and workers < 0:
        remedy = "For every core, pass os.cpu_count()"
    elif isinstance(workers, numbers.Real):
        return
    else:
        remedy = "An executor has a `submit` that returns a Future"
    raise ValueError(
        "workers must be a whole number of at least 1, or a concurrent.futures executor, not "
        f"{workers!r}. {remedy}."
    )


def _for_a_worker(space: SamplingSpace) -> SamplingSpace:
    """The space without its prior: a SciPy prior would cost each worker 0.5 s of imports."""
    if not isinstance(space.density, PythonDensity):
        return space
    density = space.density.likelihood_alone()
    return SamplingSpace(space.ndim, space.names, density.prior.sample, density)


def _width_of(executor: Any) -> int:
    """The number of workers. There is no standard way to ask, so try Dask's, MPI's and Python's."""
    if client := getattr(executor, "_client", None):
        return max(sum(client.nthreads().values()), 2)
    width = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return int(width or os.cpu_count() or 2)


def _cannot_be_sent(error: Exception) -> ModelError:
    return ModelError(
        f"The model can't be sent to workers ({error!r}). Open files, locks and connections "
        "inside the likelihood, and install its modules on every worker. Or use workers=1."
    )


def _evaluate(space: SamplingSpace, x: np.ndarray, edges: np.ndarray) -> Answer:
    with one_thread:  # also in a reader's executor, and for a library that was imported late
        began, ends = time.perf_counter(), edges.tolist()
        parts = [space.log_likelihood(x[:, a:b]) for a, b in zip(ends, ends[1:], strict=False)]
        return np.concatenate(parts), time.perf_counter() - began


def _prepare(token: str, parcel: bytes) -> None:
    """Load the model in a new worker. An error would kill it, so the first task reports that."""
    with contextlib.suppress(ModelError):
        _keep(token, parcel)


def _keep(token: str, parcel: bytes) -> None:
    try:
        _MODELS[token] = pickle.loads(parcel)
    except Exception as error:
        raise _cannot_be_sent(error) from error
    for old in list(_MODELS)[:-_MODELS_KEPT]:
        _MODELS.pop(old, None)


def _work(label: str, token: str, parcel: bytes, x: np.ndarray, edges: np.ndarray) -> Answer | None:
    if parcel and token not in _MODELS:
        _keep(token, parcel)
    space = _MODELS.get(token) or _SHARED.get(token)
    return _evaluate(space, x, edges) if space else None
