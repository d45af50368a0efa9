"""From the final runs to an `Estimate`. Its Z is their plain mean, which keeps it unbiased."""

import math

import numpy as np

from nsmc_lib.checks import ConvergenceError
from nsmc_lib.evidence import diagnostics
from nsmc_lib.evidence.cross_check import contradiction
from nsmc_lib.evidence.error import error_parts
from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.proposal import Points, pooled
from nsmc_lib.evidence.runs import Runs
from nsmc_lib.result import Schedule, normalise

# Without a schedule, the levels that are reported cut the posterior at these quantiles of log L.
_LEVEL_QUANTILES = np.array([0.001, 0.01, *np.arange(0.1, 0.95, 0.1), 0.99])


def combine(explored: Exploration, runs: Runs, rng: np.random.Generator) -> Estimate:
    coordinates, n_runs = explored.coordinates, len(runs.nested)
    with np.errstate(divide="ignore"):
        log_drawn = explored.log_evidence + np.log([run.term for run in runs.drawn])
    log_terms = np.array([log_drawn, [run.log_term for run in runs.nested]])
    shares, log_total = normalise(log_terms.ravel())
    if log_total == -math.inf:
        raise ConvergenceError("No final run came near the posterior: the budget is too small")
    shares, log_evidence = shares.reshape(2, n_runs), log_total - math.log(n_runs)

    points = pooled([run.points for run in runs.drawn] + [run.points for run in runs.nested])
    levels, log_masses, shell_shares = _shells(explored, runs, points, log_evidence, rng)
    errors = error_parts(explored, runs, shares[1], log_evidence)
    error = math.inf if explored.is_lost else errors.total
    shells = np.array([run.shell_log_evidences for run in runs.nested])
    predicted = explored.guide.chain_variance / min(run.n_chains for run in runs.nested)
    gap = (
        contradiction(shells, predicted, log_evidence, error, shell_shares)
        if runs.plan.targets
        else 0.0
    )

    # The states of a chain are far from independent, so each chain counts as one draw at most.
    worths = [run.points.n_effective for run in runs.drawn]
    worths += [min(run.points.n_effective, run.n_chains) for run in runs.nested]
    family_sizes = [1] * sum(run.points.log_weights.size for run in runs.drawn)
    family_sizes += [run.points.log_weights.size for run in runs.nested]
    return Estimate(
        log_evidence=log_evidence,
        log_evidence_error=math.hypot(error, gap),
        n_evaluations=coordinates.calls.count,
        warnings=diagnostics.doubts_about(explored, runs, shares, errors, gap),
        names=coordinates.model.names,
        samples=coordinates.model.to_parameters(coordinates.to_model(points.x).T),
        weights=points.weights,
        run_log_evidences=np.logaddexp(*log_terms),
        levels=levels,
        log_prior_masses=log_masses,
        shell_shares=shell_shares,
        importance_share=float(shares[0].sum()),
        effective_sample_size=1 / float(np.sum(shares.ravel() ** 2 / np.maximum(worths, 1))),
        periods={circle.name: circle.span for circle in coordinates.model.circles},
        log_likelihoods=points.log_likelihood,
        _families=np.repeat(np.arange(len(family_sizes)), family_sizes),
        search=diagnostics.account_of_search(explored),
    )


def _shells(
    explored: Exploration, runs: Runs, points: Points, log_evidence: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log thresholds, the log prior mass above the start of each shell, and its share of Z."""
    values, weights = points.log_likelihood, points.weights
    if not runs.plan.targets:
        levels = np.unique(
            np.quantile(values, _LEVEL_QUANTILES, weights=weights, method="inverted_cdf")
        )
        log_priors = points.log_weights - points.log_total + log_evidence - values
        log_masses = np.array([0, *(normalise(log_priors[values >= each])[1] for each in levels)])
        shells = np.searchsorted(levels, values, side="right")
        return levels, np.minimum(log_masses, 0), np.bincount(shells, weights, levels.size + 1)

    ties, n_runs, guide = rng.exponential(size=values.size), len(runs.nested), explored.guide
    shells = np.sum([each.admits(values, ties) for each in runs.plan.targets], axis=0)
    log_masses = np.logaddexp.reduce([run.log_prior_masses for run in runs.nested])
    log_masses -= math.log(n_runs)
    if runs.nested[0].n_chains * n_runs < guide.n_chains or log_masses[-1] == -math.inf:
        log_masses = guide.log_prior_masses[: log_masses.size]
    return (
        np.array(Schedule(runs.plan).levels),
        log_masses,
        np.bincount(shells, weights, log_masses.size),
    )
