"""Which notebooks a rebuild runs, with what parameters, and which may run side by side."""

import ast
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nsmc_lib.harness.parameters import NAMES, check_names

REPORT = "replication_report"
# The notebooks that can keep every core busy at paper scale.
HEAVY = ("06a_spike_and_slab", "06b_factor_analysis", "B_stratified_resampling", "C_weight_choice")
# Notebooks for the 13 artefacts start first, longest first, to leave no core idle at the end.
ARTEFACTS = (*HEAVY[:2], "05_adaptive_ns_smc", "04_ns_smc", *HEAVY[2:])
REUSES = {"B_stratified_resampling": ("06a_spike_and_slab", "06b_factor_analysis")}
# An older notebook wins an ambiguous match with these, so `--only own` keeps its meaning.
NEWER = ("your_own_kernel", "open_problems", "error_bars", "plateaus")
MOST_SIDE_BY_SIDE = 4  # Each kernel holds a few hundred MB.


@dataclass(frozen=True)
class NotebookRun:
    path: Path
    parameters: dict[str, Any]  # the reader's overrides that this notebook declares
    workers: int
    after: Collection[str]

    @property
    def name(self) -> str:
        return self.path.stem


@dataclass(frozen=True)
class Request:
    """A rebuild whose every setting has been checked."""

    jobs: Sequence[NotebookRun]
    scale: str
    seed: int
    workers: int
    out: Path
    overrides: dict[str, Any]
    scheduler: str | None
    fresh: bool


def select(folder: Path, wanted: Sequence[str]) -> list[Path]:
    """The notebooks that the reader named, or all of them."""
    paths = {path.stem: path for path in sorted(folder.glob("*.ipynb"))}
    if not paths:
        raise ValueError(f"no notebooks in {folder}: reinstall the package")
    names = {_resolve(text, paths) for text in wanted} or set(paths)
    return [path for name, path in paths.items() if name in names]


def _resolve(text: str, names: Collection[str]) -> str:
    """The one name that contains `text`. A whole label or title wins, so "B" is appendix B."""
    part = Path(text).name.removesuffix(".ipynb").lower()
    whole = [name for name in names if part in (name.lower(), *name.lower().split("_", 1))]
    matches = whole or [name for name in names if part in name.lower()]
    if not matches:
        raise ValueError(f"no notebook matches {text!r}; there are: {', '.join(names)}")
    if len(older := [name for name in matches if name not in NEWER]) == 1:
        return older[0]
    if len(matches) > 1:
        raise ValueError(f"{text!r} matches several notebooks: {', '.join(matches)}")
    return matches[0]


def declared_parameters(path: Path) -> list[str]:
    """The names that the notebook's `parameters` cell assigns."""
    try:
        cells = json.loads(path.read_bytes())["cells"]
        tagged = [cell for cell in cells if "parameters" in cell["metadata"].get("tags", ())]
        tree = ast.parse("".join(tagged[0]["source"]))
    except (ValueError, LookupError, SyntaxError) as error:
        raise ValueError(f"{path} is not a notebook with a valid `parameters` cell") from error
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    return [node.id for node in names if isinstance(node.ctx, ast.Store)]


def check_declared(names: Collection[str], paths: Sequence[Path]) -> None:
    """Refuse a parameter that would have no effect; papermill would only warn."""
    known = sorted({name for path in paths for name in declared_parameters(path)})
    for name in names:
        if name in NAMES and name not in known:
            raise ValueError(f"no selected notebook has {name!r}; they take {', '.join(known)}")
    check_names(names, known)


def make_jobs(
    paths: Sequence[Path], scale: str, overrides: dict[str, Any], workers: int
) -> list[NotebookRun]:
    """The jobs in order of priority.

    Among the artefacts' notebooks, those that take every worker come last, after the others have
    done the compilation in parallel.
    """
    names = {path.stem for path in paths}
    jobs = []
    for path in paths:
        declared = declared_parameters(path)
        own = {name: value for name, value in overrides.items() if name in declared}
        # A pool takes seconds to start, which is more than it would save a short notebook.
        heavy = path.stem in HEAVY and (scale == "paper" or bool(own))
        heavy |= bool(own.get("reference"))
        alone = names - {REPORT} == {path.stem}
        after = names - {REPORT} if path.stem == REPORT else names & {*REUSES.get(path.stem, ())}
        jobs.append(NotebookRun(path, own, workers if heavy or alone else 1, after))
    rank = {name: place for place, name in enumerate([*ARTEFACTS, *NEWER, "your_own_model"])}
    jobs.sort(key=lambda job: (job.workers, rank.get(job.name, len(rank))))
    return sorted(jobs, key=lambda job: (job.name == REPORT, job.name not in ARTEFACTS))


def next_job(
    waiting: Sequence[NotebookRun],
    running: Sequence[NotebookRun],
    done: Collection[str],
    workers: int,
) -> NotebookRun | None:
    """The job to start now, if the first whose inputs are ready fits on the free workers."""
    job = next((job for job in waiting if all(name in done for name in job.after)), None)
    free = workers - sum(other.workers for other in running)
    return job if job and job.workers <= free and len(running) < MOST_SIDE_BY_SIDE else None
