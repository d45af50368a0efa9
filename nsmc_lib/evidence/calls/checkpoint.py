"""A record of the likelihood's values, from which an interrupted estimate goes on.

The seed and those values fix every choice. So a resumed run simply starts again, and is given
the recorded values in place of calls.
"""

import io
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nsmc_lib.system.files import write_atomically

FORMAT = 1
_KIND = "nsmc_lib.Checkpoint"
_GROWTH, _SECONDS = 1.03, 60.0  # the file is rewritten once the record grows so much, or so late
_SPOT_CHECKS = 4  # calls that are repeated, at each end of the record, to recognise the model


class Checkpoint:
    """`settings` must equal those in the file, if there is one."""

    def __init__(self, path: str | os.PathLike, settings: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike) or Path(path).is_dir():
            raise ValueError(f"checkpoint must be the path of a file, not {path!r}")
        self._path, self._settings = Path(path), json.loads(json.dumps(settings))
        self._batches: list[np.ndarray] = []
        self._marks: list[float] = []  # of each batch's points
        if self._path.exists():
            self._load()
        self._n_recalled, self._n_loaded = 0, len(self._batches)
        self._n_calls = self._n_saved = sum(batch.size for batch in self._batches)
        self._saved_at = time.monotonic()
        if not self._n_loaded:
            self._write()  # so that a bad path fails before any work

    def recall(self, x: np.ndarray, evaluate: Callable) -> np.ndarray | None:
        """The next recorded values, which must be those of the columns of x. None past the end."""
        if (index := self._n_recalled) == self._n_loaded:
            return None
        values = self._batches[index]
        if values.size != x.shape[1] or not abs(self._marks[index] - _mark(x)) < 1e-6:
            raise self._refusal("another prior, or another version of nsmc-lib")
        if index in (0, self._n_loaded - 1):
            best = np.argsort(values)[-_SPOT_CHECKS:]
            if not np.allclose(evaluate(x[:, best]), values[best], rtol=1e-12, atol=1e-6):
                raise self._refusal("another model: its likelihood gave other values")
        self._n_recalled += 1
        return values

    def record(self, x: np.ndarray, values: np.ndarray) -> None:
        self._marks.append(_mark(x))
        self._batches.append(values)
        self._n_calls += values.size
        if self._n_calls > _GROWTH * self._n_saved or time.monotonic() > self._saved_at + _SECONDS:
            self._write()

    def close(self) -> None:
        if sum(batch.size for batch in self._batches) > self._n_saved:
            self._write()

    def _write(self) -> None:
        buffer, header = io.BytesIO(), {"kind": _KIND, "format": FORMAT, **self._settings}
        sizes = [batch.size for batch in self._batches]
        np.savez(
            buffer,
            header=json.dumps(header),
            log_likelihoods=np.concatenate([np.empty(0), *self._batches]),
            sizes=np.array(sizes, dtype=np.int64),
            marks=np.array(self._marks[: len(sizes)]),  # Ctrl-C may fall between the two appends
        )
        write_atomically(self._path, buffer.getvalue())
        self._n_saved, self._saved_at = sum(sizes), time.monotonic()

    def _load(self) -> None:
        content = self._path.read_bytes()
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                header = json.loads(file["header"].item())
                if header["kind"] != _KIND:
                    raise KeyError("kind")
                if header["format"] == FORMAT:
                    values, sizes, marks = file["log_likelihoods"], file["sizes"], file["marks"]
                    if sizes.sum() != values.size or sizes.size != marks.size:
                        raise KeyError("sizes")
        except Exception as error:  # damage surfaces as almost any error of zipfile or NumPy
            raise ValueError(
                f"{self._path} is not a checkpoint, or is damaged. It was left as it is: delete "
                "it, or give another path."
            ) from error
        if header["format"] != FORMAT:
            raise self._refusal("a newer version of nsmc-lib")
        for name, value in self._settings.items():
            if header.get(name) != value:
                raise self._refusal(f"a run with another {name}")
        self._batches, self._marks = np.split(values, sizes.cumsum())[:-1], marks.tolist()

    def _refusal(self, origin: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} comes from {origin}. It was left as it is: repeat the "
            "call that made it, or give another path."
        )


def _mark(x: np.ndarray) -> float:
    """A number that tells batches of points apart, but for their last digits."""
    return float(np.arcsinh(x).mean(axis=1) @ np.sqrt(np.arange(1, len(x) + 1) / len(x)))
