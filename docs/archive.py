"""The zip files that the book carries: the project, and a handout without solutions."""

import subprocess
import zipfile
from pathlib import Path

from nsmc_lib.harness.rebuild.export import without_solutions

NAME, HANDOUT = "nsmc-lib", "nsmc-handout"
NOT_FOR_STUDENTS = ("tests/", "benchmarks/", ".ci/", ".github/", "conftest.py")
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


def _new_zip(path: Path) -> zipfile.ZipFile:
    return zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False)


def write_archive(root: Path, folder: Path) -> None:
    with _new_zip(folder / f"{NAME}.zip") as archive:
        for name in project_files(root):
            archive.write(root / name, f"{NAME}/{name}")


def write_handout(root: Path, folder: Path) -> None:
    """It has the library too, so that `make lab` is all that a student needs."""
    with _new_zip(folder / f"{HANDOUT}.zip") as archive:
        for name in project_files(root):
            if name.endswith(".ipynb") and name.startswith("notebooks/"):
                archive.writestr(f"{HANDOUT}/{name}", without_solutions((root / name).read_bytes()))
            elif not name.startswith(NOT_FOR_STUDENTS):
                archive.write(root / name, f"{HANDOUT}/{name}")
