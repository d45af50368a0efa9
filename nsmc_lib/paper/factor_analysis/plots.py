"""Figures 2 to 5: model probabilities, and the posterior of beta_32, over repeated runs."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nsmc_lib.harness.style import METHOD_COLOURS, TRUTH
from nsmc_lib.paper.factor_analysis.experiments import GRID
from nsmc_lib.paper.factor_analysis.results import GOLD, METHODS, POOLED, REFERENCE, model_name

_GOLD_LABEL = "Gold standard"
_GOLD_LOOK: dict = {"color": TRUTH, "linestyle": "--", "linewidth": 1}
MEDIAN_LOOK: dict = {"color": "white", "linewidth": 1.8, "solid_capstyle": "butt"}


def plot_probabilities(probabilities: pd.DataFrame) -> Figure:
    """A panel for each model, with a box for each method, the gold standard and the reference."""
    models = probabilities.groupby("factors")
    fig, axes = plt.subplots(1, len(models), figsize=(8, 4), squeeze=False, layout="constrained")
    for ax, (factors, rows) in zip(axes.flat, models, strict=True):
        if factors == 1 and len(models) > 1:  # some 48 orders of magnitude below the others
            # Boxes of the logarithm: whiskers worked out on the linear scale would say little here.
            _boxes(ax, rows.assign(probability=np.log10(rows["probability"])))
            ax.locator_params(axis="y", integer=True, nbins=6)
            ax.yaxis.set_major_formatter("$10^{{{x:g}}}$")
            ax.set_ylabel("Model probability (log scale)")
        else:
            _boxes(ax, rows)
            ax.set(ylim=(-0.03, 1.03), ylabel="Model probability")
        ax.set_title(model_name(factors))

    gold = Line2D([], [], **_GOLD_LOOK, label=_GOLD_LABEL)
    fig.legend(handles=[gold], loc="outside upper center")
    return fig


def plot_marginals(densities: dict[str, np.ndarray]) -> Figure:
    """A panel for each method: every run's density estimate, under the gold standard's."""
    fig, axes = plt.subplots(2, 2, figsize=(7, 4.6), sharex=True, sharey=True, layout="constrained")
    for ax, method in zip(axes.flat, METHODS, strict=True):
        curves = densities[method]
        opacity = min(0.7, 2 / np.sqrt(len(curves)))
        ax.plot(GRID, curves.T, color=METHOD_COLOURS[method], alpha=opacity, linewidth=0.7)
        gold = ax.plot(GRID, densities[GOLD].T, color=TRUTH, linewidth=2)
        if method == "NS-SMC":  # as markers, since a line would hide under the gold standard's
            look: dict = {"color": TRUTH, "mfc": "white", "markersize": 3.5, "markevery": 3}
            pooled = ax.plot(GRID, densities[POOLED].T, "o", **look)
        ax.set(title=f"{method}, {len(curves)} runs", xlabel=r"$\beta_{32}$", ylabel="Density")
        ax.label_outer()
    axes[0, 0].set(xlim=(-0.85, 0.85), ylim=(0, None), xticks=[-0.6, -0.3, 0, 0.3, 0.6])
    fig.legend(gold + pooled, [_GOLD_LABEL, POOLED], loc="outside upper center", ncols=2)
    return fig


def _boxes(ax: Axes, one_model: pd.DataFrame) -> None:
    """Draw the boxes, with the gold standard as a line behind and the reference as a column."""
    values = dict(iter(one_model.groupby("method")["probability"]))
    for place, method in enumerate(METHODS):
        colour = METHOD_COLOURS[method]
        ax.boxplot(
            values[method],
            positions=[place],
            widths=0.62,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": colour, "linewidth": 0.7},
            whiskerprops={"linewidth": 0.7},
            capprops={"linewidth": 0.7},
            medianprops=MEDIAN_LOOK,
            flierprops={"markersize": 2.5, "markerfacecolor": colour, "markeredgecolor": "none"},
        )
    for value in values[GOLD]:
        ax.axhline(value, **_GOLD_LOOK, zorder=1)
    for value in values.get(REFERENCE, []):
        ax.plot(len(METHODS), value, "D", color=TRUTH, markersize=5)
    labels = [*METHODS, "Reference"] if REFERENCE in values else METHODS
    ax.set_xticks(range(len(labels)), labels, rotation=40, ha="right", rotation_mode="anchor")
    ax.set_xlim(-0.7, len(labels) - 0.3)
    ax.grid(False, axis="x")
