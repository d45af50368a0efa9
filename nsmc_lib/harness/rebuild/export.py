"""A reader's own copy of the notebooks: `nsmc notebooks`."""

import os
from pathlib import Path

from nsmc_lib.harness import locations
from nsmc_lib.system import write_atomically

# The notebooks link to ../figures and ../docs, so those go with them.
_PATTERNS = ("notebooks/*.ipynb", "figures/[!.]*.*", "docs/*.md", "docs/images/*")


def copy_notebooks(folder: Path) -> tuple[list[Path], list[Path]]:
    """Copy what `folder` lacks. Returns the new files, and the reader's own that differ."""
    root = locations.notebooks().parent
    pairs = [
        (source, folder / source.relative_to(root))
        for pattern in _PATTERNS
        for source in sorted(root.glob(pattern))
        if source.is_file()
    ]
    for parent in sorted({parent for _, target in pairs for parent in target.parents}):
        if os.path.lexists(parent) and not parent.is_dir():
            raise ValueError(f"{parent} is not a folder")
    copied, kept = [], []
    for source, target in pairs:
        if not os.path.lexists(target):
            write_atomically(target, source.read_bytes())
            copied.append(target)
        elif not target.is_file() or target.read_bytes() != source.read_bytes():
            kept.append(target)
    return copied, kept
