"""Sizes each level of a run in advance, since stopping on the run's cost would bias Z."""

import math
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib import checks
from nsmc_lib.samplers.result import from_pilot

DEFAULT_ERROR = 0.1
# Each level gets at least this share of the largest level's particles: forecasts can be too low.
LEAST_SHARE = 0.1
USABLE = 1000  # the largest level's least size, so that even a flat L gives a posterior sample
FEWEST = 20  # particles at any level
PLANNED = 0.95  # the share of the budget to plan for, since levels may cost more than in the pilot


class Size(NamedTuple):
    """A number that grows with d, the number of parameters."""

    base: float
    slope: float

    def at(self, d: int) -> Any:
        return self.base + self.slope * d


def wishes(budget: Any, target_error: Any, n_particles: Any) -> tuple[float, float]:
    """Check and return the budget and target error. Given both, the cheaper one applies."""
    if n_particles is not None and (budget is not None or target_error is not None):
        raise ValueError("Give n_particles, or else a budget or a target_error, but not both")
    calls = math.inf if budget is None else checks.count("budget", budget, 1)
    if target_error is None:
        error = DEFAULT_ERROR * (budget is None)
    else:
        error = checks.positive("target_error", target_error)
    checks.affordable(min(calls, error**-2 if error else math.inf))
    return calls, error


def allocated(schedule: Any, budget: float, error: float, spent: int) -> list[int]:
    """Neyman's allocation: the least variance for the calls."""
    if not (forecast := from_pilot(schedule)[1]):
        raise ValueError(
            "A budget or a target_error needs a schedule that ns_smc made itself. Leave out the "
            "schedule, or give n_particles."
        )
    (costs, variances, _), calls = forecast, PLANNED * budget - spent
    shares = np.sqrt(variances / costs) + 1e-9
    survivors = shares[0] / (1 + variances[0])  # roughly, among the first draws: they may be few
    shares = np.maximum(shares, LEAST_SHARE * shares[1:].max(initial=survivors))
    variance = (variances / shares).sum()
    for_error = max(variance / error**2, USABLE / shares.max()) if error else math.inf
    sizes = np.ceil(shares * min(calls / (shares @ costs), for_error))
    checks.affordable(sizes @ costs)
    return np.maximum(sizes, FEWEST).astype(int).tolist()
