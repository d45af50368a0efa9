"""All that is settled before the unbiased runs start: coordinates, schedule and proposal."""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled.particles import Particles
from nsmc_lib.evidence.calls.counter import Calls
from nsmc_lib.evidence.constant import prior_constant
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore import fitting
from nsmc_lib.evidence.explore.peaks import Peak, Search, least_log_prior
from nsmc_lib.evidence.explore.pilot import Pilot, ScoresUnsuitable, fewest_chains, run_pilot
from nsmc_lib.evidence.explore.rounds import Rounds
from nsmc_lib.evidence.explore.survey import Survey, survey
from nsmc_lib.evidence.proposal import ImportanceProposal, Points, pooled
from nsmc_lib.model.space import Space

# Shares of a budget. Whatever is left, a fifth or more unless a pilot overruns, is the runs'.
_SURVEY, _PEAKS, _FIRST_PILOT, _FRESH_PILOT, _ROUND, _END = 0.3, 0.12, 0.2, 0.1, 0.025, 0.75
_MOST_PILOTS = 5
_COVERED = 0.005  # a fresh pilot's share beyond the cap, which calls for no more pilots
LOST = 3.0  # a run whose log Z is lower by more has lost the main mode, so its shares mean little


class Exploration(NamedTuple):
    coordinates: Coordinates
    n_peaks: int  # that the search for modes found
    pilots: list[Pilot]
    proposal: ImportanceProposal
    log_evidence: float  # a guess
    efficiency: float  # effective draws of the proposal, for each draw
    uncovered: float  # the share of a fresh pilot's posterior that the proposal missed
    growth: float  # the share of Z that more walks into the tails might have gained
    is_rough: bool  # whether a change of one float moves the likelihood
    flat_value: float | None  # of log L, if it was the same everywhere

    @property
    def guide(self) -> Pilot:
        """The pilot whose schedule the runs follow."""
        return max(self.pilots, key=lambda one: (one.unexplored < 1e-3, one.n_chains))


def explore(
    space: Space, calls: Calls, rng: np.random.Generator, target_error: float | None
) -> Exploration:
    if calls.budget < (least := 30 * fewest_chains(space.ndim)):
        raise ValueError(f"The budget is too small to start: this model needs {least:,} or more")
    try:
        return _explore(Coordinates(space, calls), rng, target_error)
    except ScoresUnsuitable:
        return _explore(Coordinates(space, calls, in_scores=False), rng, target_error)


def _explore(
    coordinates: Coordinates, rng: np.random.Generator, target_error: float | None
) -> Exploration:
    calls, d, budget = coordinates.calls, coordinates.space.ndim, coordinates.calls.left
    effort = 1 if target_error else 8  # with only a budget to meet, a large one buys a wider search
    calls.stage, n_first = "Looking for modes", int(np.clip(budget / 100, fewest_chains(d), 2000))
    first = survey(coordinates.space, rng, n_first, _SURVEY * budget)
    allowance = min(_PEAKS * budget, effort * (8000 + 4000 * d))
    coordinates, first, peaks = _find_peaks(coordinates, first, rng, allowance)

    calls.stage, depth = "Pilot 1", _depth(coordinates, first, peaks)
    most_chains = effort * max(min(400 + 50 * d, 1000), 20 * d)
    pilots = [run_pilot(coordinates, rng, first, most_chains, _FIRST_PILOT * budget, depth)]
    fitter = _first_fit(coordinates, first, peaks, pilots[0], rng)
    rounds = Rounds(fitter, calls, min(_ROUND * budget, effort * (3000 + 60 * d * d)), target_error)
    rounds.refit(2, _END - 2 * _FRESH_PILOT)

    uncovered, depth = 1.0, len(pilots[0].plan.targets) + 3  # until a fresh pilot says otherwise
    while pilots[0].unexplored <= 1e-3 and len(pilots) < _MOST_PILOTS:
        if calls.count > (_END - _FRESH_PILOT) * calls.budget:
            break
        calls.stage, allowance = f"Pilot {len(pilots) + 1}", _FRESH_PILOT * budget
        pilots.append(run_pilot(coordinates, rng, first, most_chains, allowance, depth, pilots[0]))
        samples = [one.points_given(fitter.log_evidence) for one in pilots]
        if not samples[-1].x.size:
            break
        missed = fitter.proposal.beyond(samples[-1], fitter.log_evidence + rounds.log_reach)
        log_total = max(samples[-1].log_total, fitter.log_evidence - LOST)
        uncovered = math.exp(missed.log_total - log_total)
        if uncovered < (target_error / 20 * (len(pilots) - 1) ** 2 if target_error else _COVERED):
            rounds.refit(0, _END)
            break
        fitter.extend(missed, uncovered, pilots[-1].n_chains, rounds.size)
        fitter.pilot_points = pooled([fitting.worth(sample, 1) for sample in samples])
        rounds.refit(1, _END)

    is_flat = first.is_flat and np.ptp(fitter.pilot_points.log_likelihood) == 0
    return Exploration(
        coordinates,
        len(peaks),
        pilots,
        fitter.proposal,
        fitter.log_evidence if fitter.log_evidence > -math.inf else pilots[0].points.log_total,
        fitter.efficiency,
        uncovered,
        rounds.growth,
        is_rough=_is_rough(coordinates, fitter.pilot_points, rng),
        flat_value=float(first.draws.log_likelihood[0]) if is_flat else None,
    )


def _first_fit(
    coordinates: Coordinates,
    first: Survey,
    peaks: list[Peak],
    pilot: Pilot,
    rng: np.random.Generator,
) -> fitting.Fitter:
    space = coordinates.space
    constant = (0.0, 0.0) if coordinates.is_normalised else prior_constant(space, rng, 10_000)
    share, log_constant = (0.1, constant[0]) if constant else (1.0, 0.0)
    seen = np.append(first.draws.log_prior, space.log_prior(pilot.points.x))
    mixture = fitting.first_mixture(pilot.points, pilot.n_chains, peaks, rng)
    proposal = ImportanceProposal(
        space,
        mixture,
        share,
        log_constant,
        least_log_prior(seen, space.ndim),
        first.widths,
        coordinates.centres(first.draws.x),
    )
    return fitting.Fitter(proposal, pilot.points, rng)


def _find_peaks(
    coordinates: Coordinates, first: Survey, rng: np.random.Generator, allowance: float
) -> tuple[Coordinates, Survey, list[Peak]]:
    if first.is_flat:
        return coordinates, first, []
    if coordinates.model.circles:  # first find where the seams should not be
        search, allowance = Search(coordinates, first, allowance / 3), 2 * allowance / 3
        search.climb_from_the_best()
        best = first.draws.x[:, first.draws.log_likelihood.argmax()]
        turned = coordinates.centred_on(
            max(search.peaks, key=lambda peak: peak.log_mass).mean if search.peaks else best
        )
        draws = Particles(turned.from_unturned(first.draws.x), *first.draws[1:])
        coordinates, first = turned, first._replace(draws=draws)
    search = Search(coordinates, first, allowance)
    search.climb_from_the_best()
    search.look_for_others(rng)
    return coordinates, first, search.peaks


def _depth(coordinates: Coordinates, first: Survey, peaks: list[Peak]) -> float:
    """A guess at the levels that lead past the bulk of the posterior."""
    d = coordinates.space.ndim
    if not peaks or not coordinates.is_normalised:
        return 15 + 3 * d
    best = max(peaks, key=lambda peak: peak.log_mass)
    log_likelihood = best.height - coordinates.space.log_prior(best.mean[:, None])[0]
    information = log_likelihood - best.log_mass - d / 2 + math.log(first.support)
    return float(np.clip(information, 0, 30 + 10 * d)) + 3 * math.sqrt(d / 2) + 5


def _is_rough(coordinates: Coordinates, points: Points, rng: np.random.Generator) -> bool:
    points = points.thinned(8, rng)
    x = coordinates.to_model(points.x)
    nudged = np.nextafter(x, rng.choice([-np.inf, np.inf], x.shape))
    inside = coordinates.model.log_prior(nudged) > -np.inf
    changes = coordinates.calls.evaluate(nudged[:, inside]) - points.log_likelihood[inside]
    return np.count_nonzero(np.abs(changes) > 0.1) > changes.size / 4
