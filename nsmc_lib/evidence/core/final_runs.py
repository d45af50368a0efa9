"""The unbiased runs. With w = prior x likelihood / proposal and a cap c that is fixed beforehand,

    Z = (proposal's mean of min(w, c)) + (integral of prior x likelihood x max(1 - c / w, 0)).

Each run estimates the first term by importance sampling and the second by NS-SMC. The cost of
earlier runs may set the size of later ones. Each run is unbiased given the earlier ones, and all
have equal weight, so their mean is unbiased too.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nsmc_lib.calls.counter import Calls
from nsmc_lib.evidence.core.design import Design
from nsmc_lib.evidence.core.prior_constant import prior_constant
from nsmc_lib.evidence.core.proposal import Points, points_of, pooled
from nsmc_lib.samplers import Run, ScheduleParts, normalise
from nsmc_lib.samplers.ns_smc import follow_levels

# The most chains, and draws, in memory at once. More would keep more workers busy.
CHAINS_TOGETHER, DRAWS_TOGETHER = 1000, 20_000
# Posterior points kept from each of the two parts. More make a finer sample and a larger file.
POINTS_KEPT = 20_000
# Points of one NS-SMC run at which the proposal is evaluated. Thinning adds a little variance.
POINTS_JUDGED = 4000
# A variance needs two draws.
FEWEST_DRAWS = 2
# Draws outside the prior's support are free, so a budget may buy up to this times those planned.
MOST_EXTRA = 2
# Prior draws to estimate a `Prior`'s constant: a multiple of the importance draws, within bounds.
CONSTANT_MULTIPLE, CONSTANT_DRAWS = 2, (50_000, 2_000_000)


class NestedRun(NamedTuple):
    points: Points  # for the second term
    log_term: float
    log_evidence: float  # NS-SMC's own estimate of the whole of Z
    n_chains: int


class ImportanceRun(NamedTuple):
    points: Points  # for the first term
    log_term: float
    relative_variance: float  # of the term
    largest: np.ndarray  # the largest uncapped log weights, for estimating the tail over all runs
    cost: float  # calls for each draw


@dataclass
class FinalRuns:
    """The final runs that have finished so far."""

    nested: list[NestedRun] = field(default_factory=list)
    drawn: list[ImportanceRun] = field(default_factory=list)
    log_correction: float = 0.0  # corrects the proposal's value of the prior's log constant
    constant_variance: float = 0.0  # relative

    @property
    def points(self) -> Points:
        return pooled([run.points for run in self.drawn] + [run.points for run in self.nested])


def final_runs(
    design: Design,
    calls: Calls,
    rng: np.random.Generator,
    runs: FinalRuns,
    on_step: Callable[[], None] = lambda: None,
) -> FinalRuns:
    """Completes `runs`, which is empty unless it comes from a checkpoint."""
    calls.stage, calls.expected = "NS-SMC runs", design.expected_calls
    while (to_go := design.sizes.n_runs - len(runs.nested)) > 0:
        runs.nested += nested_runs(design, to_go, calls, rng)
        on_step()
    calls.stage = "Importance sampling"
    if not runs.drawn:
        runs.log_correction, runs.constant_variance = _correction(design, rng)
    while len(runs.drawn) < design.sizes.n_runs:
        n = _next_size(design, runs.drawn, calls)
        runs.drawn.append(_importance_run(design, n, runs.log_correction, calls, rng))
        on_step()
    return runs


def log_terms(runs: FinalRuns) -> np.ndarray:
    """A row for each of the two terms, and a column for each run."""
    return np.array([[run.log_term for run in each] for each in (runs.drawn, runs.nested)])


def mean_of_runs(log_terms: np.ndarray) -> tuple[np.ndarray, float]:
    """Each term's share of Z, and log Z."""
    shares, log_total = normalise(log_terms.ravel())
    return shares.reshape(log_terms.shape), log_total - math.log(log_terms.shape[1])


def mean_with_earlier(design: Design, log_old: float, log_new: float) -> tuple[np.ndarray, float]:
    """The shares and the log of a Z_old + (1 - a) Z_new.

    That is unbiased only if a is independent of both terms, so it can't come from their reported
    errors. It comes from the search, which is given the earlier design and not its final runs.
    """
    a = design.earlier_weight
    return normalise(np.array([math.log(a) + log_old, math.log1p(-a) + log_new]))


def chain_costs(schedule: ScheduleParts) -> np.ndarray:
    """The most calls that one chain makes, up to each level."""
    return schedule.oversampling + np.cumsum([0] + [move.n_steps for move in schedule.moves])


def nested_runs(
    design: Design, to_go: int, calls: Calls, rng: np.random.Generator
) -> list[NestedRun]:
    """Do as many of the `to_go` runs as the budget can pay for, even if every step costs a call."""
    coordinates, sizes = design.coordinates, design.sizes
    worst_cost = chain_costs(design.schedule)[-1]
    affordable = (design.nested_end - calls.count) / worst_cost  # chains
    expected = affordable * worst_cost / min(design.chain_cost, worst_cost)
    n_chains = max(int(min(sizes.n_chains, expected / to_go, affordable - to_go + 1)), 1)
    n_runs = int(np.clip(min(affordable - to_go, CHAINS_TOGETHER) / n_chains, 1, to_go))

    def run(rng: np.random.Generator) -> NestedRun:
        targets, moves, resampling, waste_free, oversampling = design.schedule
        chains = Run(coordinates.space, n_chains, rng, None, resampling, waste_free, oversampling)
        result = follow_levels(chains, list(zip(targets, moves, strict=True)))
        judged = points_of(result).thinned(POINTS_JUDGED, rng)
        points = design.proposal.beyond(judged, design.log_cap)
        kept = points.thinned(POINTS_KEPT // sizes.n_runs + 1, rng)
        return NestedRun(kept, points.log_total, result.log_evidence, n_chains)

    seeds = rng.integers(2**63, size=(n_runs, 2))
    tasks = [functools.partial(run, np.random.default_rng(seed)) for seed in seeds]
    return coordinates.log_likelihood.together(tasks)


def _correction(design: Design, rng: np.random.Generator) -> tuple[float, float]:
    """Estimate a `Prior`'s constant afresh: the search's value is fixed, so it would bias Z."""
    proposal = design.proposal
    if design.coordinates.is_normalised or proposal.prior_share == 1:
        return -proposal.log_constant, 0.0
    n = int(np.clip(CONSTANT_MULTIPLE * design.sizes.n_draws, *CONSTANT_DRAWS))
    log_constant, variance = prior_constant(proposal.space, rng, n) or (proposal.log_constant, 1.0)
    return log_constant - proposal.log_constant, variance


def _next_size(design: Design, drawn: list[ImportanceRun], calls: Calls) -> int:
    n_runs, _, n_draws = design.sizes
    to_go = n_runs - len(drawn)
    wanted = (MOST_EXTRA if design.expected_calls == calls.budget else 1) * n_draws / n_runs
    cost = max(drawn[-1].cost, 1 / MOST_EXTRA) if drawn else 1.0
    affordable = min(calls.left / to_go / cost, calls.left - FEWEST_DRAWS * (to_go - 1))
    return max(int(min(wanted, affordable)), FEWEST_DRAWS)


def _importance_run(
    design: Design, n: int, log_correction: float, calls: Calls, rng: np.random.Generator
) -> ImportanceRun:
    before, n_kept = calls.count, POINTS_KEPT // design.sizes.n_runs + 1
    kept, largest, log_sums = [], np.empty(0), np.full(2, -np.inf)  # of w, and of its square
    for start in range(0, n, DRAWS_TOGETHER):
        points, n_prior = design.proposal.draw(rng, min(DRAWS_TOGETHER, n - start))
        largest = np.sort(np.append(largest, points.log_weights))[-tail_size(design) - 1 :]
        log_weights = np.minimum(points.log_weights, design.log_cap)
        log_weights[n_prior:] += log_correction  # a draw from the prior needs no constant
        log_sums = np.logaddexp(log_sums, [normalise(k * log_weights)[1] for k in (1, 2)])
        kept.append(points._replace(log_weights=log_weights - math.log(n)).thinned(n_kept, rng))
    concentration = math.exp(log_sums[1] - 2 * log_sums[0]) if log_sums[0] > -np.inf else 1.0
    variance, cost = max(n * concentration - 1, 0) / (n - 1), (calls.count - before) / n
    points = pooled(kept).thinned(n_kept, rng)
    return ImportanceRun(points, log_sums[0] - math.log(n), variance, largest, cost)


def tail_size(design: Design) -> int:
    """The number of weights that make the tail, as Vehtari and others (2024) choose it."""
    return int(min(design.sizes.n_draws / 5, 3 * math.sqrt(design.sizes.n_draws))) + 1
