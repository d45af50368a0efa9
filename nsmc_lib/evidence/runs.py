"""The unbiased runs. With w = prior x likelihood / proposal and a cap c that is fixed beforehand,

    Z = (proposal's mean of min(w, c)) + (integral of prior x likelihood x max(1 - c / w, 0)).

Each run estimates the first term by importance sampling and the second by NS-SMC.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.evidence.constant import prior_constant
from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.explore.pilot import points_of
from nsmc_lib.evidence.proposal import Points, pooled
from nsmc_lib.result import Plan, Schedule
from nsmc_lib.samplers.ns_smc import ns_smc

_TOGETHER, _BATCH = 1000, 20_000  # chains, and draws, that are in memory at once
_POINTS_KEPT, _POINTS_JUDGED = 20_000, 4000


class Sizes(NamedTuple):
    n_runs: int
    n_chains: int  # in each run
    n_draws: float  # in all


class Nested(NamedTuple):
    """One run of NS-SMC."""

    points: Points  # for the second term
    log_term: float
    log_evidence: float  # its own estimate of all of Z
    log_prior_masses: np.ndarray
    n_chains: int


class Drawn(NamedTuple):
    """One run of importance sampling. The sums are relative to the guess at Z."""

    points: Points
    term: float
    variance: float  # of `term`
    excess: float  # what the cap cut off
    slope: float  # how fast `term` was still growing with the log of the cap


class Runs(NamedTuple):
    nested: list[Nested]
    drawn: list[Drawn]
    plan: Plan
    n_draws: float
    constant_variance: float  # relative, of the constant that normalises the prior


def make_runs(explored: Exploration, sizes: Sizes, rng: np.random.Generator) -> Runs:
    """The cost of earlier runs may set the size of later ones.

    Each is unbiased whatever came before it, and all weigh the same, so their mean is too.
    """
    calls, proposal = explored.coordinates.calls, explored.proposal
    log_cap = explored.log_evidence + math.log(sizes.n_draws) / 2
    calls.stage = "NS-SMC runs"
    plan, nested = nested_runs(explored, sizes, log_cap, rng)

    log_correction, variance = 0.0, 0.0
    if not explored.coordinates.is_normalised and proposal.prior_share < 1:
        n = int(np.clip(2 * sizes.n_draws, 50_000, 2_000_000))
        log_constant, variance = prior_constant(proposal.space, rng, n) or (
            proposal.log_constant,
            1.0,
        )
        log_correction = log_constant - proposal.log_constant

    calls.stage, drawn, paid = "Importance sampling", [], 1.0
    for to_go in range(sizes.n_runs, 0, -1):
        # Draws outside the prior's support are free, so a budget may buy more than were planned.
        wanted = (2 if calls.expected == calls.budget else 1) * sizes.n_draws / sizes.n_runs
        affordable = min(calls.left / to_go / paid, calls.left - 2 * to_go + 2)
        n, before = max(int(min(wanted, affordable)), 2), calls.count
        drawn.append(
            _draw(explored, n, log_cap, log_correction, _POINTS_KEPT // sizes.n_runs + 1, rng)
        )
        paid = max((calls.count - before) / n, 0.5)
    return Runs(nested, drawn, plan, sizes.n_draws, variance)


def nested_runs(
    explored: Exploration, sizes: Sizes, log_cap: float, rng: np.random.Generator
) -> tuple[Plan, list[Nested]]:
    """In waves that the budget could pay for even if no proposal were turned away for free."""
    coordinates, plan, runs = explored.coordinates, explored.guide.plan, list[Nested]()
    end = (
        coordinates.calls.budget
        - min(sizes.n_draws / 2, coordinates.calls.left / 8)
        - 2 * sizes.n_runs
    )
    room = (end - coordinates.calls.count) / sizes.n_runs  # for one chain of each run
    oversampling = max(int(min(plan.oversampling, room / 2)), 1)
    costs = oversampling + np.cumsum([0] + [move.n_steps for move in plan.moves])
    n_levels = max(int(np.searchsorted(costs, room, side="right")) - 1, 0)
    plan = plan._replace(
        targets=plan.targets[:n_levels], moves=plan.moves[:n_levels], oversampling=oversampling
    )

    def run(n_chains: int, rng: np.random.Generator) -> Nested:
        result = ns_smc(coordinates.space, Schedule(plan), n_chains, seed=rng)
        points = explored.proposal.beyond(points_of(result).thinned(_POINTS_JUDGED, rng), log_cap)
        masses = np.append(result.log_prior_masses, np.full(n_levels, -np.inf))[: n_levels + 1]
        kept = points.thinned(_POINTS_KEPT // sizes.n_runs + 1, rng)
        return Nested(kept, points.log_total, result.log_evidence, masses, n_chains)

    while to_go := sizes.n_runs - len(runs):
        affordable = (end - coordinates.calls.count) / costs[n_levels]  # chains, at the worst
        expected = affordable * costs[n_levels] / min(explored.guide.chain_cost, costs[n_levels])
        n_chains = max(int(min(sizes.n_chains, expected / to_go, affordable - to_go + 1)), 1)
        n_runs = int(np.clip(min((affordable - to_go) / n_chains, _TOGETHER / n_chains), 1, to_go))
        seeds = rng.integers(2**63, size=(n_runs, 2))
        tasks = [functools.partial(run, n_chains, np.random.default_rng(seed)) for seed in seeds]
        runs += coordinates.log_likelihood.together(tasks)
    return plan, runs


def _draw(
    explored: Exploration,
    n: int,
    log_cap: float,
    log_correction: float,
    n_kept: int,
    rng: np.random.Generator,
) -> Drawn:
    kept, total, squares, excess, slope = [], 0.0, 0.0, 0.0, 0.0
    cap = math.exp(log_cap - explored.log_evidence)
    for start in range(0, n, _BATCH):
        points, n_prior = explored.proposal.draw(rng, min(_BATCH, n - start))
        whole = np.exp(np.minimum(points.log_weights - explored.log_evidence, 100))
        excess += np.maximum(whole - cap, 0).sum() / n
        slope += (np.minimum(whole, cap) - np.minimum(whole, cap / math.e**2)).sum() / (2 * n)

        log_weights = np.minimum(points.log_weights, log_cap)
        log_weights[n_prior:] += log_correction  # a draw from the prior needs no constant
        weights = np.exp(log_weights - explored.log_evidence)
        total, squares = total + weights.sum() / n, squares + weights @ weights / n
        kept.append(points._replace(log_weights=log_weights - math.log(n)).thinned(n_kept, rng))
    variance = max(squares - total**2, 0) / (n - 1)
    return Drawn(pooled(kept).thinned(n_kept, rng), total, variance, excess, slope)
