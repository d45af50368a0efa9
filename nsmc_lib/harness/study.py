"""What every notebook starts with: checked parameters, repeats, and files written out."""

import io
import json
import os
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import loky
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nsmc_lib import checks
from nsmc_lib.harness import locations
from nsmc_lib.harness.captions import ALT_TEXTS
from nsmc_lib.harness.page import show_picture
from nsmc_lib.harness.parameters import (
    NAMES,
    check_names,
    check_output,
    check_spelling,
    departures,
    read_parameters,
)
from nsmc_lib.harness.replicates.job import Columns, Job, Task, stream
from nsmc_lib.harness.replicates.repeats import run_jobs
from nsmc_lib.harness.replicates.spot_checks import spot_check
from nsmc_lib.harness.replicates.store import Store
from nsmc_lib.harness.short_errors import shorten_errors
from nsmc_lib.harness.style import use_style
from nsmc_lib.harness.tables import Table, csv_text
from nsmc_lib.system import write_atomically

# A lesson's own experiments take seconds. One that takes more CPU seconds than this has been
# enlarged by the reader, who would want to know that it is not stored.
_LONG_EXPERIMENT = 30.0


class Study:
    """One run of the notebook `name`, whose parameters are in `namespace`: pass `globals()`."""

    def __init__(self, name: str, namespace: dict[str, Any]) -> None:
        shorten_errors()
        self.name = name
        self._parameters = read_parameters(namespace)
        self._departures = departures(self._parameters)
        self.scale: str = self._parameters["scale"]
        self.seed: int = self._parameters["seed"]
        self.workers: int = self._parameters["workers"] or loky.cpu_count()
        folder = self._parameters["output_dir"] or locations.default_output(self.scale)
        self.output_dir = check_output(folder, self.scale, bool(self._departures))
        self._is_the_papers = self.scale == "paper" and not self._departures
        self._is_scaled_down = False
        self._cells = namespace.get("In") or [""]  # IPython's list of the cells that have run
        self._n_experiments: Counter[int] = Counter()  # in each of those cells
        self._spot_checks: dict[str, Any] = {}
        is_a_lesson = (locations.notebooks() / f"{name}.ipynb").is_file()
        self._patience = _LONG_EXPERIMENT if is_a_lesson else 0.0
        use_style()

    def setting(self, name: str, quick: Any = None, paper: Any = None) -> Any:
        """The reader's value of a parameter if there is one, and otherwise this scale's.

        `paper` may be left out where it equals `quick`.
        """
        if name not in self._parameters:
            check_names([name], dict.fromkeys([*NAMES, *self._parameters]))
            check_spelling(self._parameters, [name])
        own = self._parameters.get(name)
        if self.scale == "quick" and own is None and paper is not None:
            self._is_scaled_down |= not np.array_equal(quick, paper)
        choices = own, paper if self.scale == "paper" else None, quick
        return next((value for value in choices if value is not None), None)

    @property
    def stamp(self) -> str:
        """The note that an artefact must carry if it is scaled down or has other settings."""
        if not self._departures:
            return "Quick scale: a smaller run than the paper's" * self._is_scaled_down
        changes = ", ".join(
            f"{name} = {os.path.basename(value) if name == 'data_path' else _brief(value)}"
            for name, value in self._departures.items()
        )
        opening = "Quick scale, with " if self._is_scaled_down else "Not the paper's settings: "
        return opening + changes

    def rng(self, label: str) -> np.random.Generator:
        return stream(self.seed, label)

    def repeat(self, task: Task, repeats: int, /, **settings: Any) -> pd.DataFrame:
        """The results of `task(rng, **settings)`, a row for each of `repeats` random streams."""
        return self.repeat_many([(task, repeats, settings)])[0]

    def repeat_many(
        self, experiments: Iterable[tuple[Task, int, Mapping[str, Any]]], spot_checked: bool = True
    ) -> list[pd.DataFrame]:
        """`repeat` for each (task, repeats, settings), sharing the workers among them.

        If `spot_checked`, their first replicates are recorded, for the tests to compute again.
        """
        jobs = [
            Job(task, checks.count("repeats", n, 1), dict(settings), self.seed, self._occasion())
            for task, n, settings in experiments
        ]
        is_fresh = bool(os.environ.get("NSMC_FRESH"))
        store = Store(self.output_dir / ".store", is_fresh, self._patience)
        try:
            results = run_jobs(jobs, self.workers, store, os.environ.get("NSMC_SCHEDULER"))
        finally:
            if store.patience == np.inf:  # the reader has been told
                self._patience = np.inf
        self._spot_checks |= {
            job.label: spot_check(job, result)
            for job, result in zip(jobs, results, strict=True)
            if job.is_portable and spot_checked
        }
        self._record()
        return [_frame(result.columns) for result in results]

    def paper_file(self, name: str) -> Path | None:
        """A paper-scale file: this run's own if it has one, or the committed one, or None."""
        own = [self.output_dir] if self._is_the_papers else []
        paths = (folder / name for folder in (*own, locations.paper_results()))
        return next((path for path in paths if path.is_file()), None)

    def paper_table(self, name: str) -> pd.DataFrame | None:
        path = self.paper_file(f"{name}.csv")
        return pd.read_csv(path, float_precision="round_trip") if path else None

    def show_paper_figures(self, *names: str) -> None:
        for name in names:
            if path := self.paper_file(f"{name}.png"):
                show_picture(path, ALT_TEXTS.get(name, f"{name}, at paper scale"))
            else:
                print(f"{name} has not been built at paper scale.")

    def save_text(self, name: str, text: str) -> None:
        self._write({name: text})

    def save_csv(self, name: str, frame: pd.DataFrame) -> None:
        self._write({f"{name}.csv": csv_text(frame)})

    def save_table(
        self,
        name: str,
        data: pd.DataFrame,
        shown: pd.DataFrame,
        caption: Any = "",
        red: Any = None,
        bold: Any = None,
        stamped: bool = True,
    ) -> Table:
        """Write `data` as CSV, and `shown` as Markdown and LaTeX. Returns the table to display."""
        caption = (caption, f"({self.stamp}.)") if stamped and self.stamp else caption
        table = Table(shown, red=red, bold=bold, caption=caption)
        texts = {"csv": csv_text(data), "md": table.markdown(), "tex": table.latex()}
        self._write({f"{name}.{suffix}": text for suffix, text in texts.items()})
        return table

    def save_figure(
        self, figure: Figure, name: str, data: pd.DataFrame | None = None, stamped: bool = True
    ) -> None:
        """Write a figure as PDF and PNG, and the numbers that it plots as CSV.

        A figure that does not depend on this run's settings needs no stamp.
        """
        if stamped and self.stamp and not any(text.get_gid() == "stamp" for text in figure.texts):
            look: dict[str, Any] = {"ha": "right", "va": "top", "size": 8, "color": "#666666"}
            stamp = textwrap.fill(self.stamp, 120)  # the figure grows to hold it
            figure.text(0.995, 0, stamp, gid="stamp", parse_math=False, **look)
        files: dict[str, bytes | str] = {} if data is None else {f"{name}.csv": csv_text(data)}
        for suffix, metadata in (("pdf", {"CreationDate": None}), ("png", {})):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=200, bbox_inches="tight", metadata=metadata)
            files[f"{name}.{suffix}"] = buffer.getvalue()
        self._write(files)

    def _occasion(self) -> str:
        """A label that is unique to each experiment, but the same whenever its cell is rerun."""
        self._n_experiments[len(self._cells)] += 1
        return f"{self._cells[-1]} {self._n_experiments[len(self._cells)]}"

    def _record(self) -> None:
        """Write the spot checks, by which a test tells if the code still gives these numbers."""
        experiments = list(self._spot_checks.values())
        record = {"format": 1, "paper_settings": self._is_the_papers, "experiments": experiments}
        path = self.output_dir / "checks" / f"{self.name}.json"
        write_atomically(path, json.dumps(record, indent=1) + "\n")

    def _write(self, files: Mapping[str, bytes | str]) -> None:
        for name, content in files.items():
            write_atomically(self.output_dir / name, content)
        print(f"Saved {', '.join(files)} in {locations.as_shown(self.output_dir)}")


def _brief(value: Any) -> str:
    text = " ".join(str(value).split())
    return text if len(text) <= 60 else f"{text[:40]} ... {text[-15:]}"


def _frame(columns: Columns) -> pd.DataFrame:
    """A field that is an array gives a column of arrays, which `np.stack` puts together."""
    return pd.DataFrame({k: list(v) if v.ndim > 1 else v for k, v in columns.items()})
