"""The zip file of the project that the book carries."""

import subprocess
import zipfile
from pathlib import Path

NAME = "nsmc-lib"
# For a copy without git, such as the unpacked archive. A test holds it to the tracked files.
PATTERNS = """
    .ci/run .github/workflows/*.yml .gitignore CITATION.cff LICENSE Makefile README.md conftest.py
    constraints.txt environment.yml pyproject.toml
    benchmarks/*.py
    docs/*.md docs/*.py docs/*.css docs/*.js docs/images/*
    figures/*.csv figures/*.json figures/*.md figures/*.pdf figures/*.png figures/*.tex
    figures/checks/*.json
    notebooks/*.ipynb
    nsmc_lib/**/*.py nsmc_lib/**/*.csv nsmc_lib/**/*.md nsmc_lib/**/COPYING
    tests/*/*.py tests/support/*.cfg tests/released/fixtures/*
""".split()  # noqa: SIM905


def project_files(root: Path) -> list[str]:
    """The files that git tracks, or without git those that match `PATTERNS`."""
    try:
        # Naming the repository stops git from finding another one further up.
        command = ["git", "--git-dir=.git", "ls-files", "-z"]
        listing = subprocess.run(command, cwd=root, capture_output=True, check=True).stdout
        paths = {root / name for name in listing.decode().split("\0")}
    except (OSError, subprocess.CalledProcessError):
        paths = {path for pattern in PATTERNS for path in root.glob(pattern)}
        paths = {path for path in paths if path.parent.name != ".ipynb_checkpoints"}
    return sorted(path.relative_to(root).as_posix() for path in paths if path.is_file())


def write_archive(root: Path, folder: Path) -> None:
    with zipfile.ZipFile(
        folder / f"{NAME}.zip", "w", zipfile.ZIP_DEFLATED, strict_timestamps=False
    ) as archive:
        for name in project_files(root):
            archive.write(root / name, f"{NAME}/{name}")
