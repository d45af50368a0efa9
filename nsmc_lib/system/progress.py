"""One line of progress, wherever the reader looks: a terminal, a notebook or `nsmc rebuild`."""

import contextlib
import contextvars
import os
import sys
import threading
from pathlib import Path
from typing import Any, Self

from tqdm import tqdm

_INTERVAL = 0.3  # seconds before the first line, and between lines
_SHORTEST_ESTIMATE = 10.0  # seconds. A shorter time can't be predicted within a factor of two.
_IS_OPEN = contextvars.ContextVar("is_open", default=False)


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02d} s" if minutes else f"{rest} s"


class _Line(tqdm):
    # tqdm's default lock is multiprocessing's, and would break a reader's `set_start_method`.
    _lock = threading.RLock()


def text_line(file: Any, **options: Any) -> tqdm:
    """A line that `set_description_str` rewrites, and `close` removes."""
    return _Line(file=file, bar_format="{desc}", leave=False, position=0, miniters=0, **options)


class Progress:
    """The line is removed at the end, so a saved notebook does not depend on its machine's speed.

    With `enabled=None` it is shown after `delay` seconds, unless the output goes to a log. A line
    that is opened inside another, as by one of an experiment's many runs, is never shown.
    """

    def __init__(self, enabled: bool | None = None, delay: float = _INTERVAL) -> None:
        self._path = os.environ.get("NSMC_PROGRESS_FILE")
        in_notebook = "ipykernel" in sys.modules and hasattr(sys.stdout, "parent_header")
        file = _Elsewhere(self._path) if self._path or in_notebook else sys.stderr
        is_wanted = bool(file and file.isatty()) if enabled is None else enabled
        self.is_shown = is_wanted and not _IS_OPEN.get()
        self._is_due = bool(enabled)  # a line that was asked for appears at once
        if self.is_shown:
            self._line = text_line(file, mininterval=_INTERVAL, delay=0 if enabled else delay)

    def update(self, text: str, seconds_left: float | None = None) -> None:
        if not self.is_shown:
            return
        if seconds_left and seconds_left >= _SHORTEST_ESTIMATE:
            text += f", about {duration(seconds_left)} left"
        self._line.set_description_str(text, refresh=self._is_due)
        self._line.update()
        self._is_due = False

    def notice(self, text: str) -> None:
        """Print a permanent line."""
        if self._path:
            with contextlib.suppress(OSError), open(f"{self._path}.notices", "ab") as file:
                file.write(f"{text}\n".encode())
        else:
            if self.is_shown:
                self._line.clear()
            print(text, file=sys.stderr)

    def __enter__(self) -> Self:
        self._token = _IS_OPEN.set(True)
        return self

    def __exit__(self, *exception: object) -> None:
        _IS_OPEN.reset(self._token)
        if self.is_shown:
            self._line.close()


class _Elsewhere:
    """Sends tqdm's line to a file, or to a notebook's display, which can be erased."""

    def __init__(self, path: str | None) -> None:
        self._path, self._shown = path, ""
        self._handle: Any = None

    def write(self, text: str) -> None:
        if not text or (line := text.strip()) == self._shown:
            return
        self._shown = line
        if self._path:
            with contextlib.suppress(OSError):
                Path(self._path).write_text(line, encoding="utf-8")
        elif self._handle:
            self._handle.update({"text/plain": line}, raw=True)
        else:
            from IPython.display import display

            self._handle = display({"text/plain": line}, raw=True, display_id=True)

    def isatty(self) -> bool:
        return True
