"""The constant that normalises a `Prior`'s density. Finding it takes no likelihood call."""

import math

import numpy as np

from nsmc_lib.compiled import stream_from
from nsmc_lib.model import SamplingSpace, columns_from
from nsmc_lib.samplers import Mixture, normalise

# The mixture g has up to 2^DEPTH components, fitted to FITTING_DRAWS + DRAWS_A_PARAMETER * d draws.
# A closer fit lowers the variance, and costs only time.
FITTING_DRAWS, DRAWS_A_PARAMETER, DEPTH = 1000, 100, 3
# The set A holds this share of the prior. The rest has the largest ratios, which add variance.
KEPT = 0.99
# If fewer draws in g's first batch land in A, g is assumed to miss the support.
FEWEST_HITS = 10
_BATCH = 10_000


def prior_constant(
    space: SamplingSpace, rng: np.random.Generator, n: int
) -> tuple[float, float] | None:
    """The log of an unbiased estimate, from about n draws, and its relative variance.

    For a density g and a set A, the constant is the prior mean of g / density over A, divided by
    the mass of A under g. None if g misses the support, or if a coordinate holds whole numbers.
    """
    n_draws_to_fit = FITTING_DRAWS + DRAWS_A_PARAMETER * space.ndim
    x = np.unique(columns_from(space.sample, rng, n_draws_to_fit), axis=1)
    g = Mixture.fit(x, depth=DEPTH).refined(x)

    def log_ratios(x: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return g.log_density(x) - space.log_prior(x)

    most = np.quantile(log_ratios(x), KEPT)  # A is where the log ratio is at most this
    hits, n_tried, wanted = 0, 0, 0
    while not wanted or hits < wanted:
        g.fill(y := np.empty((space.ndim, _BATCH)), stream_from(rng))
        (found,) = (log_ratios(y) <= most).nonzero()
        if not wanted:  # the first batch only sets the number of hits to wait for
            if found.size < FEWEST_HITS or (x == x.round()).all(axis=1).any():
                return None
            wanted = found.size * math.ceil(n / _BATCH)
            continue
        # With the number of hits fixed, tries per hit is unbiased for 1 / the mass of A.
        n_tried += _BATCH if hits + found.size < wanted else found[wanted - hits - 1] + 1
        hits += found.size
    batches = range(math.ceil(n / _BATCH))
    ratios = np.concatenate([log_ratios(columns_from(space.sample, rng, _BATCH)) for _ in batches])
    shares, log_total = normalise(np.where(ratios <= most, ratios, -np.inf))
    variance = shares @ shares - 1 / shares.size + 1 / wanted - 1 / n_tried
    return log_total + math.log(n_tried / wanted / shares.size), float(variance)
