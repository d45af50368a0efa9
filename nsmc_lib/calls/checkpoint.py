"""A file from which an interrupted run resumes.

It holds the state after the last finished stage, and the likelihood's values since then. A resumed
run restores that state, and replays those values for as long as it asks for the same points. If
another processor or version makes it ask for others, only the unfinished stage is repeated.

A sampler saves no state: it starts again, and replays all the values. Its path is the same on any
processor except for the last digits, so its points are compared with a tolerance.
"""

import contextlib
import json
import os
import shutil
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib.calls import checkpoint_file
from nsmc_lib.calls.checkpoint_file import Batch
from nsmc_lib.calls.fingerprint import RANDOM_CALLS, Fingerprint
from nsmc_lib.model import SamplingSpace
from nsmc_lib.system import write_atomically

# During the final runs, the state is saved whenever the calls grow by GROWTH, or SECONDS pass.
# Saving more often would lose less when resuming on another processor, but write more.
GROWTH, SECONDS = 0.1, 600.0
# Checking that the model is the same repeats CHECK_SHARE of the calls, or at least FEWEST_CHECKS.
CHECK_SHARE, FEWEST_CHECKS = 0.05, 32
# NS calls one point at a time. The fingerprint is slow to update, so it sees 1 call in this many.
LONE_CALLS = 32


class Packed(NamedTuple):
    """A record as JSON, and the floats of its arrays."""

    tree: Any
    numbers: np.ndarray


def header_of(path: Any) -> dict[str, Any]:
    """The file's header, or {} if it can't be read. `Checkpoint` reports any fault later."""
    with contextlib.suppress(Exception):
        return checkpoint_file.read(Path(path).expanduser().read_bytes())[0]
    return {}


class Checkpoint:
    """`state` is None for a new run, and `count` is the number of calls that led to it.

    `began_in_format` is 1 if the run must make the same calls as the release that wrote format 1.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        settings: dict[str, Any],
        model: SamplingSpace,
        evaluate: Callable[[np.ndarray], np.ndarray],
        notice: Callable[[str], None],
    ) -> None:
        if not isinstance(path, str | os.PathLike) or Path(path).expanduser().is_dir():
            raise ValueError(f"checkpoint must be the path of a file, not {path!r}")
        self._path = Path(path).expanduser().absolute()  # a likelihood may call os.chdir
        self._settings = json.loads(json.dumps(settings))
        self._model, self._evaluate, self._notice = model, evaluate, notice
        self._is_samplers = settings["sampler"] is not None
        self._digest = checkpoint_file.rough_digest if self._is_samplers else checkpoint_file.digest
        self.state: Packed | None = None
        self.count, self._format = 0, checkpoint_file.FORMAT
        self.began_in_format = self._format
        self._fingerprint = Fingerprint.of_prior(model)
        self._to_replay: deque[Batch] = deque()
        self._replayed: list[Batch] = []  # format 1 batches replayed since `state`
        self._valid_bytes: int | None = None  # where to cut the file before adding to it
        self._saved_at, self._has_failed = time.monotonic(), False
        if self._path.exists():
            self._load()
        if not (self._to_replay or self.state):
            self._format = self.began_in_format = checkpoint_file.FORMAT
            self._valid_bytes = None
            write_atomically(self._path, self._opening())  # so that a bad path fails at once

    def recall(self, x: np.ndarray, count: int) -> np.ndarray | None:
        """The recorded values at the columns of x, if they come next after `count` calls."""
        if not self._to_replay:
            return None
        if not self._to_replay[0].is_at(x, roughly=self._is_samplers):
            self._part_ways(count)
            return None
        batch = self._to_replay.popleft()
        if self._format > 1:
            self._valid_bytes = batch.end
            return batch.values
        self._fingerprint.add(self._model, x, batch.values, count)
        self._replayed.append(Batch(checkpoint_file.digest(x), batch.values, np.empty(0)))
        if not self._to_replay:
            self._recognise(count + batch.values.size)
            self._convert()
        return batch.values

    def record(self, x: np.ndarray, values: np.ndarray, count: int) -> None:
        is_skipped = self._is_samplers and values.size == 1 and count % LONE_CALLS
        probes = np.empty(0) if is_skipped else self._fingerprint.add(self._model, x, values, count)
        record = checkpoint_file.record(Batch(self._digest(x), values, probes))
        try:
            with self._path.open("ab") as file:
                if self._valid_bytes is not None:
                    file.truncate(self._valid_bytes)
                    self._valid_bytes = None
                file.write(record)
        except OSError as error:
            self._carry_on_after(error)

    def is_due(self, count: int) -> bool:
        return count > (1 + GROWTH) * self.count or time.monotonic() > self._saved_at + SECONDS

    def save(self, state: Packed, count: int) -> None:
        self.state, self.count, self._replayed = state, count, []
        if not self._to_replay:  # during a replay, the file is ahead of this run
            self._rewrite()

    def _rewrite(self) -> None:
        records = b"".join(map(checkpoint_file.record, self._replayed))
        self._saved_at = time.monotonic()
        try:
            write_atomically(self._path, self._opening() + records)
            self._valid_bytes = None
        except OSError as error:
            self._carry_on_after(error)

    def _carry_on_after(self, error: OSError) -> None:
        if not self._has_failed:
            self._notice(f"The checkpoint can't be written ({error}). The run goes on regardless.")
        self._has_failed = True

    def _opening(self) -> bytes:
        tree, numbers = self.state or (None, np.empty(0))
        header = {**self._settings, "calls": self.count, "state": tree}
        header["began_in_format"] = self.began_in_format
        return checkpoint_file.opening(header, {"numbers": numbers, **self._fingerprint.write()})

    def _load(self) -> None:
        content = self._path.read_bytes()
        try:
            header, arrays, batches, start = checkpoint_file.read(content)
        except Exception as error:
            raise ValueError(
                f"{self._path} is not a checkpoint, or is damaged. It was left as it is: delete "
                "it, or give another path."
            ) from error
        if header["format"] > checkpoint_file.FORMAT:
            raise self._refusal("a newer version of nsmc-lib")
        for name, value in self._settings.items():
            if header.get(name) != value:  # an estimate's header has no "sampler"
                raise self._refusal(f"a run with another {name}")
        self._to_replay, self._format = deque(batches), header["format"]
        self.began_in_format = header.get("began_in_format", header["format"])
        if self._format == 1 or not (batches or header["state"]):
            return
        numbers = arrays.pop("numbers")
        self.state = Packed(header["state"], numbers) if header["state"] else None
        self.count, self._valid_bytes = header["calls"], start
        self._fingerprint = Fingerprint.read(arrays)
        probes = np.concatenate([[], *(batch.probes for batch in batches)])
        self._fingerprint.merge(probes.reshape(-1, self._fingerprint.calls.shape[1]))
        self._recognise(self.count + sum(batch.values.size for batch in batches))

    def _recognise(self, count: int) -> None:
        n = int(np.clip(CHECK_SHARE * count, FEWEST_CHECKS, RANDOM_CALLS))
        if part := self._fingerprint.difference(self._model, self._evaluate, n, self._is_samplers):
            origins = {"likelihood": "another model: its likelihood gave other values"}
            raise self._refusal(origins.get(part, "another prior"))

    def _part_ways(self, count: int) -> None:
        n_lost = sum(batch.values.size for batch in self._to_replay)
        other = "software, or with another kernel or schedule" if self._is_samplers else "software"
        text = (
            f"The checkpoint {self._path} was made on another kind of processor, or with other "
            f"{other}. The run goes on from call {count:,}, and can't use the {n_lost:,} after it."
        )
        self._to_replay.clear()
        if self._format == 1:
            if not count:  # the first points are draws from the prior, alike on every machine
                raise self._refusal("another prior")
            self._recognise(count)
        if self._format < checkpoint_file.FORMAT or self._is_samplers:
            suffix = f"{time.time_ns():x}.old" if self._is_samplers else f"format{self._format}"
            copy = shutil.copy(self._path, f"{self._path}.{suffix}")
            text += f" The machine and code that made it can still resume in full from {copy}."
        if self._format == 1:
            self._convert()
        self._notice(text)

    def _convert(self) -> None:
        self._format = checkpoint_file.FORMAT
        self._rewrite()

    def _refusal(self, origin: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} comes from {origin}. It was left as it is: repeat the "
            "call that made it, or give another path."
        )
