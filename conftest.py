"""Set-up shared by the tests and by nbval's run of the notebooks."""

import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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


def pytest_configure(config):
    for name in [name for name in os.environ if name.startswith("NSMC_")]:
        del os.environ[name]
    os.environ.pop("MPLBACKEND", None)  # Only the kernel's own backend displays figures.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    scratch = tempfile.TemporaryDirectory(prefix="nsmc-tests-")
    config.add_cleanup(scratch.cleanup)
    config.stash[SCRATCH] = Path(scratch.name)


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
