"""A `Result` as JSON and arrays, so that storing it needs no pickle.

Only the classes listed here are ever made from a file. Their names and fields are part of the
format: to rename one, raise the format's version and translate the old name in `read`.
"""

import dataclasses
import importlib
from typing import Any

import numpy as np

_MODULES = {
    **dict.fromkeys(["Result", "Schedule", "ScheduleParts", "Population"], "result"),
    **dict.fromkeys(["Forecast", "RareEvent"], "result"),
    **dict.fromkeys(["Constraint", "Tempered"], "targets"),
    **dict.fromkeys(["FamilyTree", "Generation"], "families"),
    **dict.fromkeys(["MetropolisStep", "TransitionStep"], "kernels.custom"),
    **dict.fromkeys(["CrankNicolson", "Differences"], "kernels.tuned_steps"),
    **dict.fromkeys(["FlatToppedDraw", "DrawThenWalk"], "kernels.tuned_steps"),
    "Diagnostics": "diagnostics",
    "Insertions": "insertions",
    "Move": "metropolis",
    "GaussianStep": "kernels.random_walk",
    "CoordinateStep": "kernels.coordinate_walk",
    "MixtureDraw": "kernels.independence",
}


def written(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON. Its arrays go into `arrays`, and a reader's own objects become None."""
    kind = type(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays[path] = value
        return {"array": path}
    if kind.__module__ == f"{__package__}.{_MODULES.get(kind.__name__)}":
        names = getattr(value, "_fields", None) or [each.name for each in dataclasses.fields(value)]
        fields = {n: written(getattr(value, n), f"{path}.{n}".lstrip("."), arrays) for n in names}
        return {kind.__name__: fields}
    if kind in (dict, list, tuple):
        items = enumerate(value.items() if kind is dict else value)
        return {kind.__name__: [written(each, f"{path}.{i}", arrays) for i, each in items]}
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else None


def read(stored: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((name, content),) = stored.items()
    if name == "array":
        return arrays[content]
    if container := {"dict": dict, "list": list, "tuple": tuple}.get(name):
        return container(read(each, arrays) for each in content)
    kind = getattr(importlib.import_module(f"{__package__}.{_MODULES[name]}"), name)
    return kind(**{n: read(each, arrays) for n, each in content.items()})
