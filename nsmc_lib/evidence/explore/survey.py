"""The first draws from the prior, which tell whether the likelihood sits on a floor."""

from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled.particles import Particles, join
from nsmc_lib.model.space import Space
from nsmc_lib.samplers import limits

_FLAT_TOP_TRIES, _MOST_TRIES = 20_000, 2_000_000
_AS_GOOD_AS_ZERO = -1e30  # a log-likelihood below this is a stand-in for -inf


class Survey(NamedTuple):
    draws: Particles
    support: float  # the share of the prior above the floor: 1 if nothing shows one
    is_flat: bool

    @property
    def widths(self) -> np.ndarray:
        """Of the prior in each coordinate: about a standard deviation, if it were normal."""
        return np.ptp(np.quantile(self.draws.x[:, :5000], [0.3, 0.7], axis=1), axis=0) + 1e-300


def survey(space: Space, rng: np.random.Generator, n: int, allowance: float) -> Survey:
    """A floor is a value that most of the prior shares, whatever it is.

    MCMC has nothing to climb there, so the search for what rises above it is by more draws.
    """
    draws, hits_wanted = space.draw(rng, n), max(30, 3 * space.ndim)
    while True:
        values = draws.log_likelihood
        floor = np.sort(values)[values.size // 2]
        hits = np.count_nonzero(values > floor)
        is_floor = np.count_nonzero(values == floor) > values.size / 4
        is_top = values.min() < floor and floor > _AS_GOOD_AS_ZERO
        most = _MOST_TRIES if hits else _FLAT_TOP_TRIES if is_top else limits.MAX_ZERO_TRIES
        more = int(min(values.size, min(most, allowance) - values.size))
        if not is_floor or hits >= hits_wanted or more < 1:
            break
        draws = join([draws, space.draw(rng, more)])
    if values.max() == -np.inf or (values.max() < _AS_GOOD_AS_ZERO and is_floor and not hits):
        raise limits.zero_everywhere(values.size)
    support = hits / values.size if is_floor and hits else 1.0
    return Survey(draws, support, is_flat=values.min() == values.max())
