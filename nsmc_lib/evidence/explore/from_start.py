"""The first stage, given a start: posterior draws, a few good points, or an earlier estimate.

The start gives the first proposal, so no pilot is needed to find the posterior. The calls that the
estimate itself can spare go to the search for other modes, and to pilots once those are affordable.
Without a pilot there is no schedule, and the final runs are importance sampling alone.
"""

import itertools

import numpy as np

from nsmc_lib.compiled import Particles, join
from nsmc_lib.evidence.core import Coordinates, Peak, Points, pooled
from nsmc_lib.evidence.explore import components, roughness, rounds, start_mixture
from nsmc_lib.evidence.explore.findings import Findings, Request
from nsmc_lib.evidence.explore.modes import ModeSearch
from nsmc_lib.evidence.explore.ridges import is_bent
from nsmc_lib.evidence.explore.survey import Survey
from nsmc_lib.evidence.start.inverse import to_scores
from nsmc_lib.model import columns_from
from nsmc_lib.samplers import Mixture

_FREE_DRAWS = 2000  # prior draws, with no likelihood call, to measure the prior's widths


def placed(found: Findings, request: Request) -> np.ndarray | None:
    """The start's rows as columns, in the coordinates that suit them. None for an estimate."""
    if request.rows is None:
        return None
    model = found.coordinates.model
    z = to_scores(model, request.rows, request.rng, found.coordinates.scores)
    if is_bent(found.coordinates, z, request.settings):
        z = found.coordinates.to_model(z)
        found.coordinates = Coordinates(model, request.calls.evaluate, in_scores=False)
    if model.circles:
        centre = z[:, 0].copy()
        for _, _, j, low, high in model.circles:
            direction = np.angle(np.exp(2j * np.pi * (z[j] - low) / (high - low)).mean())
            centre[j] = low + (high - low) * (direction / (2 * np.pi) % 1)
        found.coordinates = found.coordinates.centred_on(centre)
        z = found.coordinates.from_unturned(z)
    return z


def are_draws(x: np.ndarray, request: Request) -> bool:
    """Whether the columns are a sample, and not just a few points to climb from."""
    fewest = request.settings.start.fewest_draws.at(len(x))
    return bool(np.unique(x, axis=1).shape[1] >= fewest and np.ptp(x, axis=1).all())


def spare_calls(found: Findings, request: Request) -> float:
    start, earlier = request.settings.start, request.earlier
    if earlier and found.budget < start.least_extension * earlier.all_draws:
        return 0
    return found.budget - start.needed.at(found.ndim)


def begin_from_start(found: Findings, request: Request, x: np.ndarray | None) -> None:
    """Searches around the start, whose columns are x, and makes the first proposal."""
    space, settings, rng = found.coordinates.space, request.settings, request.rng
    free = columns_from(space.sample, rng, _FREE_DRAWS)
    unevaluated = Particles(free, space.log_prior_of_draws(free), np.full(_FREE_DRAWS, -np.inf))
    found.survey = Survey(unevaluated, 1.0, is_flat=False)
    found.uncovered, found.affords_pilots, mixture, draws = 0.0, False, None, None
    if request.earlier:
        mixture, found.peaks = request.earlier.proposal.mixture, list(request.earlier.peaks)
        x = components.draws(mixture, rng)
    assert x is not None
    if not request.earlier and are_draws(x, request):
        draws, best = _without_burn_in(found, request, _without_ties(found, request, x))
        mixture = start_mixture.cross_validated(draws)
    else:
        x = np.unique(x[:, space.log_prior(x) > -np.inf], axis=1)
        best = _tried(found, rng.permutation(x.T)[: settings.start.rows_tried].T)
    if not (request.earlier or best.log_total > -np.inf):
        raise ValueError(
            f"The likelihood is zero at all {best.x.shape[1]} points of start that were tried. "
            f"Are its columns in the order {found.coordinates.model.names}?"
        )
    found.start_was_fitted = mixture is not None

    wants_search = mixture is None or spare_calls(found, request) > 0
    new_peaks, tried = _search(found, request, best, mixture) if wants_search else ([], [])
    if mixture is None and not found.peaks:
        raise ValueError(
            "The budget is too small to climb from start and measure the peak: give a larger "
            "one, or posterior draws."
        )
    if mixture is None:
        mixture = components.of_peaks(found.peaks, settings.fitting.peak_share)
    if new_peaks:
        mixture = components.with_peaks(mixture, new_peaks, settings.fitting.peak_share)
    _begin_fitting(found, request, mixture, draws, best)
    if tried:
        _cover_holes(found, request, pooled(tried), best.log_weights.max())


def _tried(found: Findings, x: np.ndarray) -> Points:
    """The columns of x, weighted by their posterior density."""
    values = found.coordinates.space.log_likelihood(x)
    return Points(x, values, values + found.coordinates.space.log_prior(x))


def _without_ties(found: Findings, request: Request, x: np.ndarray) -> np.ndarray:
    """Break ties, since a component would collapse onto a value that many draws share.

    A chain may store a constant for an unused parameter, which is then redrawn from the prior. Or a
    file may have rounded the draws, which are then spread uniformly over their rounding intervals.
    """
    new, start, rng = x.copy(), request.settings.start, request.rng
    for column, free in zip(new, found.survey.draws.x, strict=True):
        values, counts = np.unique(column, return_counts=True)
        if counts.max() > start.atom * np.sort(counts)[-2]:
            column[column == values[counts.argmax()]] = rng.choice(free, counts.max())
        elif (cell := np.diff(values).min()) > start.coarse * column.std():
            column += cell * rng.uniform(-0.5, 0.5, column.size)
    return np.where(found.coordinates.space.log_prior(new) > -np.inf, new, x)


def _without_burn_in(found: Findings, request: Request, x: np.ndarray) -> tuple[np.ndarray, Points]:
    """The draws without burn-in, and the few at which the likelihood was evaluated.

    Posterior draws have similar weights, posterior / q, for a q that is fitted to them. Burn-in and
    a nested sampler's first dead points have far lower weights and densities. So group the draws by
    q, evaluate one per group, and drop the groups that are low in both. A q that was fitted to
    burn-in ranks the better draws poorly, so the denser half of the groups is always kept.
    """
    start = request.settings.start
    while True:
        log_q = Mixture.fit(np.unique(x, axis=1), start_mixture.WORTHS[1]).log_density(x)
        groups = np.array_split(np.argsort(-log_q), start.rows_tried)
        chosen = [group[int(start.place_in_group * len(group))] for group in groups]
        tried = _tried(found, x[:, chosen])
        heights = np.array([tried.log_weights, tried.log_weights - log_q[chosen]])
        bars = heights.max(axis=1, keepdims=True) - start.depth.at(found.ndim)
        is_kept = (heights >= bars).any(axis=0) | (heights[0] > np.median(heights[0]))
        kept = x[:, np.sort(np.concatenate(list(itertools.compress(groups, is_kept))))]
        is_spent = request.calls.count > start.burn_in_share * request.calls.budget
        if is_kept.all() or is_spent or not are_draws(kept, request):
            return x, tried
        x = kept


def _search(
    found: Findings, request: Request, best: Points, mixture: Mixture | None
) -> tuple[list[Peak], list[Points]]:
    """Returns the peaks that the start lacked, and some of the points that were tried."""
    space, settings, spare = found.coordinates.space, request.settings, spare_calls(found, request)
    fewest, most = settings.pilots.fewest(found.ndim), request.most_mode_calls(found.ndim)
    found.roughness = roughness.measure(
        space, best.x, best.log_likelihood, found.survey.widths, settings.roughness_points
    )
    if spare > 0:
        draws = join([space.draw(request.rng, fewest), found.survey.draws])
        found.survey = found.survey._replace(draws=draws)
    search = ModeSearch(found, request.calls, settings.further_modes, best.x.T)
    in_order = best.x[:, np.argsort(-best.log_weights)].T
    if mixture is None:
        search.allow(min(settings.start.climbing * found.budget, most))
        search.climb_from(in_order)
    elif not request.earlier:
        search.allow(min(settings.start.climb_among_draws * spare, most))
        search.adopt(mixture, in_order[0])
    n_known, was_scouted = len(found.peaks), _was_scouted(found, request)
    pilot_cost = settings.pilots.first_chain_cost * fewest * found.expected_levels(settings)
    is_affordable = settings.shares.first_pilot * found.budget >= pilot_cost
    if spare > 0:
        share = settings.shares.modes if is_affordable or was_scouted else settings.start.modes
        search.allow(min(share * spare, most))
        search.look_for_others(request.rng)
    if is_affordable and not was_scouted:
        found.take_survey(request)
        found.affords_pilots = not found.survey.is_empty  # or a pilot would have nothing to climb
    return found.peaks[n_known:], search.tried


def _was_scouted(found: Findings, request: Request) -> bool:
    """Whether an earlier estimate had one peak, and pilots as large as a new one would be."""
    earlier = request.earlier
    if not earlier or earlier.observed.is_lost or len(earlier.peaks) != 1:
        return False
    least_budget = request.settings.start.new_pilot * earlier.effort.budget
    return earlier.effort.pilots > 0 and found.budget < least_budget


def _begin_fitting(
    found: Findings, request: Request, mixture: Mixture, draws: np.ndarray | None, best: Points
) -> None:
    settings, rng = request.settings, request.rng
    x = components.draws(mixture, rng) if draws is None else draws
    x = x[:, found.coordinates.space.log_prior(x) > -np.inf]
    points = Points(x, *np.zeros((2, x.shape[1])))
    seen = np.column_stack([best.x, *(peak.mean for peak in found.peaks)]) if draws is None else x
    share = (settings.shares if found.affords_pilots else settings.start).fitting_round
    found.begin_fitting(request, mixture, found.first_log_constant(rng), points, seen, share)
    if draws is not None:  # as in a random walk, d distinct draws count as one independent draw
        found.fitter.start_points = points.summing_to(np.unique(x, axis=1).shape[1] / found.ndim)
    log_w = found.fitter.proposal.log_weights(best)[best.log_likelihood > -np.inf]
    found.first_guess = request.earlier.log_guess if request.earlier else float(np.median(log_w))


def _cover_holes(found: Findings, request: Request, tried: Points, height: float) -> None:
    """A *hole* is a point of high posterior density whose weight is far above the cap.

    A start that lacks a funnel's neck or a broad base gives no sign of it in its own draws, but the
    search for modes passes through such places. Holes get components, and tail walks start there.
    """
    fitter, start, (x, _, heights) = found.fitter, request.settings.start, tried
    is_dense = heights > height - start.depth.at(found.ndim)
    x, heights = x[:, is_dense], heights[is_dense]
    dense = Points(x, heights - found.coordinates.space.log_prior(x), np.zeros(heights.size))
    log_cap = found.first_guess + rounds.log_reach(fitter, request) + start.hole_height
    if (holes := fitter.proposal.beyond(dense, log_cap)).x.size:
        found.holes, fitter.walk_ends = holes, holes.x
        allowance = start.hole_share * spare_calls(found, request)
        fitter.extend(holes, 0, holes.x.shape[1], allowance, request.rng)
