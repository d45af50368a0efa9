"""What a notebook tells its reader: where files went, what was wrong, and how an answer fared."""

import os
import runpy

import numpy as np
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

from nsmc_lib.harness.exercises import check_answer
from nsmc_lib.harness.rebuild.execute import kernel_manager
from nsmc_lib.harness.short_errors import _is_a_refusal

START = """
import numpy as np
import nsmc_lib as nsmc
from nsmc_lib.paper.spike_and_slab.experiments import spike_nested
from nsmc_lib.harness.study import Study
scale, seed, workers, output_dir, repeats = "quick", 1, 2, "mine", -1
"""
CELLS = {
    "start": START,
    "parameter": "Study('notes', globals())",
    "asked for": "%tb",
    "saved": "repeats = 2\nstudy = Study('notes', globals())\nstudy.save_text('a.txt', '')",
    "in a worker": "study.repeat(spike_nested, 9, sampler='?', n_particles=9, n_steps=1, "
    "resampling='multinomial')",
    "reader's fault": "study.repeat(lambda rng: {'x': int('a')}, 9)",
    "numpy's": "np.ones(2) + np.ones(3)",
}


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("messages")
    notebook = new_notebook(cells=[new_code_cell(source) for source in CELLS.values()])
    manager = kernel_manager(dict(os.environ), folder / "log", lambda pid: None)
    client = NotebookClient(notebook, allow_errors=True, kernel_manager_class=manager)
    client.execute(cwd=str(folder))
    return {name: cell.outputs for name, cell in zip(CELLS, notebook.cells, strict=True)}


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "named"), [("parameter", "repeats"), ("in a worker", "sampler")])
def test_a_refused_value_shows_its_message_alone(outputs, cell, named):
    error = outputs[cell][-1]
    assert error.ename == "ValueError" and error.traceback[0].startswith(f"ValueError: {named} ")
    assert len("\n".join(error.traceback).splitlines()) == 2


@pytest.mark.parametrize("cell", ["asked for", "reader's fault", "numpy's"])
def test_any_other_error_keeps_its_traceback(outputs, cell):
    assert "Traceback" in "\n".join(outputs[cell][-1].traceback)


def test_a_saved_file_is_announced(outputs):
    (said,) = outputs["saved"]
    assert said.text.startswith("Saved a.txt in ") and said.text.endswith("mine/\n")


@pytest.mark.parametrize(
    ("answer", "start"), [(None, "No answer"), (0, "✓"), (1, "✗ Not yet. Less."), ([], "✗")]
)
def test_an_answer_gets_feedback(answer, start, capsys):
    check_answer(answer, lambda value: np.equal(value, 0), hint="Less.")
    assert capsys.readouterr().out.startswith(start)


def test_a_readers_error_is_not_ours_for_lying_in_a_folder_of_our_name(tmp_path):
    (path := tmp_path / "nsmc_lib-0.1.0" / "mine.py").parent.mkdir()
    path.write_text("raise ValueError('mine')\n")
    with pytest.raises(ValueError) as caught:
        runpy.run_path(str(path))
    assert not _is_a_refusal(caught.value, caught.tb)
