"""The notebooks' parameters: what each may be, however papermill or a shell delivers it."""

import ast
import contextlib
import difflib
import json
import os
import tempfile
from collections.abc import Callable, Collection, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from nsmc_lib import checks

SCALES = ("quick", "paper")
COMMON = ("scale", "seed", "workers", "output_dir")

# Rough lower bounds on the bytes that one unit of a count takes.
_PARTICLE, _ROW, _WORKER = 1000, 500, 150_000_000
_A_SLIP = 0.85  # the similarity that marks a typo: "repeets" for "repeats", not "n_sweeps"


def _literal(value: Any) -> Any:
    """Parse a string such as "1e3" or "[100, 1000]". Anything else is left alone."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            return ast.literal_eval(value.strip())
    return value


def _count(name: str, value: Any, minimum: int, bytes_each: int = 0) -> int:
    value = _literal(value)
    if isinstance(value, int | float) and abs(value) >= 2**63:
        raise ValueError(f"{name} is out of range: it must lie between {minimum} and 9e18")
    number = checks.count(name, value, minimum)
    if number * bytes_each > psutil.virtual_memory().total:
        needed = number * bytes_each / 1e9
        raise ValueError(f"{name}={number:,} needs about {needed:,.0f} GB, too much for memory")
    return number


def _counts(name: str, value: Any, minimum: int, bytes_each: int = 0) -> list[int]:
    value = _literal(value)
    items = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
    numbers = [_count(name, item, minimum, bytes_each) for item in items]
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"{name} must list one or more different numbers, not {value!r}")
    return numbers


def _factors(name: str, value: Any) -> list[int]:
    factors = _counts(name, value, 1)
    if max(factors) > 3:
        raise ValueError(f"{name} must be among 1, 2 and 3, not {value!r}")
    return factors


def _fraction(name: str, value: Any) -> float:
    return checks.fraction(name, _literal(value))


def _positive(name: str, value: Any) -> float:
    number = _literal(value)
    if isinstance(number, bool) or not (isinstance(number, int | float) and 0 < number < 1e300):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(number)


def _flag(name: str, value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "false", "1", "0"):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return word in ("true", "1")


def _path(name: str, value: Any) -> str:
    if type(value) is int:  # papermill reads a folder called 2024 as a number
        value = str(value)
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"{name} must be a path, not {value!r}")
    return os.path.expanduser(value)


def _file(name: str, value: Any) -> str:
    path = _path(name, value)
    if not os.path.isfile(path):
        raise ValueError(f"{name} must be a file, and there is none at {path!r}")
    return path


_CONVERTERS: dict[str, Callable[[str, Any], Any]] = {
    "scale": partial(checks.choice, options=SCALES),
    "seed": partial(_count, minimum=0),
    "workers": partial(_count, minimum=1, bytes_each=_WORKER),
    "output_dir": _path,
    "n_particles": partial(_count, minimum=2, bytes_each=_PARTICLE),
    "gold_particles": partial(_count, minimum=2, bytes_each=_PARTICLE),
    "repeats": partial(_count, minimum=2, bytes_each=_ROW),  # a standard error needs two
    "n_steps": partial(_count, minimum=1),
    "n_iterations": partial(_count, minimum=1, bytes_each=_ROW),
    "budget": partial(_count, minimum=1),
    "sizes": partial(_counts, minimum=2, bytes_each=_PARTICLE),
    "factors": _factors,
    "alpha": _fraction,
    "epsilon": _fraction,
    "target_error": _positive,
    "reference": _flag,
    "data_path": _file,
}
NAMES = tuple(_CONVERTERS)


def check_names(names: Iterable[str], known: Collection[str] = NAMES) -> None:
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
            raise ValueError(f"Unknown parameter {name!r}: {hint}")


def check_spelling(declared: Iterable[str], expected: Collection[str]) -> None:
    """Refuse a reader's own name that looks like a typo of one that the notebook reads."""
    for name in declared:
        close = difflib.get_close_matches(name.lower(), expected, n=1, cutoff=_A_SLIP)
        if close and name not in NAMES:
            raise ValueError(
                f"Unknown parameter {name!r}: did you mean {close[0]!r}? "
                "If it is one of your own, give it a more distinct name."
            )


def convert(name: str, value: Any) -> Any:
    """The checked value, as JSON can hold it. None asks for the default, where there is one.

    A reader's own parameter is not checked, but text is parsed as a number or list if possible.
    """
    if name not in _CONVERTERS:
        return _literal(value)
    if _literal(value) is None and name not in ("scale", "seed"):
        return None
    return _CONVERTERS[name](name, value)


def departures(parameters: dict[str, Any]) -> dict[str, Any]:
    """The converted parameters that make a run differ from the paper's."""
    neutral = (*COMMON, "reference")
    return {k: v for k, v in parameters.items() if k not in neutral and v is not None}


def read_parameters(namespace: dict[str, Any]) -> dict[str, Any]:
    """A notebook's converted parameters, from its globals. The reader's own are left as they are.

    papermill only warns of a name that the parameters cell lacks. So we check its injected cell
    ourselves, finding it among the cells that have run, which IPython keeps in `In`.
    """
    declared = [name for name in NAMES if name in namespace]
    cells = namespace.get("In", [])
    for position in reversed(range(len(cells))):
        names = _assigned_names(cells[position])
        if position > 1 and cells[position].startswith("# Parameters\n"):
            check_names(names, _assigned_names(cells[position - 1]) or NAMES)
        elif set(COMMON) <= set(names):
            if position > 1 and cells[1].startswith("# Parameters\n"):  # injected at the top
                raise ValueError(
                    "papermill's settings were overwritten, since no cell has the tag "
                    "'parameters'. Add that tag to the cell that sets scale and seed."
                )
            declared = names
            break
    check_spelling(declared, [name for name in declared if name in NAMES])
    defaults = {"scale": "quick", "seed": 1, "workers": None, "output_dir": None}
    given = {name: namespace.get(name) for name in declared}
    return defaults | given | {name: convert(name, given[name]) for name in given if name in NAMES}


def _assigned_names(source: str) -> list[str]:
    try:
        statements = ast.parse(source).body
    except SyntaxError:
        return []
    targets = [t for s in statements if isinstance(s, ast.Assign) for t in s.targets]
    targets += [s.target for s in statements if isinstance(s, ast.AnnAssign)]
    targets += [part for t in targets if isinstance(t, ast.Tuple) for part in t.elts]
    return [target.id for target in targets if isinstance(target, ast.Name)]


def check_output(folder: str | Path, scale: str, changed: bool = False) -> Path:
    """Make the folder, unless it can't be written or this run would spoil paper-scale files.

    `changed` says that some setting is the reader's own (see `departures`).
    """
    folder = Path(_path("output_dir", folder)).absolute()
    if (scale != "paper" or changed) and _holds_paper_scale(folder):
        run = "a run with other settings" if scale == "paper" else f"a {scale} run"
        raise ValueError(
            f"The output folder {str(folder)!r} holds paper-scale results, which {run} "
            "must not overwrite: choose another"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        message = f"The output folder {str(folder)!r} can't be written: {error.strerror}"
        raise ValueError(message) from None
    return folder


def _holds_paper_scale(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        for path in folder.glob("checks/*.json"):
            with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
                if json.loads(path.read_bytes())["paper_settings"]:
                    return True
    return False
