"""In a notebook, a refused value or an interrupted run shows as a message, without traceback."""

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
_INTERRUPTS = (KeyboardInterrupt, SystemError)  # Numba may wrap the first in the second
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
        shell.set_custom_exc((*_REFUSALS, *_INTERRUPTS), _show)


def _show(
    shell: Any, kind: type, error: BaseException, trace: TracebackType, tb_offset: Any
) -> None:
    lines = []
    if isinstance(error, _INTERRUPTS):
        if kept := _what_was_kept(error, trace):
            lines = [f"Interrupted. {kept}", "(Run %tb to see where it stopped.)"]
    elif _is_a_refusal(error, trace):
        lines = [f"{kind.__name__}: {error}", "(Run %tb to see where this was raised.)"]
        if hasattr(shell, "kernel"):  # not in a terminal
            display({"application/javascript": _SCROLL_HERE, "text/plain": ""}, raw=True)
    if lines:
        vars(error)["_render_traceback_"] = lambda: lines  # IPython's protocol
    shell.showtraceback((kind, error, trace), tb_offset=tb_offset)
    vars(error).pop("_render_traceback_", None)


def _what_was_kept(error: BaseException, trace: TracebackType) -> str | None:
    """Read from the outermost call that can keep work. None unless the library was interrupted."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    ours = [f for f, _ in traceback.walk_tb(trace) if f.f_code.co_filename.startswith(_PACKAGE)]
    if not (ours and isinstance(cause, KeyboardInterrupt)):
        return None
    for frame in ours:
        if frame.f_code.co_name == "estimate_evidence":
            if (path := frame.f_locals["checkpoint"]) is None:
                return "This estimate was not kept. To be able to resume one, pass checkpoint=PATH."
            return f"The work so far is kept in {path}. Repeat the call to go on from there."
        if frame.f_code.co_name == "run_jobs":
            jobs, store = frame.f_locals["jobs"], frame.f_locals["store"]
            lost = sorted({job.name for job in jobs if not (store and job.is_portable)})
            if not lost:
                return "The finished runs are kept. Run the cell again to go on from there."
            others = " Any other finished runs were." * any(job.is_portable for job in jobs)
            return f"The runs of {', '.join(lost)} were not kept, and will start afresh.{others}"
    return "The unfinished call was not kept."


def _is_a_refusal(error: BaseException, trace: TracebackType) -> bool:
    """Whether the library raised it on purpose. A fault, ours or the reader's, needs its trace."""
    frames = "".join(traceback.format_tb(trace))
    if type(error.__cause__).__name__ == "_RemoteTraceback":  # a worker's, as text
        frames = str(error.__cause__)
    elif error.__cause__ is not None:
        return False
    innermost = frames.rpartition('File "')[2]
    return bool(_RAISED_BY_US.match(innermost)) and "was the direct cause" not in frames
