"""A likelihood that is slow enough for workers, and the check that they shared it."""

import os
import threading
import time

import numpy as np
import pytest
from hard_models import NORMAL

import nsmc_lib as nsmc

needs_visible_blas = pytest.mark.skipif(
    np.show_config("dicts")["Build Dependencies"]["blas"]["name"].lower() == "accelerate",
    reason="threadpoolctl can't see Apple's Accelerate",
)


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
