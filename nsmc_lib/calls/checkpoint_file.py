"""The bytes of a checkpoint, in every format.

Formats 2 to 4 differ only in the layout of the state. After the line `nsmc_lib.Checkpoint` come
records, each after its length (8 bytes) and CRC-32 (4 bytes). Numbers are little-endian.

The first record is an `.npz` archive. Its `header` is JSON, with `kind`, `format`, the settings,
the number of `calls`, `began_in_format` and the `state`, whose arrays are slices of `numbers`. The
entries `prior_points`, `log_priors`, `parameters` and `calls` identify the model. Each later record
is a batch: a digest of its points (8 bytes), their number (8 bytes), their log-likelihoods, and any
rows for `calls`. A torn last record is ignored. When a stage ends, the file is replaced atomically.

A sampler's file has no state. Its header has `sampler` and `sampler format` (2; one of format 1
resumes with the tuning that made it). In place of a digest, a batch has a float: a weighted sum of
the cube roots of its points' coordinates.

Format 1 is an `.npz` archive of `header`, all the `log_likelihoods` in order, the `sizes` of the
batches, and `marks` of their points.
"""

import hashlib
import io
import json
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

FORMAT = 4
_KIND = "nsmc_lib.Checkpoint"
_MAGIC = _KIND.encode() + b"\n"
_FRAME = struct.Struct("<QI")  # a record's length and its CRC-32
_BATCH = struct.Struct("<8sQ")  # the digest of a batch's points, and their number
_ROUNDING = 1e-10  # relative. Processors differ by far less, and different runs by far more.


class Batch(NamedTuple):
    """Likelihood values, and what identifies their points."""

    mark: bytes | float  # a digest or, in format 1, a weighted sum
    values: np.ndarray
    probes: np.ndarray  # the numbers that this batch added to the fingerprint
    end: int = 0  # the byte at which its record ends

    def is_at(self, x: np.ndarray, roughly: bool = False) -> bool:
        if isinstance(self.mark, bytes) and roughly:
            old, new = np.frombuffer(self.mark + rough_digest(x), "<f8")
            allowed = _ROUNDING * np.abs(np.cbrt(x)).sum()
            return self.values.size == x.shape[1] and abs(old - new) <= allowed
        if isinstance(self.mark, bytes):
            return self.mark == digest(x)
        mark = np.arcsinh(x).mean(axis=1) @ np.sqrt(np.arange(1, len(x) + 1) / len(x))
        return self.values.size == x.shape[1] and abs(self.mark - mark) < 1e-6


def digest(x: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(x, "<f8").tobytes()).digest()[:8]


def rough_digest(x: np.ndarray) -> bytes:
    """A weighted sum that ignores the last digits. Cube roots stop large values dominating."""
    return struct.pack("<d", (2 + np.cos(np.arange(x.size))) @ np.cbrt(x.ravel()))


def opening(header: dict[str, Any], arrays: dict[str, Any]) -> bytes:
    buffer, text = io.BytesIO(), json.dumps({"kind": _KIND, "format": FORMAT, **header})
    np.savez(buffer, header=text.encode(), **arrays)
    return _MAGIC + _framed(buffer.getvalue())


def record(batch: Batch) -> bytes:
    numbers = np.append(batch.values, batch.probes).astype("<f8")
    return _framed(_BATCH.pack(batch.mark, batch.values.size) + numbers.tobytes())


def read(content: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray], list[Batch], int]:
    """The header, the arrays, the batches, and the byte at which the batches start.

    Damage may raise almost any error. A truncated last record is ignored: a kill can leave one.
    """
    records = _records(content)
    archive, start = next(records) if content.startswith(_MAGIC) else (content, 0)
    with np.load(io.BytesIO(archive), allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").item())
    if header["kind"] != _KIND:
        raise KeyError("kind")
    if header["format"] == 1:
        return header, {}, _batches_of_format_1(**arrays), 0
    batches = []
    for payload, end in records if header["format"] <= FORMAT else ():
        mark, n = _BATCH.unpack_from(payload)
        numbers = np.frombuffer(payload, "<f8", offset=_BATCH.size).astype(float)
        batches.append(Batch(mark, numbers[:n], numbers[n:], end))
    return header, arrays, batches, start


def _framed(payload: bytes) -> bytes:
    return _FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def _records(content: bytes) -> Iterator[tuple[bytes, int]]:
    end = len(_MAGIC)
    while end + _FRAME.size < len(content):
        length, checksum = _FRAME.unpack_from(content, end)
        payload = content[end + _FRAME.size : (end := end + _FRAME.size + length)]
        if not 0 < length == len(payload) or zlib.crc32(payload) != checksum:
            return
        yield payload, end


def _batches_of_format_1(
    log_likelihoods: np.ndarray, sizes: np.ndarray, marks: np.ndarray
) -> list[Batch]:
    *parts, rest = np.split(log_likelihoods, sizes.cumsum())
    if rest.size or sizes.sum() != log_likelihoods.size:
        raise KeyError("sizes")
    return [Batch(*each, np.empty(0)) for each in zip(marks.tolist(), parts, strict=True)]
