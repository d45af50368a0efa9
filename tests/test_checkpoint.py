"""An interrupted estimate goes on to the result of an undisturbed one."""

import contextlib
import functools
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hard_models import NORMAL, batched, log_phi
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.calls.checkpoint import Checkpoint
from nsmc_lib.system.progress import Progress

TESTS = Path(__file__).parent
STAGES = (
    "Looking for modes",
    "Pilot 1",
    "Fitting the proposal",
    "Pilot 2",
    "NS-SMC runs",
    "Importance sampling",
)
SETTINGS = {"seed": 1, "budget": 30_000}


class Counted:
    """A likelihood that does `mishap` once it has been called so many times."""

    def __init__(self, limit=np.inf, mishap=None, centre=1.0):
        self.calls, self.limit, self.mishap, self.centre = 0, limit, mishap, centre

    def __call__(self, x):
        self.calls += len(x)
        values = log_phi(x, self.centre, 0.2).sum(axis=1)
        return values + self.mishap() if self.calls > self.limit else values


def run(likelihood, path=None, prior=(NORMAL, NORMAL), **options):
    return nsmc.estimate_evidence(batched(likelihood, prior), checkpoint=path, **SETTINGS | options)


@functools.cache
def undisturbed():
    """The estimate, and a count of calls in the middle of each stage."""
    likelihood, counts = Counted(), {}

    def note(_, text, seconds_left):
        counts.setdefault(text.split(",")[0], []).append(likelihood.calls)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Progress, "update", note)
        estimate = run(likelihood)
    return estimate, {stage: each[len(each) // 2] for stage, each in counts.items()}


def assert_resumes(path, calls_before):
    likelihood, expected = Counted(), undisturbed()[0]
    estimate = run(likelihood, path)
    assert repr(estimate) == repr(expected) and estimate.log_evidence == expected.log_evidence
    np.testing.assert_array_equal(estimate.samples, expected.samples)
    assert calls_before + likelihood.calls <= 1.1 * expected.n_evaluations


@pytest.mark.parametrize("stage", STAGES)
def test_a_run_that_is_killed_resumes(stage, tmp_path):
    limit, path = undisturbed()[1][stage], tmp_path / "run"
    likelihood = f"t.Counted({limit}, lambda: os._exit(9))"
    script = f"import os, test_checkpoint as t; t.run({likelihood}, {str(path)!r})"
    assert subprocess.run([sys.executable, "-c", script], cwd=TESTS).returncode == 9
    assert_resumes(path, limit)


def control_c():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("mishap", "error"),
    [
        (control_c, KeyboardInterrupt),
        (lambda: np.nan, nsmc.ModelError),
        (lambda: 1 / 0, nsmc.ModelError),
    ],
)
def test_a_late_interruption_loses_little(mishap, error, tmp_path):
    with pytest.raises(error):
        run(Counted(25_000, mishap), tmp_path / "run")
    assert_resumes(tmp_path / "run", 25_000)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert_resumes(tmp_path / "run", 32_900)  # a finished run costs next to nothing


@pytest.fixture
def partial(tmp_path):
    with contextlib.suppress(KeyboardInterrupt):
        run(Counted(5000, control_c), tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "another seed"),
        ({"budget": 40_000}, "another budget"),
        ({"likelihood": Counted(centre=1.001)}, "another model"),
        ({"prior": [NORMAL, stats.norm(0, 1.01)]}, "another prior"),
        ({"prior": {"a": NORMAL, "b": NORMAL}}, "another list of names"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left(partial, change, message):
    before = partial.read_bytes()
    with pytest.raises(ValueError, match=f"{message}.*left as it is"):
        run(**{"likelihood": Counted(), "path": partial} | change)
    assert partial.read_bytes() == before


@pytest.mark.parametrize(
    "spoil",
    [
        lambda b: b[:-50],
        lambda b: b[:9000] + b"damage" + b[9006:],
        lambda b: b"",
        lambda b: b"my notes",
    ],
)
def test_a_damaged_file_is_refused_and_left(partial, spoil):
    partial.write_bytes(before := spoil(partial.read_bytes()))
    with pytest.raises(ValueError, match="damaged.*left as it is"):
        run(Counted(), partial)
    assert partial.read_bytes() == before


def test_a_newer_format_is_refused(partial, monkeypatch):
    monkeypatch.setattr("nsmc_lib.evidence.calls.checkpoint.FORMAT", 0)
    with pytest.raises(ValueError, match="newer version"):
        run(Counted(), partial)


def test_a_bad_path_fails_before_any_call(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "run", 3):
        with pytest.raises((ValueError, OSError)):
            run(likelihood := Counted(), path)
        assert likelihood.calls == 0


def test_format_1_still_opens(tmp_path):
    """The fixture records log L = -x^2 at two batches of points."""
    path = shutil.copy(TESTS / "fixtures/checkpoint_v1.npz", tmp_path)
    with np.load(path, allow_pickle=False) as file:
        assert json.loads(file["header"].item())["format"] == 1
    checkpoint = Checkpoint(path, {"seed": 1})
    for x in np.array([[1.0, 2.0]]), np.array([[3.0]]):
        np.testing.assert_array_equal(checkpoint.recall(x, lambda x: -(x[0] ** 2)), -(x[0] ** 2))
    assert checkpoint.recall(x, None) is None
