"""Finished replicates are kept, and are served again only when they are still right."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, strategies as st
from places import FIXTURES

from nsmc_lib.harness.replicates import repeats, store
from nsmc_lib.harness.replicates.job import Chunk, Job
from nsmc_lib.harness.replicates.ledger import Ledger
from nsmc_lib.harness.replicates.repeats import run_jobs
from nsmc_lib.harness.replicates.store import Store, read_chunk
from nsmc_lib.paper.weight_choice import weigh_ideal_run

SETTINGS = {"n_particles": 10, "n_iterations": 200, "times": [5, 50], "widths": [0.1]}
JOB = Job(weigh_ideal_run, 12, SETTINGS)
LONG_RUN = """
import signal, sys
from nsmc_lib.harness.replicates import repeats
from nsmc_lib.paper.weight_choice import weigh_ideal_run
from nsmc_lib.harness.study import Study
signal.signal(signal.SIGINT, signal.default_int_handler)
repeats.CHUNK_SECONDS = 0.05
folder, workers = sys.argv[1:]
study = Study("long", {"seed": 1, "scale": "quick", "output_dir": folder, "workers": workers})
runs = study.repeat(weigh_ideal_run, 600, n_particles=9, n_iterations=10**5, times=[7], widths=[.1])
study.save_csv("runs", runs.map(lambda value: value[0]))
"""


def assert_same(one, other):
    np.testing.assert_equal(one.columns, other.columns)


@pytest.fixture
def computed(monkeypatch):
    """The indices of the replicates that are run, each as a chunk of its own."""
    indices, run = [], Job.run
    monkeypatch.setattr(repeats, "CHUNK_SECONDS", 0)
    monkeypatch.setattr(Job, "run", lambda job, i, *rest: indices.append(i) or run(job, i, *rest))
    return indices


def test_more_repeats_reuse_those_done_and_fewer_compute_nothing(tmp_path, computed):
    few, more, fewer = (
        run_jobs([replace(JOB, repeats=n)], 1, Store(tmp_path))[0] for n in (5, 12, 3)
    )
    assert computed == list(range(12))
    assert_same(more, run_jobs([JOB])[0])
    np.testing.assert_equal(fewer.columns["NS"], few.columns["NS"][:3])


@pytest.mark.parametrize("change", ["setting", "seed", "code", "fresh"])
def test_a_change_is_never_served_from_the_store(tmp_path, computed, monkeypatch, change):
    run_jobs([JOB], 1, Store(tmp_path))
    jobs = {
        "setting": replace(JOB, settings=SETTINGS | {"widths": [0.2]}),
        "seed": replace(JOB, seed=2),
    }
    if change == "code":
        monkeypatch.setattr(store, "code_version", lambda: "another")
    run_jobs([jobs.get(change, JOB)], 1, Store(tmp_path, fresh=change == "fresh"))
    assert computed == 2 * list(range(12))


@pytest.mark.parametrize(
    ("edited", "matters"),
    [
        ("samplers/shells.py", True),
        ("paper/data/exchange_rates.csv", True),
        ("paper/factor_analysis/experiments.py", True),
        ("paper/factor_analysis/plots.py", False),
        ("harness/style.py", False),
    ],
)
def test_the_key_covers_the_code_but_not_the_style(tmp_path, monkeypatch, edited, matters):
    copy = tmp_path / "nsmc_lib"
    shutil.copytree(store._PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    before = store.code_version()
    monkeypatch.setattr(store, "_PACKAGE", copy)
    assert store.code_version.__wrapped__() == before
    (copy / edited).write_bytes((copy / edited).read_bytes() + b"\n")
    assert (store.code_version.__wrapped__() != before) == matters


def test_a_readers_own_task_is_not_stored(tmp_path):
    (result,) = run_jobs([Job(lambda rng: {"u": rng.random()}, 3)], 1, Store(tmp_path))
    assert len(set(result.columns["u"])) == 3
    assert list(tmp_path.iterdir()) == []


def _flip_a_stored_number(content, number):
    at = content.index(number.tobytes())
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda content, _: b"", lambda content, _: content[:-40], _flip_a_stored_number]
)
def test_a_damaged_chunk_is_recomputed_with_a_notice(tmp_path, computed, capsys, damage):
    (whole,) = run_jobs([JOB], 1, Store(tmp_path))
    (path,) = tmp_path.glob("*/0000004-*.npz")
    path.write_bytes(damage(path.read_bytes(), whole.columns["NS"][4]))
    assert_same(run_jobs([JOB], 1, Store(tmp_path))[0], whole)
    assert computed[12:] == [4]
    assert f"{path.name} is damaged" in capsys.readouterr().err


def test_a_full_disk_keeps_what_was_written(tmp_path, computed, monkeypatch):
    def write_bytes(path, content, write=Path.write_bytes):
        if len(computed) > 4:
            write(path, content[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*npz"):
        patch.setattr(Path, "write_bytes", write_bytes)
        run_jobs([JOB], 1, Store(tmp_path))
    assert len(list(tmp_path.glob("*/*"))) == 4
    (resumed,) = run_jobs([JOB], 1, Store(tmp_path))
    assert computed[5:] == list(range(4, 12))
    assert_same(resumed, run_jobs([JOB])[0])


@given(st.lists(st.tuples(st.integers(0, 15), st.integers(1, 6)), max_size=6))
def test_overlapping_chunks_and_their_gaps_cover_each_replicate_once(spans):
    def chunk(start, n):
        return Chunk(start, {"index": np.arange(start, start + n)}, np.ones(n))

    ledger = Ledger(JOB, [chunk(*span) for span in spans])
    stored = {i for start, n in spans for i in range(start, start + n)}
    assert {i for gap in ledger.gaps for i in gap} == set(range(12)) - stored
    for gap in ledger.gaps:
        ledger.add(chunk(gap.start, len(gap)))
    assert ledger.whole().columns["index"].tolist() == list(range(12))


def test_format_1_still_opens():
    path = FIXTURES / "chunk_v1.npz"
    with np.load(path) as file:
        header = json.loads(file["header"].item())
    chunk = read_chunk(path, header["key"])
    assert (header["format"], header["settings"], chunk.start, chunk.stop) == (1, SETTINGS, 0, 12)
    assert {name: values.shape for name, values in chunk.columns.items()} == {
        "depth": (12, 2),
        "NS": (12, 1),
        "NS*": (12, 1),
    }


@pytest.mark.slow
def test_two_workers_give_what_one_gives():
    jobs = [JOB, Job(lambda rng, size: {"x": rng.random(size)}, 7, {"size": 2})]
    for one, two in zip(run_jobs(jobs, 1), run_jobs(jobs, 2), strict=True):
        assert_same(one, two)


def test_a_dead_workers_replicates_are_run_again(tmp_path, capsys):
    flag, here = tmp_path / "die once", os.getpid()

    def task(rng):
        if os.getpid() != here and not flag.exists():
            flag.touch()
            os._exit(1)
        return {"u": rng.random()}

    assert_same(run_jobs([Job(task, 8)], 2)[0], run_jobs([Job(task, 8)], 1)[0])
    assert "A worker died" in capsys.readouterr().err


def _start(folder, workers):
    command = [sys.executable, "-c", LONG_RUN, folder, str(workers)]
    return subprocess.Popen(command, stderr=subprocess.DEVNULL)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """Also two runs at once in one folder."""
    folder = tmp_path_factory.mktemp("undisturbed")
    assert [process.wait() for process in [_start(folder, 1), _start(folder, 1)]] == [0, 0]
    return (folder / "runs.csv").read_bytes()


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("stop", "workers"), [("SIGKILL", 1), ("SIGINT", 2)])
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_bytes(tmp_path, undisturbed, stop, workers):
    process = _start(tmp_path, workers)
    while len(list(tmp_path.glob(".store/*/*.npz"))) < 2 and process.poll() is None:
        time.sleep(0.01)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(getattr(signal, stop))
    assert process.wait() != 0 and not (tmp_path / "runs.csv").exists()
    alive = psutil.wait_procs(children, timeout=5)[1]
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
    kept = {path: path.stat().st_ino for path in tmp_path.glob(".store/*/*.npz")}

    assert _start(tmp_path, 1).wait() == 0
    assert (tmp_path / "runs.csv").read_bytes() == undisturbed
    assert {path: path.stat().st_ino for path in kept} == kept
    spans = [path.stem.split("-") for path in tmp_path.glob(".store/*/*.npz")]
    assert sum(int(stop) - int(start) for start, stop in spans) == 600, "nothing ran twice"


def test_no_time_left_is_given_while_compilation_could_distort_it():
    ledger = Ledger(Job(weigh_ideal_run, 105), [])
    ledger.add(Chunk(0, {}, np.array([30.0, 30.0, 0.1, 0.1])))  # two workers compiled
    assert np.isnan(ledger.cpu_seconds_left(workers=2))
    ledger.add(Chunk(4, {}, np.array([0.1])))
    assert ledger.cpu_seconds_left(workers=2) == pytest.approx(10)
