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
_GROUP_WIDTH = 0.84
_REFERENCE_LOOK: dict = {"linestyle": "", "marker": "D", "ms": 4, "color": TRUTH, "mfc": "white"}


def plot_probabilities(probabilities: pd.DataFrame) -> Figure:
    """A panel for each model, with a box for each method, the gold standard and the reference."""
    models = probabilities.groupby("factors")
    fig, axes = plt.subplots(1, len(models), figsize=(8, 4), squeeze=False, layout="constrained")
    for ax, (factors, rows) in zip(axes.flat, models, strict=True):
        if factors == 1 and len(models) > 1:  # some 48 orders of magnitude below the others
            # Boxes of the logarithm: whiskers worked out on the linear scale would say little here.
            places = _boxes(ax, rows.assign(probability=np.log10(rows["probability"])))
            ax.locator_params(axis="y", integer=True, nbins=6)
            ax.yaxis.set_major_formatter("$10^{{{x:g}}}$")
            ax.set_ylabel("Model probability (log scale)")
        else:
            places = _boxes(ax, rows)
            ax.set(ylim=(-0.03, 1.03), ylabel="Model probability")
        ax.set_xticks(places, METHODS, rotation=40, ha="right", rotation_mode="anchor")
        ax.set(xlim=(-0.5, 0.5), title=model_name(factors))
        ax.grid(False, axis="x")

    gold = Line2D([], [], color=TRUTH, linewidth=1.2, label=_GOLD_LABEL)
    reference = Line2D([], [], **_REFERENCE_LOOK, label="Reference")
    fig.legend(handles=[gold, reference], loc="outside upper center", ncols=2)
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


def _boxes(ax: Axes, one_model: pd.DataFrame) -> list[float]:
    """Returns where the boxes stand."""
    values = dict(iter(one_model.groupby("method")["probability"]))
    slot = _GROUP_WIDTH / len(METHODS)
    left = -_GROUP_WIDTH / 2
    places = [left + (k + 0.5) * slot for k in range(len(METHODS))]
    for place, method in zip(places, METHODS, strict=True):
        colour = METHOD_COLOURS[method]
        ax.boxplot(
            values[method],
            positions=[place],
            widths=0.75 * slot,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": colour, "linewidth": 0.7},
            whiskerprops={"linewidth": 0.7},
            capprops={"linewidth": 0.7},
            medianprops={"color": "black", "linewidth": 1.2},
            flierprops={"markersize": 2.5, "markerfacecolor": colour, "markeredgecolor": "none"},
        )
    span = left - 0.03, left + _GROUP_WIDTH + 0.03
    ax.hlines(values[GOLD], *span, TRUTH, "solid", linewidth=1.2, zorder=3)
    for value in values.get(REFERENCE, []):  # at the ends, where the gold standard can't hide it
        ax.plot(span, [value, value], **_REFERENCE_LOOK, zorder=4)
    return places
