"""`nsmc rebuild` from the outside, on stand-in notebooks that take no time."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import psutil
import pytest
from places import FIXTURES

from nsmc_lib.harness import locations
from nsmc_lib.harness.rebuild import cli

COMMON = 'scale = "quick"\nseed = 1\nworkers = None\noutput_dir = None\n'
SET_UP = "import json, os, pathlib, subprocess, sys, time\nout = pathlib.Path(output_dir)"
ECHO = """
seen = {name: globals().get(name) for name in ("scale", "seed", "repeats", "sizes")}
seen |= {"python": sys.executable, "environment": dict(os.environ)}
(out / "%s.json").write_text(json.dumps(seen))
"""
REPORT = """
assert (out / "first.json").exists() and (out / "second.json").exists()
verdicts = ["agrees"] * 3 + ["disagrees"] + ["not comparable"] * 2
(out / "replication.csv").write_text("\\n".join(["verdict", *verdicts]))
"""
START_A_CHILD = """
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
(out / "pids.partial").write_text(f"{os.getpid()} {child.pid}")
(out / "pids.partial").rename(out / "pids")
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.fixture
def add_notebook(tmp_path, monkeypatch):
    folder = tmp_path / "the {note}books"
    folder.mkdir()
    monkeypatch.setattr(locations, "notebooks", lambda: folder)
    monkeypatch.chdir(tmp_path)

    def add(name, *sources, own=()):
        parameters = COMMON + "".join(f"{parameter} = None\n" for parameter in own)
        cells = [nbformat.v4.new_code_cell(text) for text in (parameters, SET_UP, *sources)]
        cells[0].metadata.tags = ["parameters"]
        kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
        notebook = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
        nbformat.write(notebook, folder / f"{name}.ipynb")

    return add


@pytest.fixture
def collection(add_notebook):
    add_notebook("01_first", ECHO % "first", own=["repeats", "n_particles", "data_path"])
    add_notebook("02_second", ECHO % "second", own=["sizes"])
    add_notebook("replication_report", REPORT)


def rebuild(*arguments):
    try:
        return cli.main(["rebuild", *arguments])
    except SystemExit as stop:
        return stop.code


def start_rebuild(*arguments):
    program = (
        "import pathlib, signal, sys\n"
        "from nsmc_lib import cli\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "cli.locations.notebooks = lambda: pathlib.Path(sys.argv[1])\n"
        "sys.exit(cli.main(['rebuild', *sys.argv[2:]]))"
    )
    command = [sys.executable, "-c", program, locations.notebooks(), *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def read(path):
    return json.loads(Path(path).read_text())


def survivors(path):
    pids = [int(pid) for pid in Path(path).read_text().split()]
    processes = psutil.process_iter(["status"])
    return [p for p in processes if p.pid in pids and p.info["status"] != psutil.STATUS_ZOMBIE]


@pytest.mark.slow
def test_a_whole_rebuild(collection, tmp_path, monkeypatch, capsys):
    other = tmp_path / "jupyter" / "kernels" / "python3"
    other.mkdir(parents=True)
    spec = {"argv": ["another-environments-python"], "display_name": "Other", "language": "python"}
    (other / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    data, out = tmp_path / "my data.csv", tmp_path / "my {résultats} $HOME"
    data.touch()

    flags = ["--out", str(out), "--seed", "7", "--workers", "2", "--fresh"]
    pairs = ["-p", "repeats", "1e3", "-p", "sizes", "[100, 1000]", "-p", "data_path", str(data)]
    assert rebuild(*flags, *pairs) == 0

    first, second = read(out / "first.json"), read(out / "second.json")
    assert (first["scale"], first["seed"], first["python"]) == ("quick", 7, sys.executable)
    assert (repr(first["repeats"]), first["sizes"]) == ("1000", None)
    assert (second["repeats"], second["sizes"]) == (None, [100, 1000])
    assert first["environment"]["OPENBLAS_NUM_THREADS"] == first["environment"]["NSMC_FRESH"] == "1"
    executed = nbformat.read(out / "notebooks" / "01_first.ipynb", as_version=4)
    assert executed.cells[-1].execution_count == 4

    manifest = read(out / "manifest.json")
    assert list(manifest["notebooks"]) == ["01_first", "02_second", "replication_report"]
    assert manifest["parameters"]["data_path"] == "my data.csv"
    assert manifest["seconds"] >= manifest["notebooks"]["01_first"]["seconds"] > 0
    assert manifest["peak_memory_mb"] > 0
    assert str(tmp_path) not in json.dumps(manifest)
    released = read(FIXTURES / "manifest_v1.json")
    assert manifest.keys() >= released.keys()

    printed = capsys.readouterr().out.splitlines()
    assert "3 agree, 1 disagree and 2 can't be compared" in printed[-2]
    assert printed[-1].endswith(str(out))


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["-p", "repeets", "5"], "'repeets': did you mean 'repeats'"),
        (["--only", "second", "-p", "repeats", "5"], "no selected notebook has 'repeats'"),
        (["-p", "repeats", "0"], "repeats"),
        (["-p", "repeats", "2.5"], "repeats"),
        (["-p", "repeats"], "-p"),
        (["-p", "n_particles", "1e15"], "memory"),
        (["-p", "sizes", "[100, many]"], "sizes"),
        (["-p", "data_path", "absent.csv"], "absent.csv"),
        (["--seed", "2", "-p", "seed", "3"], "seed is given twice"),
        (["--scale", "huge"], "huge"),
        (["--only", "third"], "third"),
        (["--only", "0"], "01_first, 02_second"),
        (["--workers", "0"], "workers"),
        (["--seed", "-1"], "seed"),
        (["--out", "a file/folder"], "a file"),
        (["--out", ""], "output_dir"),
        (["--scheduler", "no-such-protocol://127.0.0.1:1"], "no-such-protocol"),
        (["--scael", "paper"], "--scael"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(collection, capsys, arguments, named):
    Path("a file").touch()
    assert rebuild(*arguments) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert len(printed.err.splitlines()) == 1
    assert named in printed.err
    assert not Path("results").exists()


def test_a_quick_run_refuses_the_paper_scale_folder(collection, capsys):
    Path("figures/checks").mkdir(parents=True)
    Path("figures/checks/01_first.json").write_text('{"paper_settings": true}')
    assert rebuild("--out", "figures") == 2
    assert "paper-scale" in capsys.readouterr().err
    assert os.listdir("figures") == ["checks"]


def test_a_failure_names_its_cell_and_spoils_nothing(collection, add_notebook, capsys):
    add_notebook("02_second", "x = 1", "x / 0  # the fault\nx")
    earlier = Path("results/quick/notebooks/02_second.ipynb")
    earlier.parent.mkdir(parents=True)
    earlier.write_text("from an earlier run")

    assert rebuild("--workers", "1") == 1

    assert capsys.readouterr().err == (
        "nsmc: error: 02_second failed in cell [5] (`x / 0  # the fault`): "
        "ZeroDivisionError: division by zero\n"
    )
    assert earlier.read_text() == "from an earlier run"
    assert "ZeroDivisionError" in earlier.with_suffix(".failed.ipynb").read_text()
    assert list(read("results/quick/manifest.json")["notebooks"]) == ["01_first"]


@pytest.mark.slow
def test_a_dead_kernel_is_reported_and_its_workers_are_ended(add_notebook, capsys):
    add_notebook("01_dies", START_A_CHILD, "time.sleep(2)", "os._exit(1)")
    assert rebuild() == 1
    assert "cell [6] (`os._exit(1)`): the kernel died" in capsys.readouterr().err
    assert survivors("results/quick/pids") == []


def test_a_notice_reaches_the_terminal_once(add_notebook, capsys):
    notify = 'pathlib.Path(os.environ["NSMC_PROGRESS_FILE"] + ".notices").write_text("damaged\\n")'
    add_notebook("01_notice", notify, "time.sleep(1)")
    assert rebuild("--only", "notice") == 0
    printed = capsys.readouterr().out
    assert printed.count("01_notice: damaged") == 1
    assert "--only replication_report" in printed


@posix_only
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_an_interrupt_leaves_no_process(add_notebook, stop):
    add_notebook("01_slow", START_A_CHILD, "time.sleep(300)")
    with start_rebuild() as process:
        while not Path("results/quick/pids").exists() and process.poll() is None:
            time.sleep(0.1)
        assert len(survivors("results/quick/pids")) == 2
        process.send_signal(stop)
        _, error = process.communicate(timeout=120)
    assert process.returncode == 130
    assert error.startswith("nsmc: interrupted") and len(error.splitlines()) == 1
    assert survivors("results/quick/pids") == []


@pytest.mark.slow
def test_two_rebuilds_at_once_share_a_folder(collection):
    processes = [start_rebuild("--only", name) for name in ("first", "second")]
    assert [process.communicate(timeout=300)[1] for process in processes] == ["", ""]
    assert list(read("results/quick/manifest.json")["notebooks"]) == ["01_first", "02_second"]
