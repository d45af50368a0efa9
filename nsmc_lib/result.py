"""What a sampler returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nsmc_lib.checks import Seed
from nsmc_lib.compiled.jit import exp, vectorised
from nsmc_lib.samplers.diagnostics import Diagnostics
from nsmc_lib.samplers.posterior import Periods, equal_draws, quantile_table

if TYPE_CHECKING:
    import pandas as pd


class Plan(NamedTuple):
    """The inside of a Schedule."""

    targets: tuple[Any, ...]
    moves: tuple[Any, ...]
    resampling: str = "multinomial"
    waste_free: bool = False
    oversampling: int = 1


@dataclass(frozen=True)
class Schedule:
    """All that a pilot run adapted, frozen: its targets, and the move made at each."""

    _plan: Plan

    def __len__(self) -> int:
        return len(self._plan.targets)

    def __repr__(self) -> str:
        return f"Schedule({len(self)} levels)"

    @property
    def levels(self) -> np.ndarray:
        """The thresholds log l_1, ..., log l_T, or the temperatures."""
        return np.array([target[0] for target in self._plan.targets])


def plan_of(schedule: Schedule | None) -> Plan:
    assert schedule is not None, "every sampler but NS returns a schedule"
    return schedule._plan


@dataclass(frozen=True, eq=False)
class Result:
    """One run of a sampler. Row i of `samples` has `weights[i]` and `log_likelihoods[i]`.

    Nested methods also give, for t = 0, ..., T, the estimated log prior mass above threshold t
    and the log evidence of the shell that starts there. Tempering leaves these two empty. If a run
    dies out, its later masses are -inf and its shells end early.
    """

    log_evidence: float
    n_evaluations: int
    samples: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    log_likelihoods: np.ndarray = field(repr=False)
    schedule: Schedule | None = None
    log_prior_masses: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    shell_log_evidences: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    names: tuple[str, ...] = field(kw_only=True, repr=False)
    _periods: Periods = field(kw_only=True, repr=False)
    _diagnostics: Diagnostics = field(kw_only=True, repr=False)

    def __str__(self) -> str:
        lines = [
            f"log Z = {self.log_evidence:.3f} +/- {self.log_evidence_error:.3f}, "
            f"from {self.n_evaluations:,} likelihood calls",
            f"The error is from {self.error_method}",
        ]
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in self.warnings)])

    @cached_property
    def log_evidence_error(self) -> float:
        """The standard error of log Z, from this run alone, or NaN. See `error_method`."""
        return self._diagnostics.error(self.log_evidence, self.weights, self.log_likelihoods)

    @property
    def error_method(self) -> str:
        """Where the error comes from, and what it leaves out."""
        return self._diagnostics.error_method

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the run. That there are none does not prove it right."""
        error = self.log_evidence_error
        return self._diagnostics.warnings(error, self.weights, self.log_likelihoods)

    @property
    def acceptance_rates(self) -> np.ndarray:
        """The share of steps that moved a particle, at each level. For NS, between refits."""
        return self._diagnostics.acceptance_rates

    @property
    def n_families(self) -> int | None:
        """How many first draws have descendants in the last population. None for NS."""
        return self._diagnostics.n_families

    @property
    def insertion_ranks(self) -> np.ndarray:
        """For NS, each new point's rank among the live points, from 0 to N - 1."""
        return self._diagnostics.insertion_ranks

    @property
    def insertion_p_value(self) -> float:
        """For NS, of the test that those ranks are uniform, as exact draws would make them."""
        return self._diagnostics.insertion_p_value

    def summary(self) -> "pd.DataFrame":
        """The posterior mean, standard deviation and quantiles: a row for each parameter."""
        return quantile_table(self.samples, self.weights, self.names, self._periods)

    def draws(self, n: int = 4000, *, seed: Seed = 0) -> np.ndarray:
        """n posterior draws of equal weight, in random order: shape (n, d)."""
        return equal_draws(self.samples, self.weights, n, seed)


def diagnostics_of(result: Result) -> Diagnostics:
    return result._diagnostics


@vectorised
def normalise(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to 1, and the log of their sum before. All zero if that sum is zero."""
    top = -np.inf
    for log_weight in log_weights:
        top = max(top, log_weight)
    weights = np.empty(log_weights.size)
    if top == -np.inf:
        weights[:] = 0.0
        return weights, top
    total = 0.0
    for i in range(weights.size):
        below_top = log_weights[i] - top
        weights[i] = exp(below_top) * (below_top > -700)
        total += weights[i]
    for i in range(weights.size):
        weights[i] /= total
    return weights, top + np.log(total)
