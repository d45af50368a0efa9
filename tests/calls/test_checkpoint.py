"""An interrupted estimate goes on: exactly on the same machine, and from its stage on another."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hard_models import NORMAL, batched, log_phi
from places import FIXTURES, SUPPORT
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.calls import checkpoint, checkpoint_file
from nsmc_lib.evidence.explore import settings
from nsmc_lib.system.progress import Progress

STAGES = (
    "Looking for modes",
    "Pilot 1",
    "Fitting the proposal",
    "Pilot 2",
    "NS-SMC runs",
    "Importance sampling",
)
SETTINGS = {"seed": 1, "budget": 30_000}
CHECKS = 220  # the most calls that recognising a model of a few parameters repeats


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


def assert_right(estimate, ndim=2):
    miss = estimate.log_evidence - ndim * log_phi(1, 0, np.hypot(1, 0.2))
    assert abs(miss) < 4.5 * estimate.log_evidence_error < 0.15


def control_c():
    raise KeyboardInterrupt


def interrupted(likelihood, limit, path, **options):
    def wrapped(x):
        counter(np.zeros((len(x), 1)))
        return likelihood(x)

    counter = Counted(limit, control_c)
    with pytest.raises(KeyboardInterrupt):
        run(wrapped, path, **options)


@functools.cache
def undisturbed(ndim=2):
    """The estimate, and the count of calls before each batch of each stage."""
    likelihood, counts = Counted(), {}

    def note(_, text, seconds_left):
        counts.setdefault(text.split(",")[0], []).append(likelihood.calls)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Progress, "update", note)
        return run(likelihood, prior=[NORMAL] * ndim), counts


def middle(stage, ndim=2):
    counts = undisturbed(ndim)[1][stage]
    return counts[len(counts) // 2]


def assert_resumes(path, calls_before):
    likelihood, expected = Counted(), undisturbed()[0]
    estimate = run(likelihood, path)
    assert repr(estimate) == repr(expected) and estimate.log_evidence == expected.log_evidence
    np.testing.assert_array_equal(estimate.samples, expected.samples)
    assert calls_before + likelihood.calls <= 1.04 * expected.n_evaluations + CHECKS


@pytest.mark.slow
@pytest.mark.parametrize("stage", STAGES)
def test_a_run_that_is_stopped_resumes_exactly(stage, tmp_path, capsys):
    interrupted(Counted(), middle(stage), tmp_path / "run")
    assert_resumes(tmp_path / "run", middle(stage))
    assert capsys.readouterr().err == ""


def in_a_process(script, **environment):
    command = [sys.executable, "-c", f"import os, test_checkpoint as t\n{script}"]
    environment = os.environ | environment | {"PYTHONPATH": str(SUPPORT)}
    return subprocess.run(command, cwd=Path(__file__).parent, env=environment, check=True)


def kill_in_each_stage(folder):
    """Copies the file in the middle of a call, which leaves just what a kill there would."""
    middles = {middle(stage, 8): stage for stage in STAGES}

    def likelihood(x):
        if counter.calls in middles:
            shutil.copy(Path(folder, "run"), Path(folder, middles[counter.calls]))
        return counter(x)

    counter = Counted()
    run(likelihood, Path(folder, "run"), prior=[NORMAL] * 8)
    np.save(Path(folder, "starts"), [undisturbed(8)[1][stage][0] for stage in STAGES])


@pytest.mark.slow
def test_a_run_from_each_stage_resumes_on_another_processor(tmp_path, capsys):
    in_a_process(f"t.kill_in_each_stage({str(tmp_path)!r})", NUMBA_CPU_NAME="generic")
    for stage, start in zip(STAGES, np.load(tmp_path / "starts.npy"), strict=True):
        estimate = run(likelihood := Counted(), tmp_path / stage, prior=[NORMAL] * 8)
        assert_right(estimate, 8)
        assert likelihood.calls <= estimate.n_evaluations - start + CHECKS


def test_a_run_whose_points_differ_repeats_only_its_stage_and_says_so(
    tmp_path, monkeypatch, capsys
):
    interrupted(Counted(), middle("Pilot 2"), tmp_path / "run")
    start = undisturbed()[1]["Pilot 2"][0]
    changed = settings.Settings(moves=settings.Moves(scales=(1.4, 1.3, 10)))  # as by an upgrade
    monkeypatch.setattr(settings, "DEFAULTS", changed)
    interrupted(Counted(), 1000, tmp_path / "run")
    assert "another kind of processor, or with other software" in capsys.readouterr().err
    estimate = run(likelihood := Counted(), tmp_path / "run")
    assert_right(estimate)
    assert likelihood.calls < estimate.n_evaluations - start and capsys.readouterr().err == ""


@pytest.mark.slow
def test_a_killed_run_with_a_torn_end_resumes(tmp_path):
    path = tmp_path / "run"
    with pytest.raises(subprocess.CalledProcessError):
        in_a_process(f"t.run(t.Counted(20_000, lambda: os._exit(9)), {str(path)!r})")
    with path.open("ab") as file:
        file.write(b"\x99" + bytes(40))
    interrupted(Counted(), 1500, path)
    assert_resumes(path, 20_000)


@pytest.mark.parametrize("mishap", [lambda: np.nan, lambda: 1 / 0])
def test_a_late_failure_loses_little(mishap, tmp_path):
    with pytest.raises(nsmc.ModelError):
        run(Counted(25_000, mishap), tmp_path / "run")
    assert_resumes(tmp_path / "run", 25_000)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert_resumes(tmp_path / "run", 31_200)  # a finished run costs only the checks


@pytest.mark.parametrize("kind", ["draws", "estimate"])
def test_a_run_with_a_start_resumes_exactly_and_needs_that_start(kind, tmp_path):
    start = undisturbed()[0] if kind == "estimate" else undisturbed()[0].draws(500)
    interrupted(Counted(), 2000, tmp_path / "run", start=start, budget=3000)
    with pytest.raises(ValueError, match="another start"):
        run(Counted(), tmp_path / "run", budget=3000)
    resumed = run(Counted(), tmp_path / "run", start=start, budget=3000)
    assert resumed.log_evidence == run(Counted(), start=start, budget=3000).log_evidence


@pytest.fixture
def partial(tmp_path):
    interrupted(Counted(), 12_000, tmp_path / "run")
    return tmp_path / "run"


def constrained(is_excluded):
    return lambda x: np.where(is_excluded(x - 1), -np.inf, Counted()(x))


CHANGES = [
    ({"seed": 2}, "another seed"),
    ({"budget": 40_000}, "another budget"),
    ({"likelihood": Counted(centre=1.001)}, "another model"),
    ({"likelihood": constrained(lambda x: np.abs(x[:, 0] - 0.5) < 0.1)}, "another model"),
    ({"likelihood": constrained(lambda x: np.abs(x.sum(axis=1) + 0.4) < 0.1)}, "another model"),
    ({"prior": [NORMAL, stats.norm(0, 1.01)]}, "another prior"),
    ({"prior": {"a": NORMAL, "b": NORMAL}}, "another list of names"),
]


@pytest.mark.parametrize(("change", "message"), CHANGES)
@pytest.mark.parametrize("fixture", ["checkpoint_v1_half.npz", "checkpoint_v2_half.bin"])
def test_another_runs_checkpoint_is_refused_and_left(fixture, tmp_path, change, message):
    path = Path(shutil.copy(FIXTURES / fixture, tmp_path))
    with pytest.raises(ValueError, match=f"{message}.*left as it is"):
        run(**{"likelihood": Counted(), "path": path} | change)
    assert path.read_bytes() == (FIXTURES / fixture).read_bytes()


def box(width):
    return nsmc.Prior(
        lambda rng, n: rng.uniform(0, width, (n, 1)),
        lambda x: np.where((x[:, 0] > 0) & (x[:, 0] < width), 0, -np.inf),
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([NORMAL, stats.bernoulli(0.5)], [NORMAL, stats.bernoulli(0.52)]),
        ([NORMAL, 1.0], [NORMAL, 1.001]),
        (box(2), box(2.2)),
        (nsmc.UnitCube(lambda u: 2 * u, 1), nsmc.UnitCube(lambda u: 2 * u**1.01, 1)),
    ],
    ids=["discrete", "fixed", "a wider support", "a transform"],
)
def test_a_changed_prior_is_refused_before_any_call(old, new, tmp_path):
    interrupted(Counted(), 1000, tmp_path / "run", prior=old)
    with pytest.raises(ValueError, match="another prior"):
        run(likelihood := Counted(), tmp_path / "run", prior=new)
    assert likelihood.calls == 0


def test_a_float32_likelihood_that_depends_on_its_batch_keeps_its_checkpoint(tmp_path):
    design = np.random.default_rng(0).normal(size=(2, 6000)).astype(np.float32)

    def likelihood(x):
        squares = (x.astype(np.float32) @ design - np.float32(2)) ** 2
        values = np.float32(-0.5) * squares @ np.ones(6000, np.float32)
        return np.nextafter(values, np.float32(0)) if len(x) % 2 else values

    interrupted(likelihood, 3000, tmp_path / "run", budget=6000)
    assert run(likelihood, tmp_path / "run", budget=6000).log_evidence_error < 0.1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda b: b[:9000],
        lambda b: b[:9000] + b"damage" + b[9006:],
        lambda b: b"",
        lambda b: b"notes",
    ],
)
def test_a_damaged_file_is_refused_and_left(partial, spoil):
    partial.write_bytes(before := spoil(partial.read_bytes()))
    with pytest.raises(ValueError, match="damaged.*left as it is"):
        run(Counted(), partial)
    assert partial.read_bytes() == before


def test_a_newer_format_is_refused(partial, monkeypatch):
    monkeypatch.setattr(checkpoint_file, "FORMAT", 1)
    with pytest.raises(ValueError, match="newer version"):
        run(Counted(), partial)


def test_a_bad_path_fails_before_any_call(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "run", 3):
        with pytest.raises((ValueError, OSError)):
            run(likelihood := Counted(), path)
        assert likelihood.calls == 0


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    interrupted(Counted(), 500, "~/run.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


def test_a_file_that_cannot_be_replaced_does_not_end_the_run(partial, monkeypatch, capsys):
    def refuse(*arguments):
        raise PermissionError(13, "In use")

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_atomically", refuse)
        interrupted(Counted(), 10_000, partial)
    assert capsys.readouterr().err.count("can't be written") == 1
    assert_resumes(partial, 21_000)


@pytest.mark.slow
def test_the_writes_grow_more_slowly_than_the_calls(tmp_path, monkeypatch):
    sizes, write = [], checkpoint.write_atomically
    monkeypatch.setattr(
        checkpoint, "write_atomically", lambda p, c: sizes.append(len(c)) or write(p, c)
    )
    run(Counted(), tmp_path / "run", budget=1_500_000)
    assert len(sizes) < 25 and max(sizes) < 8 * 1_500_000 / 2


@pytest.mark.parametrize(
    ("fixture", "recorded"),
    [("checkpoint_v1_half.npz", 14_954), ("checkpoint_v2_half.bin", 10_000)],
    ids=["format 1, every call", "format 2, to its last finished stage"],
)
def test_a_released_file_resumes_without_repeating_its_calls(fixture, recorded, tmp_path):
    """Each is `run`, stopped after 15,000 calls by the first release that wrote its format."""
    path = shutil.copy(FIXTURES / fixture, tmp_path)
    interrupted(Counted(), 3000, path)
    estimate = run(likelihood := Counted(), path)
    assert_right(estimate)
    assert likelihood.calls <= estimate.n_evaluations - recorded - 2000 + CHECKS


def test_format_1_from_another_processor_keeps_what_matches_and_a_copy(
    tmp_path, monkeypatch, capsys
):
    path = Path(shutil.copy(FIXTURES / "checkpoint_v1_half.npz", tmp_path))
    before = path.read_bytes()
    changed = settings.FORMAT_1._replace(fitting=settings.Fitting(em_steps=4))
    monkeypatch.setattr(settings, "FORMAT_1", changed)
    estimate = run(likelihood := Counted(), path)
    assert_right(estimate)
    assert likelihood.calls < 25_000 and ".format1" in capsys.readouterr().err
    assert Path(f"{path}.format1").read_bytes() == before


def test_the_bytes_of_format_1_are_read():
    """The fixture records log L = -x^2 at two batches of points."""
    *_, batches, _ = checkpoint_file.read((FIXTURES / "checkpoint_v1.npz").read_bytes())
    for batch, x in zip(batches, (np.array([[1.0, 2.0]]), np.array([[3.0]])), strict=True):
        assert batch.is_at(x) and not batch.is_at(x + 1e-3)
        np.testing.assert_array_equal(batch.values, -(x[0] ** 2))
