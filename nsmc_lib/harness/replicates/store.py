"""Finished replicates on disk. docs/contributing.md describes the format."""

import functools
import hashlib
import io
import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

import numpy as np

from nsmc_lib.harness.replicates.job import Chunk, Job
from nsmc_lib.system import write_atomically

FORMAT = 1
_PACKAGE = Path(__file__).parents[2]
# Folders and modules that no stored replicate uses, so that restyling a figure recomputes nothing.
_UNUSED = {"evidence", "rebuild", "replication", "user_table", "notebooks", "figures", "docs"}
_UNUSED |= {"results", "plots", "diagram", "published", "bias", "causes", "contest", "gold", "mse"}


@functools.cache
def code_version() -> str:
    """A hash of all the code and data that a replicate's result can depend on."""
    digest = hashlib.sha256()
    for package in ("numpy", "scipy", "numba"):
        digest.update(metadata.version(package).encode())
    for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.csv")]):
        parts = path.relative_to(_PACKAGE).with_suffix("").parts
        if _UNUSED.isdisjoint(parts) and path.parent.name != "harness":
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


@dataclass
class Store:
    """Holds the chunks of portable jobs. With `fresh`, a job's old chunks are thrown away.

    Other jobs have no safe key, as their results may depend on any variable or file. The reader is
    told so once, after such jobs have used `patience` CPU seconds.
    """

    root: Path
    fresh: bool = False
    patience: float = np.inf
    _notice: Callable[[str], None] = field(default=print, init=False)

    def load(self, job: Job, notice: Callable[[str], None]) -> list[Chunk]:
        self._notice = notice
        if not job.is_portable:
            return []
        folder, chunks = self._folder(job), []
        if self.fresh:
            shutil.rmtree(folder, ignore_errors=True)
        for path in folder.glob("*.npz"):
            try:
                chunks.append(read_chunk(path, folder.name))
            except FileNotFoundError:  # another rebuild has just removed it
                continue
            except Exception:  # damage surfaces as almost any error of zipfile or NumPy
                notice(f"The stored chunk {folder.name}/{path.name} is damaged: recomputing it.")
                path.unlink(missing_ok=True)
        return chunks

    def save(self, job: Job, chunk: Chunk) -> None:
        if not job.is_portable:
            self.patience -= chunk.cpu_seconds.sum()
            if self.patience <= 0:
                self.patience = np.inf
                self._notice(
                    f"The runs of {job.name} are not stored, and start afresh if interrupted: only "
                    "the library's experiments with plain settings are. To keep a result, pass "
                    "it to study.save_csv."
                )
            return
        folder, buffer = self._folder(job), io.BytesIO()
        header = {"format": FORMAT, "key": folder.name, "start": chunk.start}
        header |= {"fields": list(chunk.columns), **job.describe()}
        np.savez(
            buffer,
            *chunk.columns.values(),
            header=json.dumps(header),
            cpu_seconds=chunk.cpu_seconds,
        )
        path = folder / f"{chunk.start:07d}-{chunk.stop:07d}.npz"
        write_atomically(path, buffer.getvalue(), sync=False)  # `load` recomputes a damaged chunk

    def _folder(self, job: Job) -> Path:
        key = json.dumps([FORMAT, code_version(), job.describe()], sort_keys=True)
        return self.root / f"{job.name}-{hashlib.sha256(key.encode()).hexdigest()[:20]}"


def read_chunk(path: Path, key: str) -> Chunk:
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
        header = json.loads(file["header"].item())
        if (header["format"], header["key"]) != (FORMAT, key) or file.zip.testzip():
            raise ValueError(f"{path} is not a whole chunk of {key}")
        columns = {name: file[f"arr_{j}"] for j, name in enumerate(header["fields"])}
        return Chunk(header["start"], columns, file["cpu_seconds"])
