"""A reader's own copy of the notebooks: `nsmc notebooks`."""

import json
import os
import re
from pathlib import Path

from nsmc_lib.harness import locations
from nsmc_lib.system import write_atomically

# The notebooks link to ../figures and ../docs, so those go with them.
_PATTERNS = ("notebooks/*.ipynb", "figures/[!.]*.*", "docs/*.md", "docs/images/*")
_SOLUTION = re.compile(r"\s*<details>\s*<summary>Solution</summary>.*?</details>", re.DOTALL)


def copy_notebooks(folder: Path, solutions: bool = True) -> tuple[list[Path], list[Path]]:
    """Copy what `folder` lacks. Returns the new files, and the existing ones that differ."""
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
        content = source.read_bytes()
        if source.suffix == ".ipynb" and not solutions:
            content = without_solutions(content)
        if not os.path.lexists(target):
            write_atomically(target, content)
            copied.append(target)
        elif not target.is_file() or target.read_bytes() != content:
            kept.append(target)
    return copied, kept


def without_solutions(content: bytes) -> bytes:
    notebook = json.loads(content)
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            cell["source"] = _SOLUTION.sub("", "".join(cell["source"])).splitlines(keepends=True)
    notebook["cells"] = [cell for cell in notebook["cells"] if cell["source"]]
    return (json.dumps(notebook, indent=1, ensure_ascii=False) + "\n").encode()
