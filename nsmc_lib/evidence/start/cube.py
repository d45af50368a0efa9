"""What can be learnt of a `UnitCube`'s transform by calling it. Points are rows.

Two things: which coordinates it sorts, and which point gives certain parameters. That point is
found by damped Gauss-Newton in normal scores, with Broyden's updates to save calls. The updates
apply to the Jacobian's inverse, since inverting it at each step would take most of the time.
"""

from collections import defaultdict

import numpy as np
from scipy import special

from nsmc_lib.checks import ModelError
from nsmc_lib.evidence.start.scores import scores_within
from nsmc_lib.model import SamplingSpace, UnitCube
from nsmc_lib.model.rank import spread_of

LIMIT = 8.0  # the largest score that the cube's upper edge resolves
# A row must be matched to this share of the rows' spread. The solver aims ten times closer.
ACCURACY = 0.01
# A few rows are solved first, and give the others a start and a Jacobian.
N_PILOTS = 12
N_PRIOR_DRAWS, N_ITERATIONS, N_ATTEMPTS, RANDOM_ATTEMPT = 300, 100, 4, 2
# Above this many coordinates, don't test for sorting: the memory grows as d^2.
MOST_TO_SORT = 2000


def is_cube(space: SamplingSpace) -> bool:
    return isinstance(getattr(space.density, "prior", None), UnitCube)


def interchangeable(space: SamplingSpace) -> list[list[int]]:
    """Groups of coordinates that may be permuted with no change to the set of parameter values."""
    if not is_cube(space) or space.ndim > MOST_TO_SORT:
        return []
    # With all the other coordinates equal, moving any one of a group gives the same values.
    unmoved, *moved = _transformed(space, 0.3 + 0.4 * np.eye(space.ndim + 1, space.ndim, -1))
    groups = defaultdict(list)
    for j, values in enumerate(moved):
        if np.isfinite(values).all() and not np.array_equal(values, unmoved):
            groups[values.astype(np.float32).tobytes()].append(j)
    z = np.random.default_rng(0).standard_normal((5, space.ndim))

    def is_symmetric(group: list[int]) -> bool:
        turned = z.copy()
        turned[:, group] = z[:, np.roll(group, 1)]
        before, after = (np.sort(_transformed(space, each)) for each in (z, turned))
        return np.allclose(before, after, rtol=1e-6, atol=0)

    return [group for group in groups.values() if len(group) > 1 and is_symmetric(group)]


def _transformed(space: SamplingSpace, z: np.ndarray) -> np.ndarray:
    """The parameters at these scores, or NaN where the transform fails."""
    if not len(z):
        return np.empty((0, len(space.names)))
    try:
        with np.errstate(all="ignore"):
            x = space.to_parameters(special.ndtr(z))
        return np.where(np.isfinite(x), x, np.nan)
    except ModelError:
        if len(z) == 1:
            return np.full((1, len(space.names)), np.nan)
        return np.vstack([_transformed(space, half) for half in np.array_split(z, 2)])


class Inversion:
    """After `solve`, `z` has the scores of `rows`, and `misses` their errors over the tolerance."""

    def __init__(self, space: SamplingSpace, rows: np.ndarray, rng: np.random.Generator) -> None:
        self._space, self._rows, self._rng = space, rows, rng
        self._draws = rng.standard_normal((N_PRIOR_DRAWS, space.ndim))
        self.drawn = _transformed(space, self._draws)
        self._bar = ACCURACY * spread_of(rows) / 2
        self.z, self.misses = np.zeros((len(rows), space.ndim)), np.full(rows.shape, np.inf)
        self._counts = self._find_counts()

    @property
    def is_solved(self) -> np.ndarray:
        return self.misses.max(axis=1) <= 1

    def solve(self) -> None:
        order = self._rng.permutation(len(self.z))
        for rows in (order[:N_PILOTS], order):
            for attempt in range(N_ATTEMPTS):
                if (todo := rows[~self.is_solved[rows]]).size:
                    inverses = self._start(todo, is_near=attempt != RANDOM_ATTEMPT)
                    # A count's law may depend on the other parameters, so it is set again.
                    for _ in range(2 if self._counts else 1):
                        self._set_counts(todo)
                        self._newton(todo, inverses)
            if self.is_solved[rows].mean() < 0.5:  # give up: the rest would fail too, and slowly
                return
        for group in interchangeable(self._space):  # each ordering is a mode of the same mass
            mixed = self.z.copy()
            mixed[:, group] = self._rng.permuted(self.z[:, group], axis=1)
            before, after = (_transformed(self._space, z) for z in (self.z, mixed))
            is_same = np.isclose(before, after, rtol=1e-9, atol=0).all(axis=1)
            self.z[is_same] = mixed[is_same]

    def _find_counts(self) -> dict[int, tuple[int, float]]:
        """For each discrete coordinate: the parameter that it sets, and the sign of its effect."""
        slopes = self._slopes(z := self._draws[:3]) != 0
        is_flat, counts = ~slopes.any(axis=(0, 2)), {}
        for j in np.flatnonzero(~slopes.any(axis=(0, 1))).tolist():
            low, high = (np.where(np.arange(z.shape[1]) == j, end, z) for end in (-5, 5))
            change = np.nansum(_transformed(self._space, high) - _transformed(self._space, low), 0)
            if (columns := np.flatnonzero(is_flat & (change != 0))).size:
                counts[j] = int(columns[0]), float(np.sign(change[columns[0]]))
        return counts

    def _start(self, todo: np.ndarray, is_near: bool) -> np.ndarray:
        """Start at the nearest solved row or else prior draw, or at random if not `is_near`.

        Returns the inverse Jacobians there, or zeros, which make `_newton` stall and compute them.
        """
        self.z[todo] = self._rng.standard_normal((todo.size, self.z.shape[1]))
        solved = np.flatnonzero(self.is_solved)[:N_PRIOR_DRAWS]
        if is_near and solved.size:
            near = _nearest(self._rows[todo], self._rows[solved])
            inverses = _inverses(jacobians := self._slopes(z := self.z[solved]))
            # In a direction that changes no parameter, the posterior is the prior.
            self.z[todo] -= _times((inverses @ jacobians)[near], self.z[todo] - z[near])
            return inverses[near]
        if is_near:
            self.z[todo] = self._draws[_nearest(self._rows[todo], self.drawn)]
        return np.zeros((todo.size, self.z.shape[1], self._rows.shape[1]))

    def _set_counts(self, todo: np.ndarray) -> None:
        for j, (column, sense) in self._counts.items():

            def count(scores: np.ndarray, j: int = j, column: int = column) -> np.ndarray:
                z = self.z[todo]
                z[:, j] = scores
                return self._counts[j][1] * _transformed(self._space, z)[:, column]

            wanted = sense * self._rows[todo, column]
            self.z[todo, j] = scores_within(count, wanted, self._rng, LIMIT, 14)

    def _newton(self, todo: np.ndarray, inverses: np.ndarray) -> None:
        x = _transformed(self._space, z := np.clip(self.z[todo], -LIMIT, LIMIT))
        rows, units, radius = self._rows[todo], np.zeros(x.shape), np.ones(todo.size)
        is_stale, sizes = np.zeros(todo.size, dtype=bool), np.full(todo.size, np.inf)
        active, solved = np.flatnonzero(np.isfinite(x).all(axis=1)), self.z[self.is_solved]
        precision = 1e-8 + (ACCURACY / 10 * solved.std(axis=0) if len(solved) else 0)
        for _ in range(N_ITERATIONS):
            if not active.size:
                break
            stale = active[is_stale[active]]
            jacobians = self._slopes(z[stale])
            inverses[stale], units[stale] = _inverses(jacobians), np.abs(jacobians).max(axis=2)
            steps = _times(inverses[active], rows[active] - x[active])
            sizes[active] = np.abs(steps).max(axis=1)
            is_close = (np.abs(rows - x)[active] <= self._bar / 10).all(axis=1)
            is_done = is_close & (np.abs(steps) < precision).all(axis=1)
            is_done |= is_stale[active] & (np.minimum(sizes, radius)[active] < 1e-9)
            active, steps = active[~is_done], steps[~is_done]

            damping = np.minimum(1, radius[active] / np.maximum(sizes[active], 1e-300))
            moves = np.clip(z[active] + damping[:, None] * steps, -LIMIT, LIMIT) - z[active]
            tried = _transformed(self._space, z[active] + moves)
            # Judge progress by the remaining Newton step, which doesn't depend on the scales.
            rest = _times(inverses[active], rows[active] - tried)
            before, after = np.linalg.norm([steps, rest], axis=2)
            gain = (1 - after / np.maximum(before, 1e-300)) / damping
            is_better = (gain > 0.01) & moves.any(axis=1)
            shrunk = np.minimum(radius, sizes)[active] / 8
            radius[active] = np.where(is_better | ~is_stale[active], radius[active], shrunk)
            radius[active] = np.minimum(radius[active] * np.where(gain > 0.5, 2, 1), 2)
            is_stale[active] = ~is_better | (gain < 0.6)

            moved, moves, expected = active[is_better], moves[is_better], (steps - rest)[is_better]
            along = _times(inverses[moved].mT, expected / (expected**2).sum(axis=1, keepdims=True))
            inverses[moved] += (moves - expected)[:, :, None] * along[:, None, :]
            z[moved], x[moved] = z[moved] + moves, tried[is_better]
        # At a least-squares solution, derived parameters may still differ by their rounding.
        slack = ACCURACY * units * (sizes < 1e-6)[:, None]
        # A row on the prior's very edge is approached, but never reached.
        is_on_edge = (np.abs(z) > LIMIT - 1).any(axis=1, keepdims=True)
        slack = np.maximum(slack, 1e-10 * is_on_edge * np.abs(np.nanmedian(self.drawn, axis=0)))
        bar = np.maximum(np.maximum(self._bar, slack), 1e-12 * np.abs(rows) + 1e-300)
        with np.errstate(over="ignore"):
            self.misses[todo] = np.nan_to_num(np.abs(rows - x) / bar, nan=np.inf)
        self.z[todo] = z

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        """Jacobians by differences toward the centre, with longer steps in the coarse tails."""
        steps, x = np.where(z > 0, -1e-4, 1e-4) * (1 + (z / 2) ** 4), _transformed(self._space, z)
        changes = [_transformed(self._space, z + unit * steps) - x for unit in np.eye(z.shape[1])]
        return np.nan_to_num(np.stack(changes, axis=2) / steps[:, None])


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _inverses(jacobians: np.ndarray) -> np.ndarray:
    """Pseudo-inverses, with each parameter scaled by its largest slope."""
    units = np.abs(jacobians).max(axis=2, keepdims=True)
    units[units < 1e-300] = np.inf
    scaled = jacobians / units
    return np.linalg.pinv(scaled, rtol=1e-7) / units.mT


def _nearest(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each row, the nearest of the others, measured in ranks so that scale doesn't matter."""
    both = np.vstack([rows, others])
    ranks = np.transpose([np.sort(column).searchsorted(column) for column in both.T]).astype(float)
    a, b = ranks[: len(rows)], ranks[len(rows) :]
    return np.argmin((b * b).sum(axis=1) - 2 * a @ b.T, axis=1)
