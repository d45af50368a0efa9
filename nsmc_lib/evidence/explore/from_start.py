"""The first stage, given a start: posterior draws, a few good points, or an earlier estimate.

The start gives the first proposal, so no pilot is needed to find the posterior. The calls that the
estimate itself can spare go to the search for other modes, and to pilots once those are affordable.
Without a pilot there is no schedule, and the final runs are importance sampling alone.
"""

import numpy as np

from nsmc_lib.compiled import Particles, join
from nsmc_lib.evidence.core import Coordinates, Peak, Points
from nsmc_lib.evidence.explore import components, roughness, start_mixture
from nsmc_lib.evidence.explore.findings import Findings, Request
from nsmc_lib.evidence.explore.modes import ModeSearch
from nsmc_lib.evidence.explore.ridges import is_bent
from nsmc_lib.evidence.explore.survey import Survey
from nsmc_lib.evidence.start.inverse import to_scores
from nsmc_lib.model import columns_from
from nsmc_lib.samplers import Mixture

_FREE_DRAWS = 2000  # from the prior, at no call, for its widths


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
    """And not just a few points to climb from."""
    fewest = request.settings.start.fewest_draws.at(len(x))
    return bool(np.unique(x, axis=1).shape[1] >= fewest and np.ptp(x, axis=1).all())


def spare_calls(found: Findings, request: Request) -> float:
    return found.budget - request.settings.start.needed.at(found.ndim)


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
        mixture, draws = start_mixture.cross_validated(x), x
    found.start_was_fitted, best = mixture is not None, _best_points(found, request, x)

    wants_search = mixture is None or spare_calls(found, request) > 0
    new_peaks = _search(found, request, best, mixture) if wants_search else []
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


def _best_points(found: Findings, request: Request, x: np.ndarray) -> Points:
    """A few of the columns of x, weighted by their posterior density."""
    space, x = found.coordinates.space, np.unique(x, axis=1)
    x = x[:, space.log_prior(x) > -np.inf]
    n = request.settings.start.rows_tried[spare_calls(found, request) > 0]
    x = x[:, request.rng.permutation(x.shape[1])[:n]]
    values = space.log_likelihood(x)
    if not (request.earlier or values.max() > -np.inf):
        raise ValueError(
            f"The likelihood is zero at all {values.size} points of start that were tried. "
            f"Are its columns in the order {found.coordinates.model.names}?"
        )
    return Points(x, values, values + space.log_prior(x))


def _search(found: Findings, request: Request, best: Points, mixture: Mixture | None) -> list[Peak]:
    """Returns the peaks that the start lacked."""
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
    return found.peaks[n_known:]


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
    settings = request.settings
    x = components.draws(mixture, request.rng) if draws is None else draws
    x = x[:, found.coordinates.space.log_prior(x) > -np.inf]
    points = Points(x, *np.zeros((2, x.shape[1])))
    seen = np.column_stack([best.x, *(peak.mean for peak in found.peaks)]) if draws is None else x
    share = (settings.shares if found.affords_pilots else settings.start).fitting_round
    found.begin_fitting(
        request, mixture, found.first_log_constant(request.rng), points, seen, share
    )
    if draws is not None:  # as in a random walk, d distinct draws count as one independent one
        found.fitter.start_points = points.summing_to(np.unique(x, axis=1).shape[1] / found.ndim)
    log_w = found.fitter.proposal.log_weights(best)[best.log_likelihood > -np.inf]
    found.first_guess = request.earlier.log_guess if request.earlier else float(np.median(log_w))
