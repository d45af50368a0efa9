"""What a notebook tells its reader: where files went, what was wrong, and how an answer fared."""

import os
import runpy

import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

from nsmc_lib.harness.exercises import check_answer
from nsmc_lib.harness.rebuild.execute import kernel_manager
from nsmc_lib.harness.short_errors import _is_a_refusal
from nsmc_lib.harness.summaries import verdict

START = """
import numpy as np
import nsmc_lib as nsmc
from nsmc_lib.paper.spike_and_slab.experiments import spike_nested
from nsmc_lib.harness.study import Study
scale, seed, workers, output_dir, repeats = "quick", 1, 2, "mine", -1
"""
INTERRUPTS = """
from unittest.mock import patch
from scipy import stats
def press(*arguments):
    raise KeyboardInterrupt
def press_in_numba(rng):
    raise SystemError from KeyboardInterrupt()
def fail(rng):
    raise SystemError
model, study.workers = nsmc.Model(press, stats.norm()), 1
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
    "interrupts": INTERRUPTS,
    "estimate": "nsmc.estimate_evidence(model, seed=1)",
    "checkpoint": "nsmc.estimate_evidence(model, seed=1, checkpoint='a.checkpoint')",
    "sampler": "nsmc.ans_smc(model, 10, seed=1)",
    "own runs": "study.repeat(press, 9)",
    "through Numba": "study.repeat(press_in_numba, 9)",
    "stored runs": "with patch('nsmc_lib.harness.replicates.job.Job.run', press):\n"
    "    study.repeat(spike_nested, 9, sampler='exact', n_particles=9, n_steps=1)",
    "reader's loop": "press()",
    "system's": "study.repeat(fail, 9)",
}


@pytest.fixture(scope="module")
def outputs(tmp_path_factory, request):
    """Starting workers takes seconds, so that cell is run only if its test is."""
    is_wanted = any("in a worker" in item.name for item in request.session.items)
    cells = {name: code for name, code in CELLS.items() if is_wanted or name != "in a worker"}
    folder = tmp_path_factory.mktemp("messages")
    notebook = new_notebook(cells=[new_code_cell(source) for source in cells.values()])
    manager = kernel_manager(dict(os.environ), folder / "log", lambda pid: None)
    client = NotebookClient(notebook, allow_errors=True, kernel_manager_class=manager)
    client.execute(cwd=str(folder))
    return {name: cell.outputs for name, cell in zip(cells, notebook.cells, strict=True)}


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "named"), [("parameter", "repeats"), ("in a worker", "sampler")])
def test_a_refused_value_shows_its_message_alone(outputs, cell, named):
    error = outputs[cell][-1]
    assert error.ename == "ValueError" and error.traceback[0].startswith(f"ValueError: {named} ")
    assert len("\n".join(error.traceback).splitlines()) == 2


@pytest.mark.slow
def test_a_refusal_brings_itself_into_view(outputs):
    script, _ = outputs["parameter"]
    assert "scrollIntoView" in script.data["application/javascript"]


@pytest.mark.parametrize(
    ("cell", "kept"),
    [
        ("estimate", "pass checkpoint="),
        ("checkpoint", "kept in a.checkpoint"),
        ("sampler", "run was not kept"),
        ("own runs", "runs of press were not kept"),
        ("through Numba", "runs of press_in_numba were not kept"),
        ("stored runs", "finished runs are kept"),
    ],
)
def test_an_interrupt_says_what_was_kept(outputs, cell, kept):
    (first,) = outputs[cell][-1].traceback
    assert first.startswith("Interrupted. ") and kept in first


@pytest.mark.parametrize(
    "cell", ["asked for", "reader's fault", "numpy's", "reader's loop", "system's"]
)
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


def near_one(value):
    return abs(value - np.float64(1)) < 0.1


@pytest.mark.parametrize(
    ("answer", "is_right", "shape", "reason"),
    [
        (np.ones(9), near_one, None, "an array of shape (9,), but should be one number"),
        ((1.0, 1.0), near_one, None, "a tuple of length 2, but should be one number"),
        ((np.ones((9, 2)), np.ones(9)), near_one, None, "a tuple of length 2, which is not"),
        ((np.ones((9, 2)), np.ones(9)), near_one, (), "should be one number"),
        (np.ones(9), lambda value: 0 < value < 2, None, "shape (9,), which is not"),
        ("1", near_one, None, "text, which is not"),
        (1.0, lambda pair: pair[0] < pair[1], None, "one number, which is not"),
        (np.ones(2), lambda x: np.allclose(x, 1), (9, 2), "should be an array of shape (9, 2)"),
        (lambda: 1 / 0, lambda function: function(), None, "raised ZeroDivisionError: division"),
    ],
)
def test_an_answer_of_the_wrong_form_gets_a_reason(answer, is_right, shape, reason, capsys):
    check_answer(answer, is_right, "Less.", shape)
    first, second = capsys.readouterr().out.splitlines()
    assert first == "✗ Not yet. Less." and reason in second


@pytest.mark.parametrize(
    ("answer", "is_right", "shape"),
    [
        ([1, 2], lambda pair: np.isclose(pair, [1, 2]), None),
        ([1, 2], lambda pair: [pair[0] == 1, pair[1] == 2], None),
        (pd.DataFrame({"z": [1.0, 1.0]}), lambda table: near_one(table["z"]), None),
        (np.ones(9), near_one, (9,)),
        (np.array(1.0), near_one, None),
    ],
)
def test_an_answer_may_have_several_parts(answer, is_right, shape, capsys):
    check_answer(answer, is_right, shape=shape)
    assert capsys.readouterr().out == "✓ That is right.\n"


def test_a_cell_that_was_not_run_is_not_blamed_on_the_answer():
    with pytest.raises(NameError):
        check_answer(1.0, lambda value: value == eval("exact"))


def test_a_readers_error_is_not_ours_for_lying_in_a_folder_of_our_name(tmp_path):
    (path := tmp_path / "nsmc_lib-0.1.0" / "mine.py").parent.mkdir()
    path.write_text("raise ValueError('mine')\n")
    with pytest.raises(ValueError) as caught:
        runpy.run_path(str(path))
    assert not _is_a_refusal(caught.value, caught.tb)


def test_a_verdict_may_leave_a_claim_open():
    table = verdict({"a": True, "b": [True, False], "c": "Not settled"})
    assert list(table.frame["Borne out"]) == ["✓", "✗", "Not settled"]
