"""Running one notebook under papermill, always on the interpreter that runs this module."""

import logging
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError

LONGEST_SOCKET_PATH = 90  # The limit is 104 bytes on macOS, and Jupyter adds a suffix.

# A failure is reported once, with its cell. Without a handler, Python would print it as well.
logging.getLogger("papermill").addHandler(logging.NullHandler())


class NotebookError(Exception):
    """A notebook stopped before its end. The message names the cell and the cause."""


def execute(
    source: Path,
    parameters: dict[str, Any],
    executed: Path,
    environment: dict[str, str],
    on_kernel: Callable[[int], None],
) -> float:
    """Run `source` and return the seconds taken. `on_kernel` is told the kernel's process id.

    The notebook is saved to `executed`, even if it fails. That folder must be private to this run.
    """
    log = executed.with_suffix(".log")
    code_cells: list[str] = []
    started = time.monotonic()
    try:
        papermill.execute_notebook(
            _literal(source),
            _literal(executed),
            parameters,
            kernel_name="python3",
            language="python",
            progress_bar=False,
            request_save_on_cell_execute=False,
            start_timeout=180,
            kernel_manager_class=kernel_manager(environment, log, on_kernel),
            on_cell_execute=lambda cell, cell_index: code_cells.append(cell.source),
        )
    except papermill.PapermillExecutionError as error:
        cause = f"{error.ename}: {' '.join(error.evalue.split())}"
        raise NotebookError(f"{_place(error.exec_count, error.source)}: {cause}") from error
    except (DeadKernelError, RuntimeError) as error:
        if code_cells:
            place = _place(len(code_cells), code_cells[-1])
            raise NotebookError(f"{place}: the kernel died, perhaps out of memory") from error
        said = log.read_text(errors="replace").strip().splitlines() if log.exists() else []
        raise NotebookError(f"starting its kernel: {said[-1] if said else error}") from error
    return time.monotonic() - started


def _place(number: int, source: str) -> str:
    first_line = source.strip().partition("\n")[0][:60]
    return f"cell [{number}] (`{first_line}`)"


def _literal(path: Path) -> str:
    """Escape braces, which papermill would read as a template."""
    return str(path).replace("{", "{{").replace("}", "}}")


def kernel_manager(
    environment: dict[str, str], log: Path, on_kernel: Callable[[int], None]
) -> type[AsyncKernelManager]:
    """Starts a kernel of this interpreter. The folder of its `log` must be private to the run."""

    class ThisInterpreter(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            """Any registered "python3" may belong to another environment, so none is looked up."""
            argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
            return KernelSpec(argv=argv, language="python", display_name="Python 3")

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            # Kernels that start together can pick the same TCP port, but not the same file.
            socket = log.with_name("socket")
            if os.name == "posix" and len(bytes(socket)) <= LONGEST_SOCKET_PATH:
                self.transport, self.ip = "ipc", str(socket)
            with log.open("wb") as file:
                await super().start_kernel(**options, env=environment, stdout=file, stderr=file)
            on_kernel(self.provisioner.pid)  # type: ignore[union-attr]

    return ThisInterpreter
