"""From the runs to an estimate, with an error that allows for what they may have missed."""

import math

import numpy as np

from nsmc_lib.checks import ConvergenceError
from nsmc_lib.evidence.diagnostics import doubts_about
from nsmc_lib.evidence.error import error_parts
from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.proposal import pooled
from nsmc_lib.evidence.runs import Runs
from nsmc_lib.result import Schedule, normalise


def combine(
    explored: Exploration, runs: Runs, target_error: float | None, rng: np.random.Generator
) -> Estimate:
    coordinates, n_runs = explored.coordinates, len(runs.nested)
    with np.errstate(divide="ignore"):
        log_drawn = explored.log_evidence + np.log([run.term for run in runs.drawn])
    log_terms = np.array([log_drawn, [run.log_term for run in runs.nested]])
    shares, log_total = normalise(log_terms.ravel())
    if log_total == -math.inf:
        raise ConvergenceError("No final run came near the posterior: the budget is too small")
    shares, log_evidence = shares.reshape(2, n_runs), log_total - math.log(n_runs)
    errors = error_parts(explored, runs, shares[1], log_evidence)
    is_lost = explored.pilots[0].was_cut_short and not explored.pilots[0].passed_bulk
    error, hidden = math.inf if is_lost else errors.total, errors.beyond_cap

    parts = [run.points for run in runs.drawn] + [run.points for run in runs.nested]
    points = pooled(parts)
    # The states of a chain are far from independent, so each chain counts as one draw at most.
    worths = [run.points.n_effective for run in runs.drawn]
    worths += [min(run.points.n_effective, run.n_chains) for run in runs.nested]
    ties, shells = (
        rng.exponential(size=points.log_weights.size),
        np.zeros(points.log_weights.size, int),
    )
    for threshold in runs.plan.targets:
        shells += threshold.admits(points.log_likelihood, ties)
    log_masses = np.logaddexp.reduce([run.log_prior_masses for run in runs.nested]) - math.log(
        n_runs
    )
    if runs.nested[0].n_chains * n_runs < explored.guide.n_chains or log_masses[-1] == -math.inf:
        log_masses = explored.guide.log_prior_masses[: log_masses.size]
    return Estimate(
        log_evidence=log_evidence,
        log_evidence_error=error,
        n_evaluations=coordinates.calls.count,
        warnings=doubts_about(explored, runs, shares, error, hidden, target_error),
        names=coordinates.model.names,
        samples=coordinates.model.to_parameters(coordinates.to_model(points.x).T),
        weights=points.weights,
        run_log_evidences=np.logaddexp(*log_terms),
        levels=Schedule(runs.plan).levels,
        log_prior_masses=log_masses,
        shell_shares=np.bincount(shells, points.weights, log_masses.size),
        importance_share=float(shares[0].sum()),
        effective_sample_size=1 / float(np.sum(shares.ravel() ** 2 / np.maximum(worths, 1))),
        periods={circle.name: circle.span for circle in coordinates.model.circles},
    )
