"""One line of progress, wherever the reader looks: a terminal, a notebook or `nsmc rebuild`."""

import contextlib
import os
import sys
import time
from pathlib import Path
from typing import Any

_INTERVAL = 0.3  # seconds before the first line, and between lines
_SETTLING = 4.0  # seconds in which loading and compiling would distort the time left


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02d} s" if minutes else f"{rest} s"


class Progress(contextlib.AbstractContextManager):
    """The line is removed at the end, so a saved notebook does not depend on its machine's speed.

    With `enabled=None` it is shown unless the output goes to a log.
    """

    def __init__(self, enabled: bool | None = None) -> None:
        self._file = os.environ.get("NSMC_PROGRESS_FILE")
        self._in_notebook = "ipykernel" in sys.modules and hasattr(sys.stdout, "parent_header")
        is_watched = bool(self._file) or self._in_notebook or sys.stderr.isatty()
        self._enabled = is_watched if enabled is None else enabled
        self._began = time.monotonic()
        self._due = self._began + (0 if enabled else _INTERVAL)
        self._shown = ""
        self._handle: Any = None

    def update(self, text: str, seconds_left: float | None = None) -> None:
        now = time.monotonic()
        if self._enabled and now >= self._due:
            self._due = now + _INTERVAL
            if seconds_left and now > self._began + _SETTLING:
                text += f", about {duration(max(seconds_left, 1))} left"
            self._show(text)

    def notice(self, text: str) -> None:
        """A line that stays."""
        if self._file:
            with contextlib.suppress(OSError), open(f"{self._file}.notices", "a") as file:
                print(text, file=file)
        else:
            self._show("")
            print(text, file=sys.stderr)

    def __exit__(self, *exception: object) -> None:
        self._show("")

    def _show(self, line: str) -> None:
        if line == self._shown:
            return
        if self._file:
            with contextlib.suppress(OSError):
                Path(self._file).write_text(line, encoding="utf-8")
        elif self._in_notebook:
            from IPython.display import DisplayHandle

            if self._handle is None:
                self._handle = DisplayHandle()
                self._handle.display({"text/plain": line}, raw=True)
            self._handle.update({"text/plain": line}, raw=True)
        else:
            print(f"\r{line:<{len(self._shown)}}\r", end="", file=sys.stderr, flush=True)
        self._shown = line
