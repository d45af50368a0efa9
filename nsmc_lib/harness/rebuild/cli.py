"""The `nsmc` command."""

import argparse
import csv
import importlib.util
import signal
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import loky

from nsmc_lib import __version__
from nsmc_lib.harness import locations
from nsmc_lib.harness.parameters import COMMON, check_output, convert, departures
from nsmc_lib.harness.rebuild import export, manifest, plan
from nsmc_lib.harness.rebuild.run import Rebuild
from nsmc_lib.harness.rebuild.terminal import counted
from nsmc_lib.harness.replicates import cluster
from nsmc_lib.system import duration

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
RESUME = "Finished work is kept: the same command, without --fresh, goes on from there."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"nsmc: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="nsmc", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    summary = "Run the notebooks, and write the paper's tables and figures."
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    rebuild = commands.add_parser("rebuild", help=summary, description=summary, allow_abbrev=False)
    add = rebuild.add_argument
    add("--scale", metavar="quick|paper", help="the paper's sizes, or fewer (default: quick)")
    add("--only", nargs="+", action="extend", metavar="NAME", help="part of a notebook's name")
    add("--artefacts", action="store_true", help="without --only: just the tables and figures")
    add("--out", dest="output_dir", metavar="DIR", help="where to write (default: results/SCALE)")
    add("--workers", metavar="N", help="cores to use; never changes a result (default: all)")
    add("--seed", metavar="S", help="the seed of every random stream (default: 1)")
    add(
        "-p",
        dest="pairs",
        nargs=2,
        action="append",
        metavar=("NAME", "VALUE"),
        help="set a parameter in the notebooks that have it",
    )
    add("--scheduler", metavar="ADDRESS", help="run the replicates on this Dask cluster")
    add("--fresh", action="store_true", help="reuse no stored replicate")
    summary = "Copy the notebooks to a folder of your own. No file is overwritten."
    copy = commands.add_parser("notebooks", help=summary, description=summary, allow_abbrev=False)
    copy.add_argument(
        "folder", nargs="?", default="nsmc-notebooks", metavar="DIR", help="default: %(default)s"
    )
    copy.add_argument("--no-solutions", action="store_true", help="leave out exercises' solutions")
    return parser


def _given(arguments: argparse.Namespace) -> dict[str, str]:
    """The parameters by name, as text. `-p seed 2` means the same as `--seed 2`."""
    given = {name: value for name in COMMON if (value := getattr(arguments, name)) is not None}
    for name, value in arguments.pairs or ():
        if given.setdefault(name, value) != value:
            raise ValueError(f"{name} is given twice, as {given[name]!r} and as {value!r}")
    return given


def _check(arguments: argparse.Namespace) -> plan.Request:
    """Check every setting before computing anything. The output folder is made last."""
    by_default = (*plan.ARTEFACTS, plan.REPORT) if arguments.artefacts else ()
    paths = plan.select(locations.notebooks(), arguments.only or by_default)
    given = _given(arguments)
    plan.check_declared(given, paths)
    overrides: dict[str, Any] = {name: convert(name, value) for name, value in given.items()}
    scale, seed = overrides.pop("scale", "quick"), overrides.pop("seed", 1)
    workers = overrides.pop("workers", None) or loky.cpu_count()
    out = Path(overrides.pop("output_dir", None) or Path("results", scale))
    jobs = plan.make_jobs(paths, scale, overrides, workers)
    manifest.read(out)
    if arguments.scheduler is not None:
        with cluster.connect(arguments.scheduler):
            pass
    out = check_output(out, scale, bool(departures(overrides)))
    check_output(out / "notebooks", scale)
    return plan.Request(
        jobs, scale, seed, workers, out, overrides, arguments.scheduler, arguments.fresh
    )


def _replication(request: plan.Request) -> str:
    path = request.out / "replication.csv"
    if all(job.name != plan.REPORT for job in request.jobs) or not path.exists():
        return f"The comparison with the paper was not rebuilt: --only {plan.REPORT} does that."
    with path.open(newline="", encoding="utf-8") as file:
        count = Counter(row["verdict"] for row in csv.DictReader(file))
    return (
        f"Of the paper's numbers, {count['agrees']} agree, {count['disagrees']} disagree and "
        f"{count['not comparable']} can't be compared: see {request.out / 'README.md'}"
    )


def _rebuild(arguments: argparse.Namespace) -> int:
    try:
        request = _check(arguments)
    except (ValueError, cluster.ClusterError) as error:
        return _fail(BAD_INPUT, str(error))
    notebooks, workers = counted(len(request.jobs), "notebook"), counted(request.workers, "worker")
    print(f"Rebuilding {notebooks} at {request.scale} scale with {workers}.")
    if not arguments.only:
        print("Those that make the paper's 13 tables and figures come first.")
    print("The first run compiles the samplers, which takes about half a minute.", flush=True)
    rebuild = Rebuild(request)
    rebuild.run()
    if rebuild.failures:
        return _fail(FAILED, *rebuild.failures)
    print(_replication(request))
    print(f"Done in {duration(rebuild.seconds)}. The results are in {request.out}")
    return 0


def _copy_notebooks(folder: Path, solutions: bool) -> int:
    try:
        copied, kept = export.copy_notebooks(folder, solutions)
    except ValueError as error:
        return _fail(BAD_INPUT, str(error))
    except OSError as error:
        return _fail(FAILED, str(error))
    print(f"Copied {counted(len(copied), 'file')} to {folder}")
    for path in kept:
        print(f"Kept your {path}, which differs from the package's.")
    if not solutions and any(path.suffix == ".ipynb" for path in kept):
        print("Those may still hold solutions. For a clean copy, name a new folder.")
    first = Path("notebooks", "01_introduction.ipynb")
    print(f"To begin, go to that folder and run: jupyter lab --notebook-dir . {first}")
    if importlib.util.find_spec("jupyterlab") is None:
        print("JupyterLab is not installed here: pip install jupyterlab ipywidgets")
    return 0


def _fail(status: int, *messages: str) -> int:
    for message in messages:
        print(f"nsmc: error: {message}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if arguments.command == "notebooks":
        return _copy_notebooks(Path(arguments.folder).expanduser(), not arguments.no_solutions)
    # A batch system's request to stop gets the same clean-up as Ctrl-C.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _rebuild(arguments)
    except KeyboardInterrupt:
        print(f"nsmc: interrupted. {RESUME}", file=sys.stderr)
        return INTERRUPTED
    except OSError as error:
        return _fail(FAILED, f"{error}. {RESUME}")
    finally:
        signal.signal(signal.SIGTERM, previous)
