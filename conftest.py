"""Set-up shared by the tests and by nbval's run of the notebooks."""

import ast
import functools
import gc
import itertools
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import nbval.plugin
import pytest
from hypothesis import HealthCheck, settings
from nbformat.v4 import new_code_cell
from nbval.plugin import IPyNbCell, IPyNbFile

from tests.support.shared_kernel import SharedKernel
from tests.support.within_errors import difference

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    max_examples=40,
    deadline=None,  # A first call may compile.
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")

SCRATCH = pytest.StashKey[Path]()
FOLDED = re.compile(r"<details\b.*?</details>", re.DOTALL)
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
MUST_PASS = """import contextlib as _contextlib, io as _io
with _contextlib.redirect_stdout(_io.StringIO()) as _said:
    {}
assert _said.getvalue().splitlines()[-1].startswith("✓"), _said.getvalue()"""


def pytest_addoption(parser):
    parser.addoption("--share-kernel", action="store_true", help="between a worker's notebooks")


def pytest_configure(config):
    gc.set_threshold(20_000)  # at the default of 700, collecting slows imports and test collection
    if config.option.share_kernel:
        nbval.plugin.RunningKernel = kernel = SharedKernel()
        IPyNbFile.teardown = lambda self: None  # it would stop the kernel
        config.add_cleanup(kernel.stop)
    for name in [name for name in os.environ if name.startswith("NSMC_")]:
        del os.environ[name]
    os.environ.pop("MPLBACKEND", None)  # Only the kernel's own backend displays figures.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    os.environ["MALLOC_TOP_PAD_"] = str(2**26)  # or glibc keeps returning memory that is needed
    scratch = tempfile.TemporaryDirectory(prefix="nsmc-tests-")
    config.add_cleanup(scratch.cleanup)
    config.stash[SCRATCH] = Path(scratch.name)


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """The book's folder: the one that BUILT_BOOK names, or else a new build."""
    root = Path(__file__).parent
    if built := os.environ.get("BUILT_BOOK"):
        return (root / built).resolve()
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", "docs"]
    subprocess.run([*command, ".", folder], cwd=root, check=True)
    return folder.resolve()


def solutions(cells):
    """The code of each folded solution, then the check before it, if any."""
    for before, cell in itertools.pairwise([new_code_cell(), *cells]):
        for folded in FOLDED.findall(cell.source) if cell.cell_type == "markdown" else []:
            parts = PYTHON_BLOCK.findall(folded)
            if "check" in before.metadata.get("tags", []):
                parts.append(MUST_PASS.format(ast.unparse(ast.parse(before.source).body[-1])))
            yield parts


def compare_within_errors(item, found, stored):
    """In place of nbval's comparison of a cell's outputs. Markdown only repeats the plain text."""

    def text(outputs):
        parts = (out.get("text") or out["data"]["text/plain"] + "\n" for out in outputs)
        return item.sanitize("".join(parts))

    lines = difference(text(stored), text(found))
    item.comparison_traceback = ["Stored, and found:", *lines] if lines else []
    return lines is None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Run a notebook's folded solutions after its last cell, in the kernel that nbval started."""
    report = yield
    if isinstance(collector, IPyNbFile) and report.passed:
        for item in report.result:
            if "within-errors" in item.cell.metadata.get("tags", []):
                item.compare_outputs = functools.partial(compare_within_errors, item)
        for number, parts in enumerate(solutions(collector.nb.cells), start=1):
            for part, code in enumerate(parts, start=1):
                item = IPyNbCell.from_parent(
                    collector,
                    name=f"Solution {number}.{part}",
                    cell_num=len(report.result),
                    cell=new_code_cell(code),
                    options=defaultdict(bool),  # there is no output to compare: only errors fail
                )
                report.result.append(item)
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Give each file an empty output folder, and so an empty store, before its kernel starts."""
    scratch = item.config.stash[SCRATCH]
    os.environ["NSMC_OUTPUT_DIR"] = str(scratch / item.path.stem)
    if item.path.suffix == ".ipynb":
        os.environ["NSMC_PROGRESS_FILE"] = str(scratch / "progress")  # nbval would compare it
        os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # pytest already fills the cores
    else:
        os.environ.pop("NSMC_PROGRESS_FILE", None)
        os.environ.pop("LOKY_MAX_CPU_COUNT", None)
