"""A run's error bar, and the signs that it went wrong. All is computed on demand."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsmc_lib import _moved
from nsmc_lib.samplers.families import FamilyTree
from nsmc_lib.samplers.insertions import Insertions, uniformity_p_value

# A level is stuck if a particle's chance of never moving there is above this.
MOST_UNMOVED = 0.5
# Moves do not matter once less than this share of Z lies ahead.
LEAST_AHEAD = 0.01
# With fewer effective families, +/- 2 errors covers the truth in under 90% of runs.
FEWEST_FAMILIES = 4
# With this many effective families, the error bar already shows stuck moves or a collapsed pilot.
SUSPECT_FAMILIES = 12
# Warn if the predicted bias from fitting exceeds this many error bars.
MOST_FITTING_BIAS = 2
# The false-alarm rate of the insertion-rank test of NS.
RANKS_P_VALUE = 0.001
# A complete run of NS has an effective size above N. Below N / CUT_SHORT, it stopped too early.
CUT_SHORT = 10
_ROUNDING = 1e-12  # in a relative variance
NO_ERROR_BAR = (
    "There is no error bar: the estimate of the variance came out negative, as it can when the "
    "variance is small beside its own noise. Repeat the run to see its spread."
)
_COLLAPSED_PILOT = (
    "The pilot's families collapsed, so its moves suit only a part of the posterior, and log Z may "
    "be far too low. Use a larger pilot. In place of a plain walk, use kernel=SelfTuning()."
)
NOT_SCOUTED = (
    "The budget was too small to look past the bulk of the posterior for a spike. Double it."
)


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What a run recorded about itself. NS has insertions, and the SMC samplers a family tree."""

    record: FamilyTree | Insertions | None  # None if no record was kept
    n_steps: np.ndarray  # at each level, as are the next two
    acceptance_rates: np.ndarray
    thresholds: np.ndarray | None  # None for tempering
    is_adaptive: bool
    n_levels_missed: int = 0  # levels that the run died out before reaching
    fitting_biases: dict[int, float] | None = None  # by level, as `adaptation` predicts them
    repeats_its_pilot: bool = False
    lineage: tuple[np.ndarray, ...] = ()  # the family of each particle, after each level's move
    pilot_families: float = math.inf  # effective families in the pilot's largest shell of Z
    doubts: tuple[str, ...] = ()  # warnings from the pilot, or from a check after the run

    __setstate__ = _moved.set_state

    @property
    def error_method(self) -> str:
        if self.record is None:
            return "a record of the run, which this result lacks"
        if isinstance(self.record, Insertions):
            return "Skilling's sqrt(H / N), which assumes that every move is an exact draw"
        method = "the family tree"
        if not self.record.is_multinomial:
            method += ", approximate under stratified resampling"
        return method + ", which leaves out the bias from adapting" * self.is_adaptive

    def error(self, log_evidence: float, weights: np.ndarray, log_likelihoods: np.ndarray) -> float:
        if log_evidence == -math.inf or self.record is None:
            return math.nan
        is_tempered = self.thresholds is None and self.n_steps.size
        if not is_tempered and weights.size > 1 and log_likelihoods.min() == log_likelihoods.max():
            return 0.0  # no draw of the particles could have changed Z
        if isinstance(self.record, Insertions):
            used = weights > 0
            information = weights[used] @ (log_likelihoods[used] - log_evidence)
            return math.sqrt(max(information, 0) / self.record.n)
        variance = self.record.relative_variance()
        return math.sqrt(max(variance, 0)) if variance > -_ROUNDING else math.nan

    @property
    def n_families(self) -> int | None:
        if not isinstance(self.record, FamilyTree):
            return None
        return np.unique(self.record.generations[-1].families).size

    def families_left(self) -> list[int]:
        """The number of families at the start and after each level. Empty for NS."""
        if not isinstance(self.record, FamilyTree):
            return []
        later = self.lineage or [each.families for each in self.record.generations[1:]]  # old file
        return [self.record.n_draws, *(np.unique(each).size for each in later)]

    def sample_families(self) -> np.ndarray | None:
        """The family of each of the result's samples, if that is known."""
        if not isinstance(self.record, FamilyTree) or self.thresholds is None:
            return self.lineage[-1] if self.lineage else None
        return np.concatenate([each[~survives] for _, each, survives in self.record.generations])  # type: ignore[operator]

    @cached_property
    def insertion_ranks(self) -> np.ndarray:
        return self.record.ranks() if isinstance(self.record, Insertions) else np.empty(0, int)

    @property
    def insertion_p_value(self) -> float:
        if not isinstance(self.record, Insertions):
            return math.nan
        return uniformity_p_value(self.insertion_ranks, self.record.n)

    def warnings(
        self, error: float, weights: np.ndarray, log_likelihoods: np.ndarray
    ) -> tuple[str, ...]:
        if not np.any(weights):
            return ("The run found no point of positive likelihood, so its estimate of Z is zero.",)
        is_tree = isinstance(self.record, FamilyTree)
        is_suspect = not is_tree or self.record.effective_families() < SUSPECT_FAMILIES  # type: ignore[union-attr]
        stuck = self._stuck(weights, log_likelihoods) if is_suspect else None
        if is_suspect and self.pilot_families < FEWEST_FAMILIES:
            stuck = stuck or _COLLAPSED_PILOT
        biased = self._biased_by_fitting(error, weights, log_likelihoods, bool(stuck))
        found = self._died_out(), stuck, biased, self._few_families(error), self._skewed_ranks()
        return tuple(filter(None, (*found, self._cut_short(weights), *self.doubts)))

    def fitting_bias(self, weights: np.ndarray, log_likelihoods: np.ndarray) -> float:
        """The rough bias in log Z: the sum of each level's bias times the share of Z it affects."""

        def swayed(level: int) -> float:
            if self.thresholds is None:
                return level + 1 < self.n_steps.size  # the last move comes after Z is known
            above = log_likelihoods > self.thresholds[level]
            return weights[above] @ -np.expm1(self.thresholds[level] - log_likelihoods[above])

        return sum(bias * swayed(level) for level, bias in (self.fitting_biases or {}).items())

    def _biased_by_fitting(
        self, error: float, weights: np.ndarray, log_likelihoods: np.ndarray, is_stuck: bool
    ) -> str | None:
        if self.repeats_its_pilot:
            return "This run has its pilot's seed, so it repeats the pilot's bias. Use another."
        bias = self.fitting_bias(weights, log_likelihoods)
        if not bias > MOST_FITTING_BIAS * np.fmin(error, 1):  # with no error bar, use 1
            return None
        fixed = "ta_smc" if self.thresholds is None else "ns_smc"
        cause = (
            f"Adaptation has probably biased log Z, by something like {bias:.2g}, which the error "
            "leaves out: the kernel was fitted to too few particles."
        )
        if is_stuck:  # a fixed run would replay the same moves
            return f"{cause} Mend the moves first: while they are stuck, that figure means little."
        if isinstance(self.record, Insertions):
            return f"{cause} Use more particles or more steps."
        return (
            f"{cause} Report {fixed} on this run's schedule, which does not inherit the bias, or "
            "use more particles and more steps. With cross_fit=True, which fits each of two halves "
            "to the other, fewer will do."
        )

    def _died_out(self) -> str | None:
        if not self.n_levels_missed:
            return None
        reached = self.n_steps.size
        return (
            f"The run died out: no particle passed level {reached + 1} of "
            f"{reached + self.n_levels_missed}, so whatever lies above it counts as zero. Keep "
            "the run in any average of Z, but alone it may be far too low. Use more particles or "
            "closer levels."
        )

    def _stuck(self, weights: np.ndarray, log_likelihoods: np.ndarray) -> str | None:
        is_stuck = (1 - self.acceptance_rates) ** self.n_steps > MOST_UNMOVED
        if self.thresholds is not None:
            # Ignore later levels: they hold too little of Z to matter, or lie on a top plateau.
            last = np.quantile(
                log_likelihoods, 1 - LEAST_AHEAD, weights=weights, method="inverted_cdf"
            )
            is_stuck &= self.thresholds < last
        if not is_stuck.any():
            return None
        return (
            f"The moves are stuck at {is_stuck.sum()} of {is_stuck.size} levels, from level "
            f"{is_stuck.argmax() + 1}: most particles never moved there, with "
            f"{self.acceptance_rates[is_stuck].min():.2%} of steps accepted at worst. log Z may be "
            "far off. In place of a plain walk, use kernel=SelfTuning(). Otherwise use more steps "
            "or a larger budget."
        )

    def _few_families(self, error: float) -> str | None:
        if not isinstance(self.record, FamilyTree):
            return None
        if (n := self.record.effective_families()) < FEWEST_FAMILIES:
            return (
                f"The families have collapsed: in effect, Z rests on the descendants of {n:.1f} of "
                f"the {self.record.n_draws:,} first draws. The error may be much larger than "
                "log_evidence_error. Use more particles or a larger budget, or repeat the run to "
                "see its spread."
            )
        return NO_ERROR_BAR if math.isnan(error) else None

    def _cut_short(self, weights: np.ndarray) -> str | None:
        if not isinstance(self.record, Insertions) or weights @ weights * self.record.n < CUT_SHORT:
            return None
        return (
            "The run stopped short of the posterior: Z rests on its best few points, and may be "
            "far too low. Raise max_evaluations, or lower epsilon."
        )

    def _skewed_ranks(self) -> str | None:
        if not (p_value := self.insertion_p_value) < RANKS_P_VALUE:
            return None
        return (
            f"The insertion ranks are not uniform (p = {p_value:.1g}), so new points are not draws "
            "from the constrained prior and log Z is biased. Use more steps, or another kernel."
        )


UNRECORDED = Diagnostics(None, np.empty(0), np.empty(0), None, is_adaptive=False)
