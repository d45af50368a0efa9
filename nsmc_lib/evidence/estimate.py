"""What `estimate_evidence` returns."""

import io
import json
import math
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nsmc_lib import _moved, checks
from nsmc_lib.evidence import plots
from nsmc_lib.evidence.calls.checkpoint import Packed
from nsmc_lib.evidence.error_of_means import mean_errors
from nsmc_lib.samplers import posterior
from nsmc_lib.system import write_atomically

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 5
# By Markov's inequality, an unbiased estimate is over Z / _RISK with at most that chance.
_RISK = 0.05
_KIND = "nsmc_lib.Estimate"
_STORED = """
    log_evidence log_evidence_error n_evaluations warnings names samples weights run_log_evidences
    levels log_prior_masses shell_shares importance_share effective_sample_size periods
    log_likelihoods search status _families _design _design_numbers
""".split()  # noqa: SIM905


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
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
    # What `start=` goes on from, as `storage.state` packs it.
    _design: Any = None
    _design_numbers: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(type(self)(**_upgraded(state))))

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
        """Posterior draws of equal weight, in random order.

        Parameters
        ----------
        n : int
            How many. Beyond the effective size of the sample, more only repeat its points.
        seed : int
            Of the resampling.

        Returns
        -------
        array of shape (n, d)
            A draw in each row.
        """
        return posterior.equal_draws(self.samples, self.weights, n, seed)

    def plot_corner(self, names: list[str] | None = None) -> "Figure":
        """The marginals, singly and in pairs, with contours that hold 68% and 95%.

        Parameters
        ----------
        names : list of str, optional
            The parameters to show. By default, all.

        Returns
        -------
        matplotlib.figure.Figure
            It is drawn by the package corner, of the `posterior` extra.
        """
        names = list(self.names) if names is None else [names] if isinstance(names, str) else names
        columns = [self.names.index(checks.choice("A name", name, self.names)) for name in names]
        return plots.corner(self._unwrapped()[:, columns], self.weights, names)

    def plot_diagnostics(self) -> "Figure":
        """log L and the shells' shares of Z, against log prior mass."""
        return plots.diagnostics(self.log_prior_masses, self.levels, self.shell_shares)

    def to_arviz(self, n: int = 4000, *, seed: checks.Seed = 0) -> Any:
        """Equal-weight draws as one chain for ArviZ, which is in the `posterior` extra.

        A parameter called `chain` or `draw` gains an underscore, and / becomes a division sign.

        Parameters
        ----------
        n : int
            How many draws. If that is over `effective_sample_size` there is a warning, since ArviZ
            can't tell that they repeat.
        seed : int
            Of the resampling.

        Returns
        -------
        arviz.InferenceData, or a DataTree in ArviZ 1.x
            Its `posterior.attrs` hold the status, evidence, error, warnings and effective size.
        """
        arviz = plots.optional("arviz")
        # ArviZ would drop a variable that is named after a dimension, and / divides its groups.
        names = [f"{name}_" if name in ("chain", "draw") else name for name in self.names]
        names = [name.replace("/", "\N{DIVISION SLASH}") for name in names]
        if len(set(names)) < len(names):
            raise ValueError(f"ArviZ can't take the name {max(names, key=names.count)!r} twice")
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
            status=self.status,
            log_evidence=self.log_evidence,
            log_evidence_error=self.log_evidence_error,
            effective_sample_size=self.effective_sample_size,
            warnings="\n".join(doubts),
        )
        return data

    def save(self, path: str | os.PathLike) -> None:
        """Write a NumPy archive, without pickle, which every later release will open.

        Parameters
        ----------
        path : path
            The file, to which no suffix is added.
        """
        values = {name: getattr(self, name) for name in _STORED}
        arrays: dict[str, Any] = {k: v for k, v in values.items() if isinstance(v, np.ndarray)}
        header = {"kind": _KIND, "format": FORMAT}
        header |= {name: value for name, value in values.items() if name not in arrays}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, header=json.dumps(header), **arrays)
        write_atomically(Path(path).expanduser(), buffer.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Estimate":
        """Read what `save` wrote, in this release or any earlier one.

        Parameters
        ----------
        path : path
            The file.

        Returns
        -------
        Estimate
            What an older format lacks is empty or NaN. Its `status` follows from its warnings.
        """
        content = Path(path).expanduser().read_bytes()
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                values = dict(file)
            values |= json.loads(values.pop("header").item())
            if values.pop("kind") == _KIND and values.pop("format") <= FORMAT:
                return cls(**_upgraded(values))
        except Exception as error:  # damage surfaces as almost any error of zipfile or NumPy
            raise ValueError(f"{path} is not a saved Estimate, or is damaged") from error
        raise ValueError(f"{path} comes from a newer nsmc-lib: upgrade to read it")


def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """The arguments of an Estimate, from the file or the pickle of any release."""
    values = {_moved.NAMES.get(name, name): value for name, value in stored.items()}
    # Before there was a status, the warnings said as much.
    text, faults = " ".join(values["warnings"]), values.pop("_faults", ())
    status = "unchecked" if "too small to search" in text else "ok"
    values.setdefault("status", "failed" if faults or "trusted" in text else status)
    values["periods"] = {name: tuple(ends) for name, ends in values.get("periods", {}).items()}
    return values | {name: tuple(values[name]) for name in ("names", "warnings")}


def design_in(estimate: Estimate) -> Packed | None:
    """None if it was saved in a format that has none."""
    return Packed(estimate._design, estimate._design_numbers) if estimate._design else None


def families_of(estimate: Estimate) -> np.ndarray:
    return estimate._families
