"""Whoever evaluates the likelihood, the estimate is the same."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, suppress
from multiprocessing.pool import Pool
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import cloudpickle
import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, KilledWorker
from hard_models import NORMAL
from places import shell_blocks
from scipy import stats
from slow_models import assert_shared_and_unchanged, needs_visible_blas

import nsmc_lib as nsmc
from nsmc_lib.calls.workers import Workers, _for_a_worker
from nsmc_lib.harness.replicates.job import Job
from nsmc_lib.harness.replicates.repeats import run_jobs
from nsmc_lib.model import space_of
from nsmc_lib.paper.spike_and_slab.experiments import spike_nested
from nsmc_lib.system.progress import Progress

pytestmark = pytest.mark.filterwarnings("ignore:The budget is too small")


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.slow
def test_processes_get_the_model_once_even_after_a_study(tmp_path, vectorized):
    settings = {"sampler": "exact", "n_particles": 10, "n_steps": 1, "resampling": "multinomial"}
    run_jobs([Job(spike_nested, 2, settings)], workers=2)
    assert_shared_and_unchanged(2, tmp_path, vectorized)
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert len(arrivals) == len(set(arrivals)) > 1


@pytest.mark.slow
def test_a_readers_joblib_and_a_study_can_take_turns():
    settings = {"sampler": "exact", "n_particles": 10, "n_steps": 1, "resampling": "multinomial"}
    for _ in range(2):
        (chunk,) = run_jobs([Job(spike_nested, 2, settings)], workers=2)
        assert chunk.stop == 2
        assert joblib.Parallel(2)(joblib.delayed(abs)(k) for k in (-1, -2)) == [1, 2]


@pytest.mark.parametrize(
    "make",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
@pytest.mark.slow
def test_an_executor_serves_every_stage_and_is_left_running(make, tmp_path, monkeypatch):
    stages, served = [""], set()
    monkeypatch.setattr(Progress, "update", lambda _, text, left: stages.append(text.split(",")[0]))
    with make(2) as executor:
        submit = executor.submit
        executor.submit = lambda *arguments: served.add(stages[-1]) or submit(*arguments)
        assert_shared_and_unchanged(executor, tmp_path)
        assert submit(abs, -1).result() == 1
    assert served >= {
        "Looking for modes",
        "Pilot 1",
        "Fitting the proposal",
        "Importance sampling",
    }


@pytest.mark.parametrize(
    "prior",
    [[NORMAL] * 2, [NORMAL, stats.poisson(3), 2.0], nsmc.UnitCube(lambda u: 5 * u, 2)],
    ids=["continuous", "discrete and fixed", "cube"],
)
def test_what_is_sent_gives_the_same_likelihood(prior):
    space = space_of(nsmc.Model(lambda x: -x @ x, prior))
    draws = space.draw(np.random.default_rng(0), 20)
    sent = cloudpickle.loads(cloudpickle.dumps(_for_a_worker(space)))
    np.testing.assert_array_equal(sent.log_likelihood(draws.x), draws.log_likelihood)


def test_a_continuous_scipy_prior_stays_behind():
    space = space_of(nsmc.Model(lambda x: -x @ x, [NORMAL] * 2))
    assert b"scipy.stats" in cloudpickle.dumps(space)
    assert b"scipy.stats" not in cloudpickle.dumps(_for_a_worker(space))


def test_a_model_that_cannot_be_sent_is_refused_before_any_call():
    lock, calls = threading.Lock(), []
    model = nsmc.Model(lambda x: calls.append(lock) or 0.0, NORMAL)
    with pytest.raises(nsmc.ModelError, match="can't be sent.*workers=1"):
        nsmc.estimate_evidence(model, seed=1, workers=2)
    assert not calls


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mishap", "error", "message"),
    [
        (lambda: os._exit(1), RuntimeError, "worker died.*checkpoint"),
        (lambda: np.nan, nsmc.ModelError, "NaN at"),
    ],
)
def test_a_failure_in_a_worker_is_explained(mishap, error, message):
    here = os.getpid()
    model = nsmc.Model(
        lambda x: time.sleep(2e-3) or (-x @ x if os.getpid() == here else mishap()), NORMAL
    )
    with pytest.raises(error, match=message):
        nsmc.estimate_evidence(model, seed=1, workers=2)


def test_dasks_error_for_dying_workers_gets_the_same_advice():
    class Dying(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = Future()
            future.set_exception(KilledWorker("task", SimpleNamespace(address="worker"), 3))
            return future

    with Dying(1) as executor, pytest.raises(RuntimeError, match="worker died.*checkpoint"):
        nsmc.estimate_evidence(nsmc.Model(lambda x: -x @ x, NORMAL), seed=1, workers=executor)


@pytest.mark.parametrize(
    ("workers", "remedy"),
    [
        (mock.create_autospec(Client, instance=True), r"client.get_executor\(\)"),
        (mock.create_autospec(Pool, instance=True), "its size, a ProcessPoolExecutor"),
        (SimpleNamespace(Get_rank=None), "MPIPoolExecutor"),
        (ProcessPoolExecutor, "Make an executor first"),
        (-1, "os.cpu_count"),
        ("2", "whole number .* or a concurrent.futures executor"),
    ],
    ids=["Dask", "Pool", "communicator", "class", "all cores", "text"],
)
def test_each_wrong_kind_of_workers_is_told_the_right_one(workers, remedy):
    with pytest.raises(ValueError, match=remedy):
        nsmc.estimate_evidence(nsmc.Model(lambda x: 1 / 0, NORMAL), seed=1, workers=workers)


def test_a_daemon_works_alone_and_says_why(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    space = space_of(nsmc.Model(lambda x: time.sleep(0.03) or os.getpid(), NORMAL))
    with pytest.warns(RuntimeWarning, match="multiprocessing.Pool.*ProcessPoolExecutor"):
        workers = Workers(space, False, 2)
    with closing(workers):
        assert set(workers.evaluate(np.zeros((1, 20)))) == {os.getpid()}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("width", [1, 4])
def test_the_pace_is_told_once_and_early_without_the_first_call(vectorized, width, monkeypatch):
    now, sizes, told = [0.0], [], []

    def log_likelihood(x):
        now[0] += 1e-6 * x.size + (0 if sizes else 0.01)
        sizes.append(x.size)
        return -x.sum(axis=-1)

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    space = space_of(nsmc.Model(log_likelihood, NORMAL, vectorized=vectorized))
    x = np.arange(128.0)[None]
    workers = Workers(space, vectorized, width, on_timed=lambda t: told.append((t, len(sizes))))
    with closing(workers):
        for _ in range(2):
            np.testing.assert_array_equal(workers.evaluate(x), -x[0])
    assert told == [(pytest.approx(1e-6 / width), 3)] and set(sizes) == {16 if vectorized else 1}


WITH_THREADS = """
import concurrent.futures, contextlib, time, loky, numpy as np, threadpoolctl
import nsmc_lib as nsmc
from nsmc_lib.calls.workers import Workers
from nsmc_lib.model import space_of

data, x = np.random.default_rng(0).normal(size=12_000), np.linspace(0.1, 0.9, 40)[None]
def squares(x):
    residuals = data - x[0]
    return residuals @ residuals
def values(workers):
    model = nsmc.Model(lambda x: time.sleep(0.002) or squares(x), nsmc.UnitCube(np.array, 1))
    with contextlib.closing(Workers(space_of(model), False, workers)) as pool:
        return pool.evaluate(x).tolist()

with threadpoolctl.threadpool_limits(1):
    expected = [squares(point) for point in x.T]
threadpoolctl.threadpool_limits(2)
threaded = [squares(point) for point in x.T]
assert threaded != expected, "Threads change nothing here, so this test shows nothing"
theirs = loky.ProcessPoolExecutor(1, initializer=threadpoolctl.threadpool_limits, initargs=(2,))
for workers in (1, concurrent.futures.ThreadPoolExecutor(2), theirs):
    assert values(workers) == expected, workers
assert [squares(point) for point in x.T] == threaded
assert theirs.submit(lambda: [squares(point) for point in x.T]).result() == threaded
"""


@needs_visible_blas
@pytest.mark.slow
def test_blas_threads_change_no_value_and_are_given_back():
    environment = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    subprocess.run([sys.executable, "-c", WITH_THREADS], env=environment, check=True, timeout=120)


BUSY_PARENTS = {
    "estimate": "model = nsmc.Model(stall, nsmc.UnitCube(abs, 1))\n"
    "nsmc.estimate_evidence(model, seed=1, workers=2)",
    "replicates": "from nsmc_lib.harness.replicates.repeats import _POOLS, _locally\n"
    "with _locally(2): list(_POOLS[2].map(stall, range(2)))",
}
STALL = """
import os, time, nsmc_lib as nsmc
parent = os.getpid()
def stall(x):
    if os.getpid() != parent:
        os.write(1, b"busy\\n")
    time.sleep(0.03 if os.getpid() == parent else 60)
    return 0.0
"""


@pytest.mark.parametrize(("work", "ending"), [("estimate", "kill"), ("replicates", "terminate")])
@pytest.mark.slow
def test_workers_end_when_their_parent_does(work, ending):
    command = [sys.executable, "-c", STALL + BUSY_PARENTS[work]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        assert parent.stdout.readline() == b"busy\n"
        children = psutil.Process(parent.pid).children(recursive=True)
        getattr(parent, ending)()

    def living():
        found = []
        for child in children:
            with suppress(psutil.NoSuchProcess):
                found += [child] * (child.status() != psutil.STATUS_ZOMBIE)
        return found

    deadline = time.monotonic() + 30
    while living() and time.monotonic() < deadline:
        time.sleep(0.1)
    for child in (left := living()):
        child.kill()
    assert len(children) >= 2 and not left


UNDER_MPI = """
import time, warnings, numpy as np
from mpi4py.futures import MPIPoolExecutor
import nsmc_lib as nsmc

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pause, parcels = 5e-4, []
    model = nsmc.Model(lambda x: time.sleep(pause) or -x @ x, nsmc.UnitCube(lambda u: 5 * u, 2))
    with MPIPoolExecutor() as executor:
        submit = executor.submit
        def counted(*arguments):
            parcels.extend(bool(each) for each in arguments if isinstance(each, bytes))
            return submit(*arguments)
        executor.submit = counted
        shared = nsmc.estimate_evidence(model, seed=1, budget=2000, workers=executor)
    pause = 0
    alone = nsmc.estimate_evidence(model, seed=1, budget=2000)
    is_same = np.array_equal(shared.run_log_evidences, alone.run_log_evidences)
    print(sum(parcels), len(parcels), is_same)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The dev extra installs MPI only on Linux")
@pytest.mark.slow
def test_two_mpi_workers_keep_the_model_and_change_nothing(tmp_path):
    (tmp_path / "script.py").write_text(UNDER_MPI)
    (copied,) = shell_blocks("docs/checkpoints.md")
    command = copied.replace("-n 33", "-launcher fork -n 3").split()
    environment = os.environ | {"UCX_TLS": "self,sm,tcp"}  # UCX aborts on some network cards
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    options = {"capture_output": True, "text": True, "timeout": 180, "cwd": tmp_path}
    said = subprocess.run(command, env=environment, **options)
    assert said.returncode == 0, said.stderr
    n_parcels, n_tasks, is_same = said.stdout.split()
    assert 2 <= int(n_parcels) < int(n_tasks) / 10 and is_same == "True"
