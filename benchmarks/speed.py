"""Each piece of work, timed in turn with its yardstick."""

import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import nsmc_lib as nsmc
from benchmarks import numpy_factor, peers
from nsmc_lib.compiled.stream import stream_from
from nsmc_lib.harness.replicates.job import Job
from nsmc_lib.harness.replicates.repeats import run_jobs
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis
from nsmc_lib.paper.spike_and_slab.experiments import spike_nested, spike_tempered
from nsmc_lib.paper.spike_and_slab.model import COORDINATE_WALK, SpikeAndSlab
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import Constraint, Target

ROOT = Path(__file__).parents[1]
PARTICLES_PYTHON = ROOT / ".venv-particles/bin/python"
N, STEPS = 1000, 20
Row = tuple[str, str, str]


def timed(*works: Callable[[], object], rounds: int = 7) -> np.ndarray:
    """The best time of each. They take turns, so that a slow spell falls on all alike."""
    times = np.empty((rounds + 1, len(works)))
    for turn, j in np.ndindex(times.shape):
        start = time.perf_counter()
        works[j]()
        times[turn, j] = time.perf_counter() - start
    return times[1:].min(axis=0)  # the first round compiles


def faster(work: str, against: str, ratio: float) -> Row:
    return work, against, f"{ratio:.2f} times faster"


def within(work: str, against: str, ratio: float) -> Row:
    return work, against, f"{ratio:.2f} times"


def _drawing(n_normals: int, n_uniforms: int) -> tuple[Callable[[], None], Callable[[], None]]:
    """Drawing that many numbers into a small buffer: through NumPy, and from our own stream."""
    rng, buffer = np.random.default_rng(0), np.empty(20_000)
    stream = stream_from(rng)

    def draw(normals: Callable[..., object], uniforms: Callable[..., object]) -> None:
        for fill, n in ((normals, n_normals), (uniforms, n_uniforms)):
            for _ in range(n // buffer.size):
                fill(out=buffer)

    return (
        lambda: draw(rng.standard_normal, rng.random),
        lambda: draw(stream.fill_normal, stream.fill_uniform),
    )


def _factor_rows() -> Iterator[Row]:
    compiled = FactorAnalysis(2)
    prior = nsmc.Prior(numpy_factor.sample, numpy_factor.log_prior)
    batched = nsmc.Model(numpy_factor.log_likelihood, prior, vectorized=True)
    _check_same_model(compiled)

    def ans_smc(model: nsmc.Model = compiled, n: int = N) -> nsmc.Result:
        return nsmc.ans_smc(model, n, seed=1, n_steps=STEPS)

    run, work = ans_smc(), "ANS-SMC, two factors"
    draws = _drawing(len(run.schedule) * STEPS * N * compiled.ndim, 0)
    ours, plain, by_numpy, by_stream, larger = timed(
        ans_smc, lambda: ans_smc(batched), *draws, lambda: ans_smc(n=10 * N), rounds=3
    )
    yield faster(work, "a batched numpy.linalg likelihood", plain / ours)
    yield within(work, "its normal variates, through NumPy", ours / by_numpy)
    yield within(work, "its normal variates, from our faster stream", ours / by_stream)
    yield within("Ten times the particles", "N = 1,000", larger / ours)

    work, each = "An evaluation, two factors", ours / run.n_evaluations
    if (ROOT / ".venv-particles/installed").exists():
        command = [PARTICLES_PYTHON, "-m", "benchmarks.particles_peer"]
        theirs = float(subprocess.check_output(command, cwd=ROOT))
        yield faster(work, "particles, with batched NumPy", theirs / each)
    else:
        yield work, "particles, with batched NumPy", "not installed: use make bench"
    outcome = peers.dynesty_run(peers.log_likelihood, peers.transform, compiled.ndim)
    yield faster(work, "dynesty, compiled likelihood", outcome.seconds / outcome.calls / each)


def _check_same_model(model: FactorAnalysis) -> None:
    x = numpy_factor.sample(np.random.default_rng(0), 20)
    np.testing.assert_allclose(numpy_factor.log_prior(x), model.prior.log_density(x))
    np.testing.assert_allclose(numpy_factor.log_likelihood(x), model.log_likelihood(x))
    variances, loadings = model.unpack(x)
    natural = np.hstack([variances, loadings[:, numpy_factor.ROWS, numpy_factor.COLUMNS]])
    np.testing.assert_allclose(list(map(peers.log_likelihood, natural)), model.log_likelihood(x))


def _spike_rows() -> Iterator[Row]:
    """Ten steps at each of fifty levels, as in a run of Table 2."""
    model, n = SpikeAndSlab(), 10_000
    run = Run(model, n, seed=1)
    start, levels = run.draw(), []
    for t in range(1, 51):
        x = start.x * math.exp(-t / model.ndim)
        particles = start._replace(x=x, log_likelihood=model.log_likelihood(x.T))
        levels.append((particles, Constraint(model.log_likelihood_at(-t).item(), 0.0)))
    (proposal,) = COORDINATE_WALK.fit(run, start, np.ones(n), levels[0][1]).proposals

    def steps() -> None:
        for particles, target in levels:
            run.moved(particles, proposal, target, 10)

    ours, by_numpy, by_stream = timed(steps, *_drawing(500 * n, 500 * n))
    work = "Spike-and-slab MCMC step"
    yield within(work, "its random numbers, through NumPy", ours / by_numpy)
    yield within(work, "its random numbers, from our faster stream", ours / by_stream)


def _small_run_rows() -> Iterator[Row]:
    """The Python around each level and each run, which a small population can't share out."""
    model, rng = SpikeAndSlab(), np.random.default_rng(1)

    def tempered(n: int) -> list[dict]:
        return [spike_tempered(rng, n, 10, "multinomial") for _ in range(2000 // n)]

    small, large = timed(lambda: tempered(100), lambda: tempered(1000), rounds=20)
    yield within(
        "Tempering on the spike and slab, N = 100", "the same steps at 1,000", small / large
    )
    moves = {"kernel": COORDINATE_WALK, "n_steps": 10, "epsilon": 0.01}
    schedule = nsmc.ans_smc(model, N, seed=1, **moves).schedule
    tiny, one = timed(
        lambda: [nsmc.ns_smc(model, schedule, 16, seed=rng).log_evidence for _ in range(2500)],
        lambda: nsmc.ns_smc(model, schedule, 16 * 2500, seed=rng),
        rounds=3,
    )
    yield within("2,500 runs of NS-SMC there, N = 16", "one run of N = 40,000", tiny / one)


def _potts_rows() -> Iterator[Row]:
    """A reader's vectorised model and kernels, against the time spent inside their functions."""
    side, colours, beta, own_seconds = 8, 10, 3.0, [0.0]
    sites = np.arange(side**2).reshape(side, side)
    around = np.array([np.roll(sites, by, axis).ravel() for axis in (0, 1) for by in (1, -1)])

    def clocked(function: Callable) -> Callable:
        def call(*arguments: object) -> object:
            start = time.process_time()
            answer = function(*arguments)
            own_seconds[0] += time.process_time() - start
            return answer

        return call

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        spins = x.reshape(-1, side, side)
        return beta * sum((spins == np.roll(spins, 1, axis)).sum(axis=(1, 2)) for axis in (1, 2))

    def recolour(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        n = len(x)
        x[np.arange(n), rng.integers(side**2, size=n)] = rng.integers(colours, size=n)
        return x

    def sweep(rng: np.random.Generator, x: np.ndarray, log_l: np.ndarray, target: Target) -> tuple:
        for site in range(side**2):
            new, others = rng.integers(colours, size=len(x)), x[:, around[:, site]].T
            new_l = log_l + beta * ((others == new).sum(0) - (others == x[:, site]).sum(0))
            gain = target.log_factor(new_l) - target.log_factor(log_l)
            take = gain > -rng.exponential(size=len(x))
            x[take, site], log_l[take] = new[take], new_l[take]
        return x, log_l, x.size

    flat = nsmc.Prior(
        lambda rng, n: rng.integers(colours, size=(n, side**2)), lambda x: np.zeros(len(x))
    )
    one_spin, by_scipy = nsmc.Metropolis(clocked(recolour)), [stats.randint(0, colours)] * side**2
    for name, prior, kernel, n_steps in (
        ("a whole sweep", flat, nsmc.Transition(clocked(sweep)), 2),
        ("a proposal of one spin", flat, one_spin, 20),
        ("a proposal of one spin and a SciPy prior", by_scipy, one_spin, 20),
    ):
        model = nsmc.Model(clocked(log_likelihood), prior, vectorized=True)
        ratios = []
        for _ in range(3):  # the first compiles
            own_seconds[0], start = 0.0, time.process_time()
            nsmc.ans_smc(model, N, seed=1, kernel=kernel, n_steps=n_steps, stop_above=150)
            ratios.append((time.process_time() - start) / own_seconds[0])
        yield within(f"Potts model, {name}", "the reader's own functions", min(ratios))


def _readme_rows() -> Iterator[Row]:
    """The README's example in a new process, first with nothing compiled."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    blocks = (block.partition("```")[0] for block in readme.split("```python\n")[1:])
    example = next(block for block in blocks if "a straight line" in block)
    imports = "import pandas, scipy.stats"
    with tempfile.TemporaryDirectory() as cache:

        def seconds(script: str) -> float:
            start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment)
            return time.perf_counter() - start

        cold = seconds(example)
        warm, bare = (min(seconds(script) for _ in range(3)) for script in (example, imports))
    for when, taken in (("the first time", cold), ("after that", warm)):
        work = f"The README's straight line, {when} ({taken:.1f} s)"
        yield within(work, "importing SciPy and pandas", taken / bare)


def _replicates(repeats: int, workers: int = 1) -> None:
    settings = {"sampler": "mcmc", "n_particles": N, "n_steps": 10, "resampling": "stratified"}
    run_jobs([Job(spike_nested, repeats, settings)], workers)


def _peak_bytes(repeats: int) -> int:
    tracemalloc.start()
    _replicates(repeats)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _repeat_rows() -> Iterator[Row]:
    few, one, two = timed(
        lambda: _replicates(12), lambda: _replicates(120), lambda: _replicates(120, 2), rounds=2
    )
    yield faster("Two workers", "one", one / two)
    yield within("Ten times the repeats: time", "12 repeats", one / few)
    yield within("Ten times the repeats: memory", "3 repeats", _peak_bytes(30) / _peak_bytes(3))


def _worker_rows() -> Iterator[Row]:
    """Each includes the start of the processes."""
    data = np.random.default_rng(0).standard_normal(10**7)

    def slow(x: np.ndarray) -> float:
        end = time.process_time() + 1e-3
        while time.process_time() < end:
            pass
        return -50 * (x @ x)

    def heavy(x: np.ndarray) -> float:
        return -50 * (x @ x) + data[0]

    def estimate(function: Callable, workers: int) -> float:
        model, start = nsmc.Model(function, stats.norm([0] * 3)), time.perf_counter()
        nsmc.estimate_evidence(
            model, seed=1, budget=30_000 if function is slow else None, workers=workers
        )
        return time.perf_counter() - start

    estimate(heavy, 1)  # compiles
    for function, name in ((slow, "of 1 ms"), (heavy, "that is quick but holds 80 MB")):
        ratio = estimate(function, 1) / estimate(function, 2)
        yield faster(f"Two workers, for a likelihood {name}", "one", ratio)

    def fixed_run(workers: int) -> float:
        model, start = nsmc.Model(slow, stats.norm([0] * 3)), time.perf_counter()
        nsmc.ns_smc(model, [-90, -40, -20, -10, -5, -2], 3000, seed=1, n_steps=15, workers=workers)
        return time.perf_counter() - start

    yield faster("ns_smc on two workers, 1 ms a call", "one", fixed_run(1) / fixed_run(2))


def _overheads() -> pd.DataFrame:
    """On a likelihood that costs almost nothing, in five dimensions."""
    import dynesty

    def at_one(x: np.ndarray) -> float:
        return -0.5 * (x @ x)

    def at_many(x: np.ndarray) -> np.ndarray:
        return -0.5 * (x * x).sum(axis=1)

    def transform(u: np.ndarray) -> np.ndarray:
        return 20 * u - 10

    def ours(function: Callable, vectorized: bool) -> int:
        model = nsmc.Model(function, nsmc.UnitCube(transform, 5), vectorized=vectorized)
        return nsmc.estimate_evidence(model, seed=1, progress=False).n_evaluations

    def theirs() -> int:
        sampler = dynesty.NestedSampler(at_one, transform, 5, rstate=np.random.default_rng(1))
        sampler.run_nested(print_progress=False)
        return sampler.ncall

    point = np.full(5, 0.5)
    runs = {
        "the two functions alone": lambda: len([at_one(transform(point)) for _ in range(10**5)]),
        "estimate_evidence, vectorised": lambda: ours(at_many, True),
        "estimate_evidence, plain": lambda: ours(at_one, False),
        "dynesty": theirs,
    }
    ours(at_many, True)
    rows = []
    for name, run in runs.items():
        start, calls = time.perf_counter(), run()
        seconds = time.perf_counter() - start
        rows.append((name, f"{1e6 * seconds / calls:.1f}", f"{calls:,}", f"{seconds:.1f}"))
    return pd.DataFrame(rows, columns=["Cheap model", "Microseconds a call", "Calls", "Seconds"])


def _normal_seconds(_: int) -> float:
    return timed(_drawing(10**8, 0)[0], rounds=1)[0]


def measure() -> Iterator[pd.DataFrame]:
    rows = [*_factor_rows(), *_spike_rows(), *_small_run_rows(), *_potts_rows(), *_readme_rows()]
    rows += [*_repeat_rows(), *_worker_rows()]
    yield pd.DataFrame(rows, columns=["Work", "Against", "Measured"])
    yield _overheads()
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        seconds = np.mean(pool.map(_normal_seconds, range(2))) * 8e10 / 2e8
    yield pd.DataFrame({"Two cores draw 8e10 normals through NumPy in": [f"{seconds:.0f} s"]})
