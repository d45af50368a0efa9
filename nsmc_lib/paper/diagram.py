"""Figure 1: the chain of constrained priors, with a branch from each to its shell."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

from nsmc_lib.harness.style import METHOD_COLOURS

_RADIUS, _SPACING, _DROP = 0.34, 1.75, 1.4
_INK = "0.15"


def branching_diagram() -> Figure:
    fig, ax = plt.subplots(figsize=(7.2, 2.5))
    for position, t in enumerate("0123T"):
        x = position * _SPACING
        if position:
            _arrow(ax, (x - _SPACING + _RADIUS, 0), (x - _RADIUS, 0))
            ax.text(x - _SPACING / 2, 0.1, rf"$L > l_{t}$", ha="center", size=10)
        if t == "3":  # stands for all the levels left out
            ax.text(x, -_DROP, r"$\cdots$", ha="center", va="center", size=15)
            ax.text(x, 0, r"$\cdots$", ha="center", va="center", size=15)
            continue
        _node(ax, (x, 0), rf"$\eta_{t}$", _INK)
        _node(ax, (x, -_DROP), rf"$\pi_{t}$", METHOD_COLOURS["NS-SMC"])
        _arrow(ax, (x, -_RADIUS), (x, _RADIUS - _DROP))
        taken = rf"$L \leq l_{position + 1}$" if t != "T" else "all"
        ax.text(x + 0.1, -_DROP / 2, taken, va="center", size=10)
    for y, label in ((0, "Constrained\npriors"), (-_DROP, "Posterior\nshells")):
        ax.text(-_RADIUS - 0.2, y, label, ha="right", va="center", size=10)
    ax.set(xlim=(-1.8, 4 * _SPACING + 0.6), ylim=(-_DROP - 0.5, 0.5), aspect="equal")
    ax.set_axis_off()
    return fig


def _node(ax: Axes, centre: tuple[float, float], label: str, colour: str) -> None:
    ax.add_patch(Circle(centre, _RADIUS, facecolor=(colour, 0.12), edgecolor=colour, linewidth=1.3))
    ax.text(*centre, label, ha="center", va="center", size=15)


def _arrow(ax: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    ax.add_patch(FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=12, color=_INK))
