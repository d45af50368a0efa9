"""The values of a discrete prior, from normal scores. Points are rows.

SciPy's discrete quantile functions fail where 1 - p rounds to one, each in its own way, and some
never end. So a table is made from the log pmf alone, and is summed in logs from both ends.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from nsmc_lib.compiled import vectorised

LogPmf = Callable[[np.ndarray], np.ndarray]
# A table lists every value within FINE of its centre or an end. Further out, a cell's width is
# about 1 / FINE of its distance, and the log pmf is interpolated linearly across it.
FINE = 2048
# Replaces FINE beyond 2^53, where floats skip whole numbers.
COARSE = 64
# If at most this many values have non-negligible mass, the table lists them all.
MOST_VALUES = 2**16
# A table ends where the log pmf falls below this: a normal score of about 100.
FLOOR = -5000.0
# A table whose mass is further than this from 1 has missed something.
TOLERANCE = 1e-3
# If tables would be inexact or over MOST_TABLES, SciPy's quantiles are used for |score| <= BULK.
BULK, MOST_TABLES = 5.0, 32
_LARGEST = 1e300
_STEEPEST = 600.0  # the largest change of log pmf across a cell, so that exp does not overflow


class Table:
    """Cell i runs from `knots[i]` up to the next. If `is_complete`, no value lies between knots."""

    def __init__(self, knots: np.ndarray, log_pmf: np.ndarray, is_complete: bool = False) -> None:
        self.knots, self.log_pmf = knots, log_pmf
        self._widths = np.ones(knots.size) if is_complete else np.append(np.diff(knots), 1)
        self.is_exact = bool(np.all((self._widths == 1) | (log_pmf < FLOOR / 10)))
        with np.errstate(invalid="ignore"):
            rises = np.nan_to_num(np.diff(log_pmf, append=log_pmf[-1]))
        self._rises = rises = np.clip(rises, -_STEEPEST, _STEEPEST)
        growth = special.exprel(rises) / special.exprel(rises / self._widths)
        masses = log_pmf + np.log(self._widths) + np.log(growth)
        self.total = float(np.exp(special.logsumexp(masses)))
        if knots[-1] >= _LARGEST and self.total < 1 - TOLERANCE / 10:  # the rest would overflow
            masses[-1], self.total = np.log1p(-self.total), 1.0
        self._masses = masses = masses - np.log(self.total)
        self._below = np.append(-np.inf, np.logaddexp.accumulate(masses)[:-1])
        self._above = np.append(np.logaddexp.accumulate(masses[::-1])[-2::-1], -np.inf)
        below, above = self._below[1:], self._above[:-1]
        self._edges = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))

    def values(self, z: np.ndarray) -> np.ndarray:
        cells = self._edges.searchsorted(z)
        values, is_wide = self.knots[cells], self._widths[cells] > 1
        if is_wide.any():
            values[is_wide] += self._within(cells[is_wide], z[is_wide])
        return values

    def _within(self, i: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Each value's offset from its cell's knot, found by inverting a geometric sum."""
        mass, rise, width = self._masses[i], self._rises[i], self._widths[i]
        beyond = np.where(z < 0, self._below[i], self._above[i])
        with np.errstate(all="ignore"):
            share = np.exp(special.log_ndtr(-np.abs(z)) - mass) - np.exp(beyond - mass)
            share = np.clip(np.where(z < 0, share, 1 - share), 0, 1)
            way = np.where(rise == 0, share, np.log1p(share * np.expm1(rise)) / rise)
        return np.minimum(np.floor(np.nan_to_num(way).clip(0, 1) * width), width - 1)


def table_of(log_pmf: LogPmf, centre: float, low: float, high: float) -> Table:
    """Grow a table outwards from `centre`, until the support or the mass runs out."""

    def evaluated(knots: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([knots, np.fmax(log_pmf(knots), -np.inf)])

    def tabled() -> Table:
        knots, logs = np.hstack(parts)
        knots, first = np.unique(knots, return_index=True)
        return Table(knots, logs[first])

    parts, ends = [evaluated(np.array([centre]))], {-1: max(low, -_LARGEST), 1: min(high, _LARGEST)}
    for number, distances in enumerate(_distances()):
        is_spent = True
        for sign, end in list(ends.items()):
            reach = abs(end - centre)
            parts.append(evaluated(centre + sign * distances[distances < reach]))
            if distances[-1] < reach:
                is_spent &= parts[-1][1, distances.size // 2 :].max() < FLOOR
                continue
            inwards = np.concatenate(
                [[0], *_distances()[: number + 1 if end in (low, high) else 0]]
            )
            parts.append(evaluated(end - sign * inwards[inwards <= reach / 2]))
            del ends[sign]
        # Don't stop at a gap while mass is missing: another mode may lie beyond it.
        if not ends or is_spent and (number > 20 or tabled().total > 1 - TOLERANCE):
            break
    table = tabled()
    held = table.knots[table.log_pmf > FLOOR / 10]
    if table.is_exact or not held.size or held[-1] - held[0] > MOST_VALUES:
        return table
    parts.append(evaluated(held[0] + np.arange(held[-1] - held[0] + 2)))
    return tabled()


@functools.cache
def _distances() -> list[np.ndarray]:
    """The knots' distances from the centre, in stretches that each go twice as far as the last."""
    near = [2.0**k * np.arange(FINE + 1, 2 * FINE + 1) for k in range(53 - FINE.bit_length())]
    far = 2.0 ** np.arange(52 + 1 / COARSE, 1000, 1 / COARSE)
    return [np.arange(1.0, FINE + 1), *near, *np.array_split(far, 10)]


class Counts:
    """A discrete distribution of SciPy's, old or new in style, with any array arguments."""

    def __init__(self, given: Any) -> None:
        self._family, self._arguments, self._shift = given, [], np.zeros(())
        if family := getattr(given, "dist", None):  # without `loc`, the values are integers
            names = [*(family.shapes or "").replace(",", " ").split(), "loc"]
            named = dict(zip(names, given.args, strict=False)) | given.kwds
            self._family, self._shift = family, np.asarray(named.get("loc", 0), dtype=float)
            self._arguments = [np.asarray(named[name]) for name in names[:-1]]
        *ends, self._shift = np.broadcast_arrays(
            *self._family.support(*self._arguments), self._shift
        )
        self._low, self._high = (np.ravel(end).astype(float) for end in ends)
        if np.isnan(self._low).any():
            raise ValueError("its arguments are out of range")
        self.width, self._is_listed = self._low.size, hasattr(self._family, "xk")
        self._is_quick = not self._is_listed and _has_own_quantiles(self._family)
        self._tables: dict[Any, Table] = {}
        self._uses_scipy = self._is_quick and (
            self.width > MOST_TABLES or not all(self._table(j).is_exact for j in range(self.width))
        )

    def __call__(self, z: np.ndarray) -> np.ndarray:
        k = np.full(z.shape, np.nan)
        if self._uses_scipy:
            k = self._quantiles(special.ndtr(np.clip(z, -BULK, BULK)))
            k[(np.abs(z) > BULK) | ~np.isfinite(k)] = np.nan
        for j in np.flatnonzero((is_left := np.isnan(k)).any(axis=0)).tolist():
            k[is_left[:, j], j] = self._table(j).values(z[is_left[:, j], j])
        return k + self._shift.ravel()

    def log_density(self, x: np.ndarray) -> np.ndarray:
        shift = self._shift.ravel()
        if self.width == 1 and not self._uses_scipy:  # as in a lattice of equal spins
            table, found = self._table(0), np.empty(len(x))
            values = np.ascontiguousarray(x[:, 0], dtype=float)
            if _look_up(values, table.knots + shift[0], table.log_pmf, found):
                return found
        k, logs = np.rint(x - shift), np.full(x.shape, -np.inf)
        is_left = (k + shift == x) & (k >= self._low) & (k <= self._high) & (not self._is_listed)
        for j in range(0 if self._uses_scipy else self.width):
            table = self._table(j)
            if self._is_listed:
                i = np.searchsorted(table.knots + shift[j], x[:, j])
            else:  # quicker than a search, and right wherever the knots are evenly spaced
                i = np.nan_to_num(k[:, j] - table.knots[0]).clip(0, table.knots.size).astype(int)
            is_knot = table.knots.take(i, mode="clip") + shift[j] == x[:, j]
            logs[:, j] = np.where(is_knot, table.log_pmf.take(i, mode="clip"), -np.inf)
            is_left[:, j] &= ~is_knot
        if (rows := is_left.any(axis=1)).any():
            logs[is_left] = self._family.logpmf(k[rows], *self._arguments)[is_left[rows]]
        return logs.sum(axis=1)

    def _quantiles(self, p: Any) -> np.ndarray:
        quantiles = getattr(self._family, "ppf", None) or self._family.icdf
        with np.errstate(all="ignore"):
            return np.array(quantiles(p, *self._arguments), dtype=float)

    @functools.cached_property
    def _centres(self) -> np.ndarray:
        """Any value in the bulk would do. SciPy's fallback for the median may never return."""
        is_scipys, centres = type(self._family).__module__.startswith("scipy"), np.array(np.nan)
        with contextlib.suppress(RuntimeError), np.errstate(all="ignore"):
            has_mean = is_scipys and not self._is_quick
            centres = self._family.mean(*self._arguments) if has_mean else self._quantiles(0.5)
            if is_scipys and np.isnan(centres).any():
                centres = self._family.mean(*self._arguments)
        centres = np.where(np.isfinite(centres), np.rint(centres), 0).ravel()
        return np.clip(centres, self._low, self._high)

    def _table(self, j: int) -> Table:
        if self._is_listed:
            key: Any = ()
        elif not self._arguments or self._family.name == "poisson_binom":  # can't be taken apart
            key = j
        else:
            key = tuple(each.flat[j % each.size] for each in self._arguments)
        if key not in self._tables:
            self._tables[key] = self._new_table(j, key)
        return self._tables[key]

    def _new_table(self, j: int, key: Any) -> Table:
        if self._is_listed:
            with np.errstate(divide="ignore"):
                return Table(self._family.xk.astype(float), np.log(self._family.pk), True)

        def log_pmf(k: np.ndarray) -> np.ndarray:
            if isinstance(key, tuple):
                return self._family.logpmf(k, *key)
            logs = self._family.logpmf(k[:, None], *self._arguments)
            return logs[:, j % logs.shape[1]]

        table = table_of(log_pmf, self._centres[j], self._low[j], self._high[j])
        # With its own quantiles, a family needs no table in the bulk, and its pmf may be inexact.
        if not (abs(table.total - 1) < TOLERANCE or self._is_quick and 0 < table.total < np.inf):
            raise ValueError(f"its probabilities seem to sum to {table.total:.4g}")
        return table


def _has_own_quantiles(family: Any) -> bool:
    """False for SciPy's slow fallback, which sums the pmf again at each step of a search."""
    owner = next((base for base in type(family).__mro__ if "_ppf" in vars(base)), None)
    return owner is None or owner.__name__ not in ("rv_generic", "rv_discrete")


@vectorised
def _look_up(x: np.ndarray, knots: np.ndarray, log_pmf: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out` with the log pmf, assuming knots 1 apart. Returns whether every x was found."""
    n_found, first, last = 0, knots[0], float(knots.size - 1)
    for i in range(x.size):
        place = x[i] - first
        j = np.uint32(place if 0 <= place <= last else 0)
        out[i] = log_pmf[j]
        n_found += knots[j] == x[i]
    return n_found == x.size
