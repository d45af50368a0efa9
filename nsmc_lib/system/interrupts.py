"""An interrupt as a few lines that say what was kept, in place of a long traceback."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class interruptible(contextlib.AbstractContextManager, contextlib.ContextDecorator):
    """Replaces an interrupt's traceback with a message. If nested, the outermost one's shows."""

    def __init__(self, what_was_kept: str) -> None:
        self._text = what_was_kept

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        while isinstance(error, SystemError):  # Numba may wrap an interrupt in these
            error = error.__cause__
        if isinstance(error, KeyboardInterrupt):
            short, lines = KeyboardInterrupt(self._text), [f"Interrupted. {self._text}"]
            vars(short)["_render_traceback_"] = functools.partial(list, lines)  # IPython's protocol
            raise short from None


def brief_interrupts(function: Callable[P, T]) -> Callable[P, T]:
    """Leaves the library's frames out of an interrupt's traceback, which a script would print."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except KeyboardInterrupt as interrupt:
            raise interrupt.with_traceback(None) from None

    return call
