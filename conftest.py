"""Set-up shared by the tests and by nbval's run of the notebooks."""

import os
import re
import tempfile
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from nbformat.v4 import new_code_cell
from nbval.plugin import IPyNbCell, IPyNbFile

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


def pytest_configure(config):
    for name in [name for name in os.environ if name.startswith("NSMC_")]:
        del os.environ[name]
    os.environ.pop("MPLBACKEND", None)  # Only the kernel's own backend displays figures.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    scratch = tempfile.TemporaryDirectory(prefix="nsmc-tests-")
    config.add_cleanup(scratch.cleanup)
    config.stash[SCRATCH] = Path(scratch.name)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Run a notebook's folded solutions after its last cell, in the kernel that nbval started."""
    report = yield
    if isinstance(collector, IPyNbFile) and report.passed:
        prose = "\n".join(c.source for c in collector.nb.cells if c.cell_type == "markdown")
        for number, solution in enumerate(FOLDED.findall(prose), start=1):
            for part, code in enumerate(PYTHON_BLOCK.findall(solution), start=1):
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
