"""Where things are, in a checkout and in an installed package."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def checkout() -> Path | None:
    """The repository that this package runs from, or None if it was installed from a wheel."""
    root = _PACKAGE.parent
    is_checkout = (root / "pyproject.toml").is_file() and not (_PACKAGE / "notebooks").is_dir()
    return root if is_checkout else None


def notebooks() -> Path:
    return (checkout() or _PACKAGE) / "notebooks"


def paper_results() -> Path:
    """The committed paper-scale files."""
    return (checkout() or _PACKAGE) / "figures"


def default_output(scale: str) -> Path:
    if folder := os.environ.get("NSMC_OUTPUT_DIR"):
        return Path(folder)
    return _top() / "results" / scale


def as_shown(folder: Path) -> str:
    """A folder's path for display: relative to the top of the project, if it is inside."""
    top = _top()
    return (folder.relative_to(top) if folder.is_relative_to(top) else folder).as_posix() + "/"


def _top() -> Path:
    """The checkout for its own notebooks, and the current folder for a copy that lies elsewhere."""
    return root if (root := checkout()) and Path.cwd().resolve() == notebooks() else Path.cwd()
