"""Whoever evaluates the likelihood, the estimate is the same."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import joblib
import numpy as np
import pytest
from hard_models import NORMAL
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.batch.job import Job
from nsmc_lib.batch.repeats import run_jobs
from nsmc_lib.evidence.calls.workers import _for_a_worker
from nsmc_lib.experiments.spike import spike_nested
from nsmc_lib.model import space_of
from nsmc_lib.system.progress import Progress

pytestmark = pytest.mark.filterwarnings("ignore:The budget is too small")


def slow_model(folder, vectorized=False):
    """Slow enough to be worth sending. Notes in `folder` each arrival, and each call's process."""

    class Likelihood:
        def __call__(self, x):
            time.sleep(1e-3 * (x.size / 2))
            with open(os.path.join(folder, "calls"), "a") as file:
                print(os.getpid(), threading.get_ident(), file=file)
            return -8 * (x - 1) ** 2 @ np.array([0.3, 0.7])

        def __setstate__(self, state):
            with open(os.path.join(folder, "arrivals"), "a") as file:
                print(os.getpid(), file=file)

        def __getstate__(self):
            return "data"

    return nsmc.Model(Likelihood(), [NORMAL] * 2, vectorized=vectorized)


def assert_shared_and_unchanged(workers, folder, vectorized=False):
    model = slow_model(str(folder), vectorized)
    shared = nsmc.estimate_evidence(model, seed=3, budget=4000, workers=workers)
    callers = set((folder / "calls").read_text().splitlines())
    assert callers - {f"{os.getpid()} {threading.get_ident()}"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "sleep", lambda seconds: None)
        alone = nsmc.estimate_evidence(model, seed=3, budget=4000)
    np.testing.assert_array_equal(shared.run_log_evidences, alone.run_log_evidences)
    np.testing.assert_array_equal(shared.samples, alone.samples)


@pytest.mark.parametrize("vectorized", [False, True])
def test_processes_get_the_model_once_even_after_a_study(tmp_path, vectorized):
    settings = {"sampler": "exact", "n_particles": 10, "n_steps": 1, "resampling": "multinomial"}
    run_jobs([Job(spike_nested, 2, settings)], workers=2)
    assert_shared_and_unchanged(2, tmp_path, vectorized)
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert len(arrivals) == len(set(arrivals)) > 1


def test_a_readers_joblib_and_a_study_can_take_turns():
    settings = {"sampler": "exact", "n_particles": 10, "n_steps": 1, "resampling": "multinomial"}
    for _ in range(2):
        (chunk,) = run_jobs([Job(spike_nested, 2, settings)], workers=2)
        assert chunk.stop == 2
        assert joblib.Parallel(2)(joblib.delayed(abs)(k) for k in (-1, -2)) == [1, 2]


@pytest.mark.parametrize(
    "make",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_an_executor_serves_every_stage_and_is_left_running(make, tmp_path, monkeypatch):
    stages, served = [""], set()
    monkeypatch.setattr(Progress, "update", lambda _, text, left: stages.append(text.split(",")[0]))
    with make(2) as executor:
        submit = executor.submit
        executor.submit = lambda *arguments: served.add(stages[-1]) or submit(*arguments)
        assert_shared_and_unchanged(executor, tmp_path)
        assert submit(abs, -1).result() == 1
    assert served >= {
        "Looking for modes",
        "Pilot 1",
        "Fitting the proposal",
        "Importance sampling",
    }


@pytest.mark.parametrize(
    "prior",
    [[NORMAL] * 2, [NORMAL, stats.poisson(3), 2.0], nsmc.UnitCube(lambda u: 5 * u, 2)],
    ids=["continuous", "discrete and fixed", "cube"],
)
def test_what_is_sent_gives_the_same_likelihood(prior):
    space = space_of(nsmc.Model(lambda x: -x @ x, prior))
    draws = space.draw(np.random.default_rng(0), 20)
    sent = cloudpickle.loads(cloudpickle.dumps(_for_a_worker(space)))
    np.testing.assert_array_equal(sent.log_likelihood(draws.x), draws.log_likelihood)


def test_a_continuous_scipy_prior_stays_behind():
    space = space_of(nsmc.Model(lambda x: -x @ x, [NORMAL] * 2))
    assert b"scipy.stats" in cloudpickle.dumps(space)
    assert b"scipy.stats" not in cloudpickle.dumps(_for_a_worker(space))


def test_a_model_that_cannot_be_sent_is_refused_before_any_call():
    lock, calls = threading.Lock(), []
    model = nsmc.Model(lambda x: calls.append(lock) or 0.0, NORMAL)
    with pytest.raises(nsmc.ModelError, match="can't be sent.*workers=1"):
        nsmc.estimate_evidence(model, seed=1, workers=2)
    assert not calls


@pytest.mark.parametrize(
    ("mishap", "error", "message"),
    [
        (lambda: os._exit(1), RuntimeError, "worker died.*checkpoint"),
        (lambda: np.nan, nsmc.ModelError, "NaN at"),
    ],
)
def test_a_failure_in_a_worker_is_explained(mishap, error, message):
    here = os.getpid()
    model = nsmc.Model(
        lambda x: time.sleep(2e-3) or (-x @ x if os.getpid() == here else mishap()), NORMAL
    )
    with pytest.raises(error, match=message):
        nsmc.estimate_evidence(model, seed=1, workers=2)
