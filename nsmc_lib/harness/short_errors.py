"""In a notebook, a refused value shows as a message, without traceback."""

import os
import re
import traceback
from pathlib import Path
from types import TracebackType
from typing import Any

from IPython import get_ipython
from IPython.display import display

from nsmc_lib.checks import ConvergenceError

_REFUSALS = (ValueError, ConvergenceError)
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_RAISED_BY_US = re.compile(re.escape(_PACKAGE) + r'[^"]*\.py", line .*\n\s*raise ')
# JupyterLab's Run All jumps to the last cell, and no setting stops it. The delay lets it finish.
_SCROLL_HERE = """setTimeout(() => {
  const outputs = element.closest?.(".jp-OutputArea");
  outputs?.lastElementChild.scrollIntoView({block: "center"});
}, 500);"""


def shorten_errors() -> None:
    shell = get_ipython()
    if shell is not None and not shell.custom_exceptions:  # the reader may have their own handler
        shell.set_custom_exc(_REFUSALS, _show)


def _show(
    shell: Any, kind: type, error: BaseException, trace: TracebackType, tb_offset: Any
) -> None:
    if _is_a_refusal(error, trace):
        lines = [f"{kind.__name__}: {error}", "(Run %tb to see where this was raised.)"]
        vars(error)["_render_traceback_"] = lambda: lines  # IPython's protocol
        if hasattr(shell, "kernel"):  # not in a terminal
            display({"application/javascript": _SCROLL_HERE, "text/plain": ""}, raw=True)
    shell.showtraceback((kind, error, trace), tb_offset=tb_offset)
    vars(error).pop("_render_traceback_", None)


def _is_a_refusal(error: BaseException, trace: TracebackType) -> bool:
    """Whether the library raised it on purpose. A bug, in anyone's code, needs its traceback."""
    frames = "".join(traceback.format_tb(trace))
    if type(error.__cause__).__name__ == "_RemoteTraceback":  # a worker's, as text
        frames = str(error.__cause__)
    elif error.__cause__ is not None:
        return False
    innermost = frames.rpartition('File "')[2]
    return bool(_RAISED_BY_US.match(innermost)) and "was the direct cause" not in frames
