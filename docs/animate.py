"""Draw docs/images/three_samplers.gif from real runs: `python docs/animate.py`.

It shows one seeded run of each sampler, with the same moves, and ends on the median of 100 more.
The clock is likelihood calls. The pilot of NS-SMC, which is neither shown nor counted, climbs to
0.75 of the known peak, as in Section 6.1. NS gets as many calls as NS-SMC, and tempering keeps an
ESS of 0.99 N. The spike is far narrower than the paper's, since in two dimensions tempering would
hit a wide one by chance.
"""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import nsmc_lib as nsmc
from nsmc_lib.harness.style import METHOD_COLOURS, TRUTH, use_style
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab

SEED, N, N_STEPS, N_FRAMES, REPEATS = 1, 200, 30, 36, 100
SLAB, SPIKE = 0.1, 1e-5  # the widths
DECADES = 6.5  # from the rim of a panel to its centre
MODEL = SpikeAndSlab(ndim=2, sigmas=(SLAB, SPIKE), weights=(0.1, 0.9))
WALK = nsmc.CoordinateWalk(np.geomspace(0.3, SPIKE / 2, 8).tolist())
TITLES = {"NS": "Nested sampling", "NS-SMC": "NS-SMC", "ATA-SMC": "Tempering"}


class Snapshot(NamedTuple):
    n_evaluations: int
    points: np.ndarray


class Recorder:
    """The same walk, keeping each population that an SMC run is about to reweigh."""

    def __init__(self) -> None:
        self.snapshots: list[Snapshot] = []

    def fit(self, run: Any, particles: Any, weights: np.ndarray, target: Any) -> Any:
        self.snapshots.append(Snapshot(run.n_evaluations, particles.x.T.copy()))
        return WALK.fit(run, particles, weights, target)


def options(seed: int, kernel: Any = WALK) -> dict[str, Any]:
    return {"n_particles": N, "seed": seed, "kernel": kernel, "n_steps": N_STEPS}


def thresholds(seed: int) -> np.ndarray:
    """From a pilot, which stops near the known peak as in Section 6.1 of the paper."""
    rule = {"epsilon": 0, "stop_above": MODEL.log_peak + np.log(0.75)}
    schedule = nsmc.ans_smc(MODEL, **options(seed + 10**6), **rule).schedule
    assert schedule is not None
    return schedule.levels


def nested(seed: int, budget: int) -> nsmc.Result:
    return nsmc.nested_sampling(MODEL, **options(seed), epsilon=0, max_evaluations=budget)


def tempered(seed: int, kernel: Any = WALK) -> nsmc.Result:
    """An ESS of 0.99 N makes it cost no less than the others."""
    return nsmc.ata_smc(MODEL, **options(seed, kernel), alpha=0.99)


def three_runs(seed: int) -> dict[str, nsmc.Result]:
    smc = nsmc.ns_smc(MODEL, thresholds(seed), **options(seed))
    return {"NS": nested(seed, smc.n_evaluations), "NS-SMC": smc, "ATA-SMC": tempered(seed)}


def last_population(run: nsmc.Result) -> Snapshot:
    return Snapshot(run.n_evaluations, run.samples[-N:])


def histories(runs: dict[str, nsmc.Result], budgets: np.ndarray) -> dict[str, list[Snapshot]]:
    """The populations of `three_runs(SEED)`. A nested run is repeated, and cut short."""
    levels, recorder = thresholds(SEED), Recorder()
    tempered(SEED, recorder)
    shorter = {
        "NS": [nested(SEED, int(b)) for b in budgets[budgets < runs["NS"].n_evaluations]],
        "NS-SMC": [nsmc.ns_smc(MODEL, levels[:t], **options(SEED)) for t in range(len(levels))],
    }
    early = {method: list(map(last_population, each)) for method, each in shorter.items()}
    early["ATA-SMC"] = recorder.snapshots
    return {method: [*early[method], last_population(run)] for method, run in runs.items()}


def stretched(radius: Any) -> Any:
    """Distance from the centre on a log scale, so that both widths can be seen at once."""
    return np.maximum(1 + np.log10(radius) / DECADES, 0)


def draw(ax: Axes, method: str, snapshot: Snapshot, note: str) -> None:
    x, y = snapshot.points.T
    around = np.linspace(0, 2 * np.pi, 100)
    ax.fill_between(around, stretched(0.3 * SLAB), stretched(3 * SLAB), color="0.9", linewidth=0)
    ax.fill_between(around, 0, stretched(3 * SPIKE), color="0.9", linewidth=0)
    ax.scatter(np.arctan2(y, x), stretched(np.hypot(x, y)), s=7, color=METHOD_COLOURS[method])
    for name, radius in (("slab", SLAB), ("spike", 8 * SPIKE)):
        ax.text(np.pi / 2, stretched(radius), name, ha="center", va="center", color=TRUTH)
    ax.set(title=TITLES[method], xticks=[], ylim=(0, 1))
    ax.set_yticks(stretched(10.0 ** -np.arange(7)), [])
    ax.grid(color="0.75")
    ax.text(0.5, -0.04, note, transform=ax.transAxes, ha="center", va="top", linespacing=1.4)


def frame(panels: dict[str, tuple[Snapshot, str]]) -> Image.Image:
    figure, png = Figure(figsize=(8.4, 4)), io.BytesIO()
    figure.set_layout_engine("none")  # so that the panels keep still as their notes grow
    place = {"left": 0.02, "right": 0.98, "top": 0.91, "bottom": 0.29, "wspace": 0.08}
    axes = figure.subplots(1, 3, subplot_kw={"projection": "polar"}, gridspec_kw=place)
    for ax, (method, (snapshot, note)) in zip(axes, panels.items(), strict=True):
        draw(ax, method, snapshot, note)
    caption = (
        f"{N} particles in two dimensions. Grey marks the bulk of the slab, "
        "and of the spike, which holds 90% of Z.\n"
        "Distance from the centre is on a log scale: each ring is ten times smaller than the last."
    )
    figure.text(0.5, 0.02, caption, ha="center", color="0.35", size=9)
    figure.savefig(png, format="png")
    return Image.open(png).convert("RGB")


def ratio(run: nsmc.Result) -> float:
    return float(np.exp(run.log_evidence) / MODEL.evidence())


def main() -> None:
    use_style()
    runs = three_runs(SEED)
    others = [list(map(ratio, three_runs(SEED + 1 + i).values())) for i in range(REPEATS)]
    medians = dict(zip(runs, np.median(others, axis=0), strict=True))
    budgets = np.linspace(N + 1, max(run.n_evaluations for run in runs.values()), N_FRAMES).round()
    past, frames = histories(runs, budgets), []
    for budget in budgets:
        panels = {}
        for method, snapshots in past.items():
            # NS ends an iteration a few evaluations after its budget.
            now = [each for each in snapshots if each.n_evaluations <= budget + N_STEPS][-1]
            note = f"{now.n_evaluations:,} likelihood calls"
            if now is snapshots[-1]:
                note += f"\nestimate / true Z: {ratio(runs[method]):.2f}"
                note += f"\nmedian of {REPEATS} other runs: {medians[method]:.2f}"
            panels[method] = now, note
        frames.append(frame(panels))

    palette = frames[-1].quantize(64, method=Image.Quantize.FASTOCTREE)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    path = Path(__file__).parent / "images" / "three_samplers.gif"
    milliseconds = [1000, *[250] * (N_FRAMES - 2), 5000]
    first.save(path, save_all=True, append_images=rest, duration=milliseconds, loop=0)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
