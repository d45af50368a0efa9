"""Holding BLAS and OpenMP to one thread, since more can change the last digit of a sum."""

import sys
import threading
from collections import Counter
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneThread:
    """A nestable, thread-safe context. The last thread to leave restores the limits.

    Each entry also limits any library that was imported since the previous entry.
    """

    def __init__(self) -> None:
        self._lock, self._n_modules = threading.Lock(), 0
        self._depths: Counter[int | None] = Counter()  # by thread, with the total under None
        self._libraries: list[Any] = []
        self._before: dict[tuple[str, int | None], int] = {}

    def __enter__(self) -> None:
        with self._lock:
            if self._n_modules != len(sys.modules):  # a search takes milliseconds
                self._libraries = ThreadpoolController().lib_controllers
                self._n_modules = len(sys.modules)
            for library in self._libraries:
                if (n_threads := library.get_num_threads() or 1) > 1:
                    self._before.setdefault((library.filepath, _scope(library)), n_threads)
                    _limit(library, 1)
            self._depths.update([None, threading.get_ident()])

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._depths -= Counter([None, threading.get_ident()])
            for library in self._libraries:
                key = library.filepath, _scope(library)
                if key in self._before and not self._depths[key[1]]:
                    _limit(library, self._before.pop(key))


def _scope(library: Any) -> int | None:
    """This thread's id if the library has a limit per thread, or None if it has one limit."""
    is_openmp = "openmp" in (library.user_api, getattr(library, "threading_layer", None))
    is_local = is_openmp or "MKL_Set_Num_Threads_Local" in getattr(library, "check_symbols", ())
    return threading.get_ident() if is_local else None


def _limit(library: Any, n_threads: int) -> None:
    """Set the limit. Until released, threadpoolctl 3.8 obeys only one thread for OpenBLAS."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(n_threads)
    release(force=True)


one_thread = _OneThread()
