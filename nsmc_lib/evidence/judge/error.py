"""The standard error of log Z: the runs' own variances, and allowances for what they may miss."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from nsmc_lib.evidence.core import Design, FinalRuns
from nsmc_lib.samplers import normalise

# Weights that have not thinned out by the cap are taken to go on for this many more units of
# log w. More widens the error wherever the weights have a heavy tail.
TAIL_BEYOND_CAP = 2
# What no draw met may still hold this share of what one capped draw adds.
UNSEEN_DRAW = 0.5
# Runs whose log Z is too low by more have lost the main mode, so their own shares mean little.
LOST_MODE_GAP = 3.0
# No share of Z is put higher, so that the allowance stays finite.
LARGEST_SHARE = 0.99


class ErrorParts(NamedTuple):
    """They add in quadrature. The first three are standard errors, and the rest allowances."""

    drawn: float
    nested: float
    constant: float  # that normalises a `Prior`
    beyond_cap: float  # evidence that seems to lie there, and that NS-SMC did not bring in
    unseen: float  # by every chain and draw

    @property
    def total(self) -> float:
        return math.hypot(*self)


def error_parts(
    design: Design, runs: FinalRuns, nested_shares: np.ndarray, log_evidence: float
) -> ErrorParts:
    """`nested_shares` has the share of Z that each run of NS-SMC carried."""
    n_runs, carried = nested_shares.size, float(nested_shares.sum())
    scale = math.exp(min(design.log_guess - log_evidence, 300))
    # Student's factor makes two errors cover as often as two known ones would.
    student = special.stdtrit(n_runs - 1, special.ndtr(2)) / 2
    nested = student * math.sqrt(n_runs * np.var(nested_shares, ddof=1))

    beyond = min(_share_beyond_cap(design, runs, carried, scale, log_evidence), LARGEST_SHARE)
    brought_in = min(carried + nested, LARGEST_SHARE)
    pilot_chains = design.observed.all_pilot_chains
    n_chains = pilot_chains + sum(run.n_chains for run in runs.nested)
    return ErrorParts(
        drawn=scale * math.sqrt(sum(run.variance for run in runs.drawn)) / n_runs,
        nested=nested,
        constant=abs(1 - carried) * math.sqrt(max(runs.constant_variance, 0)),
        beyond_cap=max(math.log((1 - brought_in) / (1 - beyond)), 0),
        unseen=math.hypot(
            bool(pilot_chains) / n_chains, UNSEEN_DRAW / math.sqrt(design.sizes.n_draws)
        ),
    )


def _share_beyond_cap(
    design: Design, runs: FinalRuns, carried: float, scale: float, log_evidence: float
) -> float:
    """The greatest of three measures, since small runs of NS-SMC mostly bring in too little."""
    observed = design.observed
    by_pilot = observed.uncovered if observed.is_checked or observed.uncovered < 1 else 0.0

    log_sum = log_evidence + math.log(len(runs.nested))
    own_log_sum = normalise(np.array([run.log_evidence for run in runs.nested]))[1]
    by_own_posteriors = carried * math.exp(log_sum - max(own_log_sum, log_sum - LOST_MODE_GAP))

    cut_off, slope = scale * np.mean([(run.excess, run.slope) for run in runs.drawn], axis=0)
    excess = max(cut_off, TAIL_BEYOND_CAP * slope)
    return max(by_pilot, by_own_posteriors, excess / (1 + excess))
