"""Builds the `Estimate` from a design and its final runs. `verdict` may then mark it failed."""

import math

import numpy as np

from nsmc_lib.checks import ConvergenceError
from nsmc_lib.evidence.core import Design, FinalRuns, Points
from nsmc_lib.evidence.core.final_runs import log_terms, mean_of_runs
from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.evidence.judge.error import standard_error
from nsmc_lib.samplers import Schedule, normalise

# Without a schedule, the levels that are reported cut the posterior at these quantiles of log L.
_LEVEL_QUANTILES = np.array([0.001, 0.01, *np.arange(0.1, 0.95, 0.1), 0.99])


def judge(design: Design, runs: FinalRuns, n_calls: int, rng: np.random.Generator) -> Estimate:
    coordinates, points = design.coordinates, runs.points
    terms = log_terms(runs)
    shares, log_evidence = mean_of_runs(terms)
    if log_evidence == -math.inf:
        raise ConvergenceError("No final run came near the posterior: the budget is too small")
    levels, log_masses, shell_shares = _shells(design, points, log_evidence, rng)
    # The states of a chain are far from independent, so each chain counts as one draw at most.
    worths = [run.points.n_effective for run in runs.drawn]
    worths += [min(run.points.n_effective, run.n_chains) for run in runs.nested]
    family_sizes = [1] * sum(run.points.log_weights.size for run in runs.drawn)
    family_sizes += [run.points.log_weights.size for run in runs.nested]
    return Estimate(
        log_evidence=log_evidence,
        log_evidence_error=standard_error(design, runs, shares, log_evidence),
        n_evaluations=n_calls,
        warnings=(),
        status="unchecked" if design.observed.too_narrow else "ok",
        names=coordinates.model.names,
        samples=coordinates.model.to_parameters(coordinates.to_model(points.x).T),
        weights=points.weights,
        run_log_evidences=np.logaddexp(*terms),
        levels=levels,
        log_prior_masses=log_masses,
        shell_shares=shell_shares,
        importance_share=float(shares[0].sum()),
        effective_sample_size=1 / float(np.sum(shares.ravel() ** 2 / np.maximum(worths, 1))),
        periods={circle.name: circle.span for circle in coordinates.model.circles},
        log_likelihoods=points.log_likelihood,
        _families=np.repeat(np.arange(len(family_sizes)), family_sizes),
        search=_account_of_search(design),
    )


def _account_of_search(design: Design) -> str:
    effort, n_peaks = design.effort, len(design.peaks)
    if not (effort.traced or effort.pilots):
        return "Search: none. The result rests on the start."
    found = {0: "no smooth peak", 1: "1 peak"}.get(n_peaks, f"{n_peaks} peaks")
    pilots = {0: "no pilot", 1: "1 pilot"}.get(effort.pilots, f"{effort.pilots} pilots")
    line = f"Search: found {found}, with {effort.traced:,} starts from the prior and {pilots}."
    return line + " For any narrower mode, the result rests on the start." * (not effort.pilots)


def _shells(
    design: Design, points: Points, log_evidence: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log thresholds, and each shell's log prior mass above its floor and share of Z."""
    values, weights = points.log_likelihood, points.weights
    if not design.schedule.targets:
        quantiles = np.quantile(values, _LEVEL_QUANTILES, weights=weights, method="inverted_cdf")
        levels = np.unique(quantiles)
        log_priors = points.log_weights - points.log_total + log_evidence - values
        log_masses = np.array([0, *(normalise(log_priors[values >= each])[1] for each in levels)])
        shells = np.searchsorted(levels, values, side="right")
        return levels, np.minimum(log_masses, 0), np.bincount(shells, weights, levels.size + 1)

    ties, levels = rng.exponential(size=values.size), Schedule(design.schedule).levels
    shells = np.sum([each.admits(values, ties) for each in design.schedule.targets], axis=0)
    log_masses = design.observed.log_prior_masses[: levels.size + 1]
    return levels, log_masses, np.bincount(shells, weights, log_masses.size)
