"""ANS-SMC with halves against blackjax's nested slice sampler, at equal likelihood calls."""

import json
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import nsmc_lib as nsmc
from benchmarks.adaptation import model_and_truth
from benchmarks.runs import FIRST_SEED

ROOT = Path(__file__).parents[1]
EPSILON = 0.05
CALLS = {"two factors": 1_000_000, "Sonar": 4_000_000}
# Each method's steps, as multiples of the number of parameters. A slice takes about five calls.
STEPS = {"ANS-SMC with halves": (1, 2, 4), "blackjax": (0.5, 1, 2)}
TRIAL_SIZE = 400


def _runs(method: str, name: str, n: int, n_steps: int, seeds: Sequence[int]) -> np.ndarray:
    """A row of log Z, calls and CPU seconds for each seed, after compilation."""
    if method == "blackjax":
        command = [ROOT / ".venv-blackjax/bin/python", "-m", "benchmarks.blackjax_peer", name]
        command += map(str, [n, n_steps, EPSILON, *seeds])
        lines = subprocess.check_output(command, cwd=ROOT).splitlines()
        return np.array([json.loads(line) for line in lines])
    model, rows = model_and_truth(name)[0], []
    nsmc.ans_smc(model, n, seed=0, n_steps=1, cross_fit=True, stop_above=-np.inf)
    for seed in seeds:
        began = time.process_time()
        run = nsmc.ans_smc(model, n, seed=seed, n_steps=n_steps, epsilon=EPSILON, cross_fit=True)
        rows.append((run.log_evidence, run.n_evaluations, time.process_time() - began))
    return np.array(rows)


def _rows(name: str, method: str, n_seeds: int) -> list[list[str]]:
    model, truth = model_and_truth(name)
    steps, rows = [round(each * model.ndim) for each in STEPS[method]], []
    a_step = _runs(method, name, TRIAL_SIZE, steps[0], [0])[0, 1] / (TRIAL_SIZE * steps[0])
    for n_steps in steps:
        n, seeds = round(CALLS[name] / (a_step * n_steps)), range(FIRST_SEED, FIRST_SEED + n_seeds)
        log_z, calls, seconds = _runs(method, name, n, n_steps, seeds).T
        errors = f"{np.mean(log_z - truth):+.2f}", f"{np.mean((log_z - truth) ** 2) ** 0.5:.2f}"
        costs = f"{calls.mean():,.0f}", f"{np.median(seconds):.1f}"
        rows.append([name, method, str(n_steps), f"{n:,}", *errors, *costs])
    return rows


def measure(n_seeds: int) -> Iterator[pd.DataFrame]:
    tasks = (joblib.delayed(_rows)(name, method, n_seeds) for name in CALLS for method in STEPS)
    columns = ["Model", "Method", "Steps", "N", "Mean error", "RMSE", "Calls", "CPU seconds"]
    yield pd.DataFrame(sum(joblib.Parallel(-1)(tasks), []), columns=columns)
