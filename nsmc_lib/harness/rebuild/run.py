"""Running the jobs of a rebuild, side by side where they fit, and recording what finished."""

import os
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from nsmc_lib.harness.rebuild import manifest, plan
from nsmc_lib.harness.rebuild.execute import NotebookError, execute
from nsmc_lib.harness.rebuild.processes import ProcessTree
from nsmc_lib.harness.rebuild.terminal import Terminal
from nsmc_lib.system import WORKER_ENVIRONMENT, duration, write_atomically

POLL_SECONDS = 0.5


@dataclass
class _Running:
    job: plan.NotebookRun
    scratch: Path
    notices_shown: int = 0


class Rebuild:
    """After a failure no further notebook starts, and those under way may finish."""

    def __init__(self, request: plan.Request) -> None:
        self.request = request
        self.failures: list[str] = []
        self._waiting = list(request.jobs)
        self._running: dict[Future[float], _Running] = {}
        self._finished: set[str] = set()
        self._processes = ProcessTree()
        self._terminal = Terminal()
        self._started = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._since = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._since

    def run(self) -> None:
        with TemporaryDirectory(prefix="nsmc-") as scratch:
            threads = ThreadPoolExecutor(plan.MOST_SIDE_BY_SIDE)
            try:
                while self._start_what_fits(threads, Path(scratch)):
                    done, _ = wait(self._running, POLL_SECONDS, FIRST_COMPLETED)
                    self._processes.measure()
                    self._pass_on_notices()
                    for future in done:
                        self._finish(future)
                    self._terminal.status(self._status())
            finally:
                self._terminal.close()
                self._processes.stop()
                while wait(self._running, 0.1).not_done:  # A kernel may only now be starting.
                    self._processes.stop()
                threads.shutdown()

    def _start_what_fits(self, threads: ThreadPoolExecutor, scratch: Path) -> bool:
        """Start the notebooks that fit on the free workers. Returns whether any is running."""
        request = self.request
        while not self.failures:
            running = [entry.job for entry in self._running.values()]
            job = plan.next_job(self._waiting, running, self._finished, request.workers)
            if job is None:
                break
            self._waiting.remove(job)
            folder = scratch / str(len(self._waiting))
            folder.mkdir()
            common = {"scale": request.scale, "seed": request.seed, "workers": job.workers}
            parameters = common | {"output_dir": str(request.out)} | job.parameters
            executed, environment = folder / job.path.name, self._environment(folder)
            future = threads.submit(
                execute, job.path, parameters, executed, environment, self._processes.add
            )
            self._running[future] = _Running(job, folder)
        return bool(self._running)

    def _environment(self, scratch: Path) -> dict[str, str]:
        environment = os.environ | WORKER_ENVIRONMENT
        environment.pop("MPLBACKEND", None)  # Another backend would keep figures out of the page.
        environment["NSMC_PROGRESS_FILE"] = str(scratch / "progress")
        if self.request.scheduler:
            environment["NSMC_SCHEDULER"] = self.request.scheduler
        if self.request.fresh:
            environment["NSMC_FRESH"] = "1"
        return environment

    def _pass_on_notices(self) -> None:
        for entry in self._running.values():
            lines = _read(entry.scratch / "progress.notices").splitlines()
            for line in lines[entry.notices_shown :]:
                self._terminal.say(f"  notice  {entry.job.name}: {line}")
            entry.notices_shown = len(lines)

    def _finish(self, future: Future[float]) -> None:
        entry = self._running.pop(future)
        job, executed = entry.job, entry.scratch / entry.job.path.name
        kept = self.request.out / "notebooks" / job.path.name
        failed = kept.with_suffix(".failed.ipynb")
        try:
            seconds = future.result()
        except NotebookError as error:
            self.failures.append(f"{job.name} failed in {error}")
            self._terminal.say(f"  failed  {job.name}")
            if executed.exists():
                write_atomically(failed, executed.read_bytes())
                self._terminal.say(f"          The traceback is in {failed}")
            return
        write_atomically(kept, executed.read_bytes())
        failed.unlink(missing_ok=True)
        self._finished.add(job.name)
        self._record(job, seconds)
        self._terminal.say(f"  {self._count():>6}  {job.name:<26}{duration(seconds):>12}")
        if job.name in plan.ARTEFACTS and self._finished.issuperset(plan.ARTEFACTS):
            self._terminal.say(f"All 13 tables and figures are ready, in {self.request.out}")

    def _record(self, job: plan.NotebookRun, seconds: float) -> None:
        """Called after each notebook, so that even a killed rebuild's files are in the manifest."""
        request = self.request
        rebuild = {
            "started": self._started,
            "scale": request.scale,
            "seed": request.seed,
            "parameters": manifest.without_paths(request.overrides),
            "workers": request.workers,
            "cluster": bool(request.scheduler),
            "versions": manifest.versions(),
            "hardware": manifest.hardware(),
            "seconds": round(self.seconds, 1),
            "peak_memory_mb": round(self._processes.peak_bytes / 1e6),
        }
        entry = {
            "scale": request.scale,
            "seed": request.seed,
            "parameters": manifest.without_paths(job.parameters),
            "workers": job.workers,
            "seconds": round(seconds, 1),
        }
        manifest.update(request.out, rebuild, {job.name: entry})

    def _count(self) -> str:
        return f"{len(self._finished)}/{len(self.request.jobs)}"

    def _status(self) -> str:
        clock = f"  {self._count():>6}  {duration(self.seconds)} so far"
        return " | ".join([clock, *map(_activity, self._running.values())])


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except OSError:
        return ""


def _activity(entry: _Running) -> str:
    """The notebook's name, or its label and the line that its current experiment last wrote."""
    line = _read(entry.scratch / "progress")
    return f"{entry.job.name.partition('_')[0]}: {line}" if line else entry.job.name
