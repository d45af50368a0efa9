"""The parts of a rebuild that need no kernel: selection, order, time left and the manifest."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from places import FIXTURES

from nsmc_lib.harness import locations
from nsmc_lib.harness.parameters import COMMON, NAMES
from nsmc_lib.harness.rebuild import manifest, plan
from nsmc_lib.harness.rebuild.terminal import Terminal

NOTEBOOKS = locations.notebooks()
FIXTURE = FIXTURES / "manifest_v1.json"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("weight_choice", "C_weight_choice"),
        ("06b", "06b_factor_analysis"),
        ("b", "B_stratified_resampling"),
        ("ns_smc", "04_ns_smc"),
        ("your_own", "your_own_model"),
        ("kernel", "your_own_kernel"),
        ("Spike", "06a_spike_and_slab"),
        ("notebooks/A_consistency.ipynb", "A_consistency"),
    ],
)
def test_part_of_a_name_selects_a_notebook(text, name):
    assert [path.stem for path in plan.select(NOTEBOOKS, [text, text])] == [name]


def test_every_notebook_takes_the_common_parameters_and_only_known_ones():
    paths = plan.select(NOTEBOOKS, [])
    assert {*plan.HEAVY, *plan.REUSES, plan.REPORT} <= {path.stem for path in paths}
    for path in paths:
        declared = plan.declared_parameters(path)
        assert tuple(declared[:4]) == COMMON and set(declared) <= set(NAMES), path.name


def simulate(scale, workers):
    """What is running after each round of starts, if jobs finish in the order they began."""
    waiting = plan.make_jobs(plan.select(NOTEBOOKS, []), scale, {}, workers)
    running, done, rounds = [], [], []
    while waiting or running:
        while job := plan.next_job(waiting, running, done, workers):
            waiting.remove(job)
            running.append(job)
        rounds.append({job.name: job.workers for job in running})
        done.append(running.pop(0).name)
    return rounds


@pytest.mark.parametrize("scale", ["quick", "paper"])
@pytest.mark.parametrize("workers", [1, 2, 64])
def test_the_order_respects_the_workers_and_what_is_reused(scale, workers):
    rounds = simulate(scale, workers)
    assert all(sum(running.values()) <= workers for running in rounds)
    assert [running for running in rounds if plan.REPORT in running] == [{plan.REPORT: 1}]
    assert plan.REPORT in rounds[-1]
    start = next(i for i, running in enumerate(rounds) if "B_stratified_resampling" in running)
    assert not any(name.startswith("06") for running in rounds[start:] for name in running)


def test_heavy_notebooks_take_every_worker_at_paper_scale_only():
    assert simulate("paper", 2)[2:6] == [{name: 2} for name in plan.HEAVY]
    assert simulate("quick", 2)[0] == {"06a_spike_and_slab": 1, "06b_factor_analysis": 1}


@pytest.mark.parametrize("scale", ["quick", "paper"])
def test_the_artefacts_come_first(scale):
    names = [name for running in simulate(scale, 1) for name in running]
    assert set(names[: len(plan.ARTEFACTS)]) == set(plan.ARTEFACTS)


def test_a_terminal_redraws_its_status_line(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    terminal = Terminal()
    terminal.status("a long line")
    terminal.status("ok")
    terminal.say("done")
    terminal.close()
    assert "\ra long line\rok         \r  \rdone\n" in capsys.readouterr().out


def test_a_partial_rebuild_keeps_the_rest_of_a_version_1_manifest(tmp_path):
    shutil.copy(FIXTURE, tmp_path / "manifest.json")
    old = json.loads(FIXTURE.read_text())
    first, second = old["notebooks"]

    manifest.update(tmp_path, {"started": "later", "seed": 2}, {first: {"seconds": 1.0}})
    new = manifest.read(tmp_path)
    assert new["notebooks"][first] == {"seconds": 1.0, "rebuild": "later"}
    assert new["notebooks"][second] == old["notebooks"][second]
    assert [record["hardware"] for record in new["earlier"]] == [old["hardware"]]

    manifest.update(tmp_path, {"started": "later", "seed": 2}, {second: {"seconds": 2.0}})
    assert manifest.read(tmp_path)["earlier"] == []


@pytest.mark.parametrize("text", ["", '{"format": 1', "[]", '{"format": 1, "notebooks": 3}'])
def test_a_damaged_manifest_is_replaced(tmp_path, text):
    (tmp_path / "manifest.json").write_text(text)
    manifest.update(tmp_path, {"started": "now"}, {"one": {}})
    assert list(manifest.read(tmp_path)["notebooks"]) == ["one"]


def test_a_newer_manifest_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match="newer"):
        manifest.update(tmp_path, {"started": "now"}, {"one": {}})


def test_simultaneous_updates_all_get_in(tmp_path):
    names = [f"{number:02d}" for number in range(24)]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda n: manifest.update(tmp_path, {"started": n}, {n: {}}), names))
    assert list(manifest.read(tmp_path)["notebooks"]) == names
