"""What can be read off a weighted sample of the posterior. Points are rows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import stream_from
from nsmc_lib.samplers.resampling import resample

if TYPE_CHECKING:
    import pandas as pd

Periods = Mapping[str, tuple[float, float]]  # the two ends of each angle


def quantile_table(
    samples: np.ndarray, weights: np.ndarray, names: Sequence[str], periods: Periods
) -> "pd.DataFrame":
    """The mean, standard deviation and quantiles: a row for each parameter."""
    import pandas as pd

    _require_weight(weights)
    samples = unwrapped(samples, weights, names, periods)
    mean = samples[0] + weights @ (samples - samples[0])  # exact for a fixed value
    columns = {"mean": mean, "sd": np.sqrt(weights @ (samples - mean) ** 2)}
    for label, p in (("2.5%", 0.025), ("median", 0.5), ("97.5%", 0.975)):
        columns[label] = np.quantile(samples, p, axis=0, weights=weights, method="inverted_cdf")
    return pd.DataFrame(columns, index=pd.Index(names, name="parameter"))


def unwrapped(
    samples: np.ndarray, weights: np.ndarray, names: Sequence[str], periods: Periods
) -> np.ndarray:
    """A copy in which each angle is cut open opposite its circular mean."""
    samples = samples.copy()
    for name, (low, high) in periods.items():
        angles, period = samples[:, names.index(name)], high - low
        direction = np.angle(weights @ np.exp(2j * np.pi * (angles - low) / period))
        cut = low + period * (direction / (2 * np.pi) % 1 - 0.5)
        angles[:] = cut + (angles - cut) % period
    return samples


def equal_draws(samples: np.ndarray, weights: np.ndarray, n: int, seed: checks.Seed) -> np.ndarray:
    """n rows of equal weight, in random order."""
    _require_weight(weights)
    rng = checks.generator(seed)
    rows = resample(weights, checks.count("n", n, 1), "stratified", stream_from(rng))
    return samples[rng.permutation(rows)]


def _require_weight(weights: np.ndarray) -> None:
    if not weights.any():
        raise ValueError("There is no posterior: the run found no point of positive likelihood")
