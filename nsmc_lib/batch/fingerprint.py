"""A hash of any Python value that is the same in every process and session.

It tells settings apart, to give each its own random stream. It is no key for stored results: it
can't see a file that a function reads, or a change to a module that it imports.
"""

import dis
import hashlib
import re
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_DEEPEST = 100  # levels of nesting that are read, well within Python's limit on recursion


def fingerprint(value: Any) -> str:
    return _digest(value, {}, 0)


def _digest(value: Any, seen: dict[int, tuple[Any, str]], depth: int) -> str:
    """`seen` has each object's digest, and holds the object so that its id is not reused."""
    if type(value) in _SCALARS:
        return _hash(repr(value))
    if id(value) not in seen:
        seen[id(value)] = value, f"cycle {depth}"  # for any part that leads back to it
        parts = [_digest(part, seen, depth + 1) for part in _parts(value) if depth < _DEEPEST]
        if isinstance(value, set | frozenset) or type(value) is dict:
            parts.sort()
        seen[id(value)] = value, _hash(" ".join([type(value).__qualname__, *parts]))
    return seen[id(value)][1]


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def _parts(value: Any) -> list[Any]:
    """What a value is made of, leaving out addresses, file names and line numbers."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [str(value.dtype), value.shape, content]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type) or _is_importable(value):
        return [value.__module__, value.__qualname__]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if hasattr(value, "py_func"):  # compiled by Numba, whose pickle holds a random identifier
        return [value.py_func]
    if isinstance(value, np.random.RandomState):  # SciPy's distributions hold the unseeded one
        return []
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # an object that can't be pickled may raise anything
        return [re.sub(r"0x[0-9a-fA-F]+", "", repr(value))]
    if isinstance(recipe, str):
        return [recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _is_importable(value: Any) -> bool:
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str)) or module == "__main__":
        return False
    return getattr(sys.modules.get(module), name, None) is value


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code, and the values that it takes from outside: `h`, in a loop over step sizes."""
    code, outside = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            outside[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    for name in _names(code, "LOAD_GLOBAL"):
        # Other globals may be working state, such as a list of results or a generator.
        found = function.__globals__.get(name)
        if isinstance(found, (*_SCALARS, tuple, np.generic, np.ndarray, FunctionType)):
            outside[name] = found
    for name in _names(code, "STORE_GLOBAL") | _names(code, "STORE_DEREF"):
        outside.pop(name, None)  # a count of calls, say, which would depend on what ran before
    return [function.__name__, code, function.__defaults__, function.__kwdefaults__, outside]


def _names(code: CodeType, operation: str) -> set[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == operation}
    nested = (each for each in code.co_consts if isinstance(each, CodeType))
    return own.union(*(_names(each, operation) for each in nested))
