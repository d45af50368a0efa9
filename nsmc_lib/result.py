"""What a sampler returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib.compiled.jit import exp, vectorised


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
    and the log evidence of the shell that starts there. Tempering leaves these two empty.
    """

    log_evidence: float
    n_evaluations: int
    samples: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    log_likelihoods: np.ndarray = field(repr=False)
    schedule: Schedule | None = None
    log_prior_masses: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    shell_log_evidences: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)


@vectorised
def normalise(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to 1, and the log of their sum before. All zero if that sum is zero."""
    top = -np.inf
    for log_weight in log_weights:
        top = max(top, log_weight)
    weights = np.zeros(log_weights.size)
    if top == -np.inf:
        return weights, top
    total = 0.0
    for i in range(weights.size):
        below_top = log_weights[i] - top
        weights[i] = exp(below_top) * (below_top > -700)
        total += weights[i]
    for i in range(weights.size):
        weights[i] /= total
    return weights, top + np.log(total)
