"""Normal scores at which a monotone function takes given values. Each entry is solved alone."""

import numpy as np
from scipy import special

from nsmc_lib.model.blocks import Map


def bisected(is_past: Map, shape: tuple[int, ...], limit: float, n_halvings: int) -> np.ndarray:
    """The least score, within the limit, at which `is_past` holds."""
    z = np.full(shape, limit)
    for step in 2 * limit / 2 ** np.arange(1, n_halvings + 1):
        z -= step * is_past(z - step)
    return z


def scores_within(
    function: Map, values: np.ndarray, rng: np.random.Generator, limit: float, n_halvings: int
) -> np.ndarray:
    """For a rising step function: a normal draw from the interval that gives each value."""
    low = bisected(lambda z: function(z) >= values, values.shape, limit, n_halvings)
    high = -bisected(lambda z: function(-z) <= values, values.shape, limit, n_halvings)
    sign = np.where(low + high > 0, -1, 1)  # reflect to the lower tail, where the cdf is precise
    share = rng.uniform(1e-9, 1, values.shape)
    log_cdf = np.logaddexp(
        np.log(share) + special.log_ndtr(sign * low),
        np.log1p(-share) + special.log_ndtr(sign * high),
    )
    return np.where(low < high, np.clip(sign * special.ndtri_exp(log_cdf), low, high), low)
