"""What can be done with a weighted sample of the posterior, whichever method made it."""

import io
import json
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import stream_from
from nsmc_lib.samplers import plots
from nsmc_lib.samplers.resampling import resample
from nsmc_lib.system import write_atomically

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Periods = Mapping[str, tuple[float, float]]  # the two ends of each angle


class Posterior:
    """The base of `Result` and `Estimate`. It has no fields, so each can order its own."""

    _FORMAT: ClassVar[tuple[str, int]]  # the kind and the version of a saved file
    samples: np.ndarray
    weights: np.ndarray

    if TYPE_CHECKING:  # each subclass also has log_evidence, status, `_angles`, `_stored` and so on

        def __getattr__(self, name: str) -> Any: ...

    @property
    def information_gain(self) -> float:
        """The Kullback-Leibler divergence of the posterior from the prior, in nats."""
        if not (self.log_likelihoods.size and self.weights.any()):
            return math.nan
        counts = self.weights > 0
        return float(self.weights[counts] @ (self.log_likelihoods[counts] - self.log_evidence))

    def summary(self) -> "pd.DataFrame":
        """The posterior mean, standard deviation and quantiles: a row for each parameter."""
        import pandas as pd

        x, weights = self._unwrapped(), self.weights
        mean = x[0] + weights @ (x - x[0])  # exact for a fixed value
        columns = {"mean": mean, "sd": np.sqrt(weights @ (x - mean) ** 2)}
        for label, p in (("2.5%", 0.025), ("median", 0.5), ("97.5%", 0.975)):
            columns[label] = np.quantile(x, p, axis=0, weights=weights, method="inverted_cdf")
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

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
        rng, n = checks.generator(seed), checks.count("n", n, 1)
        rows = resample(self._usable_weights(), n, "stratified", stream_from(rng))
        return self.samples[rng.permutation(rows)]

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
        # ArviZ would drop a variable that is named after a dimension, and reads / as a group path.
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

        Opening it needs neither the model nor the kernel.

        Parameters
        ----------
        path : path
            The file, to which no suffix is added.
        """
        values, (kind, version) = self._stored(), self._FORMAT
        arrays: dict[str, Any] = {k: v for k, v in values.items() if isinstance(v, np.ndarray)}
        header = {"kind": f"nsmc_lib.{kind}", "format": version}
        header |= {name: value for name, value in values.items() if name not in arrays}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, header=json.dumps(header), **arrays)
        write_atomically(Path(path).expanduser(), buffer.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        """Read what `save` wrote, in this release or any earlier one.

        Parameters
        ----------
        path : path
            The file.

        Returns
        -------
        An object of this class
            What an older format lacks is empty or NaN.
        """
        content, (kind, version) = Path(path).expanduser().read_bytes(), cls._FORMAT
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                values = dict(file)
            values |= json.loads(values.pop("header").item())
            found = values.pop("kind").removeprefix("nsmc_lib.")
            if found == kind and values.pop("format") <= version:
                return cls._restored(values)
        except Exception as error:  # damage surfaces as almost any error of zipfile or NumPy
            raise ValueError(f"{path} is not a saved {kind}, or is damaged") from error
        if found != kind:
            raise ValueError(f"{path} is a saved {found}, which {kind}.load can't open")
        raise ValueError(f"{path} comes from a newer nsmc-lib: upgrade to read it")

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `_stored`."""
        raise NotImplementedError

    def _usable_weights(self) -> np.ndarray:
        if not self.weights.any():
            raise ValueError("There is no posterior: the run found no point of positive likelihood")
        return self.weights

    def _unwrapped(self) -> np.ndarray:
        """A copy of the samples, with each angle wrapped to an interval centred on its mean."""
        samples, weights = self.samples.copy(), self._usable_weights()
        for name, (low, high) in self._angles().items():
            angles, period = samples[:, self.names.index(name)], high - low
            direction = np.angle(weights @ np.exp(2j * np.pi * (angles - low) / period))
            cut = low + period * (direction / (2 * np.pi) % 1 - 0.5)
            angles[:] = cut + (angles - cut) % period
        return samples
