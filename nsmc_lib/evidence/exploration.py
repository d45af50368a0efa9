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
_SURVEY, _PEAKS, _FIRST_PILOT, _FRESH_PILOT, _ROUND, _END = 0.3, 0.1, 0.2, 0.1, 0.025, 0.75
_MOST_PILOTS, _MOST_WALKS = 6, 16
DEBUG = False
_SETTLED = 0.002  # a share of Z so small that, once walks gain no more, they stop
_COVERED = 0.005  # a fresh pilot's share beyond the proposal, which calls for no more


class Findings(NamedTuple):
    chart: Chart
    pilots: list[Pilot]
    proposal: Proposal
    log_evidence: float  # a guess
    efficiency: float  # effective draws of the proposal, for each draw
    uncovered: float  # the share of a fresh pilot's posterior that the proposal missed
    growth: float  # the share of Z that the last walks into the tails gained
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
    budget, most_chains = calls.left, effort * max(min(400 + 50 * d, 1000), 20 * d)
    calls.stage = "Looking for modes"
    n_first = int(np.clip(budget / 100, fewest_chains(d), 2000))
    first = survey(chart.space, rng, n_first, _SURVEY * budget)
    allowance = min(_PEAKS * budget, effort * (15_000 + 3000 * d))
    chart, first, peaks = _find_peaks(chart, first, rng, allowance)

    calls.stage, depth = "Pilot 1", _depth(chart, first, peaks)
    pilots = [run_pilot(chart, rng, first, most_chains, _FIRST_PILOT * budget, depth)]
    fitter = _first_fit(chart, first, peaks, pilots[0], rng)

    walked: list[float] = []

    def has_spent(share: float) -> bool:
        return calls.count > share * calls.budget

    def log_reach() -> float:
        """The log of the cap that the runs will have, over Z."""
        return math.log(min(calls.budget / 4, max(20_000, 4 / (target_error or 1e-9) ** 2))) / 2

    def round_size() -> int:
        return int(min(_ROUND * budget, calls.left / 16, effort * (3000 + 60 * d * d))) + 1

    def refit(n_rounds: int, end: float) -> float:
        calls.stage, gains = "Fitting the proposal", [1.0]
        n = round_size()
        for _ in range(n_rounds):
            fitter.improve(n)
        while len(gains) == 1 or not (
            max(gains[-2:]) < _SETTLED
            or gains[-1] < _SETTLED / 20
            or has_spent(end)
            or len(gains) > _MOST_WALKS
        ):
            gains.append(fitter.widen(n, log_reach()))
        if DEBUG:
            print(
                np.round(gains[1:], 4).tolist(),
                calls.count,
                fitter.efficiency,
                fitter.proposal.mixture.shares.size,
            )
        walked.extend(np.minimum(gains[1:], 0.25))
        return max(gains[-1], np.mean(gains[1:][-2:]))

    growth, uncovered = refit(2, _END - 2 * _FRESH_PILOT), 1.0  # until a fresh pilot says otherwise
    depth, can_check = len(pilots[0].plan.targets) + 3, pilots[0].unexplored <= 1e-3
    while can_check and len(pilots) < _MOST_PILOTS and not has_spent(_END - _FRESH_PILOT):
        calls.stage, allowance = f"Pilot {len(pilots) + 1}", _FRESH_PILOT * budget
        pilots.append(run_pilot(chart, rng, first, most_chains, allowance, depth, pilots[0]))
        if not (points := pilots[-1].points).x.size:
            break
        missed = fitter.proposal.beyond(points, fitter.log_evidence + log_reach())
        uncovered = math.exp(missed.log_total - points.log_total)
        is_covered = uncovered < min(_COVERED, (target_error or 1) / 10)
        if not is_covered:
            fitter.extend(missed, uncovered, pilots[-1].n_chains, round_size())
            fitter.witnesses = pooled([fitting.worth(one.points, 1) for one in pilots])
        if not is_covered or (growth > _SETTLED and calls.budget < math.inf):
            growth = refit(int(not is_covered), _END)
        if is_covered:
            break
    guess = fitter.log_evidence if fitter.log_evidence > -math.inf else pilots[0].points.log_total
    is_flat = first.is_flat and np.ptp(fitter.witnesses.log_likelihood) == 0
    return Findings(
        chart,
        pilots,
        fitter.proposal,
        guess,
        fitter.efficiency,
        uncovered,
        max(growth, sum(walked) / 10),
        is_rough=_is_rough(chart, fitter.witnesses, rng),
        flat_value=float(first.draws.log_likelihood[0]) if is_flat else None,
    )


def _first_fit(
    chart: Chart, first: Survey, peaks: list[Peak], pilot: Pilot, rng: np.random.Generator
) -> fitting.Fitter:
    space = chart.space
    constant = (0.0, 0.0) if chart.is_normalised else prior_constant(space, rng, 10_000)
    share, log_constant = (0.1, constant[0]) if constant else (1.0, 0.0)
    seen = np.append(first.draws.log_prior, space.log_prior(pilot.points.x))
    mixture = fitting.first_mixture(pilot.points, pilot.n_chains, peaks, rng)
    proposal = Proposal(
        space, mixture, share, log_constant, least_log_prior(seen, space.ndim), first.widths
    )
    return fitting.Fitter(proposal, pilot.points, rng)


def _find_peaks(
    chart: Chart, first: Survey, rng: np.random.Generator, allowance: float
) -> tuple[Chart, Survey, list[Peak]]:
    if first.is_flat:
        return chart, first, []
    if chart.model.circles:  # first find where the seams should not be
        search, allowance = Search(chart, first, allowance / 3), 2 * allowance / 3
        search.climb_from_the_best()
        best = first.draws.x[:, first.draws.log_likelihood.argmax()]
        turned = chart.centred_on(
            max(search.peaks, key=lambda peak: peak.log_mass).mean if search.peaks else best
        )
        draws = Particles(turned.from_unturned(first.draws.x), *first.draws[1:])
        chart, first = turned, first._replace(draws=draws)
    search = Search(chart, first, allowance)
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
