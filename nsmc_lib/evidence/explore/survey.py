"""The survey: first draws from the prior, which show its widths and any floor in the likelihood.

A floor is a value of the likelihood that much of the prior shares, such as zero. MCMC has nothing
to climb there, so only more draws can find the region that rises above it.
"""

from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled.particles import Particles, join
from nsmc_lib.model.space import Space
from nsmc_lib.samplers import limits

# A value that more than this share of the draws have is a floor. Lower would chase small plateaus.
FLOOR_SHARE = 0.25
# Draws wanted above a floor, at least and for each parameter. More give the pilot a better shape,
# and each costs one over the region's prior mass.
FEWEST_HITS, HITS_A_PARAMETER = 30, 3
# Draws after which the survey settles for fewer hits.
MOST_TRIES = 2_000_000
# The same if the floor is the highest value seen, and so probably the top of the likelihood.
FLAT_TOP_TRIES = 20_000
# A log-likelihood below this is taken for a stand-in for -inf.
AS_GOOD_AS_ZERO = -1e30
# Draws from which the prior's widths and centres are taken. More only cost time.
DRAWS_FOR_SCALES = 5000
_WIDTH_QUANTILES = 0.3, 0.7  # a normal distribution has about one standard deviation between them


class Survey(NamedTuple):
    draws: Particles
    support: float  # the share of the prior above the floor: 1 if nothing shows one
    is_flat: bool
    is_empty: bool = False  # whether the likelihood was zero at every draw

    @property
    def widths(self) -> np.ndarray:
        """For each coordinate, about a standard deviation, but one that no tail can inflate."""
        quantiles = np.quantile(self.draws.x[:, :DRAWS_FOR_SCALES], _WIDTH_QUANTILES, axis=1)
        return np.ptp(quantiles, axis=0) + 1e-300


def survey(space: Space, rng: np.random.Generator, n: int, allowance: float) -> Survey:
    """Makes n draws, and on a floor keeps doubling them, up to `allowance` calls."""
    draws, hits_wanted = space.draw(rng, n), max(FEWEST_HITS, HITS_A_PARAMETER * space.ndim)
    while True:
        values = draws.log_likelihood
        floor = np.sort(values)[values.size // 2]
        hits = np.count_nonzero(values > floor)
        is_floor = np.count_nonzero(values == floor) > FLOOR_SHARE * values.size
        is_top = values.min() < floor and floor > AS_GOOD_AS_ZERO
        most = MOST_TRIES if hits else FLAT_TOP_TRIES if is_top else limits.MAX_ZERO_TRIES
        more = int(min(values.size, min(most, allowance) - values.size))
        if not is_floor or hits >= hits_wanted or more < 1:
            break
        draws = join([draws, space.draw(rng, more)])
    support = hits / values.size if is_floor and hits else 1.0
    is_all_stand_in = values.max() < AS_GOOD_AS_ZERO and is_floor and not hits
    is_empty = values.max() == -np.inf or is_all_stand_in
    return Survey(draws, support, bool(values.min() == values.max()), bool(is_empty))
