"""The runs and objects that each release stored for the tests, through public names alone.

To make a release's fixtures, put its code on PYTHONPATH and run, in this folder:

    python released_cases.py pickles ../released/fixtures/pickles_COMMIT.tar.xz
    python released_cases.py checkpoints ../released/fixtures/checkpoints_vFORMAT.tar.xz
    python released_cases.py starts ../released/fixtures/starts_COMMIT.tar.xz
    python released_cases.py runs ../released/fixtures/runs_vFORMAT.tar.xz
"""

import contextlib
import io
import json
import math
import os
import pickle
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats

import nsmc_lib as nsmc


def peak(x):
    return stats.norm.logpdf(x, 1, 0.2).sum(axis=1)


def banana(x):
    return stats.norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.05)


def ring(x):
    return stats.norm.logpdf(np.hypot(*x.T), 1, 0.01)


def with_an_angle(x):
    return 20 * np.cos(x[:, 0]) + peak(x[:, 1:])


def normal_draws(rng, n):
    return rng.standard_normal((n, 2))


def unnormalised(x):
    return 3 - (x**2).sum(axis=1) / 2


def walk(rng, x, scale):
    return x + scale * rng.standard_normal(x.shape)


def tune(x, weights):
    return {"scale": np.sqrt(weights @ (x - weights @ x) ** 2)}


NORMALS = {"a": stats.norm(), "b": stats.norm()}
ONE_PEAK = stats.norm.logpdf(1, 0, math.hypot(1, 0.2))
BANANA = math.log(stats.norm.expect(lambda a: stats.norm.pdf(a**2, 0, math.hypot(1, 0.05))))
# name: (log-likelihood, the rest of the Model, log Z)
MODELS = {
    "peak": (peak, {"prior": NORMALS}, 2 * ONE_PEAK),
    "banana": (banana, {"prior": nsmc.Prior(normal_draws, unnormalised)}, BANANA),
    "ring": (ring, {"prior": NORMALS}, -0.5),  # to 1e-4
    "angle": (
        with_an_angle,
        {"prior": {"t": stats.uniform(0, 2 * np.pi), "b": stats.norm()}, "periodic": ["t"]},
        math.log(special.i0(20)) + ONE_PEAK,
    ),
}
# name: (model, start, the other arguments)
RUNS = {
    "no start, small": ("peak", None, {"budget": 5000}),
    "no start, ridge": ("banana", None, {"budget": 12_000}),
    "no start, target": ("angle", None, {"budget": 12_000, "target_error": 0.05}),
    "no start, refitted": ("ring", None, {"budget": 7000}),
    "draws, small": ("peak", "draws", {"budget": 1500}),
    "draws, pilots": ("ring", "draws", {"budget": 20_000}),
    "estimate, small": ("angle", "estimate", {"budget": 1500}),
    "estimate, pilots": ("ring", "estimate", {"budget": 30_000}),
}


def model_of(name, on_call=lambda n: None):
    log_likelihood, rest, _ = MODELS[name]
    return nsmc.Model(lambda x: on_call(len(x)) or log_likelihood(x), vectorized=True, **rest)


def header_of(checkpoint):
    """The settings and the state, from a checkpoint of format 2 or later."""
    record = checkpoint.partition(b"\n")[2]
    archive = record[12 : 12 + int.from_bytes(record[:8], "little")]
    return json.loads(np.load(io.BytesIO(archive))["header"].item())


def stage_of(checkpoint):
    header = header_of(checkpoint)
    if not (state := header["state"]):
        return "the first"
    search, runs = state["items"][:2] if header["format"] == 2 else (state["search"], state["runs"])
    if not runs:
        return search["stage"]
    if len(runs["drawn"]) == len(runs["nested"]) > 0:
        return "the end"
    return "importance sampling" if runs["drawn"] else "NS-SMC" + ", later" * bool(runs["nested"])


def checkpoints(folder):
    """Each run's file as a kill would leave it, late in each stage and at the end."""
    files = {}
    for name, (model, start, options) in RUNS.items():
        path = folder / name
        if start:
            earlier = nsmc.estimate_evidence(model_of(model), seed=0, budget=1000)
            earlier.save(folder / "start")
            if start == "draws":
                np.savetxt(folder / "start", earlier.draws(300))
            files[f"{name}/start"] = (folder / "start").read_bytes()

        def copy(*_, name=name, path=path):
            files[f"{name}/{stage_of(path.read_bytes())}"] = path.read_bytes()

        given = start and start_from(folder / "start", start)
        # Also just after each new state is written, since some stages may make no call.
        with mock.patch("os.replace", lambda *paths, copy=copy: (os.rename(*paths), copy())):
            nsmc.estimate_evidence(
                model_of(model, copy), seed=1, start=given, checkpoint=path, **options
            )
    return files


def start_from(path, kind):
    return np.loadtxt(path) if kind == "draws" else nsmc.Estimate.load(path)


class Anesthetic(pd.DataFrame):
    def get_weights(self):
        return 1 + np.arange(len(self)) % 3


def forms_of_start():
    """Draws from the posterior of "peak", in every form that `start` takes."""
    import arviz
    import xarray

    rows = np.random.default_rng(0).normal(25 / 26, 26**-0.5, (600, 2)).round(6)
    table, chains = pd.DataFrame(rows, columns=["a", "b"]), rows.reshape(2, 300, 2)
    counts, by_chain = 1 + np.arange(600) % 3, {"a": chains[..., 0], "b": chains[..., 1]}
    data = xarray.Dataset({name: (("chain", "draw"), each) for name, each in by_chain.items()})
    is_old = arviz.__version__.startswith("0.")
    trace = arviz.from_dict(by_chain if is_old else {"posterior": by_chain})
    header = SimpleNamespace(list=lambda: ["b", "a"])
    return {
        "array": rows,
        "array of chains": chains,
        "best fit": rows[0],
        "dict": dict(table),
        "table": table,
        "tables": [table[:300], table[300:]],
        "structured array": table.to_records(),
        "multiplicities": table.assign(weight=counts),
        "multiplicities in a dict": dict(table.assign(weights=counts)),
        "equal weights": table.assign(weight=0.5),
        "log weights": table.assign(log_weight=np.log(counts)),
        "logs under a plain name": table.assign(weight=np.log(counts) - 900),
        "a derived column": table.assign(weight=20 * (table.a - 1)),
        "a steep derived column": table.assign(weight=100 * (table.a - 1)),
        "a column with a NaN": table.assign(weight=np.where(table.index == 7, np.nan, 70)),
        "samples and weights": SimpleNamespace(samples=rows, weights=counts),
        "boolean weights": SimpleNamespace(samples=rows, weights=counts > 1),
        "dynesty": SimpleNamespace(samples=rows, logwt=np.log(counts)),
        "GetDist": SimpleNamespace(samples=rows[:, ::-1], weights=counts, paramNames=header),
        "anesthetic": Anesthetic(table),
        "Result": nsmc.Result(0.0, 600, rows, counts / 1200, peak(rows), **_names()),
        "Dataset": data,
        "DataArray": xarray.DataArray(chains, dims=("chain", "draw", "k")),
        "trace": trace,
        "extract": arviz.extract(trace),
    }


def _names():
    fields = nsmc.Result.__dataclass_fields__
    needed = {"names": ("a", "b"), "_periods": {}, "_diagnostics": None, "schedule": None}
    return {name: value for name, value in needed.items() if name in fields}


def starts(folder):
    """A checkpoint from each form of start that the release takes, stopped after 600 calls."""
    files = {}
    for name, start in forms_of_start().items():
        calls, path = [], folder / name

        def stop(n, calls=calls):
            if sum(calls) > 600:
                raise KeyboardInterrupt
            calls.append(n)

        with contextlib.suppress(ValueError, KeyboardInterrupt):
            model = model_of("peak", stop)
            nsmc.estimate_evidence(model, seed=1, budget=1500, start=start, checkpoint=path)
        if sum(calls) > 600:
            files[name] = path.read_bytes()
    return files


def sampler_runs(model, **options):
    """Each sampler with each kind of kernel, as a function that makes the run."""
    own, small = nsmc.Metropolis(walk, tune), {"seed": 1, "n_steps": 4, **options}
    return {
        "ans_smc": lambda: nsmc.ans_smc(model, 100, history=True, **small),
        "ans_smc, own": lambda: nsmc.ans_smc(model, 100, kernel=own, **small),
        "ans_smc, mixture": lambda: nsmc.ans_smc(model, 100, kernel=nsmc.Independence(), **small),
        "ns_smc": lambda: nsmc.ns_smc(model, [-20, -8, -3, -1, 0, 1], 100, **small),
        "one call": lambda: nsmc.ns_smc(model, seed=1, budget=10_000, **options),
        "ata_smc": lambda: nsmc.ata_smc(model, 100, kernel=nsmc.CoordinateWalk(0.3), **small),
        "ta_smc": lambda: nsmc.ta_smc(model, [0.02, 0.1, 0.3, 1], 100, **small),
        "nested_sampling": lambda: nsmc.nested_sampling(model, 50, epsilon=0.01, **small),
    }


def runs(folder):
    """Each sampler's saved result, and its checkpoint as a kill after 700 calls would leave it."""
    files = {}
    for name in sampler_runs(None):
        calls, path = [], folder / name

        def copy(n, calls=calls, path=path):
            if sum(calls) > 700:
                files.setdefault(f"checkpoint/{path.name}", path.read_bytes())
            calls.append(n)

        sampler_runs(model_of("peak", copy), checkpoint=path)[name]().save(folder / "saved")
        files[f"saved/{name}"] = (folder / "saved").read_bytes()
    nsmc.rare_event(lambda x: x[0], NORMALS, above=3, seed=1, budget=10_000).save(folder / "saved")
    files["event/tail"] = (folder / "saved").read_bytes()
    return files


def pickles(folder):
    model = model_of("peak")
    kernels = {
        "walk": nsmc.RandomWalk(),
        "coordinates": nsmc.CoordinateWalk([0.1, 1]),
        "independence": nsmc.Independence(),
    }
    if hasattr(nsmc, "Metropolis"):
        kernels["own"] = nsmc.Metropolis(walk, tune)
    results = {name: nsmc.ans_smc(model, 100, seed=1, kernel=k) for name, k in kernels.items()}
    results["tempered"] = nsmc.ata_smc(model, 100, seed=1)
    if hasattr(nsmc.Result, "history"):
        results["history"] = nsmc.ans_smc(model, 100, seed=1, history=True, cross_fit=True)
        results["waste-free"] = nsmc.ans_smc(model, 20, seed=1, waste_free=True)
        results["fixed"] = nsmc.ns_smc(model, results["own"].schedule, 100, seed=2)
        results["tempered, fixed"] = nsmc.ta_smc(model, [0.05, 0.3, 1], 100, seed=2)
    objects = {f"Schedule/{name}": result.schedule for name, result in results.items()}
    results["NS"] = nsmc.nested_sampling(model, 50, seed=1)
    objects |= {f"Result/{name}": result for name, result in results.items()}
    objects |= {f"kernel/{name}": kernel for name, kernel in kernels.items()}
    objects["Estimate/peak"] = nsmc.estimate_evidence(model, seed=1, budget=4000)
    objects["Prior/normal"] = nsmc.Prior(normal_draws, unnormalised)
    objects["UnitCube/normal"] = nsmc.UnitCube(special.ndtri, 2)
    if hasattr(nsmc, "compare_samplers"):
        objects["table/samplers"] = nsmc.compare_samplers(model, 50, 2, methods=["NS-SMC"])
        objects["check/walk"] = nsmc.check_kernel(model, kernels["own"], seed=1, n_particles=100)
    # Each with its log Z, if it has one, to compare with after loading.
    return {
        name: pickle.dumps((each, getattr(each, "log_evidence", None)))
        for name, each in objects.items()
    }


def unpacked(archive):
    with tarfile.open(archive) as file:
        return {member.name: file.extractfile(member).read() for member in file}


def write(kind, archive):
    warnings.simplefilter("ignore", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(archive, "w:xz") as file:
        for name, content in globals()[kind](Path(folder)).items():
            (member := tarfile.TarInfo(name)).size = len(content)
            file.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    import released_cases  # so that a pickle names this module, and not __main__

    released_cases.write(*sys.argv[1:])
