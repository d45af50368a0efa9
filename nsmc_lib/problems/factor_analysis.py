"""Section 6.2: rows of data from N(0, B B' + diag(lambda)), with B lower triangular.

A parameter vector holds each log lambda, then B column by column, its diagonal as logs.
"""

import functools
import math
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

from nsmc_lib import checks
from nsmc_lib.jit import compiled, exp
from nsmc_lib.model import CompiledModel
from nsmc_lib.samplers.kernels.metropolis import BLOCK

SHAPE, SCALE = 1.1, 0.05  # of the inverse gamma prior on each lambda
_LOG_2PI = math.log(2 * math.pi)


@functools.cache
def exchange_rates() -> tuple[tuple[str, ...], np.ndarray]:
    """The currencies, and their 143 standardised monthly changes. See data/README.md."""
    lines = (resources.files(__package__) / "data/exchange_rates.csv").read_text().splitlines()
    values = np.loadtxt(lines[1:], delimiter=",")
    values.flags.writeable = False
    return tuple(lines[0].split(",")), values


class FactorAnalysis(CompiledModel):
    """The model with `factors` factors, for standardised `data`: by default the exchange rates."""

    def __init__(
        self, factors: int, data: np.ndarray | None = None, columns: Sequence[str] | None = None
    ) -> None:
        if data is None:
            columns, data = exchange_rates()
        self.n_rows, m = data.shape
        self.factors = k = checks.count("factors", factors, 0)
        if k > m:
            raise ValueError(f"factors={k} is more than the data's {m} columns")
        self.scatter = np.ascontiguousarray(data.T @ data, dtype=float)
        self._columns, self._rows = np.nonzero(np.tri(m, k).T)  # of each loading in B
        self._is_log = self._rows == self._columns

        labels = columns or [str(i + 1) for i in range(m)]
        names = [f"log variance[{label}]" for label in labels]
        for row, column in zip(self._rows.tolist(), self._columns.tolist(), strict=True):
            names.append(f"{'log ' * int(row == column)}loading[{labels[row]}, {column + 1}]")
        log_constant = m * (SHAPE * math.log(SCALE) - math.lgamma(SHAPE))
        log_constant += k * math.log(2) - self._rows.size * _LOG_2PI / 2
        scratch = np.empty((k + 3, m + 3, BLOCK)), np.empty(BLOCK, dtype=np.uint64)
        density = _FactorDensity(self.scatter, float(self.n_rows), k, log_constant, *scratch)
        super().__init__(density, self._sample_prior, names)

    def _sample_prior(self, rng: np.random.Generator, n: int) -> np.ndarray:
        variances = SCALE / rng.standard_gamma(SHAPE, (n, len(self.scatter)))
        loadings = rng.standard_normal((n, self._rows.size))
        loadings[:, self._is_log] = np.log(np.abs(loadings[:, self._is_log]))
        return np.hstack([np.log(variances), loadings])

    def unpack(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `points`, lambda and the matrix B."""
        m = len(self.scatter)
        free = points[:, m:].copy()
        free[:, self._is_log] = np.exp(free[:, self._is_log])
        loadings = np.zeros((len(points), m, self.factors))
        loadings[:, self._rows, self._columns] = free
        return np.exp(points[:, :m]), loadings

    def score(self, points: np.ndarray) -> np.ndarray:
        """The gradient of the log posterior density at each row of `points`."""
        variances, loadings = self.unpack(points)
        covariance = loadings @ loadings.mT + variances[:, None] * np.eye(len(self.scatter))
        precision = np.linalg.inv(covariance)
        by_covariance = (precision @ self.scatter @ precision - self.n_rows * precision) / 2
        by_variance = by_covariance.diagonal(axis1=1, axis2=2) * variances
        free = loadings[:, self._rows, self._columns]
        by_loading = 2 * (by_covariance @ loadings)[:, self._rows, self._columns] - free
        by_loading = np.where(self._is_log, by_loading * free + 1, by_loading)
        return np.hstack([by_variance - SHAPE + SCALE / variances, by_loading])


class _FactorDensity(NamedTuple):
    scatter: np.ndarray
    n_rows: float
    factors: int
    log_constant: float  # of the prior
    scratch: np.ndarray
    chosen: np.ndarray

    @compiled
    def fill_log_prior(self, x: np.ndarray, out: np.ndarray) -> None:
        m, n = len(self.scatter), out.size
        for i in range(n):
            out[i] = self.log_constant
        for j in range(m):  # with the Jacobian lambda
            for i in range(n):
                out[i] -= SHAPE * x[j, i] + SCALE * exp(-x[j, i])
        first = m
        for factor in range(self.factors):
            for i in range(n):  # with the Jacobian of the diagonal entry
                out[i] += x[first, i] - 0.5 * exp(2 * x[first, i])
            for j in range(first + 1, first + m - factor):
                for i in range(n):
                    out[i] -= 0.5 * x[j, i] * x[j, i]
            first += m - factor

    @compiled
    def fill_log_likelihood(self, x: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
        for start in range(0, out.size, BLOCK):
            n = 0
            for i in range(start, min(start + BLOCK, out.size)):
                self.chosen[n] = i
                n += wanted[i]
            if n:
                _block_likelihood(self, x, min(n, out.size), out)


@compiled
def _block_likelihood(density: _FactorDensity, x: np.ndarray, n: int, out: np.ndarray) -> None:
    """log L at the first n chosen columns, adding one factor at a time by Sherman-Morrison.

    The precision is diag(1 / lambda) - sum of w w', with one vector w a factor.
    """
    scatter, n_rows, factors, _, scratch, chosen = density
    m = len(scatter)
    precision, b, sums, vectors = scratch[0], scratch[1], scratch[2], scratch[3:]
    deviance, determinant, dot, norm = sums[0], sums[1], sums[2], sums[3]
    for i in range(n):
        deviance[i], determinant[i] = n_rows * m * _LOG_2PI, 1.0
    for j in range(m):
        _gather(x[j], chosen, dot, n)
        for i in range(n):
            precision[j, i] = exp(-dot[i])
            deviance[i] += n_rows * dot[i] + scatter[j, j] * precision[j, i]
    first = m
    for factor in range(factors):
        w = vectors[factor]
        for j in range(factor, m):
            _gather(x[first + j - factor], chosen, b[j], n)
        first += m - factor
        for i in range(n):
            b[factor, i] = exp(b[factor, i])
        for j in range(m):
            for i in range(n):
                w[j, i] = precision[j, i] * b[j, i] if j >= factor else 0.0
        for earlier in range(factor):
            _dot(vectors[earlier], b, factor, m, dot, n)
            for j in range(m):
                for i in range(n):
                    w[j, i] -= vectors[earlier, j, i] * dot[i]
        _dot(w, b, factor, m, dot, n)
        for i in range(n):
            determinant[i] *= 1 + dot[i]
            norm[i] = 1 / np.sqrt(1 + dot[i])
        for j in range(m):  # subtract w' S w, by rows of its lower triangle
            for i in range(n):
                w[j, i] *= norm[i]
                dot[i] = 0.5 * scatter[j, j] * w[j, i]
            for k in range(j):
                entry = scatter[j, k]
                for i in range(n):
                    dot[i] += entry * w[k, i]
            for i in range(n):
                deviance[i] -= 2 * dot[i] * w[j, i]
    for i in range(n):
        value = -0.5 * (deviance[i] + n_rows * np.log(determinant[i]))
        out[chosen[i]] = value if value < np.inf else -np.inf  # overflow, far outside the prior


@compiled
def _gather(row: np.ndarray, chosen: np.ndarray, out: np.ndarray, n: int) -> None:
    for i in range(n):
        out[i] = row[chosen[i]]


@compiled
def _dot(a: np.ndarray, b: np.ndarray, start: int, stop: int, out: np.ndarray, n: int) -> None:
    for i in range(n):
        out[i] = 0.0
    for j in range(start, stop):
        for i in range(n):
            out[i] += a[j, i] * b[j, i]
