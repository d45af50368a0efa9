"""Plain records as JSON and one array of floats, so that storing them needs no pickle."""

from typing import Any

import numpy as np

from nsmc_lib.calls.checkpoint import Packed


def pack(record: Any) -> Packed:
    """A record is made of dicts, lists, arrays and scalars."""
    parts, size = [np.empty(0)], 0

    def tree(value: Any) -> Any:
        nonlocal size
        if isinstance(value, np.ndarray):
            # The layout is kept, since it decides the order of a sum and so its last digit.
            order: Any = "F" if value.ndim == 2 and value.strides[0] < value.strides[1] else "C"
            parts.append(value.ravel(order))
            size += value.size
            return {"is": "array", "at": size - value.size, "shape": value.shape, "order": order}
        if isinstance(value, dict):
            return {key: tree(each) for key, each in value.items()}
        if isinstance(value, list):
            return [tree(each) for each in value]
        return value.item() if isinstance(value, np.generic) else value

    return Packed(tree(record), np.concatenate(parts))


def unpack(tree: Any, numbers: np.ndarray) -> Any:
    if not isinstance(tree, dict):
        return [unpack(each, numbers) for each in tree] if isinstance(tree, list) else tree
    if tree.get("is") == "array":
        flat = numbers[tree["at"] :][: np.prod(tree["shape"], dtype=int)]
        return flat.copy().reshape(tree["shape"], order=tree["order"])
    if tree.get("is") == "tuple":  # in older formats
        return unpack(tree["items"], numbers)
    return {key: unpack(each, numbers) for key, each in tree.items()}
