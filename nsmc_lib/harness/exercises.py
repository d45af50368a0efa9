"""Feedback on a reader's answer to an exercise."""

from collections.abc import Callable
from typing import Any

import numpy as np


def check_answer(answer: Any, is_right: Callable[[Any], Any], hint: str = "") -> None:
    """Say whether `is_right(answer)`. Several truth values must all be true."""
    if answer is None:
        print("No answer yet: put yours in place of None, and run this cell again.")
    elif np.size(holds := is_right(answer)) and np.all(holds):
        print("✓ That is right.")
    else:
        print(f"✗ Not yet. {hint}".strip())
