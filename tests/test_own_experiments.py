"""A copied notebook with the reader's own parameters, settings and experiments."""

import functools
import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from nsmc_lib.batch.job import Job
from nsmc_lib.batch.repeats import run_jobs
from nsmc_lib.experiments.weight_choice import weigh_ideal_run
from nsmc_lib.parameters import convert
from nsmc_lib.rebuild import plan
from nsmc_lib.report import study as study_module
from nsmc_lib.report.study import Study

COMMON = 'scale = "quick"\nseed = 1\nworkers = 1\noutput_dir = None\n'
# Prints the label of each of many settings, as a notebook would define them.
LABELS = """
import collections, functools, numba, numpy as np, pandas as pd, nsmc_lib as nsmc
from scipy import stats
from nsmc_lib.batch.job import Job
from nsmc_lib.problems.spike_and_slab import SpikeAndSlab
def show(*values):
    print(*(Job(print, 1, {"kernel": value}).label for value in values), sep="\\n")
def walk(h):
    return lambda rng, x: x + h
def model(sigma):
    return nsmc.Model(lambda x: -x[0] ** 2, [stats.norm(0, sigma), stats.poisson(3)])
show(nsmc.RandomWalk(), nsmc.RandomWalk(1), nsmc.CoordinateWalk(1), nsmc.CoordinateWalk(2))
show(walk(1), walk(2), lambda x: x + 1, lambda x: x + 2, lambda x: x - 2, np.sin, np.cos)
show(lambda x: x in {"a", "b", "c"}, {"a", "b", "c"}, {"a", "b"}, range(3), range(4))
show(np.zeros(5000), np.eye(1, 5000, 2500)[0], np.zeros((2, 2500)), pd.DataFrame({"a": ["b"]}))
show(model(1), model(2), SpikeAndSlab(2), SpikeAndSlab(3), stats.norm(), stats.norm(1).rvs)
show(numba.njit(lambda x: x), numba.njit(lambda x: -x), functools.partial(walk, 1))
show(*(collections.namedtuple(name, "size")(1) for name in "AB"))
show(nsmc.Metropolis(walk(1)), nsmc.Metropolis(walk(2)), nsmc.Transition(walk(1)))
for h in (1, 2):
    show(lambda x: x + h)
"""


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


def test_settings_that_differ_have_different_streams_and_the_same_in_every_session():
    def labels(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.check_output([sys.executable, "-c", LABELS], env=environment).splitlines()

    first = labels("1")
    assert len(set(first)) == len(first) > 30
    assert labels("2") == first


def draw(rng, **settings):
    return {"u": rng.random()}


def test_plain_settings_keep_their_released_label():
    job = Job(draw, 1, {"n": np.int64(3), "a": (0.5, None)})
    assert job.label == 'draw{"a": [0.5, null], "n": 3}'


def test_arguments_bound_by_partial_are_settings_too():
    jobs = [Job(functools.partial(draw, n=n), 1) for n in (1, 1, 2)]
    one, same, other = (chunk.columns["u"] for chunk in run_jobs(jobs))
    assert one == same != other


def test_a_stream_survives_state_cycles_and_what_cannot_be_pickled():
    calls, loop = 0, [threading.Lock()]
    loop.append(loop)

    def counted():
        nonlocal calls
        calls += 1

    job = Job(draw, 1, {"f": counted, "loop": loop})
    counted()
    assert Job(draw, 1, {"loop": loop, "f": counted}).label == job.label


def test_a_setting_may_be_a_large_graph():
    def ring(n):
        nodes = [[] for _ in range(n)]
        for i, node in enumerate(nodes):
            node += nodes[i - 1], nodes[i - 2], nodes[i - 3]
        return Job(draw, 1, {"nodes": nodes}).label

    assert ring(5000) == ring(5000) != ring(4999)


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
