"""From the runs to an estimate, with an error that allows for what they may have missed."""

import math

import numpy as np
from scipy import special

from nsmc_lib.checks import ConvergenceError
from nsmc_lib.evidence.diagnostics import doubts_about
from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.evidence.explore.exploration import LOST, Exploration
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
    error, hidden = _error(explored, runs, shares[1], log_evidence)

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


def _error(
    explored: Exploration, runs: Runs, nested_shares: np.ndarray, log_evidence: float
) -> tuple[float, float]:
    """The standard error of log Z, and the part of it that stands for evidence gone missing."""
    n_runs, carried = nested_shares.size, float(nested_shares.sum())
    scale = math.exp(min(explored.log_evidence - log_evidence, 300))
    drawn_variance = scale**2 * sum(run.variance for run in runs.drawn) / n_runs**2
    # Widened by Student's factor, so that two errors cover as often as two known ones would.
    student = special.stdtrit(n_runs - 1, special.ndtr(2)) / 2
    nested_error = student * math.sqrt(n_runs * np.var(nested_shares, ddof=1))

    # Small runs of NS-SMC are mostly too low and rarely far too high. So what they carried is
    # compared with other measures of the share that lies beyond the cap.
    own_total = normalise(np.array([run.log_evidence for run in runs.nested]))[1]
    own_total = max(own_total, log_evidence + math.log(n_runs) - LOST)
    own_share = math.exp(log_evidence + math.log(n_runs * carried) - own_total) if carried else 0.0
    excess = scale * np.mean([run.excess for run in runs.drawn])
    # Weights that have not thinned out by the cap go on for about two more units of log w.
    excess = max(excess, 2 * scale * np.mean([run.slope for run in runs.drawn]))
    beyond = max(
        explored.uncovered if len(explored.pilots) > 1 else 0, own_share, excess / (1 + excess)
    )
    hidden = max(math.log((1 - min(carried + nested_error, 0.99)) / (1 - min(beyond, 0.99))), 0)

    # What no chain met may still hold one chain's share, and no draw met half a cap's.
    n_chains = sum(one.n_chains for one in runs.nested) + sum(p.n_chains for p in explored.pilots)
    unseen = explored.growth**2 + 1 / n_chains**2 + 0.25 / runs.n_draws
    variance = drawn_variance + (1 - carried) ** 2 * runs.constant_variance + nested_error**2
    error = math.sqrt(variance + hidden**2 + unseen)
    is_lost = explored.pilots[0].was_cut_short and explored.pilots[0].unexplored > 1e-3
    return math.inf if is_lost else error, hidden
