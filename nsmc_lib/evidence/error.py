"""The standard error of log Z: the runs' own variances, and allowances for what they may miss."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from nsmc_lib.evidence.explore.exploration import LOST_MODE_GAP, Exploration
from nsmc_lib.evidence.runs import Runs
from nsmc_lib.result import normalise

# Weights that have not thinned out by the cap are taken to go on for this many more units of
# log w. More widens the error wherever the weights have a heavy tail.
TAIL_BEYOND_CAP = 2
# What no draw met may still hold this share of what one capped draw adds.
UNSEEN_DRAW = 0.5
# No share of Z is put higher, so that the allowance stays finite.
LARGEST_SHARE = 0.99


class ErrorParts(NamedTuple):
    """They add in quadrature. The first three are standard errors, and the rest allowances."""

    drawn: float
    nested: float
    constant: float  # that normalises a `Prior`
    beyond_cap: float  # evidence that seems to lie there, and that NS-SMC did not bring in
    further_walks: float
    unseen: float  # by every chain and draw

    @property
    def total(self) -> float:
        return math.hypot(*self)


def error_parts(
    explored: Exploration, runs: Runs, nested_shares: np.ndarray, log_evidence: float
) -> ErrorParts:
    """`nested_shares` has the share of Z that each run of NS-SMC carried."""
    n_runs, carried = nested_shares.size, float(nested_shares.sum())
    scale = math.exp(min(explored.log_evidence - log_evidence, 300))
    # Student's factor makes two errors cover as often as two known ones would.
    student = special.stdtrit(n_runs - 1, special.ndtr(2)) / 2
    nested = student * math.sqrt(n_runs * np.var(nested_shares, ddof=1))

    beyond = min(_share_beyond_cap(explored, runs, carried, scale, log_evidence), LARGEST_SHARE)
    brought_in = min(carried + nested, LARGEST_SHARE)
    n_chains = sum(each.n_chains for each in [*runs.nested, *explored.pilots])  # type: ignore[attr-defined]
    return ErrorParts(
        drawn=scale * math.sqrt(sum(run.variance for run in runs.drawn)) / n_runs,
        nested=nested,
        constant=abs(1 - carried) * math.sqrt(max(runs.constant_variance, 0)),
        beyond_cap=max(math.log((1 - brought_in) / (1 - beyond)), 0),
        further_walks=explored.rounds.growth,
        unseen=math.hypot(
            bool(explored.pilots) / n_chains, UNSEEN_DRAW / math.sqrt(runs.sizes.n_draws)
        ),
    )


def _share_beyond_cap(
    explored: Exploration, runs: Runs, carried: float, scale: float, log_evidence: float
) -> float:
    """The greatest of three measures, since small runs of NS-SMC mostly bring in too little."""
    by_pilot = explored.uncovered if explored.is_checked or explored.uncovered < 1 else 0.0

    log_sum = log_evidence + math.log(len(runs.nested))
    own_log_sum = normalise(np.array([run.log_evidence for run in runs.nested]))[1]
    by_own_posteriors = carried * math.exp(log_sum - max(own_log_sum, log_sum - LOST_MODE_GAP))

    cut_off, slope = scale * np.mean([(run.excess, run.slope) for run in runs.drawn], axis=0)
    excess = max(cut_off, TAIL_BEYOND_CAP * slope)
    return max(by_pilot, by_own_posteriors, excess / (1 + excess))
