"""Replicates in which several methods ran, as one table with a row for each run of a method."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from nsmc_lib.report.tables import Math


def by_method(
    jobs: Sequence[tuple[Any, int, dict[str, Any]]],
    frames: Sequence[pd.DataFrame],
    order: Sequence[str],
) -> pd.DataFrame:
    """Split fields such as "NS-SMC evals" into a method and a quantity, beside their settings.

    `frames` is what `Study.repeat_many(jobs)` returned. Methods come in the given `order`.
    """
    parts = []
    for method in order:
        for (_, _, settings), frame in zip(jobs, frames, strict=True):
            prefix = f"{method} "
            own = {c.removeprefix(prefix): frame[c] for c in frame if c.startswith(prefix)}
            if own:
                labels = {**settings, "method": method, "replicate": range(len(frame))}
                parts.append(pd.DataFrame(labels | own))
    return pd.concat(parts, ignore_index=True)


def scientific(value: float) -> Math:
    """Two significant digits, as the paper prints its counts."""
    digits, exponent = f"{value:.1e}".split("e")
    return Math(rf"{digits} \times 10^{{{int(exponent)}}}")
