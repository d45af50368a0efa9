"""What `estimate_evidence` returns."""

import io
import json
import math
import os
import warnings
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nsmc_lib import checks
from nsmc_lib.evidence import plots
from nsmc_lib.evidence.error_of_means import mean_errors
from nsmc_lib.samplers import posterior
from nsmc_lib.system.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 3
_KIND = "nsmc_lib.Estimate"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An evidence, its standard error, and a weighted sample of the posterior.

    `levels` holds the T log thresholds. `log_prior_masses` and `shell_shares` have T + 1 entries:
    the prior mass above the start of each shell, and its share of Z. `importance_share` of Z came
    from importance sampling, and the rest from NS-SMC. `periods` has the two ends of each angle.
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
    # Samples with different labels here are independent.
    _families: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    # What `start=` goes on from, as `evidence.state` packs it.
    _handover: Any = None
    _handover_numbers: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def information_gain(self) -> float:
        """The Kullback-Leibler divergence of the posterior from the prior, in nats."""
        if not self.log_likelihoods.size:
            return math.nan
        counts = self.weights > 0
        return float(self.weights[counts] @ (self.log_likelihoods[counts] - self.log_evidence))

    def __repr__(self) -> str:
        error = self.log_evidence_error
        decimals = min(1 - math.floor(math.log10(error)), 6) if 0 < error < 1 else 2
        lines = [
            f"log Z = {self.log_evidence:.{decimals}f} +/- {error:.{decimals}f}, from "
            f"{self.run_log_evidences.size} runs and {self.n_evaluations:,} likelihood calls",
            f"Importance sampling carried {self.importance_share:.1%} of Z, and NS-SMC "
            f"{abs(1 - self.importance_share):.1%}",
        ]
        if self.effective_sample_size > 0:
            lines.append(
                f"Effective size of the posterior sample: {self.effective_sample_size:,.0f}"
            )
        lines += [self.search] if self.search else []
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in self.warnings)])

    def summary(self) -> "pd.DataFrame":
        """The posterior mean, standard deviation and quantiles: a row for each parameter.

        An angle is cut open opposite its circular mean, so its interval may pass an end.
        `mean_error` is the Monte Carlo error of the mean: infinite if too few points carry it.
        """
        table = posterior.quantile_table(self.samples, self.weights, self.names, self.periods)
        return table.assign(mean_error=self._mean_errors(self._unwrapped() - table["mean"].values))

    def _mean_errors(self, offsets: np.ndarray) -> np.ndarray:
        families, inflation = self._families, 1.0
        if not families.size:  # an older format
            families = np.arange(len(offsets))
            inflation = (self.weights @ self.weights * self.effective_sample_size) ** -0.5
        return inflation * mean_errors(offsets, self.weights, families, self.log_evidence_error)

    def _unwrapped(self) -> np.ndarray:
        return posterior.unwrapped(self.samples, self.weights, self.names, self.periods)

    def draws(self, n: int = 4000, *, seed: checks.Seed = 0) -> np.ndarray:
        """n posterior draws of equal weight, in random order: shape (n, d)."""
        return posterior.equal_draws(self.samples, self.weights, n, seed)

    def plot_corner(self, names: list[str] | None = None) -> "Figure":
        """The marginals of the named parameters, or of all, singly and in pairs. Needs corner."""
        names = list(self.names) if names is None else [names] if isinstance(names, str) else names
        columns = [self.names.index(checks.choice("A name", name, self.names)) for name in names]
        return plots.corner(self._unwrapped()[:, columns], self.weights, names)

    def plot_diagnostics(self) -> "Figure":
        """log L and the shells' shares of Z, against log prior mass."""
        return plots.diagnostics(self.log_prior_masses, self.levels, self.shell_shares)

    def to_arviz(self, n: int = 4000, *, seed: checks.Seed = 0) -> Any:
        """`draws` as one chain of ArviZ's posterior group. Its attributes hold the rest."""
        arviz = plots.optional("arviz")
        # ArviZ would drop a variable that is named after a dimension, and / divides its groups.
        names = [f"{name}_" if name in ("chain", "draw") else name for name in self.names]
        names = [name.replace("/", "\N{DIVISION SLASH}") for name in names]
        if twice := [
            own
            for own, new in zip(self.names, names, strict=True)
            if own != new and new in self.names
        ]:
            raise ValueError(f"ArviZ can't take the name {twice[0]!r}: choose another")
        draws, doubts = self.draws(n, seed=seed), list(self.warnings)
        if self.effective_sample_size < len(draws):
            doubts.append(
                f"These {len(draws):,} draws are worth only {self.effective_sample_size:,.0f} "
                "independent ones. ArviZ can't see that, so its ESS and MCSE are too good."
            )
            warnings.warn(doubts[-1], RuntimeWarning, stacklevel=2)
        columns = dict(zip(names, draws.T[:, None], strict=True))
        is_old = arviz.__version__.startswith("0.")
        data = arviz.from_dict(columns if is_old else {"posterior": columns})
        data.posterior.attrs.update(
            log_evidence=self.log_evidence,
            log_evidence_error=self.log_evidence_error,
            effective_sample_size=self.effective_sample_size,
            warnings="\n".join(doubts),
        )
        return data

    def save(self, path: str | os.PathLike) -> None:
        """Write a NumPy archive, without pickle, to exactly this path."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays: dict[str, Any] = {k: v for k, v in values.items() if isinstance(v, np.ndarray)}
        header = {"kind": _KIND, "format": FORMAT}
        header |= {name: value for name, value in values.items() if name not in arrays}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, header=json.dumps(header), **arrays)
        write_atomically(Path(path).expanduser(), buffer.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Estimate":
        """Read what `save` wrote, in this release or any earlier one."""
        content = Path(path).expanduser().read_bytes()
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                values = dict(file)
            values |= json.loads(values.pop("header").item())
            if values.pop("kind") == _KIND and values.pop("format") <= FORMAT:
                values |= {key: tuple(values[key]) for key in ("names", "warnings")}
                values["periods"] = {k: tuple(v) for k, v in values.get("periods", {}).items()}
                return cls(**values)
        except Exception as error:  # damage surfaces as almost any error of zipfile or NumPy
            raise ValueError(f"{path} is not a saved Estimate, or is damaged") from error
        raise ValueError(f"{path} comes from a newer nsmc-lib: upgrade to read it")


def handover_of(estimate: Estimate) -> tuple[Any, np.ndarray] | None:
    """None if it was saved in a format that has none."""
    return (estimate._handover, estimate._handover_numbers) if estimate._handover else None


def families_of(estimate: Estimate) -> np.ndarray:
    return estimate._families
