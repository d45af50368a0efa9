"""An interrupt as a few lines that say what was kept, in place of a long traceback."""

import contextlib
import functools


class interruptible(contextlib.AbstractContextManager, contextlib.ContextDecorator):
    """Where these are nested, the outermost one's text is shown."""

    def __init__(self, what_was_kept: str) -> None:
        self._text = what_was_kept

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        while isinstance(error, SystemError):  # Numba may wrap an interrupt in these
            error = error.__cause__
        if isinstance(error, KeyboardInterrupt):
            short, lines = KeyboardInterrupt(self._text), [f"Interrupted. {self._text}"]
            vars(short)["_render_traceback_"] = functools.partial(list, lines)  # IPython's protocol
            raise short from None
