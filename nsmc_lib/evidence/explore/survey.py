"""The survey: first draws from the prior, which show its widths and any floor in the likelihood.

A floor is a value of the likelihood that much of the prior shares, such as zero. MCMC has nothing
to climb there, so only more draws can find the region that rises above it.
"""

from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled import Particles, join
from nsmc_lib.evidence.core import Coordinates
from nsmc_lib.evidence.explore.settings import Floors
from nsmc_lib.model import SamplingSpace
from nsmc_lib.samplers import limits

_AS_GOOD_AS_ZERO = -1e30  # a log-likelihood below this is assumed to stand for -inf
_DRAWS_FOR_SCALES = 5000  # more only cost time
_WIDTH_QUANTILES = 0.3, 0.7  # a normal distribution has about one standard deviation between them
# The likelihood is never called where the log prior is this much, plus d / 2, below that of every
# point so far. A larger value follows the posterior further, but risks overflow in the likelihood.
_PRIOR_REACH = 15


class Survey(NamedTuple):
    draws: Particles
    support: float  # the share of the prior above the floor: 1 if nothing shows one
    is_flat: bool
    is_empty: bool = False  # whether the likelihood was zero at every draw

    @property
    def widths(self) -> np.ndarray:
        """A robust standard deviation for each coordinate, which heavy tails can't inflate."""
        quantiles = np.quantile(self.draws.x[:, :_DRAWS_FOR_SCALES], _WIDTH_QUANTILES, axis=1)
        return np.ptp(quantiles, axis=0) + 1e-300

    def centres(self, coordinates: Coordinates) -> np.ndarray:
        """The prior's median in each coordinate, from its draws where it is not known."""
        centres = np.median(self.draws.x[:, :_DRAWS_FOR_SCALES], axis=1)
        centres[coordinates.scores] = 0
        return centres

    def least_log_prior(self, space: SamplingSpace, seen: np.ndarray) -> float:
        """The log prior below which L is never called. The columns of `seen` stay above it."""
        log_priors = np.append(self.draws.log_prior, space.log_prior(seen) if seen.size else [])
        return float(log_priors.min()) - _PRIOR_REACH - space.ndim / 2


def survey(
    space: SamplingSpace, rng: np.random.Generator, n: int, allowance: float, floors: Floors
) -> Survey:
    """Makes n draws, and on a floor keeps doubling them, up to `allowance` calls."""
    draws = space.draw(rng, n)
    hits_wanted = max(floors.hits.fewest, floors.hits.by_dimension.at(space.ndim))
    while True:
        values = draws.log_likelihood
        floor = np.sort(values)[values.size // 2]
        hits = np.count_nonzero(values > floor)
        is_floor = np.count_nonzero(values == floor) > floors.least_share * values.size
        is_top = values.min() < floor and floor > _AS_GOOD_AS_ZERO
        most_without_hits = floors.most_tries_on_top if is_top else limits.MAX_ZERO_TRIES
        most = floors.most_tries if hits else most_without_hits
        more = int(min(values.size, min(most, allowance) - values.size))
        if not is_floor or hits >= hits_wanted or more < 1:
            break
        draws = join([draws, space.draw(rng, more)])
    support = hits / values.size if is_floor and hits else 1.0
    is_all_stand_in = values.max() < _AS_GOOD_AS_ZERO and is_floor and not hits
    is_empty = values.max() == -np.inf or is_all_stand_in
    return Survey(draws, support, bool(values.min() == values.max()), bool(is_empty))
