"""A reader's `start`, in whatever form it comes, as rows of the model's parameters."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsmc_lib.model import SamplingSpace, columns_from

# Rows that are used. More would fit the first proposal no better, and take longer to map.
MOST_ROWS = 4000


def rows_of(start: Any, model: SamplingSpace) -> np.ndarray:
    """Shape (n, number of names), in the order given."""
    start = getattr(start, "posterior", start)  # ArviZ's containers
    if hasattr(start, "samples") and hasattr(start, "weights"):
        start = _resampled(start, model.names)
    if getattr(getattr(start, "dtype", None), "names", None):
        start = {name: start[name] for name in start.dtype.names}
    labels = list(start.keys()) if hasattr(start, "keys") else []
    is_by_name = isinstance(start, Mapping) or any(isinstance(label, str) for label in labels)
    rows = _by_name(start, model) if is_by_name else _by_position(start, model.names)
    if not rows.size:
        raise ValueError("start has no rows")
    if not np.isfinite(rows).all():
        name = model.names[np.isfinite(rows).all(axis=0).argmin()]
        raise ValueError(f"start has NaN or infinite values of {name!r}: leave out those rows")
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS)).astype(int)]


def _resampled(result: Any, names: tuple[str, ...]) -> np.ndarray:
    if (theirs := tuple(getattr(result, "names", names))) != names:
        raise ValueError(f"start comes from another model: its names are {theirs}, not {names}")
    weights = np.cumsum(result.weights)
    rows = np.searchsorted(weights, (np.arange(MOST_ROWS) + 0.5) / MOST_ROWS * weights[-1])
    return np.asarray(result.samples)[rows]


def _floats(value: Any) -> np.ndarray:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            "start must be an Estimate, an array with a row for each draw, or a dict of draws by "
            f"name, not this {type(value).__name__}. Open a saved estimate with Estimate.load."
        ) from None


def _by_position(start: Any, names: tuple[str, ...]) -> np.ndarray:
    values = _floats(start)
    if len(names) == 1:
        is_column = values.ndim < 2 or values.shape[-1] == 1
        values = values.reshape(-1, 1) if is_column else values
    if values.shape[-1:] != (len(names),):
        remedy = "Transpose it." if values.shape[:1] == (len(names),) else "Or pass a dict by name."
        raise ValueError(
            f"start has shape {values.shape}, but needs a column for each of the {len(names)} "
            f"parameters {names}. {remedy}"
        )
    return values.reshape(-1, len(names))


def _by_name(start: Any, model: SamplingSpace) -> np.ndarray:
    """Other names are ignored, and a parameter that the prior fixes may be left out."""
    given, columns = set(start.keys()), dict[str, np.ndarray]()
    for name in model.names:
        stem, index = (re.fullmatch(r"(.*)\[(\d+)\]", name) or [name, name, 0])[1], name[:-1]
        if stem == name:
            columns |= {name: _floats(start[name]).ravel()} if name in given else {}
            continue
        j, width = int(index.rpartition("[")[2]), sum(n.startswith(f"{stem}[") for n in model.names)
        # Stan counts from 1.
        spellings = [name] if f"{stem}[0]" in given else [f"{stem}[{j + 1}]", f"{stem}.{j + 1}"]
        spellings = [name] if f"{stem}[0]" not in model.names else spellings
        if label := next((each for each in spellings if each in given), None):
            columns[name] = _floats(start[label]).ravel()
        elif stem in given and (vector := _floats(start[stem])).shape[-1:] == (width,):
            columns[name] = vector[..., j].ravel()
    if len(lengths := {column.size for column in columns.values()}) > 1:
        raise ValueError(f"start must have as many draws of each parameter, not {sorted(lengths)}")
    draws = model.to_parameters(columns_from(model.sample, np.random.default_rng(0), 1000).T)
    for name, values in zip(model.names, draws.T, strict=True):
        if name not in columns and (np.ptp(values) > 0 or not lengths):
            raise ValueError(
                f"start has no {name!r}: its names are {sorted(map(str, given))[:20]}, and the "
                f"model's {model.names}. Rename them, or pass an array in the model's order."
            )
        columns.setdefault(name, np.full(max(lengths), values[0]))
    return np.column_stack([columns[name] for name in model.names])
