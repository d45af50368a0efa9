"""A real Dask scheduler and workers, on the loopback address."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, KilledWorker
from slow_models import assert_shared_and_unchanged

from nsmc_lib.harness.replicates import cluster, repeats, store
from nsmc_lib.harness.replicates.job import Job
from nsmc_lib.harness.replicates.repeats import run_jobs
from nsmc_lib.harness.replicates.store import Store
from nsmc_lib.paper.spike_and_slab.experiments import spike_nested

SETTINGS = {"sampler": "mcmc", "n_particles": 100, "n_steps": 10, "resampling": "multinomial"}
JOB = Job(spike_nested, 150, SETTINGS)
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """Starts `dask ...` in a folder of its own, so that no process shares the test's files."""
    processes = []

    def start(*arguments, **environment):
        folder = tmp_path / f"process {len(processes)}"
        folder.mkdir()
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        options = {"cwd": folder, "env": os.environ | environment, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen(command, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def address(dask, tmp_path):
    file = tmp_path / "scheduler.json"
    scheduler = dask("scheduler", "--port", "0", "--scheduler-file", file)
    while scheduler.poll() is None:
        with contextlib.suppress(OSError, ValueError):
            return json.loads(file.read_text())["address"]
        time.sleep(0.1)
    pytest.fail("The scheduler did not start")


def add_workers(dask, address, n, **environment):
    options = ["--nthreads", "1", "--no-nanny"]
    workers = [dask("worker", address, *options, **environment) for _ in range(n)]
    with Client(address) as client:
        client.wait_for_workers(n, timeout=120)
    return workers


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(
    dask, address, tmp_path, monkeypatch
):
    (local,) = run_jobs([JOB])
    workers = add_workers(dask, address, 2)
    monkeypatch.setattr(repeats, "CHUNK_SECONDS", 0.02)
    monkeypatch.setattr(repeats, "_locally", None)
    with ThreadPoolExecutor() as threads:
        remote = threads.submit(run_jobs, [JOB], 1, Store(tmp_path / "store"), address)
        while len(list(tmp_path.glob("store/*/*.npz"))) < 4 and not remote.done():
            time.sleep(0.005)
        assert not remote.done()
        workers[0].kill()
        np.testing.assert_equal(remote.result(timeout=300)[0].columns, local.columns)


@pytest.mark.slow
def test_no_workers_and_then_one_with_other_code_are_refused(dask, address, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "TIMEOUT_SECONDS", 2)
    with pytest.raises(cluster.ClusterError, match="has no workers"), cluster.connect(address):
        pass
    other = tmp_path / "other" / "nsmc_lib"
    shutil.copytree(store._PACKAGE, other, ignore=shutil.ignore_patterns("__pycache__"))
    (other / "new_module.py").write_text("x = 1")
    add_workers(dask, address, 1, PYTHONPATH=str(other.parent))
    with pytest.raises(cluster.ClusterError, match="worker at .* another version"):
        run_jobs([JOB], scheduler=address)


@pytest.mark.slow
def test_an_experiment_waits_for_lost_workers_and_outlives_a_killed_task(
    dask, address, monkeypatch, capsys
):
    def killed_once(*arguments):
        monkeypatch.setattr(repeats, "_work_through", work_through)
        raise KilledWorker("a task", None, 3)

    work_through = repeats._work_through
    monkeypatch.setattr(repeats, "_work_through", killed_once)
    monkeypatch.setattr(KilledWorker, "__str__", lambda self: "killed")
    monkeypatch.setattr(cluster, "TIMEOUT_SECONDS", 2)
    job = Job(spike_nested, 4, SETTINGS)
    with ThreadPoolExecutor() as threads:
        remote = threads.submit(run_jobs, [job], scheduler=address)
        time.sleep(2 * cluster.TIMEOUT_SECONDS)
        add_workers(dask, address, 1)
        np.testing.assert_equal(remote.result(timeout=300)[0].columns, run_jobs([job])[0].columns)
    notices = capsys.readouterr().err
    assert "waiting for one to join" in notices and "will be run again" in notices


@pytest.mark.filterwarnings("ignore:The budget is too small")
@pytest.mark.slow
def test_an_estimate_on_dasks_executor_equals_one_made_here(dask, address, tmp_path):
    add_workers(dask, address, 2)
    with Client(address) as client:
        assert_shared_and_unchanged(client.get_executor(), tmp_path)


def test_a_worker_that_joins_late_is_checked_too():
    with pytest.raises(cluster.ClusterError, match="another version"):
        cluster.run_checked("other code", JOB, 0, 1, 0)


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "TIMEOUT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(cluster.ClusterError, match=f"No Dask scheduler answers at '{address}'"):
            run_jobs([JOB], scheduler=address)
