"""The search, stage by stage. Each adds to the findings and names the stage that comes next.

    find modes -> first pilot -> fit -> [second search] -> fresh pilot -> last walks -> test -> plan
                                                            ^       |
                                                            +-refit-+

A start takes the place of the first pilot. If it can't afford pilots at all, fit leads to test.
"""

import math
from collections.abc import Callable

import numpy as np

from nsmc_lib.compiled import Particles
from nsmc_lib.evidence.core import Coordinates, Design, Points, pooled
from nsmc_lib.evidence.explore import components, from_start, hessian, roughness, rounds
from nsmc_lib.evidence.explore.findings import Findings, Request, Stage
from nsmc_lib.evidence.explore.modes import ModeSearch
from nsmc_lib.evidence.explore.pilot import PilotRun, ScoresUnsuitable
from nsmc_lib.evidence.explore.planning import plan
from nsmc_lib.samplers import limits

_SEAM_SHARE = 1 / 3  # the share of the mode search spent on choosing where angles wrap
_LOST_MODE_GAP = 3.0  # a pilot whose log Z is too low by more than this has lost the main mode
_DRAWS_KEPT = 4000  # draws from the fitting that are kept to the end
# At _NUDGED_POINTS posterior points, each coordinate is moved to the next float. If log L changes
# by over _NUDGE_CHANGE at over _NUDGED_SHARE of them, floats are too coarse for the posterior.
_NUDGED_POINTS, _NUDGE_CHANGE, _NUDGED_SHARE = 8, 0.1, 1 / 8


def explore(
    found: Findings, request: Request, on_stage: Callable[[], None] = lambda: None
) -> Design:
    """Continue from `found`, which holds only coordinates unless it comes from a checkpoint."""
    while found.stage != Stage.PLAN:
        found.stage = _STAGES[found.stage](found, request)
        on_stage()
    return plan(found, request)


def _find_modes(found: Findings, request: Request) -> Stage:
    calls, settings, x = request.calls, request.settings, from_start.placed(found, request)
    is_fitted = request.earlier or x is not None and from_start.are_draws(x, request)
    least = settings.pilots.smallest_budget * settings.pilots.fewest(found.ndim)
    if calls.budget < (least := settings.start.smallest_budget if is_fitted else least):
        why = "" if is_fitted or x is None else ", since start has too few distinct rows or values"
        raise ValueError(f"The budget is too small to start: it must be {least:,} or more{why}")
    calls.stage, found.budget, found.peaks = "Looking for modes", calls.left, []
    if request.has_start:
        from_start.begin_from_start(found, request, x)
        return Stage.FIT
    found.take_survey(request)
    if found.survey.is_empty:
        raise limits.zero_everywhere(found.survey.draws.n)
    if not found.survey.is_flat:
        _search_from_the_prior(found, request)
    return Stage.FIRST_PILOT


def _search_from_the_prior(found: Findings, request: Request) -> None:
    settings, (x, _, values) = request.settings, found.survey.draws
    allowance = min(settings.shares.modes * found.budget, request.most_mode_calls(found.ndim))
    fewest, most = settings.modes.climb_steps
    if allowance < hessian.cost_at_mode(d := found.ndim) + fewest * (d + 1):
        needed = hessian.cost_at_mode(d) + most.at(d) * (d + 1)
        allowance = max(allowance, min(needed, settings.shares.one_mode * found.budget))
    found.roughness = roughness.measure(
        found.coordinates.space, x, values, found.survey.widths, settings.roughness_points
    )

    def first_climbs(allowance: float) -> ModeSearch:
        search = ModeSearch(found, request.calls, settings.modes)
        search.allow(allowance)
        search.climb_from_the_survey()
        return search

    if found.coordinates.model.circles:  # rotate each angle, so that it wraps opposite the mode
        effort = found.effort
        first_climbs(_SEAM_SHARE * allowance)
        best = max(found.peaks, key=lambda peak: peak.log_mass, default=None)
        centre = best.mean if best else x[:, values.argmax()]
        found.coordinates = found.coordinates.centred_on(centre)
        turned = Particles(found.coordinates.from_unturned(x), *found.survey.draws[1:])
        found.survey, found.peaks, found.effort = found.survey._replace(draws=turned), [], effort
        allowance *= 1 - _SEAM_SHARE
    first_climbs(allowance).look_for_others(request.rng)


def _first_pilot(found: Findings, request: Request) -> Stage:
    settings, rng = request.settings, request.rng
    try:
        pilot = PilotRun(found, request).add_to(found)
    except ScoresUnsuitable:
        model = found.coordinates.model
        found.coordinates = Coordinates(model, request.calls.evaluate, in_scores=False)
        return Stage.FIND_MODES
    peaks, peak_share = found.peaks, settings.fitting.peak_share
    if len(peaks) > 1 and settings.merges_peaks:
        ModeSearch(found, request.calls, settings.further_modes).merge_peaks(settings.modes.valley)
    if is_lone := _is_lone_peak(found, request):
        peaks, peak_share = found.peaks, settings.lone_peak.proposal_share
    log_constant = found.first_log_constant(rng)
    clusters = components.clustered(pilot.points, pilot.n_chains, rng)
    mixture = components.with_peaks(clusters, peaks, peak_share)
    share = (settings.lone_peak if is_lone else settings.shares).fitting_round
    found.begin_fitting(request, mixture, log_constant, pilot.points, pilot.points.x, share)
    if is_lone:  # steady the small rounds with Laplace's approximation, weighted as d^2 draws
        x = components.draws(components.of_peaks(peaks, settings.fitting.peak_share), rng)
        x = x[:, found.coordinates.space.log_prior(x) > found.fitter.proposal.least_log_prior]
        found.fitter.start_points = Points(x, *np.zeros((2, x.shape[1]))).summing_to(len(x) ** 2)
    return Stage.FIT


def _fit(found: Findings, request: Request) -> Stage:
    fitter, settings = found.fitter, request.settings
    if found.affords_pilots:
        end = settings.shares.end - 2 * settings.shares.fresh_pilot
        rounds.refit(fitter, request, settings.fitting.plain_rounds, end)
        is_simple = fitter.efficiency > settings.lone_peak.least_efficiency
        wants_search = is_simple and _is_lone_peak(found, request) and not request.has_start
        return Stage.SECOND_SEARCH if wants_search else Stage.FRESH_PILOT
    if found.start_was_fitted and from_start.spare_calls(found, request) <= 0:
        return Stage.PLAN
    request.calls.stage = "Fitting the proposal"
    size, first = rounds.size(fitter, request), fitter.proposal
    fitter.improve(size, request.rng)
    multiple, least_efficiency = settings.start.useful_round
    is_too_small = size < multiple * found.ndim**2 and not found.holes
    if found.start_was_fitted and is_too_small and fitter.efficiency > least_efficiency:
        fitter.proposal = first
    else:
        rounds.refit(fitter, request, 1, settings.start.end)
    return Stage.TEST_RESOLUTION


def _second_search(found: Findings, request: Request) -> Stage:
    calls, settings, proposal = request.calls, request.settings, found.fitter.proposal
    calls.stage, (of_budget, of_rest) = "Looking for more modes", settings.lone_peak.second_search
    search = ModeSearch(found, calls, settings.further_modes)
    search.allow(min(of_budget * found.budget, of_rest * calls.left))
    search.look_for_others(request.rng)
    if len(found.peaks) == 1:
        return Stage.FRESH_PILOT if _covers_last_pilot(found, request) else Stage.REFIT
    mixture = components.with_peaks(proposal.mixture, found.peaks[1:], settings.fitting.peak_share)
    found.fitter.proposal = proposal._replace(mixture=mixture)
    return Stage.REFIT


def _fresh_pilot(found: Findings, request: Request) -> Stage:
    """An independent look at the posterior, to measure the share that the proposal misses."""
    calls, settings = request.calls, request.settings
    has_a_schedule = not found.pilots or found.pilots[0].passed_bulk
    is_late = calls.count > (settings.shares.end - settings.shares.fresh_pilot) * calls.budget
    if is_late or not has_a_schedule or len(found.pilots) >= settings.limits.pilots:
        return Stage.TEST_RESOLUTION
    pilot = PilotRun(found, request).add_to(found)
    if not pilot.points.x.size:
        return Stage.TEST_RESOLUTION
    found.is_checked |= pilot.unexplored <= settings.pilots.before_bulk
    return Stage.LAST_WALKS if _covers_last_pilot(found, request) else Stage.REFIT


def _refit(found: Findings, request: Request) -> Stage:
    rounds.refit(found.fitter, request, 1, request.settings.shares.end)
    return Stage.FRESH_PILOT


def _last_walks(found: Findings, request: Request) -> Stage:
    rounds.refit(found.fitter, request, 0, request.settings.shares.end)
    return Stage.TEST_RESOLUTION


def _test_resolution(found: Findings, request: Request) -> Stage:
    """Whether floats can resolve the posterior."""
    coordinates, fitter, rng = found.coordinates, found.fitter, request.rng
    if fitter.recent:
        fitter.recent = [pooled(fitter.recent).thinned(_DRAWS_KEPT, np.random.default_rng(0))]
    # A start's own points have no log-likelihoods.
    for evaluated in fitter.recent if request.has_start else [fitter.pilot_points]:
        points = evaluated.thinned(_NUDGED_POINTS, rng)
        x = coordinates.to_model(points.x)
        nudged = np.nextafter(x, rng.choice([-np.inf, np.inf], x.shape))
        inside = coordinates.model.log_prior(nudged) > -np.inf
        changes = request.calls.evaluate(nudged[:, inside]) - points.log_likelihood[inside]
        n_changed = np.count_nonzero(np.abs(changes) > _NUDGE_CHANGE)
        found.is_unresolved = n_changed > _NUDGED_SHARE * changes.size
    return Stage.PLAN


_STAGES = {
    Stage.FIND_MODES: _find_modes,
    Stage.FIRST_PILOT: _first_pilot,
    Stage.FIT: _fit,
    Stage.SECOND_SEARCH: _second_search,
    Stage.FRESH_PILOT: _fresh_pilot,
    Stage.REFIT: _refit,
    Stage.LAST_WALKS: _last_walks,
    Stage.TEST_RESOLUTION: _test_resolution,
}


def _is_lone_peak(found: Findings, request: Request) -> bool:
    is_small = found.budget < request.settings.lone_peak.below_budget.at(found.ndim)
    return is_small and len(found.peaks) == 1


def _covers_last_pilot(found: Findings, request: Request) -> bool:
    """Measure `found.uncovered`. If it is too large, extend the proposal and return False."""
    fitter, last, settings = found.fitter, found.pilots[-1], request.settings.pilots
    most = fitter.log_evidence if settings.corrects_drift else math.inf
    samples = [pilot.points_given(most) for pilot in found.pilots]
    log_cap = fitter.log_evidence + rounds.log_reach(fitter, request)
    missed = fitter.proposal.beyond(samples[-1], log_cap)
    # A lone peak's pilot that stopped early hasn't lost the main mode, only not reached it.
    gap = 0 if _is_lone_peak(found, request) and not last.passed_bulk else _LOST_MODE_GAP
    log_total = max(samples[-1].log_total, fitter.log_evidence - gap)
    found.uncovered = math.exp(missed.log_total - log_total)
    bar, of_target = settings.covered
    if request.target_error:  # no budget ends the pilots, so relax the bar with each one
        bar = of_target * request.target_error * max(len(found.pilots) - 1, 1) ** 2
    if found.uncovered < bar:
        return True
    allowance = rounds.size(fitter, request)
    fitter.extend(missed, found.uncovered, last.n_chains, allowance, request.rng)
    # Keep the start's points in the fit, since a small pilot may lose one of its modes.
    samples = [fitter.pilot_points, *samples] if request.has_start else samples
    fitter.pilot_points = pooled([sample.summing_to(1) for sample in samples])
    return False
