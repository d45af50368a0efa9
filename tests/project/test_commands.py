"""The docs' shell commands run as copied. test_workers.py has the one for MPI."""

import contextlib
import os
import re
import shutil
import signal
import site
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from places import ROOT, shell_blocks

from nsmc_lib.harness.rebuild import cli

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the commands are for a POSIX shell")
(MAKE,), (INSTALL, REBUILD, CLUSTER) = shell_blocks("README.md"), shell_blocks("docs/running.md")


@contextlib.contextmanager
def shell(commands, folder, **environment):
    """Yields the lines that the commands print, and then ends whatever they left running."""
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    inherited = {name: value for name, value in os.environ.items() if name[:5] != "NSMC_"}
    with subprocess.Popen(
        ["bash", "-c", f"trap 'echo Status $?' EXIT; set -e\n{commands}"],
        cwd=folder,
        env=inherited | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process.stdout
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run(commands, folder, until="Status 0", **environment):
    """What the commands print, as far as the line that holds `until`."""
    said = ""
    with shell(commands, folder, **environment) as lines:
        for line in lines:
            said += line
            if until in line or re.fullmatch(r"Status \d+\n", line):
                break
    assert until in said, said
    return said


def test_no_other_page_has_a_block_that_no_test_runs():
    blocks = [
        (path.name, language)
        for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
        for language in re.findall(r"(?ms)^```(\w*)\n.*?^```", path.read_text("utf-8"))
        if language not in ("python", "pycon")  # those of test_docs.py
    ]
    on_running = [("running.md", language) for language in ("sh", "text", "sh", "sh")]
    assert blocks == [("README.md", "sh"), ("checkpoints.md", "sh"), *on_running]


def test_the_usage_lists_the_commands_options(capsys):
    with pytest.raises(SystemExit):
        cli.main(["rebuild", "--help"])
    usage = re.search(r"(?s)```text\n(.*?)```", (ROOT / "docs/running.md").read_text("utf-8"))[1]
    options = re.compile(r"(?<=\[)--?\w+")
    assert {*options.findall(usage), "-h"} == set(options.findall(capsys.readouterr().out))


def test_the_readmes_targets_lead_to_their_commands():
    """Only a dry run, since one of them runs this test."""
    said = run(MAKE, ROOT, MAKEFLAGS="--dry-run")
    assert re.search(r"(?s)-m jupyterlab .*-m nsmc_lib rebuild --artefacts .*-m pytest ", said)


@pytest.mark.slow
def test_the_install_without_make_starts_jupyterlab(tmp_path):
    """The new environment borrows this one's packages, so pip has only the project to install."""
    copy, unwanted = tmp_path / "copy", shutil.ignore_patterns(".*", "__pycache__", "site", "tests")
    shutil.copytree(ROOT, copy, ignore=unwanted)
    (settings := tmp_path / "settings").mkdir()
    (settings / "jupyter_server_config.py").write_text(
        "c.ServerApp.open_browser, c.ServerApp.allow_root, c.ServerApp.port = False, True, 0"
    )
    folders = {f"JUPYTER_{name}_DIR": str(settings) for name in ("CONFIG", "DATA", "RUNTIME")}
    offline = {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}  # pip reads this 0 as "yes"
    borrowed = os.pathsep.join(site.getsitepackages())
    run(INSTALL, copy, "is running at", PYTHONPATH=borrowed, **folders, **offline)
    assert (copy / ".venv/bin/nsmc").is_file()


@pytest.mark.slow
def test_the_example_of_a_rebuild_makes_its_table(tmp_path):
    run(REBUILD, tmp_path)
    assert "repeats = 50" in (tmp_path / "results/quick/table_2.md").read_text("utf-8")


@pytest.mark.slow
def test_the_example_of_a_cluster_rebuilds_through_it(tmp_path):
    """With a free port, two workers, and one notebook at quick scale."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    commands = CLUSTER.replace("scheduler --host", f"scheduler --port {port} --host")
    commands = commands.replace("8786", port).replace("--nworkers 4", "--nworkers 2")
    said = run(commands.replace("--scale paper", "--only weight"), tmp_path)
    assert "Receive client connection" in said and (tmp_path / "results/quick/table_6.md").is_file()
