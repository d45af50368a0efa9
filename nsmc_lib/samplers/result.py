"""What a sampler returns."""

import contextlib
import copy
import pickle
import sys
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import cloudpickle
import numpy as np

from nsmc_lib import _moved
from nsmc_lib.compiled import exp, vectorised
from nsmc_lib.samplers import plots, saved_run
from nsmc_lib.samplers.diagnostics import NO_ERROR_BAR, NOT_SCOUTED, UNRECORDED, Diagnostics
from nsmc_lib.samplers.families import effective_size
from nsmc_lib.samplers.metropolis import CustomStep, Move
from nsmc_lib.samplers.posterior import Periods, Posterior
from nsmc_lib.samplers.targets import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERDICTS = {
    "ok": "Its checks passed, though none can see a mode that no particle found.",
    "unchecked": "No check failed, but one could not be made.",
    "failed": "Do not rely on this run alone, or on its error.",
}


class ScheduleParts(NamedTuple):
    """The contents of a Schedule, in a separate class so that the fields need not be public."""

    targets: tuple[Any, ...]
    moves: tuple[Any, ...]
    resampling: str = "multinomial"
    waste_free: bool = False
    oversampling: int = 1


class Forecast(NamedTuple):
    """A pilot's forecast for a run on its schedule. Entry 0 is for the first draws."""

    costs: np.ndarray  # likelihood calls per particle, at each level
    variances: np.ndarray  # each level's part of the relative variance of Z, times its particles
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Schedule:
    """All that a pilot run adapted, frozen: its levels, the kernel at each, and its options.

    Get one from the `schedule` of `ans_smc` or `ata_smc`, and give it to `ns_smc` or `ta_smc`.
    `len(schedule)` is the number of levels. `Result.save` keeps it, but without the code of a
    kernel of your own. To keep that too, pickle it.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> schedule = nsmc.ans_smc(model, 200, seed=1).schedule
    >>> len(schedule) == len(schedule.levels)
    True
    """

    _parts: ScheduleParts
    _pilot_mark: tuple[int, int] | None = None  # as `Run.mark`
    _forecast: Forecast | None = None
    _pilot_families: float = np.inf  # as in `Diagnostics`

    def __getstate__(self) -> dict[str, Any]:
        """Pickle custom moves separately, so that the rest loads even where they can't.

        They are pickled twice: by value, which only this version of Python can load, and by name.
        """
        moves = self._parts.moves
        if not (moves and isinstance(step := moves[0].proposals[0], CustomStep)):
            return vars(self)
        pickles = {}
        for suits, module in (sys.implementation.cache_tag, cloudpickle), ("any", pickle):
            with contextlib.suppress(Exception):
                pickles[suits] = module.dumps(moves)
        bare = tuple(Move((type(step)(None, {}),), move.n_steps) for move in moves)  # type: ignore[arg-type]
        return vars(self) | {"_parts": self._parts._replace(moves=bare), "moves": pickles}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _moved.set_state(self, state)
        for suits, content in vars(self).pop("moves", {}).items():
            with contextlib.suppress(Exception):  # `replay` says what is missing, if it is needed
                if suits in (sys.implementation.cache_tag, "any"):
                    vars(self)["_parts"] = self._parts._replace(moves=pickle.loads(content))
                    return

    def __len__(self) -> int:
        return len(self._parts.targets)

    def __repr__(self) -> str:
        return f"Schedule({len(self)} levels)"

    @property
    def levels(self) -> np.ndarray:
        """The thresholds log l_1, ..., log l_T, or the inverse temperatures."""
        return np.array([target[0] for target in self._parts.targets])

    @property
    def tuned(self) -> tuple[dict[str, Any], ...]:
        """A copy of what your kernel's `tune` returned at each level. Otherwise, empty dicts."""
        steps = (move.proposals[0] for move in self._parts.moves)
        return tuple(copy.deepcopy(getattr(step, "tuned", {})) for step in steps)


def parts_of(schedule: Schedule | None) -> ScheduleParts:
    assert schedule is not None, "every sampler but NS returns a schedule"
    return schedule._parts


def from_pilot(schedule: Any) -> tuple[tuple[int, int] | None, Forecast | None, float]:
    """The pilot's mark, forecast and effective families. A plain list of levels has none."""
    if not isinstance(schedule, Schedule):
        return None, None, np.inf
    return schedule._pilot_mark, schedule._forecast, schedule._pilot_families


class Population(NamedTuple):
    """The particles at one level of a run, after their move. `Result` describes the fields."""

    x: np.ndarray
    log_likelihoods: np.ndarray
    ancestors: np.ndarray
    log_weights: np.ndarray
    target: Target

    def __repr__(self) -> str:
        return f"Population({len(self.x):,} particles)"


@dataclass(frozen=True, eq=False, repr=False)
class Result(Posterior):
    """One run of a sampler. It displays as log Z, its error, its `status` and any warnings.

    Attributes
    ----------
    log_evidence : float
        The log of the estimate of Z.
    n_evaluations : int
        Likelihood calls, counted as in the paper. A move under a threshold tests the prior first,
        and counts only what passes. A tempered move counts every proposal.
    samples : array of shape (n, d)
        Weighted draws from the posterior.
    weights : array of shape (n,)
        Their weights, which sum to 1.
    log_likelihoods : array of shape (n,)
        log L at each.
    schedule : Schedule or None
        The run's levels and kernels. None for `nested_sampling`.
    log_prior_masses : array
        The log of the prior mass above each threshold, starting from 0. It is -inf at the levels
        that a run died before passing. Empty for tempering.
    shell_log_evidences : array
        The log of the part of Z between each threshold and the next. Empty for tempering.
    names : tuple of str
        The parameters, in the order of the columns of `samples`.
    history : tuple or None
        With `history=True`, a population for the first draws and for each level that the run
        reached. Each has these fields:

        - `x`, `log_likelihoods`: its particles after their move, as rows, as your own kernel would
          see them.
        - `ancestors`: for each, the row of the population before that it was copied from. Empty
          for the first.
        - `target`: what they are drawn from, as a `Transition` gets it. For the first, the prior.
        - `log_weights`: `sum(exp(log_weights) * f(x))` estimates the integral of f times the prior
          times `exp(target.log_factor(log L))`.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> run = nsmc.ans_smc(model, 500, seed=1)
    >>> run
    log Z = ... +/- ..., from ... likelihood calls
    The +/- is one standard error, from the family tree, which leaves out the bias from adapting
    Status: ok. Its checks passed, though none can see a mode that no particle found.
    >>> list(run.summary().index), run.draws(100).shape
    (['x0', 'x1'], (100, 2))
    """

    log_evidence: float
    n_evaluations: int
    samples: np.ndarray
    weights: np.ndarray
    log_likelihoods: np.ndarray
    schedule: Schedule | None = None
    log_prior_masses: np.ndarray = field(default_factory=lambda: np.empty(0))
    shell_log_evidences: np.ndarray = field(default_factory=lambda: np.empty(0))
    names: tuple[str, ...] = field(default=(), kw_only=True)
    history: tuple[Population, ...] | None = field(default=None, kw_only=True)
    _periods: Periods = field(default_factory=dict, kw_only=True)
    _diagnostics: Diagnostics = field(default=UNRECORDED, kw_only=True)

    _FORMAT = "Result", 2  # 2 adds the class DrawThenWalk

    def __post_init__(self) -> None:
        if not self.names:
            n_columns = np.atleast_2d(self.samples).shape[1]
            vars(self)["names"] = tuple(f"x{j}" for j in range(n_columns))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later fields."""
        vars(self).update({"_periods": {}} | state)
        self.__post_init__()

    def __repr__(self) -> str:
        lines = [
            self._headline(),
            f"The +/- is one standard error, from {self.error_method}",
            f"Status: {self.status}. {_VERDICTS[self.status]}",
        ]
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in self.warnings)])

    @cached_property
    def log_evidence_error(self) -> float:
        """The standard error of log Z, from this run alone, or NaN. See `error_method`.

        A family tree's is at most 1, however wrong the run is, so read `warnings` too.
        """
        return self._diagnostics.error(self.log_evidence, self.weights, self.log_likelihoods)

    @property
    def error_method(self) -> str:
        """Where the error comes from, and what it leaves out."""
        return self._diagnostics.error_method

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the run, which raise no Python warning. Having none proves nothing."""
        error = self.log_evidence_error
        return self._diagnostics.warnings(error, self.weights, self.log_likelihoods)

    @property
    def status(self) -> str:
        """Whether the run's checks passed: "ok", "unchecked" or "failed".

        An unchecked run has no error bar, or had too few calls to look for a spike, but no other
        fault. A failed one has `warnings`, which say why. It still belongs in an average of Z:
        leaving it out would bias that.
        """
        if set(self.warnings) - {NO_ERROR_BAR, NOT_SCOUTED}:
            return "failed"
        return "unchecked" if self.warnings or np.isnan(self.log_evidence_error) else "ok"

    @cached_property
    def effective_sample_size(self) -> float:
        """About how many independent draws would give posterior means as precise as this run's.

        Relatives are alike, so it is measured from the spread between the families. NS has none,
        and gives 1 / sum(weights ** 2), which assumes that every move is an exact draw.
        """
        if not self.weights.any():
            return 0.0
        return effective_size(self._unwrapped(), self.weights, self._diagnostics.sample_families())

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
        """For NS, an upper bound on the p-value of a test that those ranks are uniform."""
        return self._diagnostics.insertion_p_value

    def plot_diagnostics(self) -> "Figure":
        """Level by level: the share of Z, the acceptance rate and the families left.

        Z should have fallen away before the last level, the rate should stay well above zero until
        then, and many families should last that long. Tempering has its inverse temperatures in
        place of the shares. NS has no families, and its levels are the stretches between refits.
        """
        record, shells = self._diagnostics, self.shell_log_evidences
        if record.record is None:
            raise ValueError("This result has no record of its run, so there is nothing to plot")
        if self.schedule is None:
            places = np.searchsorted(record.thresholds, self.log_likelihoods)  # type: ignore[arg-type]
            first = {"Share of Z": np.bincount(places, self.weights)}
        elif shells.size:
            first = {"Share of Z": normalise(shells)[0]}
        else:
            first = {"Inverse temperature": np.append(0, self.schedule.levels)}
        return plots.by_level(first, self.acceptance_rates, record.families_left())

    def _headline(self) -> str:
        estimate = f"log Z = {self.log_evidence:.3f} +/- {self.log_evidence_error:.3f}"
        return f"{estimate}, from {self.n_evaluations:,} likelihood calls"

    def _angles(self) -> Periods:
        return self._periods

    def _stored(self) -> dict[str, Any]:
        arrays: dict[str, np.ndarray] = {}
        return {"run": saved_run.written(self, "", arrays)} | arrays

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> Self:
        return saved_run.read(stored["run"], stored)


class RareEvent(Result):
    """What `rare_event` returns: a `Result` whose `log_evidence` is the log of the probability.

    Its posterior is the prior given the event, so all its `draws` lie in the event. Its
    `log_likelihoods` are 0 there, and elsewhere only keep the order of the scores.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> nsmc.rare_event(lambda x: x[:, 0], stats.norm(), above=5, seed=1, vectorized=True)
    Probability = ... +/- ..., from ... calls of the score
    ...
    """

    @property
    def probability(self) -> float:
        """An unbiased estimate of the probability of the event."""
        return float(np.exp(self.log_evidence))

    @property
    def probability_error(self) -> float:
        """Its standard error."""
        return self.probability * self.log_evidence_error

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the run. Z in them is the probability."""
        if not self.weights.any():
            return ("No particle reached the event. Allow more calls.", *self._diagnostics.doubts)
        return tuple(each.replace("more particles or ", "") for each in super().warnings)

    def __repr__(self) -> str:
        unseen = "a mode that no particle found"
        return super().__repr__().replace(unseen, "a route to the event that no draw found")

    def _headline(self) -> str:
        estimate = f"Probability = {self.probability:.3g} +/- {self.probability_error:.2g}"
        return f"{estimate}, from {self.n_evaluations:,} calls of the score"


def as_rare_event(run: Result, n_evaluations: int, doubts: tuple[str, ...]) -> RareEvent:
    values = {each.name: getattr(run, each.name) for each in fields(run)}
    values |= {
        "n_evaluations": n_evaluations,
        "_diagnostics": replace(run._diagnostics, doubts=run._diagnostics.doubts + doubts),
    }
    if run.log_likelihoods.max() < 0:  # it died out before the event
        values |= {"log_evidence": -np.inf, "weights": 0 * run.weights}
    return RareEvent(**values)


@vectorised
def normalise(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised weights, and the log of their original sum. All zero if that sum is zero."""
    top = -np.inf
    for log_weight in log_weights:
        top = max(top, log_weight)
    weights, total = np.empty(log_weights.size), 0.0
    for i in range(weights.size):
        weights[i] = log_weights[i] - top if top > -np.inf else 0.0
    if top == -np.inf:
        return weights, top
    # In place: with two arrays, the order of the sum would depend on where they lie in memory.
    for i in range(weights.size):
        weights[i] = exp(weights[i]) * (weights[i] > -700)
        total += weights[i]
    for i in range(weights.size):
        weights[i] /= total
    return weights, top + np.log(total)
