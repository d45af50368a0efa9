"""All that passes from the search to the final runs, and from an estimate to its extension."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsmc_lib.evidence.core.coordinates import Coordinates
from nsmc_lib.evidence.core.proposal import ImportanceProposal
from nsmc_lib.samplers import ScheduleParts

NO_LEVELS = ScheduleParts((), ())  # NS-SMC is then one draw from the prior for each chain


class Sizes(NamedTuple):
    n_runs: int
    n_chains: int  # in each run
    n_draws: float  # in all


class Peak(NamedTuple):
    """Laplace's approximation to one mode of the posterior."""

    mean: np.ndarray
    root: np.ndarray  # of the covariance
    height: float  # the log of prior times likelihood

    @property
    def log_mass(self) -> float:
        log_volume = np.log(self.root.diagonal() * math.sqrt(2 * math.pi)).sum()
        return self.height + float(log_volume)


class Effort(NamedTuple):
    """How wide a search has been, earlier estimates included."""

    traced: int = 0  # prior draws that started a climb, or were tested for a valley
    climbs: int = 0
    strays: int = 0  # finished climbs that neither reached a known mode nor added one
    pilots: int = 0
    budget: float = 0
    was_wide: bool = False  # whether the search was wide enough for any posterior

    def plus(self, **more: float) -> "Effort":
        return self._replace(**{name: getattr(self, name) + n for name, n in more.items()})


class Observations(NamedTuple):
    """What the search saw. It affects the error and the verdict, but never Z."""

    is_lost: bool = False  # the budget ran out before the bulk of the posterior was found
    too_narrow: str = ""  # how the search fell short, if it did
    all_pilot_chains: int = 0  # 0 if there was no pilot
    uncovered: float = 0.0  # the share of Z beyond the cap, from the last pilot or the walks
    is_unresolved: bool = False  # moving a point to the next float changes the likelihood
    flat_value: float | None = None  # log L, if it was the same everywhere
    has_start: bool = False
    log_start_weight: float = math.inf  # the typical log weight of a start's draws, if any
    log_hole: float = -math.inf  # the largest log weight that remains at the start's holes
    log_prior_masses: np.ndarray = np.zeros(1)  # at the schedule's levels, as its pilot found them


@dataclass(frozen=True)
class Design:
    """Every choice that the final runs depend on. Z is unbiased whatever these are."""

    coordinates: Coordinates
    proposal: ImportanceProposal
    log_guess: float  # a guess at log Z
    log_cap: float  # on the importance weights
    sizes: Sizes
    schedule: ScheduleParts = NO_LEVELS
    chain_cost: float = 1.0  # a guess at the calls of one chain of NS-SMC
    nested_end: float = math.inf  # the call count by which NS-SMC must finish
    expected_calls: float = math.inf  # the expected call count at the end
    earlier_weight: float = 0.0  # of the estimate that this one extends
    generation: int = 1  # the number of estimates pooled in this one, each with its own stream
    # The final runs do not look at the rest.
    peaks: tuple[Peak, ...] = ()
    effort: Effort = Effort()
    observed: Observations = Observations()

    @property
    def all_draws(self) -> float:
        """This design's draws, plus the equivalent number from any earlier estimates."""
        return self.sizes.n_draws / max(1 - self.earlier_weight, 1e-9)
