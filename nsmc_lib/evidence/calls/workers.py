"""The likelihood at a batch of points: here, on a pool of processes, or on a reader's executor."""

import concurrent.futures as futures
import math
import os
import pickle
import time
import uuid
from typing import Any

import cloudpickle
import numpy as np
from joblib.externals import loky

from nsmc_lib import checks
from nsmc_lib.checks import ModelError
from nsmc_lib.model.python_density import PythonDensity
from nsmc_lib.model.space import Space

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# No process is started until the likelihood has taken as long as that would, unless it is slow.
_START_SECONDS, _BYTES_A_SECOND, _SLOW = 1.5, 2e7, 2e-4
_LONG_TASK = 0.2  # seconds. Longer work is cut finer, in case some points cost more than others.
_MODELS: dict[str, Space] = {}  # in a worker: those it has been sent, the latest last
_MODELS_KEPT = 4
Answer = tuple[np.ndarray, float]  # values, and the seconds they took


class Workers:
    """A batch goes out only if that is quicker than computing it here."""

    def __init__(self, space: Space, vectorized: bool, workers: int | futures.Executor) -> None:
        self._space, self._vectorized = space, vectorized
        self._executor: Any = workers if hasattr(workers, "submit") else None
        self._is_ours = self._executor is None
        self._width = checks.count("workers", workers, 1) if self._is_ours else _width_of(workers)
        self._token, self._starting = uuid.uuid4().hex, list[futures.Future]()
        self._seconds, self._pace, self._delay = 0.0, math.inf, 0.0
        self._delays: list[float] = []
        self._is_serial = self._is_ours and self._width == 1
        self._parcel: Any = space
        if not (self._is_serial or isinstance(workers, futures.ThreadPoolExecutor)):
            try:
                self._parcel = cloudpickle.dumps(_for_a_worker(space))
                pickle.loads(self._parcel)
            except Exception as error:
                raise _cannot_be_sent(error) from error

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        # A matrix product's last digit can depend on the number of rows. So a vectorised
        # likelihood gets the same pieces whatever the workers.
        n = x.shape[1]
        n_pieces = max(min(n // 16, 8), n // 256, 1) if self._vectorized else n
        edges = np.arange(n_pieces + 1) * n // n_pieces
        if self._pace == math.inf and self._is_ours and not self._is_serial:
            self._pace = 0.0  # so the first piece stays here, and shows how slow the likelihood is
            first = self._in_pieces(x[:, : edges[1]], edges[:2])
            if n_pieces == 1:
                return first
            return np.append(first, self._in_pieces(x[:, edges[1] :], edges[1:] - edges[1]))
        return self._in_pieces(x, edges)

    def _in_pieces(self, x: np.ndarray, edges: np.ndarray) -> np.ndarray:
        if self._should_send(n := x.shape[1]):
            values, seconds = self._send(x, edges)
        else:
            values, seconds = _evaluate(
                self._space, x, edges if self._vectorized else edges[[0, -1]]
            )
        self._seconds, self._pace = self._seconds + seconds, seconds / n
        return values

    def close(self) -> None:
        if self._is_ours and self._executor:
            self._executor.shutdown(kill_workers=True)
        _MODELS.pop(self._token, None)

    def _should_send(self, n: int) -> bool:
        if self._is_serial:
            return False
        n_bytes = len(self._parcel) if isinstance(self._parcel, bytes) else 0
        start_up = _START_SECONDS + n_bytes / _BYTES_A_SECOND
        if self._is_ours and self._seconds < (start_up if self._pace < _SLOW else 0.02):
            return False
        if self._executor is None:
            # Not loky's reusable pool, which joblib may be using.
            self._executor = loky.ProcessPoolExecutor(self._width, env=dict.fromkeys(_THREADS, "1"))
            self._starting = [self._executor.submit(_wake) for _ in range(self._width)]
        is_ready = all(future.done() for future in self._starting)
        return n * self._pace > (3 * self._delay if is_ready else 0.5)

    def _send(self, x: np.ndarray, edges: np.ndarray) -> Answer:
        began, is_long = time.perf_counter(), x.shape[1] * self._pace > 4 * _LONG_TASK * self._width
        n_tasks = min(self._width * (4 if is_long else 1), edges.size - 1)
        cuts = np.arange(n_tasks + 1) * (edges.size - 1) // n_tasks

        def submit(task: int, parcel: Any = None) -> futures.Future:
            own = edges[cuts[task] : cuts[task + 1] + 1]
            points, own = (
                x[:, own[0] : own[-1]],
                (own if self._vectorized else own[[0, -1]]) - own[0],
            )
            return self._executor.submit(_work, self._token, parcel, points, own)

        running = {submit(task): task for task in range(n_tasks)}
        answers: dict[int, Answer] = {}
        try:
            while running:
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    task, answer = running.pop(future), future.result()
                    if answer is None:  # that worker has yet to see the model
                        running[submit(task, self._parcel)] = task
                    else:
                        answers[task] = answer
        except futures.BrokenExecutor as error:
            raise RuntimeError(
                "A worker died: the likelihood may have crashed, or run out of memory. With a "
                "checkpoint, the same call goes on from here."
            ) from error
        finally:
            if self._is_ours:  # loky complains if it is stopped while it hands out a task
                futures.wait(running, timeout=0.1)
            for future in () if self._is_ours else running:
                future.cancel()
        seconds = sum(answer[1] for answer in answers.values())
        # The least of a few, since the first trips also carry the model.
        self._delays = [
            *self._delays[-4:],
            time.perf_counter() - began - seconds / min(n_tasks, self._width),
        ]
        self._delay = min(*self._delays, 0.002 if len(self._delays) < 5 else 1.0)
        return np.concatenate([answers[task][0] for task in range(n_tasks)]), seconds


def _for_a_worker(space: Space) -> Space:
    """A SciPy prior would cost each worker half a second of imports."""
    if not isinstance(space.density, PythonDensity):
        return space
    density = space.density.likelihood_alone()
    return Space(space.ndim, space.names, density.prior.sample, density)


def _width_of(executor: Any) -> int:
    """The interface does not tell, so ask as Dask, MPI and the standard library would have it."""
    if client := getattr(executor, "_client", None):
        return max(sum(client.nthreads().values()), 2)
    width = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return int(width or os.cpu_count() or 2)


def _cannot_be_sent(error: Exception) -> ModelError:
    return ModelError(
        f"The model can't be sent to workers ({error!r}). Open files, locks and connections "
        "inside the likelihood, and install its modules on every worker. Or use workers=1."
    )


def _evaluate(space: Space, x: np.ndarray, edges: np.ndarray) -> Answer:
    began, ends = time.perf_counter(), edges.tolist()
    parts = [space.log_likelihood(x[:, a:b]) for a, b in zip(ends, ends[1:], strict=False)]
    return np.concatenate(parts), time.perf_counter() - began


def _wake() -> None:
    """Makes a new worker import the library."""


def _work(
    token: str, parcel: bytes | Space | None, x: np.ndarray, edges: np.ndarray
) -> Answer | None:
    if (space := _MODELS.get(token)) is None:
        if parcel is None:
            return None
        try:
            space = _MODELS[token] = pickle.loads(parcel) if isinstance(parcel, bytes) else parcel
        except Exception as error:
            raise _cannot_be_sent(error) from error
        for old in list(_MODELS)[:-_MODELS_KEPT]:
            _MODELS.pop(old, None)
    return _evaluate(space, x, edges)
