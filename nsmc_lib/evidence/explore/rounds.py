"""How large the rounds of fitting are, and when they stop.

The *gain* of a round of tail walks is the share of Z that the previous proposal left beyond the
cap. The rounds go on until the gains are small, or their share of the budget is spent.
"""

import math

from nsmc_lib.evidence.explore.findings import Request
from nsmc_lib.evidence.explore.fitting import Fitter


def refit(fitter: Fitter, request: Request, n_plain: int, end: float) -> None:
    """Do `n_plain` rounds of draws alone, then walks until `end`, a share of the budget."""
    calls, rng = request.calls, request.rng
    calls.stage = "Fitting the proposal"
    for _ in range(n_plain):
        fitter.improve(size(fitter, request), rng)
    is_due = n_plain > 0  # a changed proposal always gets one round of walks
    while is_due or not (_has_settled(fitter.gains, request) or calls.count > end * calls.budget):
        fitter.gains.append(fitter.widen(size(fitter, request), log_reach(fitter, request), rng))
        is_due = False


def size(fitter: Fitter, request: Request) -> int:
    largest = request.settings.fitting.largest_round * request.calls.left
    return int(min(fitter.round_size, largest)) + 1


def log_reach(fitter: Fitter, request: Request) -> float:
    """log(cap / Z), for the cap that the final runs are expected to have."""
    affordable = request.settings.planning.expected_draws * request.calls.budget
    return math.log(min(affordable, draws_wanted(fitter, request))) / 2


def draws_wanted(fitter: Fitter, request: Request) -> float:
    """The draws for the final runs. A poor proposal gets more, which also raises the cap."""
    if request.target_error is None:
        return math.inf
    planning = request.settings.planning
    relative_variance = 1 / max(fitter.efficiency, planning.least_efficiency)
    for_target = planning.variance_margin * relative_variance / request.target_error**2
    poor, share = planning.poor_fit
    for_poor_fit = share * request.calls.count if fitter.efficiency < poor else 0
    return max(planning.fewest_draws, for_target, for_poor_fit)


def _has_settled(gains: list[float], request: Request) -> bool:
    walks, target, last_two = request.settings.walks, request.target_error, gains[-2:]
    small = walks.small_gain.of_target_error * target if target else walks.small_gain.share
    negligible, modest = walks.early_end
    is_twice_small = len(last_two) == 2 and max(last_two) < small
    is_negligible = last_two[-1] < negligible * small and max(last_two) < modest * small
    return is_twice_small or is_negligible or len(gains) >= walks.most_rounds
