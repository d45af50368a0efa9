"""The last stage: the sizes of the final runs, frozen with all else into a `Design`.

The sizes are fixed before the runs start, since stopping on their own spread would bias them.
"""

import math
from dataclasses import replace

import numpy as np

from nsmc_lib import checks
from nsmc_lib.evidence.core import ImportanceProposal, pooled
from nsmc_lib.evidence.core.design import NO_LEVELS, Design, Observations, Sizes
from nsmc_lib.evidence.core.final_runs import FEWEST_DRAWS, NestedRun, chain_costs, nested_runs
from nsmc_lib.evidence.explore import breadth, rounds
from nsmc_lib.evidence.explore.findings import Findings, Request
from nsmc_lib.samplers import ScheduleParts, normalise

NO_CAP = 1e300  # as a log weight. With no schedule, NS-SMC could not make up for a cap.
_TARGET_AT_LIMIT = 0.1  # for a smaller target error, the usual limit on chains is raised
# What each dead trial run adds to the variance of log Z, and the cap on that variance.
_DEATH_VARIANCE, _MOST_VARIANCE = 1 / 4, 20.0
_LEAST_WEIGHT_VARIANCE = 0.05  # a floor, since the variance is measured on few draws


def plan(found: Findings, request: Request) -> Design:
    calls, planning = request.calls, request.settings.planning
    wanted = rounds.draws_wanted(found.fitter, request)
    if not found.pilots:  # each run keeps one chain, for the prior's tail where draws are dropped
        n_runs = planning.runs.fewest
        checks.affordable(n_draws := min(calls.left - n_runs, wanted))
        sizes = Sizes(n_runs, 1, max(n_draws, 2))
        return design_of(found, request, sizes, calls.count + n_runs + n_draws)

    chain_cost, variance = found.best_pilot.chain_cost, found.best_pilot.chain_variance
    share = float(np.clip(2 * found.uncovered, *planning.nested_shares))
    n_chains, n_draws = share * calls.left / chain_cost, min((1 - share) * calls.left, wanted)
    checks.affordable(n_draws)
    expected = calls.budget
    if request.target_error is not None:
        wanted, variance = _chains_for_target(found, request, request.target_error, n_chains)
        n_chains = min(wanted, (calls.left - n_draws) / chain_cost, planning.cost_margin * n_chains)
        expected = min(calls.count + n_chains * chain_cost + n_draws, calls.budget)
    checks.affordable(expected)
    fewest, _, most = planning.chains
    n_runs = int(np.clip(n_chains / max(variance / planning.run_variance, fewest), *planning.runs))
    n_runs = max(n_runs, math.ceil(n_chains / most))
    sizes = Sizes(n_runs, max(int(n_chains / n_runs), 1), max(n_draws, 2))
    return design_of(found, request, sizes, expected)


def design_of(found: Findings, request: Request, sizes: Sizes, expected_calls: float) -> Design:
    calls, settings, earlier = request.calls, request.settings, request.earlier
    of_draws, of_calls = settings.planning.draws_reserved
    reserved = min(of_draws * sizes.n_draws, of_calls * calls.left)
    nested_end = calls.budget - reserved - FEWEST_DRAWS * sizes.n_runs
    schedule = found.best_pilot.schedule if found.pilots else NO_LEVELS
    # The cap is Z times the root of the number of draws, as in Ionides (2008).
    log_cap = found.log_guess + math.log(max(sizes.n_draws, 1)) / 2 if found.pilots else NO_CAP
    return Design(
        found.coordinates,
        found.fitter.proposal,
        found.log_guess,
        log_cap,
        sizes,
        _within(schedule, (nested_end - calls.count) / sizes.n_runs),
        found.best_pilot.chain_cost if found.pilots else 1.0,
        nested_end,
        expected_calls,
        _earlier_weight(found, earlier, sizes.n_draws) if earlier and sizes.n_draws else 0.0,
        generation=1 + (earlier.generation if earlier else 0),
        peaks=tuple(found.peaks),
        effort=found.effort._replace(was_wide=breadth.was_wide(found, settings)),
        observed=_observations(found, request),
    )


def _within(schedule: ScheduleParts, n_calls: float) -> ScheduleParts:
    """Shorten the schedule to `n_calls` per chain. Oversampling may take up to half of them."""
    schedule = schedule._replace(oversampling=max(int(min(schedule.oversampling, n_calls / 2)), 1))
    n_levels = max(int(np.searchsorted(chain_costs(schedule), n_calls, side="right")) - 1, 0)
    return schedule._replace(targets=schedule.targets[:n_levels], moves=schedule.moves[:n_levels])


def _chains_for_target(
    found: Findings, request: Request, target: float, affordable: float
) -> tuple[float, float]:
    """Chains enough to check the proposal and cover what it misses, and one chain's variance."""
    planning, pilot = request.settings.planning, found.best_pilot
    (_, usual_runs), (_, usual_chains, most_chains) = planning.runs, planning.chains
    (check_calls, fewest), (one_chain, ignored) = planning.check, planning.of_target
    usual = np.clip(check_calls / pilot.chain_cost, fewest, usual_runs * usual_chains)
    to_check = max(float(usual), 1 / (one_chain * target))
    if found.uncovered <= ignored * target:
        return to_check, pilot.chain_variance
    variance = _measured_variance(found, request, affordable)
    needed = variance * found.uncovered * max(planning.variance_margin / target**2, usual_runs)
    most = usual_runs * most_chains * max((_TARGET_AT_LIMIT / target) ** 2, 1)
    return max(to_check, min(needed, most)), variance


def _measured_variance(found: Findings, request: Request, affordable: float) -> float:
    """Var(log Z) times the number of chains, from trial runs if they are affordable."""
    planning, guess = request.settings.planning, found.best_pilot.chain_variance
    (n_runs, share), chains = planning.trial_runs, planning.chains
    n_chains = int(np.clip(guess / planning.run_variance, chains.usual, chains.most))
    if n_runs * n_chains >= share * affordable:
        return guess
    request.calls.stage = "Trial runs"
    trial = replace(design_of(found, request, Sizes(n_runs, n_chains, 0), 0), log_cap=math.inf)
    runs: list[NestedRun] = []
    while len(runs) < n_runs:
        runs += nested_runs(trial, n_runs - len(runs), request.calls, request.rng)
    finite = [run.log_evidence for run in runs if run.log_evidence > -math.inf]
    if len(finite) < 2:
        return n_chains * _MOST_VARIANCE
    variance = np.var(finite, ddof=1) + _DEATH_VARIANCE * (n_runs - len(finite))
    return n_chains * min(float(variance), _MOST_VARIANCE)


def _earlier_weight(found: Findings, earlier: Design, n_draws: float) -> float:
    """The earlier estimate's weight, in proportion to its expected precision.

    The draws that fitted the new proposal predict both precisions. They also show if the old
    proposal missed a mode, in which case its weight is close to zero.
    """
    if earlier.observed.is_lost:
        return 0.0
    old_draws = earlier.all_draws
    if not found.fitter.recent:  # the proposal is the same
        return old_draws / (old_draws + n_draws)
    points = pooled(found.fitter.recent)

    def variance(proposal: ImportanceProposal) -> float:
        """The variance of w / Z under the proposal: the posterior mean of w / Z, minus 1."""
        log_w = proposal.log_weights(points)
        log_terms = (points.log_weights - points.log_total + log_w)[log_w < np.inf]
        log_mean = normalise(log_terms)[1] - found.log_guess
        return max(math.expm1(min(log_mean, 100)), _LEAST_WEIGHT_VARIANCE)

    missed = math.exp(earlier.proposal.beyond(points, earlier.log_cap).log_total - points.log_total)
    old = variance(earlier.proposal) / old_draws + missed**2
    new = variance(found.fitter.proposal) / n_draws
    return new / (old + new)


def _observations(found: Findings, request: Request) -> Observations:
    fitter, has_draws = found.fitter, found.start_was_fitted and not request.earlier
    is_flat = found.survey.is_flat and np.ptp(fitter.pilot_points.log_likelihood) == 0
    is_found = request.has_start or found.pilots[0].passed_bulk or not found.pilots[0].was_cut_short
    fits_a_peak = found.peaks and fitter.efficiency > request.settings.fitting.found_efficiency
    share, n_rounds, largest = request.settings.walks.to_come
    to_come = share * np.minimum(fitter.gains[-n_rounds:], largest).sum() if found.pilots else 0
    return Observations(
        is_lost=not (is_found or fits_a_peak),
        too_narrow=breadth.shortfall(found, request.settings),
        all_pilot_chains=sum(pilot.n_chains for pilot in found.pilots),
        uncovered=max(found.uncovered * (found.is_checked or found.uncovered < 1), to_come),
        is_unresolved=found.is_unresolved,
        flat_value=float(found.survey.draws.log_likelihood[0]) if is_flat else None,
        has_start=request.has_start,
        log_start_weight=found.first_guess if has_draws else math.inf,
        log_hole=fitter.proposal.log_weights(found.holes).max() if found.holes else -math.inf,
        log_prior_masses=found.best_pilot.log_prior_masses if found.pilots else np.zeros(1),
    )
