"""manifest.json: the settings, software, machine and time behind each notebook's files."""

import json
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import loky
import psutil
from filelock import FileLock

from nsmc_lib.system import write_atomically

FORMAT = 1
FILE_NAME = "manifest.json"
PACKAGES = [
    "nsmc-lib",
    "numpy",
    "scipy",
    "numba",
    "loky",
    "pandas",
    "matplotlib",
    "seaborn",
    "papermill",
]

Record = dict[str, Any]


def read(folder: Path) -> Record | None:
    """The folder's manifest, or None if it is missing or damaged."""
    path = folder / FILE_NAME
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] <= FORMAT:
            known = {record["started"] for record in [manifest, *manifest["earlier"]]}
            whole = all(entry["rebuild"] in known for entry in manifest["notebooks"].values())
            return manifest if whole else None
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None
    raise ValueError(f"{path} comes from a newer nsmc-lib: upgrade, or choose another folder")


def update(folder: Path, rebuild: Record, notebooks: dict[str, Record]) -> None:
    """Record a rebuild, and keep the record of each earlier one whose files are still there."""
    with FileLock(folder / ".manifest.lock"):  # so that concurrent rebuilds are both recorded
        old = read(folder) or {"notebooks": {}}
        new = {name: entry | {"rebuild": rebuild["started"]} for name, entry in notebooks.items()}
        entries = dict(sorted((old.pop("notebooks") | new).items()))
        old.pop("format", None)
        earlier = [*old.pop("earlier", ()), old] if old else []
        in_use = {entry["rebuild"] for entry in entries.values()} - {rebuild["started"]}
        manifest = {"format": FORMAT, **rebuild, "notebooks": entries}
        manifest["earlier"] = [record for record in earlier if record["started"] in in_use]
        write_atomically(folder / FILE_NAME, json.dumps(manifest, indent=2) + "\n")


def without_paths(parameters: Record) -> Record:
    """A manifest is meant to be shared, so it names a data file but not where that is kept."""
    return {
        name: Path(value).name if name.endswith("_path") and value else value
        for name, value in parameters.items()
    }


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def hardware() -> Record:
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "cores": loky.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
    }


def _processor() -> str:
    with suppress(OSError):  # platform.processor() says next to nothing on Linux.
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
