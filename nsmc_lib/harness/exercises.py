"""Feedback on a reader's answer to an exercise."""

import traceback
from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

_SEQUENCES = (np.ndarray, pd.Series, list, tuple)


def check_answer(
    answer: Any,
    is_right: Callable[[Any], Any],
    hint: str = "",
    shape: tuple[int, ...] | None = None,
) -> None:
    """Say whether `is_right(answer)`. Several truth values must all be true.

    An answer of the wrong form gets a reason. Give the `shape` of an answer that is an array, if
    `is_right` would broadcast another shape. A `hint` of several lines comes after the reason, so
    that it does not bury an error.
    """
    if answer is None:
        print("No answer yet: put yours in place of None, run that, and then run this check again.")
    elif (reason := _objection(answer, is_right, shape)) is None:
        print("✓ That is right.")
    elif reason and "\n" in hint:
        print(f"✗ Not yet. {reason}\n{hint}")
    else:
        print(f"✗ Not yet. {hint}".strip() + f"\n{reason}".rstrip())


def _objection(
    answer: Any, is_right: Callable[[Any], Any], shape: tuple[int, ...] | None
) -> str | None:
    """None for a right answer. Otherwise what is wrong with its form, or "" if the form is fine."""
    yours = f"Your answer is {_describe(answer)}"
    if shape is not None and _shape(answer) != shape:
        return f"{yours}, but should be {f'an array of shape {shape}' if shape else 'one number'}."
    is_data = isinstance(answer, (*_SEQUENCES, pd.DataFrame, dict, str, Number))
    try:
        holds = is_right(answer)
    except Exception as error:
        if not is_data:  # the reader's own code may have raised it
            message = str(error).partition("\n")[0]
            place = _line_that_raised(answer, error) or f"{yours}, and checking it"
            return f"{place} raised {type(error).__name__}: {message}"
        if isinstance(error, NameError):  # an earlier cell has not been run
            raise
        return f"{yours}, which is not the form that the question asks for."
    if shape is None and np.ndim(holds) and isinstance(answer, _SEQUENCES) and _takes_one(is_right):
        return f"{yours}, but should be one number."
    return None if np.size(holds) and np.all(holds) else ""


def _line_that_raised(answer: Any, error: Exception) -> str | None:
    """The last line that ran in the cell or file that defines the reader's function."""
    source = getattr(getattr(answer, "__code__", None), "co_filename", None)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename == source:
            return f"Line {frame.lineno}" + (f", `{frame.line}`," if frame.line else "")
    return None


def _takes_one(is_right: Callable[[Any], Any]) -> bool:
    """Whether `is_right` tests one number, and so gave several results only by broadcasting."""
    try:
        return np.ndim(is_right(np.float64(0.5))) == 0
    except Exception:
        return False


def _shape(answer: Any) -> tuple[int, ...] | None:
    try:
        return np.shape(answer)
    except ValueError:  # items of unequal shapes
        return None


def _describe(answer: Any) -> str:
    if isinstance(answer, list | tuple):
        return f"a {type(answer).__name__} of length {len(answer)}"
    if isinstance(answer, np.ndarray | pd.Series):
        return f"an array of shape {answer.shape}"
    if isinstance(answer, Number):
        return "one number"
    return "text" if isinstance(answer, str) else f"of type {type(answer).__name__}"
