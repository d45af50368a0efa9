"""The unbiased runs. With w = prior x likelihood / proposal and a cap c that is fixed beforehand,

    Z = (proposal's mean of min(w, c)) + (integral of prior x likelihood x max(1 - c / w, 0)).

Each run estimates the first term by importance sampling and the second by NS-SMC. The cost of
earlier runs may set the size of later ones. Each is unbiased whatever came before it, and all weigh
the same, so their mean is too.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from nsmc_lib.evidence.constant import prior_constant
from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.proposal import Points, points_of, pooled
from nsmc_lib.result import Plan, Schedule
from nsmc_lib.samplers.ns_smc import ns_smc

# Chains, and draws, that are in memory at once. More keep more workers busy.
CHAINS_TOGETHER, DRAWS_TOGETHER = 1000, 20_000
# Posterior points kept from each of the two parts. More make a finer sample and a larger file.
POINTS_KEPT = 20_000
# Points of one NS-SMC run at which the proposal is evaluated. Thinning adds a little variance.
POINTS_JUDGED = 4000
# NS-SMC must leave this share of the planned draws, or that share of the calls if less.
DRAWS_RESERVED, CALLS_RESERVED = 1 / 2, 1 / 8
# On a floor, its first draws may take this share of a chain's calls.
FIRST_DRAWS_SHARE = 1 / 2
# A variance needs two draws.
FEWEST_DRAWS = 2
# Draws outside the prior's support are free, so a budget may buy this many times the planned ones.
MOST_EXTRA = 2
# Free draws for a `Prior`'s constant: so many for each paid one, within those bounds.
CONSTANT_MULTIPLE, CONSTANT_DRAWS = 2, (50_000, 2_000_000)
# The cap is Z times the root of the number of draws, as in Ionides (2008). With no schedule NS-SMC
# could not make up for it, so it is put at this log w, which is as good as none.
NO_CAP = 300.0
# The range of log w below the cap over which the weights' tail is measured.
TAIL_RANGE = 2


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
    shell_log_evidences: np.ndarray
    n_chains: int


class Drawn(NamedTuple):
    """One run of importance sampling. The sums are relative to the guess at Z."""

    points: Points
    term: float
    variance: float  # of `term`
    excess: float  # what the cap cut off
    slope: float  # how fast `term` was still growing with the log of the cap
    cost: float  # calls for each draw


@dataclass
class Runs:
    """The final runs, as far as they have got."""

    sizes: Sizes
    log_cap: float
    plan: Plan
    nested_end: float  # the count of calls by which NS-SMC must be done
    nested: list[Nested] = field(default_factory=list)
    drawn: list[Drawn] = field(default_factory=list)
    log_correction: float = 0.0  # of the constant with which the proposal normalised the prior
    constant_variance: float = 0.0  # relative

    @classmethod
    def planned(cls, explored: Exploration, sizes: Sizes, log_cap: float | None = None) -> Self:
        """With the schedule cut to what one chain of each run can pay for."""
        calls, plan = explored.coordinates.calls, explored.guide.plan
        reserved = min(DRAWS_RESERVED * sizes.n_draws, CALLS_RESERVED * calls.left)
        end = calls.budget - reserved - FEWEST_DRAWS * sizes.n_runs
        room = (end - calls.count) / sizes.n_runs
        first_draws = max(int(min(plan.oversampling, FIRST_DRAWS_SHARE * room)), 1)
        plan = plan._replace(oversampling=first_draws)
        n_levels = max(int(np.searchsorted(_chain_costs(plan), room, side="right")) - 1, 0)
        plan = plan._replace(targets=plan.targets[:n_levels], moves=plan.moves[:n_levels])
        if log_cap is None:
            log_reach = math.log(sizes.n_draws) / 2 if explored.pilots else NO_CAP
            log_cap = explored.log_evidence + log_reach
        return cls(sizes, log_cap, plan, end)

    @property
    def is_done(self) -> bool:
        return len(self.drawn) == self.sizes.n_runs

    def advance(self, explored: Exploration, rng: np.random.Generator) -> None:
        calls = explored.coordinates.calls
        if len(self.nested) < self.sizes.n_runs:
            calls.stage = "NS-SMC runs"
            add_nested_runs(self, explored, rng)
            return
        calls.stage = "Importance sampling"
        if not self.drawn:
            self._correct_constant(explored, rng)
        self.drawn.append(_draw(self, explored, self._next_size(explored), rng))

    def _correct_constant(self, explored: Exploration, rng: np.random.Generator) -> None:
        proposal = explored.fitter.proposal
        if not explored.coordinates.is_normalised and proposal.prior_share < 1:
            n = int(np.clip(CONSTANT_MULTIPLE * self.sizes.n_draws, *CONSTANT_DRAWS))
            found = prior_constant(proposal.space, rng, n) or (proposal.log_constant, 1.0)
            self.log_correction, self.constant_variance = found[0] - proposal.log_constant, found[1]

    def _next_size(self, explored: Exploration) -> int:
        calls, (n_runs, _, n_draws) = explored.coordinates.calls, self.sizes
        to_go = n_runs - len(self.drawn)
        wanted = (MOST_EXTRA if calls.expected == calls.budget else 1) * n_draws / n_runs
        cost = max(self.drawn[-1].cost, 1 / MOST_EXTRA) if self.drawn else 1.0
        affordable = min(calls.left / to_go / cost, calls.left - FEWEST_DRAWS * (to_go - 1))
        return max(int(min(wanted, affordable)), FEWEST_DRAWS)


def _chain_costs(plan: Plan) -> np.ndarray:
    """The most calls that one chain makes, up to each level."""
    return plan.oversampling + np.cumsum([0] + [move.n_steps for move in plan.moves])


def add_nested_runs(runs: Runs, explored: Exploration, rng: np.random.Generator) -> None:
    """As many as the budget could pay for even if no proposal were turned away for free."""
    coordinates, sizes, n_levels = explored.coordinates, runs.sizes, len(runs.plan.targets)
    to_go, worst_cost = sizes.n_runs - len(runs.nested), _chain_costs(runs.plan)[-1]
    affordable = (runs.nested_end - coordinates.calls.count) / worst_cost  # chains
    expected = affordable * worst_cost / min(explored.guide.chain_cost, worst_cost)
    n_chains = max(int(min(sizes.n_chains, expected / to_go, affordable - to_go + 1)), 1)
    n_runs = int(np.clip(min(affordable - to_go, CHAINS_TOGETHER) / n_chains, 1, to_go))

    def run(rng: np.random.Generator) -> Nested:
        result = ns_smc(coordinates.space, Schedule(runs.plan), n_chains, seed=rng)
        judged = points_of(result).thinned(POINTS_JUDGED, rng)
        points = explored.fitter.proposal.beyond(judged, runs.log_cap)
        masses, shells = (
            np.append(values, np.full(n_levels, -np.inf))[: n_levels + 1]  # if it died out
            for values in (result.log_prior_masses, result.shell_log_evidences)
        )
        kept = points.thinned(POINTS_KEPT // sizes.n_runs + 1, rng)
        return Nested(kept, points.log_total, result.log_evidence, masses, shells, n_chains)

    seeds = rng.integers(2**63, size=(n_runs, 2))
    tasks = [functools.partial(run, np.random.default_rng(seed)) for seed in seeds]
    runs.nested += coordinates.log_likelihood.together(tasks)


def _draw(runs: Runs, explored: Exploration, n: int, rng: np.random.Generator) -> Drawn:
    calls, log_guess = explored.coordinates.calls, explored.log_evidence
    before, n_kept = calls.count, POINTS_KEPT // runs.sizes.n_runs + 1
    kept, total, squares, excess, slope = [], 0.0, 0.0, 0.0, 0.0
    cap = math.sqrt(runs.sizes.n_draws)  # the tail is measured here even if nothing is capped
    for start in range(0, n, DRAWS_TOGETHER):
        points, n_prior = explored.fitter.proposal.draw(rng, min(DRAWS_TOGETHER, n - start))
        whole = np.exp(np.minimum(points.log_weights - log_guess, 100))
        excess += np.maximum(whole - cap, 0).sum() / n
        in_tail = np.minimum(whole, cap) - np.minimum(whole, cap / math.e**TAIL_RANGE)
        slope += in_tail.sum() / (TAIL_RANGE * n)

        log_weights = np.minimum(points.log_weights, runs.log_cap)
        log_weights[n_prior:] += runs.log_correction  # a draw from the prior needs no constant
        weights = np.exp(log_weights - log_guess)
        total, squares = total + weights.sum() / n, squares + weights @ weights / n
        kept.append(points._replace(log_weights=log_weights - math.log(n)).thinned(n_kept, rng))
    variance, cost = max(squares - total**2, 0) / (n - 1), (calls.count - before) / n
    return Drawn(pooled(kept).thinned(n_kept, rng), total, variance, excess, slope, cost)
