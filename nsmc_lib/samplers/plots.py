"""The plots of a Result and an Estimate. Their libraries are loaded only when needed."""

import functools
import importlib
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOUR, _BINS = "#0072B2", 30


def optional(package: str) -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ's notices
            return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}, of the `posterior` extra: pip install {package}"
        ) from error


def _figure(width: float, height: float, layout: str) -> "Figure":
    """A figure that a notebook shows only once, though it is both open and the cell's value."""
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(width, height), layout=layout)
    if "inline" in plt.get_backend():  # IPython calls this before it draws the last value
        vars(figure)["_repr_html_"] = functools.partial(plt.close, figure)
    return figure


def corner(samples: np.ndarray, weights: np.ndarray, names: Sequence[str]) -> "Figure":
    draw, side = optional("corner").corner, 2.1 * len(names) + 1.3  # in inches, as corner has it
    low, high = np.quantile(samples, [0.001, 0.999], axis=0, weights=weights, method="inverted_cdf")
    margin = np.where(high > low, 0.05 * (high - low), 0.5)  # a transform may fix a parameter
    is_count = (samples == samples.round()).all(axis=0) & (high - low < _BINS)  # a bin for each
    margin = np.where(is_count, 0.5 + (high == low), margin)  # corner needs more than one bin
    bins = np.where(is_count, high - low + 2 * margin, _BINS)
    ranges = list(zip(low - margin, high + margin, strict=True))
    figure = draw(
        samples,
        weights=weights,
        fig=_figure(side, side, "none"),
        labels=list(names),
        label_kwargs={"parse_math": False, "usetex": False},  # a name is text, even with $
        range=ranges,
        bins=bins.astype(int).tolist(),
        color=_COLOUR,
        plot_datapoints=False,
        plot_contours=False,  # corner sets its contours after smoothing, so they enclose too much
        quiet=True,
    )
    for panel in figure.axes:
        panel.grid(False)
    for i, j in zip(*np.tril_indices(len(names), -1), strict=True):
        panel = figure.axes[i * len(names) + j]
        _draw_contours(panel, samples[:, [j, i]], weights, [ranges[j], ranges[i]])
    return figure


def _draw_contours(panel: Any, points: np.ndarray, weights: np.ndarray, ranges: list) -> None:
    """Contours of a smoothed histogram, at the heights that enclose 68% and 95% of the points."""
    from scipy import interpolate, ndimage

    counts, edges = np.histogramdd(points, 60, ranges, weights=weights)
    grid, density = [(e[1:] + e[:-1]) / 2 for e in edges], ndimage.gaussian_filter(counts, 1.5)
    heights = interpolate.interpn(grid, density, points, bounds_error=False, fill_value=0)
    levels = np.quantile(heights, [0.05, 0.32], weights=weights, method="inverted_cdf")
    panel.contour(*grid, density.T, levels=np.unique(levels), colors=_COLOUR)


def against_prior_mass(log_masses: np.ndarray, levels: np.ndarray, shares: np.ndarray) -> "Figure":
    upper, lower = (figure := _figure(7, 4.5, "constrained")).subplots(2, sharex=True)
    upper.plot(log_masses[1:], np.where(levels > -1e30, levels, np.nan), ".-", color=_COLOUR)
    # The first thresholds can be so low that they would squash the interesting part of the plot.
    start = levels[min(int(np.searchsorted(shares.cumsum(), 1e-6)), levels.size - 1)]
    if start > max(levels[0], -1e30) and levels[-1] > start:
        span = levels[-1] - start
        upper.set_ylim(start - span, levels[-1] + 0.1 * span)
    upper.set(ylabel="log L")
    lower.plot(log_masses, shares, ".-", color=_COLOUR)
    lower.set(xlabel="log prior mass (a run goes from right to left)", ylabel="Shell's share of Z")
    return figure


def by_level(first: dict[str, np.ndarray], rates: np.ndarray, families: list[int]) -> "Figure":
    """`first` has the top panel's label and values. Level 0 is the prior, which has no moves."""
    series: dict[str, Any] = first | {"Acceptance rate": np.append(np.nan, rates)}
    series |= {"Families left": families} if len(families) > 1 else {}
    figure = _figure(7, 2 * len(series), "constrained")
    for panel, label in zip(figure.subplots(len(series), sharex=True), series, strict=True):
        panel.plot(series[label], ".-", color=_COLOUR, clip_on=False)
        is_count = label == "Families left"
        panel.set(ylabel=label, yscale="log" if is_count else "linear")
        panel.set_ylim(int(is_count), 1 if label == "Acceptance rate" else None)
    panel.set_xlabel("Level (0 is the prior)")
    panel.locator_params("x", integer=True)
    return figure
