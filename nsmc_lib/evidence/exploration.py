"""All that is settled before the unbiased runs start: coordinates, schedule and proposal."""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.evidence import fitting
from nsmc_lib.evidence.calls import Calls
from nsmc_lib.evidence.chart import Chart
from nsmc_lib.evidence.constant import prior_constant
from nsmc_lib.evidence.peaks import Peak, Search, least_log_prior
from nsmc_lib.evidence.pilot import BentChart, Pilot, fewest_chains, run_pilot
from nsmc_lib.evidence.proposal import Points, Proposal, pooled
from nsmc_lib.evidence.survey import Survey, survey
from nsmc_lib.particles import Particles
from nsmc_lib.space import Space

# Shares of a budget. Whatever is left, a third or more unless a pilot overruns, is the runs'.
_SURVEY, _PEAKS, _FIRST_PILOT, _FRESH_PILOT, _ROUND, _END = 0.3, 0.1, 0.2, 0.1, 0.025, 0.7
_USUAL_CHAINS, _MOST_PILOTS = 1000, 6
_COVERED = 0.005  # a fresh pilot's share beyond the proposal, which calls for no more


class Findings(NamedTuple):
    chart: Chart
    pilots: list[Pilot]
    proposal: Proposal
    log_evidence: float  # a guess
    efficiency: float  # effective draws of the proposal, for each draw
    uncovered: float  # the share of a fresh pilot's posterior that the proposal missed
    is_rough: bool  # whether a change of one float moves the likelihood
    flat_value: float | None  # of log L, if it was the same everywhere

    @property
    def guide(self) -> Pilot:
        """The pilot whose schedule the runs follow."""
        return max(self.pilots, key=lambda one: (one.unexplored < 1e-3, one.n_chains))


def explore(
    space: Space, calls: Calls, rng: np.random.Generator, target_error: float | None
) -> Findings:
    if calls.budget < (least := 30 * fewest_chains(space.ndim)):
        raise ValueError(f"The budget is too small to start: this model needs {least:,} or more")
    # With nothing but a budget to meet, a large one buys a wider search too.
    effort = 1 if target_error else 8
    try:
        return _explore(Chart(space, calls), rng, effort, target_error)
    except BentChart:
        return _explore(Chart(space, calls, in_scores=False), rng, effort, target_error)


def _explore(
    chart: Chart, rng: np.random.Generator, effort: int, target_error: float | None
) -> Findings:
    calls, d = chart.calls, chart.space.ndim
    budget, most_chains = calls.left, effort * max(_USUAL_CHAINS, 20 * d)
    calls.stage = "Looking for modes"
    first = survey(
        chart.space, rng, int(np.clip(budget / 100, fewest_chains(d), 2000)), _SURVEY * budget
    )
    chart, first, peaks = _find_peaks(
        chart, first, rng, min(_PEAKS * budget, effort * (15_000 + 3000 * d))
    )

    calls.stage = "Pilot 1"
    pilots = [
        run_pilot(
            chart, rng, first, most_chains, _FIRST_PILOT * budget, _depth(chart, first, peaks)
        )
    ]
    witnesses = pilots[0].points
    constant = (0.0, 0.0) if chart.is_normalised else prior_constant(chart.space, rng, 10_000)
    seen = np.append(first.draws.log_prior, chart.space.log_prior(witnesses.x))
    mixture = fitting.first_mixture(witnesses, pilots[0].n_chains, peaks, rng)
    share, log_constant = (0.1, constant[0]) if constant else (1.0, 0.0)
    fitter = fitting.Fitter(
        Proposal(chart.space, mixture, share, log_constant, least_log_prior(seen, d)), rng
    )

    def improve(n_rounds: int) -> None:
        calls.stage = "Fitting the proposal"
        n = min(_ROUND * budget, calls.left / 12, effort * (3000 + 30 * d * d))
        fitter.improve(int(n) + 1, n_rounds, witnesses)

    improve(3)
    uncovered = 1.0  # until a fresh pilot says otherwise
    while len(pilots) < _MOST_PILOTS and not pilots[0].unexplored > 1e-3:
        if not calls.budget < math.inf or calls.count < (_END - _FRESH_PILOT) * calls.budget:
            calls.stage, depth = f"Pilot {len(pilots) + 1}", len(pilots[0].plan.targets) + 3
            pilots.append(
                run_pilot(chart, rng, first, most_chains, _FRESH_PILOT * budget, depth, pilots[0])
            )
        else:
            break
        points = pilots[-1].points
        if not points.x.size:
            break
        n_final = min(calls.left / 2, max(20_000, 4 / (target_error or 1e-9) ** 2))
        missed = fitter.proposal.beyond(points, fitter.log_evidence + math.log(n_final) / 2)
        uncovered = math.exp(missed.log_total - points.log_total)
        if uncovered < min(_COVERED, (target_error or 1) / 10):
            break
        mixture = fitting.extended(
            fitter.proposal.mixture, missed, uncovered, pilots[-1].n_chains, rng
        )
        fitter.proposal = fitter.proposal._replace(mixture=mixture)
        witnesses = pooled(
            [
                one.points._replace(log_weights=one.points.log_weights - one.points.log_total)
                for one in pilots
            ]
        )
        improve(2)
    improve(1)
    guess = fitter.log_evidence if fitter.log_evidence > -math.inf else pilots[0].points.log_total
    flat_value = (
        float(first.draws.log_likelihood[0])
        if first.is_flat and np.ptp(witnesses.log_likelihood) == 0
        else None
    )
    is_rough = _is_rough(chart, witnesses, rng)
    return Findings(
        chart, pilots, fitter.proposal, guess, fitter.efficiency, uncovered, is_rough, flat_value
    )


def _find_peaks(
    chart: Chart, first: Survey, rng: np.random.Generator, allowance: float
) -> tuple[Chart, Survey, list[Peak]]:
    if first.is_flat:
        return chart, first, []
    if chart.model.circles:  # first find where the seams should not be
        search, allowance = Search(chart, first.draws, allowance / 3), 2 * allowance / 3
        search.climb_from_the_best()
        best = first.draws.x[:, first.draws.log_likelihood.argmax()]
        turned = chart.centred_on(
            max(search.peaks, key=lambda peak: peak.log_mass).mean if search.peaks else best
        )
        draws = Particles(turned.from_unturned(first.draws.x), *first.draws[1:])
        chart, first = turned, first._replace(draws=draws)
    search = Search(chart, first.draws, allowance)
    search.climb_from_the_best()
    search.look_for_others(rng)
    return chart, first, search.peaks


def _depth(chart: Chart, first: Survey, peaks: list[Peak]) -> float:
    """A guess at the levels that lead past the bulk of the posterior."""
    d = chart.space.ndim
    if not peaks or not chart.is_normalised:
        return 15 + 3 * d
    best = max(peaks, key=lambda peak: peak.log_mass)
    log_likelihood = best.height - chart.space.log_prior(best.mean[:, None])[0]
    information = log_likelihood - best.log_mass - d / 2 + math.log(first.support)
    return float(np.clip(information, 0, 30 + 10 * d)) + 3 * math.sqrt(d / 2) + 5


def _is_rough(chart: Chart, points: Points, rng: np.random.Generator) -> bool:
    points = points.thinned(8, rng)
    x = chart.to_model(points.x)
    nudged = np.nextafter(x, rng.choice([-np.inf, np.inf], x.shape))
    inside = chart.model.log_prior(nudged) > -np.inf
    changes = chart.calls.evaluate(nudged[:, inside]) - points.log_likelihood[inside]
    return np.count_nonzero(np.abs(changes) > 0.1) > changes.size / 4
