"""A copied notebook with the reader's own parameters, settings and experiments."""

import functools
import json
import threading

import numpy as np
import pytest

import nsmc_lib as nsmc
from nsmc_lib.harness import locations, study as study_module
from nsmc_lib.harness.parameters import convert
from nsmc_lib.harness.rebuild import plan
from nsmc_lib.harness.replicates.job import Job
from nsmc_lib.harness.study import Study
from nsmc_lib.paper.weight_choice import weigh_ideal_run

COMMON = 'scale = "quick"\nseed = 1\nworkers = 1\noutput_dir = None\n'


def notebook(folder, *cells):
    """A study in the namespace that IPython has once these cells have run."""
    namespace = {"In": ["", *cells]}
    for cell in cells:
        exec(cell, namespace)
    return Study("mine", namespace | {"output_dir": folder})


@pytest.mark.parametrize(
    "line", ["coupling = 0.8", "coupling: float = 0.8", "coupling, q = 0.8, 3"]
)
def test_a_parameter_of_ones_own_is_accepted_and_papermill_sets_it(tmp_path, line):
    assert notebook(tmp_path, COMMON + line).setting("coupling") == 0.8
    study = notebook(tmp_path, COMMON + line, "# Parameters\ncoupling = 0.9\n")
    assert study.setting("coupling") == 0.9 and "coupling = 0.9" in study.stamp
    with pytest.raises(ValueError, match="'cuopling': did you mean 'coupling'"):
        study.setting("cuopling")


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        ([COMMON + "coupling = 0.8", "# Parameters\ncuopling = 0.9\n"], "coupling"),
        ([COMMON + "repeats = None\nrepeets = 5"], "repeats"),
        ([COMMON + "repeets = 5"], "repeats"),
    ],
)
def test_a_misspelt_parameter_is_refused(tmp_path, cells, meant):
    with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
        notebook(tmp_path, *cells).setting("repeats", 10)


def test_a_name_is_free_if_the_notebook_has_none_like_it(tmp_path):
    study = notebook(tmp_path, COMMON + "n_steps = None\nsize = 8\nn_sweeps = 3\nlabel = '1'")
    assert [study.setting(name) for name in ("size", "n_sweeps", "label")] == [8, 3, "1"]


def test_the_command_line_takes_a_declared_parameter(tmp_path):
    cell = {"metadata": {"tags": ["parameters"]}, "source": [COMMON, "coupling = 0.8"]}
    (path := tmp_path / "mine.ipynb").write_text(json.dumps({"cells": [cell]}))
    plan.check_declared(["coupling"], [path])
    assert convert("coupling", "[0.5, 1]") == [0.5, 1]
    with pytest.raises(ValueError, match="did you mean 'coupling'"):
        plan.check_declared(["cuopling"], [path])


def draw(rng, **settings):
    return {"u": rng.random()}


def test_plain_settings_keep_their_released_label():
    job = Job(draw, 1, {"n": np.int64(3), "a": (0.5, None)})
    assert job.label == 'draw{"a": [0.5, null], "n": 3}'


def test_settings_beyond_json_get_their_own_streams_and_the_same_when_a_cell_is_run_again(tmp_path):
    def run(study, cells, source):
        cells.append(source)
        kernels = nsmc.RandomWalk(), nsmc.RandomWalk(1), lambda x: x, threading.Lock()
        tables = [study.repeat(draw, 1, kernel=kernel) for kernel in kernels]
        tables += [study.repeat(functools.partial(draw, n=n), 1) for n in (1, 2)]
        return [table["u"][0] for table in tables]

    def session():
        cells = [""]
        return Study("mine", {"In": cells, "workers": 1, "output_dir": tmp_path}), cells

    first, other, again = (run(*one, source) for one in [session()] for source in "ABA")
    assert len({*first, *other}) == 12
    assert first == again == run(*session(), "A")


def test_the_reader_is_told_once_that_their_experiment_is_not_stored(tmp_path, capsys):
    study = notebook(tmp_path, COMMON)
    study.repeat(weigh_ideal_run, 2, n_particles=5, n_iterations=9, times=[5], widths=[0.1])
    assert capsys.readouterr().err == ""
    study.repeat(draw, 3)
    study.repeat(draw, 3, n=2)
    assert capsys.readouterr().err.count("The runs of draw are not stored") == 1


@pytest.mark.parametrize(("long", "notices"), [(30, 0), (0, 1)])
def test_a_lesson_says_so_only_of_a_long_experiment(tmp_path, capsys, monkeypatch, long, notices):
    monkeypatch.setattr(study_module, "_LONG_EXPERIMENT", long)
    Study("04_ns_smc", {"output_dir": tmp_path, "workers": 1}).repeat(draw, 3)
    assert capsys.readouterr().err.count("not stored") == notices


def test_a_copy_that_has_lost_its_parameters_tag_does_not_ignore_papermill(tmp_path):
    with pytest.raises(ValueError, match="no cell has the tag 'parameters'"):
        notebook(tmp_path, "# Parameters\nseed = 5\n", COMMON)


def test_a_copy_in_another_folder_saves_there(tmp_path, monkeypatch):
    monkeypatch.delenv("NSMC_OUTPUT_DIR")
    monkeypatch.chdir(tmp_path)
    assert locations.default_output("quick") == tmp_path / "results/quick"
    monkeypatch.chdir(locations.notebooks())
    assert locations.default_output("quick") == locations.checkout() / "results/quick"
