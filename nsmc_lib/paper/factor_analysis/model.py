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
from nsmc_lib.compiled import compiled, simd
from nsmc_lib.compiled.simd import WIDTH, Vector, full, gather, load, store
from nsmc_lib.model import CompiledModel
from nsmc_lib.samplers.kernels.look_ahead import look_ahead

SHAPE, SCALE = 1.1, 0.05  # of the inverse gamma prior on each lambda
_LOG_2PI = math.log(2 * math.pi)


@functools.cache
def exchange_rates() -> tuple[tuple[str, ...], np.ndarray]:
    """The currencies, and their 143 standardised monthly changes. See data/README.md."""
    path = resources.files("nsmc_lib.paper") / "data/exchange_rates.csv"
    lines = path.read_text().splitlines()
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
        scratch = np.empty((k + 2, max(m, 2), WIDTH)), np.zeros(WIDTH, dtype=np.uint64)
        density = _FactorDensity(self.scatter, float(self.n_rows), k, log_constant, *scratch)
        super().__init__(density, self._sample_prior, names, look_ahead)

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
        for start in range(0, out.size, WIDTH):
            n = min(WIDTH, out.size - start)
            for i in range(WIDTH):
                self.chosen[i] = start + min(i, n - 1)
            store(self.scratch[0, 0], 0, _log_prior(self, x))
            for i in range(n):
                out[start + i] = self.scratch[0, 0, i]

    @compiled
    def fill_log_likelihood(self, x: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
        chosen, terms, following = self.chosen, self.scratch[0], 0
        while following < out.size:
            n = 0
            while n < WIDTH and following < out.size:
                chosen[n] = following
                n, following = n + wanted[following], following + 1
            for i in range(n, WIDTH):
                chosen[i] = 0
            deviance, determinant = _deviance_and_determinant(self, x)
            store(terms[0], 0, deviance)
            store(terms[1], 0, determinant)
            for i in range(n):
                value = -0.5 * (terms[0, i] + self.n_rows * np.log(terms[1, i]))
                out[chosen[i]] = value if value < np.inf else -np.inf  # overflow, far outside


@compiled
def _log_prior(density: _FactorDensity, x: np.ndarray) -> Vector:
    """The log prior at the columns of x in `density.chosen`."""
    m, total = len(density.scatter), full(density.log_constant)
    for j in range(m):  # with the Jacobian lambda
        log_variance = gather(x[j], density.chosen)
        total -= SHAPE * log_variance + SCALE * simd.exp(0.0 - log_variance)
    first = m
    for factor in range(density.factors):
        log_diagonal = gather(x[first], density.chosen)
        total += log_diagonal - 0.5 * simd.exp(2.0 * log_diagonal)  # with its Jacobian
        for j in range(first + 1, first + m - factor):
            loading = gather(x[j], density.chosen)
            total -= 0.5 * loading * loading
        first += m - factor
    return total


@compiled
def _deviance_and_determinant(density: _FactorDensity, x: np.ndarray) -> tuple[Vector, Vector]:
    """-2 log L = deviance + n log(determinant), adding one factor at a time by Sherman-Morrison.

    The precision is diag(1 / lambda) - sum of w w', with one vector w per factor.
    """
    scatter, n_rows, factors, _, scratch, chosen = density
    m, precision, b, vectors = len(scatter), scratch[0], scratch[1], scratch[2:]
    deviance, determinant = full(n_rows * m * _LOG_2PI), full(1.0)
    for j in range(m):
        log_variance = gather(x[j], chosen)
        store(precision[j], 0, simd.exp(0.0 - log_variance))
        deviance += n_rows * log_variance + scatter[j, j] * load(precision[j], 0)
    first = m
    for factor in range(factors):
        w = vectors[factor]
        store(b[factor], 0, simd.exp(gather(x[first], chosen)))
        for j in range(factor + 1, m):
            store(b[j], 0, gather(x[first + j - factor], chosen))
        first += m - factor
        for j in range(m):
            store(w[j], 0, load(precision[j], 0) * load(b[j], 0) if j >= factor else full(0.0))
        for earlier in range(factor):
            overlap = _dot(vectors[earlier], b, factor, m)
            for j in range(m):
                store(w[j], 0, load(w[j], 0) - load(vectors[earlier, j], 0) * overlap)
        growth = 1.0 + _dot(w, b, factor, m)
        determinant *= growth
        norm = 1.0 / simd.sqrt(growth)
        for j in range(m):  # subtract w' S w, by rows of its lower triangle
            store(w[j], 0, load(w[j], 0) * norm)
            row = 0.5 * scatter[j, j] * load(w[j], 0)
            for k in range(j):
                row += scatter[j, k] * load(w[k], 0)
            deviance -= 2.0 * row * load(w[j], 0)
    return deviance, determinant


@compiled
def _dot(a: np.ndarray, b: np.ndarray, start: int, stop: int) -> Vector:
    total = full(0.0)
    for j in range(start, stop):
        total += load(a[j], 0) * load(b[j], 0)
    return total
