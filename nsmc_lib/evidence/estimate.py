"""What `estimate_evidence` returns."""

import math
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from nsmc_lib import _moved
from nsmc_lib.calls.checkpoint import Packed
from nsmc_lib.evidence.error_of_means import mean_errors
from nsmc_lib.samplers import plots
from nsmc_lib.samplers.posterior import Periods, Posterior

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# By Markov's inequality, an unbiased estimate exceeds Z / _RISK with probability at most _RISK.
_RISK = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Posterior):
    """What `estimate_evidence` returns: the evidence, its error, and a sample of the posterior.

    Attributes
    ----------
    status : str
        - "ok": the diagnostics pass, and the search for other modes was made.
        - "unchecked": they pass, but there were too few calls for that search. This is normal for
          a cheap run from a `start`, which is then taken to hold every mode.
        - "failed": use neither the number nor the samples. The first warning says why.
    log_evidence : float
        The log of an unbiased estimate of Z. So even if the run failed, the true log Z is above
        `log_evidence - 3`, with 95% confidence.
    log_evidence_error : float
        Its standard error, which is infinite if the run failed.
    n_evaluations : int
        The likelihood calls, in all stages.
    warnings : tuple of str
        Reasons not to trust the result.
    names : tuple of str
        The parameters, in the order of the columns of `samples`.
    samples : array of shape (n, d)
        Weighted draws from the posterior: up to about 40,000, and as many more for each extension.
    weights : array of shape (n,)
        Their weights, which sum to 1.
    run_log_evidences : array
        log Z from each final run. After an extension, the old and new runs weigh differently.
    levels : array
        The T thresholds on log L.
    log_prior_masses : array
        For each of the T + 1 shells between thresholds, the log prior mass above its start.
    shell_shares : array
        Each shell's share of Z.
    importance_share : float
        The share of Z that importance sampling carried. NS-SMC carried the rest.
    effective_sample_size : float
        How many independent draws the sample is worth.
    periods : dict
        The two ends of each angle, by name.
    log_likelihoods : array of shape (n,)
        log L at each sample.
    search : str
        How wide the search for modes was, and what it found.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> estimate = nsmc.estimate_evidence(model, seed=1, budget=20_000)
    >>> estimate.summary()["sd"].round(1).to_dict()
    {'x0': 0.6, 'x1': 0.6}
    >>> estimate.save("estimate.npz")
    >>> nsmc.Estimate.load("estimate.npz").log_evidence == estimate.log_evidence
    True
    """

    log_evidence: float
    log_evidence_error: float
    n_evaluations: int
    warnings: tuple[str, ...]
    names: tuple[str, ...]
    samples: np.ndarray
    weights: np.ndarray
    run_log_evidences: np.ndarray
    levels: np.ndarray
    log_prior_masses: np.ndarray
    shell_shares: np.ndarray
    importance_share: float = 0.0  # the defaults are for formats that lack these
    effective_sample_size: float = math.nan
    periods: dict[str, tuple[float, float]] = field(default_factory=dict)
    log_likelihoods: np.ndarray = field(default_factory=lambda: np.empty(0))
    search: str = ""
    status: str = "ok"
    # Samples with different labels here are independent.
    _families: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    # The design that `start=` extends, as packed by `storage.state`.
    _design: Any = None
    _design_numbers: np.ndarray = field(default_factory=lambda: np.empty(0))

    _FORMAT = "Estimate", 5

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(type(self)(**_upgraded(state))))

    def __repr__(self) -> str:
        error = self.log_evidence_error
        decimals = min(1 - math.floor(math.log10(error)), 6) if 0 < error < 1 else 2
        value = f"= {self.log_evidence:.{decimals}f} +/- {error:.{decimals}f}"
        doubts = self.warnings
        reasons = ["The diagnostics pass, but there were too few calls to rule out other modes."]
        if self.status == "failed":
            value = f"> {self.log_evidence + math.log(_RISK):.1f} with {1 - _RISK:.0%} confidence"
            reasons, doubts = list(doubts[:1]), doubts[1:]
        lines = [
            " ".join([f"Status: {self.status}.", *reasons * (self.status != "ok")]),
            f"log Z {value}, from {self.run_log_evidences.size} runs and "
            f"{self.n_evaluations:,} likelihood calls",
            f"Importance sampling carried {self.importance_share:.1%} of Z, and NS-SMC "
            f"{abs(1 - self.importance_share):.1%}",
        ]
        if (size := self.effective_sample_size) > 0:
            lines.append(f"Effective size of the posterior sample: {size:,.0f}")
        lines += [self.search] if self.search else []
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in doubts)])

    def summary(self) -> "pd.DataFrame":
        """The posterior mean, standard deviation and quantiles: a row for each parameter.

        An angle is cut open opposite its circular mean, so its interval may pass an end.
        `mean_error` is the Monte Carlo error of the mean: infinite if too few points carry it.
        """
        table = super().summary()
        return table.assign(mean_error=self._mean_errors(self._unwrapped() - table["mean"].values))

    def _mean_errors(self, offsets: np.ndarray) -> np.ndarray:
        families, inflation = self._families, 1.0
        if not families.size:  # an older format
            families = np.arange(len(offsets))
            inflation = (self.weights @ self.weights * self.effective_sample_size) ** -0.5
        return inflation * mean_errors(offsets, self.weights, families, self.log_evidence_error)

    def _angles(self) -> Periods:
        return self.periods

    def plot_diagnostics(self) -> "Figure":
        """log L and the shells' shares of Z, against log prior mass."""
        return plots.against_prior_mass(self.log_prior_masses, self.levels, self.shell_shares)

    def _stored(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> Self:
        return cls(**_upgraded(stored))


def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """The arguments of an Estimate, from the file or the pickle of any release."""
    values = {_moved.NAMES.get(name, name): value for name, value in stored.items()}
    # Older releases had no status, so infer it from the warnings.
    text, faults = " ".join(values["warnings"]), values.pop("_faults", ())
    status = "unchecked" if "too small to search" in text else "ok"
    values.setdefault("status", "failed" if faults or "trusted" in text else status)
    values["periods"] = {name: tuple(ends) for name, ends in values.get("periods", {}).items()}
    return values | {name: tuple(values[name]) for name in ("names", "warnings")}


def design_in(estimate: Estimate) -> Packed | None:
    """The stored design, or None if the estimate was saved in a format without one."""
    return Packed(estimate._design, estimate._design_numbers) if estimate._design else None


def families_of(estimate: Estimate) -> np.ndarray:
    return estimate._families
