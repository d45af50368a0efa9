"""A reader's `start`, in whatever form it comes, as rows of the model's parameters.

Every form is turned into named columns and weights. Checkpoints hold a hash of the rows, so a
change to their order or their thinning would stop those from resuming.
"""

import contextlib
import hashlib
import re
import warnings
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib.model import SamplingSpace, columns_from

# Rows that are used. More would fit the first proposal no better, and take longer to map.
MOST_ROWS = 4000
# The columns and attributes that hold weights, and the axes of an xarray that run over draws.
_WEIGHTS = re.compile(r"(?i)(# ?|get_|sample_|importance_)?weights?|(log|ln)_?(weights?|wt?)")
# Log weights peak where the posterior does, so they aren't linear in the parameters. A column is
# rejected if a linear fit leaves under this share of its variance.
_LINEAR = 0.01
_DRAW_AXES = ("chain", "draw", "sample", "walker", "step", "iteration")


class Start(NamedTuple):
    rows: np.ndarray  # of equal weight, in the order given, with a column for each name
    notes: list[str]  # what was assumed, to be shown if the run fails

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.rows.tobytes()).hexdigest()


def read_start(start: Any, model: SamplingSpace, digest: str | None = None) -> Start:
    """Read a start. If an earlier release's reading matches a checkpoint's `digest`, use that.

    Those releases treated every column with a weight-like name as weights, or else none of them.
    """
    bare = SimpleNamespace(**{name: getattr(start, name, 0) for name in ("samples", "weights")})
    for given, trust in ((start, True), (start, False), (bare, False)) if digest else ():
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            if (found := _resampled(given, model, lambda *_, trust=trust: trust)).digest == digest:
                return found
    return _resampled(start, model, _are_weights)


def _are_weights(label: str, values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the column holds sample weights, and not a quantity such as a body's weight."""
    are_logs, x = label[0] in "lL", np.c_[np.ones(len(rows)), rows]
    if not (values < np.inf).all() or not (are_logs or values.any()):
        cause = "has NaN or infinite values, or only zeros"
    elif are_logs or values.min() >= 0 or not np.isfinite(x.T + values).all():
        return True
    elif np.var(values - x @ np.linalg.lstsq(x, values)[0]) < _LINEAR * values.var():
        cause = (
            "is linear in the parameters, and partly negative. For log weights, call it log_weight"
        )
    else:
        return True
    warnings.warn(f"start's column {label!r} is ignored, since it {cause}.", RuntimeWarning, 8)
    return False


def _resampled(start: Any, model: SamplingSpace, are_weights: Callable[..., bool]) -> Start:
    is_list = isinstance(start, list | tuple) and any(hasattr(each, "keys") for each in start)
    chains = [_read(each, model, is_list, are_weights) for each in (start if is_list else [start])]
    parts, weights_of_parts, labels, are_results = zip(*chains, strict=True)
    rows, weights = np.vstack(parts), np.concatenate(weights_of_parts)
    if not rows.size:
        raise ValueError("start has no rows")
    if any(label.startswith(("l", "L")) for label in labels) or weights.min() < 0:
        weights = np.exp(weights - weights.max())
    if not 0 < (totals := np.cumsum(weights))[-1] < np.inf:
        raise ValueError("start's weights must be finite, and not all zero")
    if np.ptp(weights) or any(are_results) and labels[0][0] not in "lL":
        rows = rows[np.searchsorted(totals, (np.arange(MOST_ROWS) + 0.5) / MOST_ROWS * totals[-1])]
    if not np.isfinite(rows).all():
        name = model.names[np.isfinite(rows).all(axis=0).argmin()]
        raise ValueError(f"start has NaN or infinite values of {name!r}: leave out those rows")
    kept = np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS)).astype(int)
    note = f"start's column {labels[0]!r} was taken for weights or their logs. If not, drop it."
    return Start(rows[kept], [note] if labels[0] and not are_results[0] else [])


def _read(
    whole: Any, model: SamplingSpace, is_listed: bool, are_weights: Callable[..., bool]
) -> tuple:
    """The rows, their weights, the weights' label, and whether the rows are a result's samples."""
    if isinstance(whole, dict) and {"samples", "paramnames"} <= whole.keys():  # UltraNest's
        whole = dict(zip(whole["paramnames"], np.transpose(whole["samples"]), strict=True))
    if "weights" in getattr(getattr(whole, "index", None), "names", ()) and "weights" not in whole:
        whole = whole.assign(weights=whole.index.get_level_values("weights"))  # anesthetic's
    start, names = _part(whole, "posterior"), model.names
    is_result = (draws := _part(start, "samples")) is not start
    if is_result and (theirs := tuple(getattr(start, "names", names))) != names:
        raise ValueError(f"start comes from another model: its names are {theirs}, not {names}")
    given = draws if isinstance(draws, Mapping) else _columns(draws, start, names, is_listed)
    rows, axes = _by_name(given, model)
    # ArviZ's draws have equal weight, so a variable called "weights" belongs to the model.
    is_trace = start is not whole and hasattr(start, "dims")
    labels = {*map(str, given), *dir(start)} - {name.partition("[")[0] for name in names}
    # Plain weights come first, since UltraNest's and anesthetic's `logw` are not their logs.
    for label in sorted(filter(_WEIGHTS.fullmatch, labels), key=lambda s: (s[0] in "lL", s)):
        value = given[label] if label in given else getattr(start, label)
        weights = np.array([*np.ravel(_in_order(value() if callable(value) else value, axes))])
        is_numeric = weights.dtype.kind in ("fiub" if is_result else "fiu")
        fits = weights.size == len(rows) > 0 and is_numeric and not is_trace
        if fits and (is_result or are_weights(label, weights, rows)):
            return rows, weights.astype(float), label, is_result
    if is_result:
        raise ValueError("start has no `weights`, one a row. If all are equal, pass start.samples.")
    return rows, np.ones(len(rows)), "", False


def _part(start: Any, name: str) -> Any:
    """That attribute of `start`, or `start` itself if it has none or it is a table's column."""
    is_column = hasattr(start, "shape") or name in getattr(start, "data_vars", ())
    return start if is_column else getattr(start, name, start)


def _in_order(value: Any, axes: Any) -> Any:
    """An xarray with these axes first."""
    return value.transpose(*axes, ..., missing_dims="ignore") if hasattr(value, "dims") else value


def _floats(value: Any) -> np.ndarray:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"start must be draws, as an array or by name, not this {type(value).__name__}. For a "
            "file, pass pandas.read_csv(path, comment='#'), as for Stan's, with sep=' ' for "
            "UltraNest's. Or pass getdist.loadMCSamples(root), or Estimate.load(path)."
        ) from None


def _columns(draws: Any, start: Any, names: tuple[str, ...], is_listed: bool) -> dict[str, Any]:
    """A table or an array by name. Columns that have no names get the model's."""
    fields = getattr(getattr(draws, "dtype", None), "names", None)
    keys = list(draws.keys() if hasattr(draws, "keys") else fields or ())
    # ArviZ labels a column (group, name, coordinate), and anesthetic (name, TeX).
    labels = [key[key[0] == "posterior"] if isinstance(key, tuple) else key for key in keys]
    if getattr(draws, "dims", ()):
        draws = _in_order(draws, [axis for axis in draws.dims if axis in _DRAW_AXES])
        labels = draws[draws.dims[-1]].values.tolist()
    labels = start.paramNames.list() if getattr(start, "paramNames", None) else labels
    if any(isinstance(label, str) for label in labels):
        # Labels may be other spellings of the names. But a single plain table must match by name.
        is_plain = keys == labels and draws is start and not is_listed
        is_moved = any(a != b and a in names for a, b in zip(labels, names, strict=False))
        if is_plain or is_moved or len(labels) != len(names) or tuple(labels) == names:
            columns = [draws[key] for key in keys] or np.moveaxis(_floats(draws), -1, 0)
            return dict(zip(labels, columns, strict=True))
        warnings.warn(f"start's {labels} are taken in order as {names}", RuntimeWarning, 2)
    values = _floats(draws)
    if len(names) == 1 and (values.ndim < 2 or values.shape[-1] == 1):
        values = values.reshape(-1, 1)
    if values.shape[-1:] != (len(names),):
        remedy = "Transpose it." if values.shape[:1] == (len(names),) else "Or pass a dict by name."
        raise ValueError(
            f"start has shape {values.shape}, but needs a column for each of the {len(names)} "
            f"parameters {names}. {remedy}"
        )
    return dict(zip(names, values.reshape(-1, len(names)).T, strict=True))


def _by_name(given: Mapping, model: SamplingSpace) -> tuple[np.ndarray, list[str]]:
    """The rows, and an xarray's draw axes. A parameter that the prior fixes may be left out."""
    columns, axes = dict[str, np.ndarray](), list[str]()
    for name in model.names:
        stem, spellings, index = name, [name], None
        if match := re.fullmatch(r"(.*)\[(\d+)\]", name):
            stem, j = match[1], int(match[2])
            # Stan counts from 1, and so may the model.
            index = j if f"{stem}[0]" in model.names else j - 1
            j = j if given.keys() & {f"{stem}[0]", f"{stem}.0"} else index + 1
            spellings = [f"{stem}[{j}]", f"{stem}.{j}", stem]
        if label := next((each for each in spellings if each in given), None):
            is_vector = label == stem != name
            dims = sorted(getattr(given[label], "dims", ()), key=lambda d: d not in _DRAW_AXES)
            axes = axes or dims[: len(dims) - is_vector]
            values = _floats(_in_order(given[label], axes))
            width = sum(each.startswith(f"{stem}[") for each in model.names)
            if not is_vector or (values.shape[-1:] == (width,) and index in range(width)):
                columns[name] = (values[..., index] if is_vector else values).ravel()
    if len(lengths := {column.size for column in columns.values()}) > 1:
        raise ValueError(f"start must have as many draws of each parameter, not {sorted(lengths)}")
    if missing := [name for name in model.names if name not in columns]:
        draws = model.to_parameters(columns_from(model.sample, np.random.default_rng(0), 1000).T)
    for name in missing:
        if np.ptp(values := draws[:, model.names.index(name)]) > 0 or not lengths:
            raise ValueError(
                f"start has no {name!r}: its names are {sorted(map(str, given))[:20]}, and the "
                f"model's {model.names}. Rename them, or pass an array in the model's order."
            )
        columns[name] = np.full(max(lengths), values[0])
    return np.column_stack([columns[name] for name in model.names]), axes
