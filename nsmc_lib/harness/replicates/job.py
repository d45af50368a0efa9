"""An experiment to repeat, and the random stream of each of its replicates."""

import functools
import hashlib
import json
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib.system import Progress, cpu_seconds

Task = Callable[..., Mapping[str, Any]]
Columns = dict[str, np.ndarray]  # a field of the results -> its values, a replicate a row


class Chunk(NamedTuple):
    """The results of consecutive replicates, and the CPU seconds that each took."""

    start: int
    columns: Columns
    cpu_seconds: np.ndarray

    @property
    def stop(self) -> int:
        return self.start + len(self.cpu_seconds)


def stream(seed: int, label: str, index: int = 0) -> np.random.Generator:
    words = np.frombuffer(hashlib.sha256(label.encode()).digest()[:16], "<u4").tolist()
    sequence = np.random.SeedSequence(seed, spawn_key=(*words, index))
    return np.random.Generator(np.random.SFC64(sequence))


def _plain(value: Any) -> Any:
    """`value` as JSON would give it back, or a TypeError."""

    def from_numpy(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        raise TypeError

    if hasattr(value, "_fields"):  # JSON would lose the class of a named tuple, such as a kernel
        raise TypeError
    return json.loads(json.dumps(value, default=from_numpy))


@dataclass(frozen=True)
class Job:
    """`repeats` calls of `task(rng, **settings)`, each giving a dict of scalars or arrays."""

    task: Task
    repeats: int
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 1
    # Seeds the streams when a setting can't be written as JSON, such as a kernel.
    occasion: str = ""

    label: str = field(init=False)  # names the random streams

    def __post_init__(self) -> None:
        # Fix the label now, so that neither copying to a worker nor a mutated setting changes it.
        plain = self.plain_settings
        is_plain = len(plain) == len(self.settings) and not isinstance(self.task, functools.partial)
        label = self.name + json.dumps(plain, sort_keys=True)
        object.__setattr__(self, "label", label if is_plain else label + self.occasion)

    @property
    def name(self) -> str:
        task = getattr(self.task, "func", self.task)  # see through functools.partial
        return getattr(task, "__name__", type(task).__name__)

    @property
    def plain_settings(self) -> dict[str, Any]:
        plain = {}
        for name, value in sorted(self.settings.items()):
            try:
                plain[name] = _plain(value)
            except (TypeError, ValueError, RecursionError):
                continue
        return plain

    @property
    def is_portable(self) -> bool:
        """Whether a name and JSON describe the job fully, so it can be stored or sent away."""
        module = getattr(self.task, "__module__", None) or ""
        return (
            module.startswith("nsmc_lib.")
            and getattr(sys.modules.get(module), self.name, None) is self.task
            and len(self.plain_settings) == len(self.settings)
        )

    def describe(self) -> dict[str, Any]:
        task = f"{self.task.__module__}:{self.name}"
        return {"task": task, "settings": self.plain_settings, "seed": self.seed}

    def run(self, start: int, stop: int, seconds: float = np.inf) -> Chunk:
        """Replicates from `start`, until `stop` or until `seconds` have passed. At least one."""
        label, deadline = self.label, time.monotonic() + seconds
        rows, costs = [], []
        with Progress(False):  # stops each run from showing its own progress, even in a worker
            for index in range(start, stop):
                began = cpu_seconds()
                rows.append(self.task(stream(self.seed, label, index), **self.settings))
                costs.append(cpu_seconds() - began)
                if time.monotonic() > deadline:
                    break
        return Chunk(start, self._columns(rows), np.array(costs))

    def _columns(self, rows: list[Mapping[str, Any]]) -> Columns:
        if not all(isinstance(row, Mapping) and row for row in rows):
            raise ValueError(f"{self.name} must return a dict of results")
        return self.join([{k: np.asarray(v)[None] for k, v in row.items()} for row in rows])

    def join(self, parts: list[Columns]) -> Columns:
        shapes = [{name: values.shape[1:] for name, values in part.items()} for part in parts]
        if other := next((shape for shape in shapes if shape != shapes[0]), None):
            raise ValueError(
                f"{self.name} must return the same fields and shapes every time, "
                f"but gave {shapes[0]} and then {other}"
            )
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        for name, values in columns.items():
            if values.dtype.hasobject:
                raise ValueError(f"{self.name} gave a {name!r} that is not a number, str or array")
        return columns
