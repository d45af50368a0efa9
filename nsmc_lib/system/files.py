"""Atomic writes: a reader, or a crash, finds either the old file or the new one, complete."""

import errno
import os
import time
import uuid
from pathlib import Path

# Windows can't replace a file that is open. A viewer or a virus scanner usually soon lets go.
_PAUSES = [0.01 * 2**k for k in range(8)]  # seconds: 2.5 in all


class FileHeldError(PermissionError):
    """The old file could not be replaced, and is intact. A later try may succeed."""


def write_atomically(path: Path, content: bytes | str, sync: bool = True) -> None:
    """Without `sync` it need not wait for the disk, but a power cut may leave the file empty."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content.encode() if isinstance(content, str) else content)
            if sync:
                _sync(partial)
            refusal = _replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    if refusal:
        advice = f"{refusal.strerror}. If another program has the file open, close it"
        raise FileHeldError(refusal.errno, advice, str(path))


def _sync(path: Path) -> None:
    try:
        with path.open("r+b") as file:
            os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # some mounts can't sync
            raise


def _replace(partial: Path, path: Path) -> PermissionError | None:
    for pause in (0, *_PAUSES):
        if pause:
            time.sleep(pause)
        try:
            os.replace(partial, path)
            return None
        except PermissionError as error:
            refusal = error
    return refusal
