"""Execute notebooks in place, ready to commit: `python docs/refresh.py [NAME ...]`."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from anchors import for_jupyterlab
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from nsmc_lib.harness import locations
from nsmc_lib.harness.rebuild.execute import kernel_manager
from nsmc_lib.system.files import write_atomically

_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
_CELL_METADATA = ("tags", "mystnb")  # the second holds a figure's alt text


def refresh(path: Path) -> None:
    """Format and run a notebook, and adapt its links. If a cell fails, nothing changes."""
    command = [sys.executable, "-m", "ruff", "format", "--stdin-filename", str(path)]
    formatted = subprocess.run(command, input=path.read_bytes(), stdout=subprocess.PIPE, check=True)
    notebook = nbformat.reads(formatted.stdout.decode(), as_version=4)
    notebook.cells = [
        cell
        for cell in notebook.cells
        if "injected-parameters" not in cell.metadata.get("tags", [])
    ]
    _execute(notebook, path.parent)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = for_jupyterlab(cell.source, path)
    notebook.metadata, notebook.nbformat_minor = nbformat.from_dict(_METADATA), 5
    for position, cell in enumerate(notebook.cells):
        kept = {key: cell.metadata[key] for key in _CELL_METADATA if cell.metadata.get(key)}
        cell.metadata = nbformat.from_dict(kept)
        if "check" in kept.get("tags", []):  # collapsed, since its code gives the answer away
            cell.metadata["jupyter"] = {"source_hidden": True}
        cell.id = f"cell-{position}"
    write_atomically(path, nbformat.writes(notebook) + "\n")


def _execute(notebook: nbformat.NotebookNode, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as output:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NSMC_")}
        environment |= {"NSMC_OUTPUT_DIR": output, "NSMC_PROGRESS_FILE": f"{output}/progress"}
        environment.pop("MPLBACKEND", None)  # any backend but the kernel's own shows no figures
        NotebookClient(
            notebook,
            kernel_name="python3",
            kernel_manager_class=kernel_manager(environment, Path(output, "log"), lambda pid: None),
            record_timing=False,
            coalesce_streams=True,
        ).execute(cwd=str(folder))
    # Show the folder to which a reader's own run will save, and no path of this machine.
    for shown in (each for cell in notebook.cells for each in cell.get("outputs", [])):
        if "text" in shown:
            shown.text = shown.text.replace(Path(output).as_posix(), "results/quick")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python docs/refresh.py", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="part of a name, or a path")
    everything = sorted(locations.notebooks().glob("*.ipynb"))
    chosen = []
    for name in parser.parse_args(arguments).names:
        is_path = name.endswith(".ipynb") and Path(name).is_file()
        matches = [Path(name)] if is_path else [path for path in everything if name in path.name]
        if len(matches) != 1:
            parser.error(f"{name!r} matches {len(matches)} notebooks, not one")
        chosen += matches
    for path in chosen or everything:
        print(f"Running {path.name}", flush=True)
        try:
            refresh(path)
        except (CellExecutionError, subprocess.CalledProcessError) as error:
            sys.exit(f"{path.name} failed, and is unchanged.\n{error}")


if __name__ == "__main__":
    main()
