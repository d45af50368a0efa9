"""`workers`, `progress` and `checkpoint` on the five samplers. None of them changes a result."""

import contextlib
import functools
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import released_cases as cases
from hypothesis import given, strategies as st
from known_answers import bump
from places import SUPPORT
from scipy import stats
from slow_models import slow_model

import nsmc_lib as nsmc
from nsmc_lib.calls import checkpoint_file
from nsmc_lib.harness.replicates.job import Job
from nsmc_lib.samplers import supervision

SAMPLERS = {
    "ans_smc": functools.partial(nsmc.ans_smc, epsilon=0.01),
    "ns_smc": lambda model, n, **rest: nsmc.ns_smc(model, [-9, -4, -2, -1, -0.3], n, **rest),
    "ata_smc": functools.partial(nsmc.ata_smc, alpha=0.7),
    "ta_smc": lambda model, n, **rest: nsmc.ta_smc(model, [0.05, 0.2, 0.5, 1], n, **rest),
    "nested_sampling": functools.partial(nsmc.nested_sampling, epsilon=0.1),
}
each_sampler = pytest.mark.parametrize("name", SAMPLERS)


def tune_by_trial(x, weights, evaluate):
    return {"scale": 0.3 + 0.001 * evaluate(x[:5]).std().round(2)}


def walk_of_reals(rng, x, scale):
    return x + [1, 0, 1] * (scale * rng.standard_normal(x.shape))


KERNELS = {"walk": None, "own": nsmc.Metropolis(walk_of_reals, tune_by_trial)}


def run(name, on_call=lambda: None, kernel="walk", shift=0.0, **options):
    """With a count among the parameters, which a reader's kernel sees in other coordinates."""

    def log_likelihood(x):
        on_call()
        return shift - 4 * (x[0] - 1) ** 2 - 0.1 * x[1]

    model = nsmc.Model(log_likelihood, [stats.norm(), stats.poisson(2), stats.norm()])
    kernel = KERNELS[kernel]
    return SAMPLERS[name](model, 60, **{"seed": 1, "n_steps": 5, "kernel": kernel, **options})


def as_bytes(result):
    arrays = result.samples, result.weights, result.log_likelihoods, result.acceptance_rates
    return repr(result), result.log_evidence, [each.tobytes() for each in arrays]


@functools.cache
def undisturbed(name, kernel="walk"):
    calls = []
    return as_bytes(run(name, lambda: calls.append(1), kernel)), len(calls)


def after(n_calls, action):
    calls = iter(range(n_calls))
    return lambda: next(calls, None) is None and action()


def press():
    raise KeyboardInterrupt


@each_sampler
@pytest.mark.parametrize("kernel", KERNELS)
def test_an_interrupted_run_resumes_to_the_same_bytes(name, kernel, tmp_path, capsys):
    expected, n_calls = undisturbed(name, kernel)
    stop, calls = int(np.random.default_rng(n_calls).uniform(0.4, 0.9) * n_calls), []
    with pytest.raises(KeyboardInterrupt, match="kept in .*run. Repeat") as caught:
        run(name, after(stop, press), kernel, checkpoint=tmp_path / "run")
    assert len(caught.traceback) <= 4 and caught.value.__suppress_context__
    resumed = run(name, lambda: calls.append(1), kernel, checkpoint=tmp_path / "run")
    assert as_bytes(resumed) == expected and capsys.readouterr().err == ""
    assert stop + len(calls) <= n_calls + 60 + 60  # one batch, and the calls that know the model


KILLED = """
import sys, time, test_sampler_calls as t
name, kernel, path = sys.argv[1:]
t.run(name, lambda: (print(flush=True), time.sleep(1e-3)), kernel, checkpoint=path)
"""


@pytest.mark.slow
@each_sampler
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_run_that_is_killed_at_a_random_moment_resumes_to_the_same_bytes(name, kernel, tmp_path):
    expected, n_calls = undisturbed(name, kernel)
    environment = os.environ | {"PYTHONPATH": f"{SUPPORT}{os.pathsep}{os.path.dirname(__file__)}"}
    command = [sys.executable, "-c", KILLED, name, kernel, tmp_path / "run"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as child:
        child.stdout.read(int(np.random.default_rng(n_calls).uniform(0.1, 0.6) * n_calls))
        child.kill()
    assert child.returncode == -signal.SIGKILL
    assert as_bytes(run(name, kernel=kernel, checkpoint=tmp_path / "run")) == expected


@pytest.mark.parametrize(
    ("name", "change", "origin"),
    [
        ("ata_smc", {}, "another sampler"),
        ("ans_smc", {"seed": 2}, "another seed"),
        ("ans_smc", {"n_steps": 6}, "another n_steps"),
        ("ans_smc", {"shift": 0.1}, "another model"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(name, change, origin, tmp_path):
    run("ans_smc", checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=origin):
        run(name, checkpoint=path, **change)
    with pytest.raises(ValueError, match="another sampler"):
        nsmc.estimate_evidence(cases.model_of("peak"), seed=1, checkpoint=path)
    assert path.read_bytes() == before


def test_another_kernel_gives_its_own_result_and_keeps_the_old_file(tmp_path, capsys):
    model, path = cases.model_of("peak"), tmp_path / "run"
    nsmc.ans_smc(model, 100, seed=1, checkpoint=path)
    before, options = path.read_bytes(), {"seed": 1, "kernel": nsmc.RandomWalk(2.3)}
    changed = nsmc.ans_smc(model, 100, checkpoint=path, **options)
    assert as_bytes(changed) == as_bytes(nsmc.ans_smc(model, 100, **options))
    assert "another kernel" in capsys.readouterr().err
    assert [each.read_bytes() for each in tmp_path.glob("run.*.old")] == [before]


@given(seed=st.integers(0, 2**32), n=st.integers(1, 300), scale=st.sampled_from([1e-30, 1, 1e30]))
def test_recorded_points_are_known_but_for_their_last_digits(seed, n, scale):
    rng = np.random.default_rng(seed)
    x = scale * rng.standard_normal((3, n))
    batch = checkpoint_file.Batch(checkpoint_file.rough_digest(x), np.zeros(n), np.empty(0))
    assert batch.is_at(x + 1e-14 * scale * rng.standard_normal(x.shape), roughly=True)
    x[:, -1] += 0.01 * scale
    assert not batch.is_at(x, roughly=True)


def test_a_noisy_likelihood_resumes_and_another_one_does_not(tmp_path):
    def noisy(seed, shift=0.0, **options):
        rng = np.random.default_rng(seed)
        model = nsmc.Model(lambda x: shift - x @ x + 0.3 * rng.normal(), stats.norm())
        return nsmc.ns_smc(model, [-2, -1], 200, seed=1, checkpoint=tmp_path / "run", **options)

    assert as_bytes(noisy(1)) == as_bytes(noisy(2))
    with pytest.raises(ValueError, match="another model"):
        noisy(3, shift=0.6)


def test_a_failing_likelihood_says_what_was_kept_and_may_be_mended(tmp_path):
    with pytest.raises(nsmc.ModelError, match="calls so far are kept in"):
        run("ans_smc", after(500, lambda: 1 / 0), checkpoint=tmp_path / "run")
    assert as_bytes(run("ans_smc", checkpoint=tmp_path / "run")) == undisturbed("ans_smc")[0]


def assert_workers_change_nothing(name, workers, folder, vectorized, n=200):
    model, options = slow_model(str(folder), vectorized), {"seed": 1, "n_steps": 2}
    n = min(n, 60) if name == "nested_sampling" else n
    shared = SAMPLERS[name](model, n, workers=workers, **options)
    callers = set((folder / "calls").read_text().splitlines())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "sleep", lambda seconds: None)
        alone = SAMPLERS[name](model, n, **options)
    assert len(callers) > 1 and as_bytes(shared) == as_bytes(alone)


@each_sampler
@pytest.mark.parametrize("vectorized", [False, True])
def test_an_executor_shares_the_calls_and_changes_nothing(name, vectorized, tmp_path):
    with ThreadPoolExecutor(2) as executor:
        assert_workers_change_nothing(name, executor, tmp_path, vectorized, n=50)


@pytest.mark.slow
def test_processes_serve_a_readers_kernel_and_change_nothing(tmp_path):
    def note():
        time.sleep(3e-3)
        (tmp_path / str(os.getpid())).touch()

    options = {"kernel": "own", "n_steps": 30}
    assert as_bytes(run("ns_smc", note, workers=2, **options)) == as_bytes(run("ns_smc", **options))
    assert len(list(tmp_path.iterdir())) > 1


def test_a_compiled_model_and_a_transition_say_that_their_calls_are_their_own(tmp_path):
    with pytest.warns(RuntimeWarning, match="compiled model makes its own"):
        compiled = nsmc.ans_smc(bump(), 300, seed=1, workers=2, checkpoint=tmp_path / "a")
    assert as_bytes(compiled) == as_bytes(nsmc.ans_smc(bump(), 300, seed=1, progress=True))
    stopping = nsmc.Transition(lambda *_: press())
    with (
        pytest.warns(RuntimeWarning, match="Transition makes its own"),
        pytest.raises(KeyboardInterrupt, match="starts afresh"),
    ):
        nsmc.ans_smc(cases.model_of("peak"), 50, seed=1, kernel=stopping, checkpoint=tmp_path / "b")


@pytest.fixture
def shown(tmp_path, monkeypatch):
    """Every line of progress, as a notebook would get them."""
    lines = []
    monkeypatch.setenv("NSMC_PROGRESS_FILE", str(tmp_path / "progress"))
    monkeypatch.setattr("nsmc_lib.system.progress._INTERVAL", 0)
    monkeypatch.setattr(
        "nsmc_lib.system.progress._Elsewhere.write", lambda _, text: lines.append(text.strip())
    )
    return lambda: [line for line in lines if line]


@each_sampler
def test_progress_shows_the_level_log_z_and_the_calls(name, shown):
    assert as_bytes(run(name, progress=True)) == undisturbed(name)[0]
    assert shown()[0] == "Drawing from the prior, 0 likelihood calls"
    assert any(line.startswith("Level 2") and "log Z so far -" in line for line in shown())


def test_progress_waits_a_while_and_never_shows_in_a_replicate(shown, monkeypatch):
    monkeypatch.setattr(supervision, "_PATIENCE", 1e6)
    run("ns_smc")
    monkeypatch.setattr(supervision, "_PATIENCE", 0)
    Job(lambda rng: {"z": run("ns_smc", progress=True).log_evidence}, 2).run(0, 2)
    with contextlib.suppress(KeyboardInterrupt):
        run("ns_smc", press, progress=False)
    assert not shown()
    run("ns_smc")
    assert shown()
