"""Holding BLAS and OpenMP to one thread, since more can change the last digit of a sum."""

import sys
import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneThread:
    """A context that may be nested, or be entered by several threads. The last to leave restores.

    Each entry also catches the libraries that have been imported since the one before.
    """

    def __init__(self) -> None:
        self._lock, self._depth, self._n_modules = threading.Lock(), 0, 0
        self._libraries: list[Any] = []
        self._before: dict[str, int] = {}

    def __enter__(self) -> None:
        with self._lock:
            if self._n_modules != len(sys.modules):  # a search takes milliseconds
                self._libraries = ThreadpoolController().lib_controllers
                self._n_modules = len(sys.modules)
            for library in self._libraries:
                if (n_threads := library.get_num_threads() or 1) > 1:
                    self._before.setdefault(library.filepath, n_threads)
                    library.set_num_threads(1)
            self._depth += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._depth -= 1
            for library in () if self._depth else self._libraries:
                if library.filepath in self._before:
                    library.set_num_threads(self._before.pop(library.filepath))


one_thread = _OneThread()
