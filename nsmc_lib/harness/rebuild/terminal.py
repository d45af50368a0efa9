"""What a rebuild shows while it runs: a line for each finished notebook, and one of status."""

import sys
import time

from nsmc_lib.system import text_line

LOG_EVERY_SECONDS = 20.0


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


class Terminal:
    """One status line, redrawn in place; in a log file it is written now and then instead."""

    def __init__(self) -> None:
        self._line = text_line(sys.stdout, disable=not sys.stdout.isatty(), dynamic_ncols=True)
        self._last_said = time.monotonic()

    def say(self, line: str) -> None:
        self._line.clear()
        print(line, flush=True)
        self._last_said = time.monotonic()

    def status(self, line: str) -> None:
        if not self._line.disable:
            self._line.set_description_str(line)
        elif time.monotonic() - self._last_said > LOG_EVERY_SECONDS:
            self.say(line)

    def close(self) -> None:
        self._line.close()
