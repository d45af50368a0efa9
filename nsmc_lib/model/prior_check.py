"""Whether a `Prior`'s draws and its density describe the same law. Points are rows.

If they do, a Metropolis chain that starts at a draw is reversible. Any statistic is then as likely
to have risen as to have fallen, however badly the chain mixes, which makes a sign test exact.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from nsmc_lib.model.blocks import Block, Map
from nsmc_lib.model.rank import spread_of

# A z-score that a correct prior exceeds with probability below 2e-9, by Hoeffding's bound.
BAR = 6.5
# More steps would see smaller faults, and delay every run.
N_STEPS = 30
# The share of the draws that shapes the proposals and the statistics. The rest start the chains.
FITTING_SHARE = 0.25
# This many of the fitting draws serve as landmarks. More would detect a thinner band, but slowly.
N_LANDMARKS = 500
# A value that is shared by this fraction of the draws counts as a point mass.
ATOM = 0.02
# Beyond this a float32 is always whole.
_LARGEST_COUNT = 2**23


def disagreement(
    block: Block, draws: np.ndarray, names: Sequence[str], rng: np.random.Generator, is_full: bool
) -> str | None:
    """Describe how Metropolis moves under the density shift the draws, if beyond chance.

    `is_full` says that the draws have full rank, so that a coordinate may move alone.
    """
    is_whole = ((draws == np.rint(draws)) & (np.abs(draws) < _LARGEST_COUNT)).all(axis=0)
    # `sample` may pick from a stored list, so the copies of a point count as one observation.
    _, family, copies = np.unique(draws, axis=0, return_inverse=True, return_counts=True)
    is_alone = is_whole.all() | (copies[family] > ATOM * len(draws))
    family = np.where(is_alone, len(draws) + np.arange(len(draws)), family)
    is_fitted = (rng.random(2 * len(draws)) < FITTING_SHARE)[family]
    fitting, start, family = draws[is_fitted], draws[~is_fitted], family[~is_fitted]
    if min(len(fitting), len(start)) < 2:
        return None
    end = _walked(block.log_density, start, fitting, is_whole, rng, is_full)

    for name, column, before, after in zip(names, draws.T, start.T, end.T, strict=True):
        values, counts = np.unique(column, return_counts=True)
        is_count = np.all(values == np.rint(values)) and np.abs(values).max() < _LARGEST_COUNT
        atoms = values[counts > ATOM * len(column)]
        was, now = (x == np.rint(x) if is_count else np.isin(x, atoms) for x in (before, after))
        if _z(1.0 * was - now, family) > BAR:
            kind = "is a whole number" if is_count else f"is often exactly {atoms[0]:g}"
            return f"in the draws {name} {kind}, but the density lets it move to values between"

    worst, finding = BAR, None
    # If draws repeat (say, by rounding), use one landmark: no chain starts at a landmark's value,
    # so even correct moves would seem to approach them.
    n_landmarks = N_LANDMARKS if copies.size > (1 - ATOM) * len(draws) else 1
    for up, down, change in _changes(block.log_density, start, end, fitting, names, n_landmarks):
        for z in (_z(np.sign(change), family), _z(np.tanh(change), family)):
            if abs(z) > worst:
                worst, finding = abs(z), up if z > 0 else down
    return finding and f"moves under the density {finding} (z = {worst:.0f})"


def _walked(
    log_density: Map,
    start: np.ndarray,
    fitting: np.ndarray,
    is_whole: np.ndarray,
    rng: np.random.Generator,
    is_full: bool,
) -> np.ndarray:
    """Run Metropolis chains. Each step is a scaled difference of two draws, to suit any shape."""
    (n, d), x, log_p = start.shape, start.copy(), log_density(start)
    for _ in range(N_STEPS):
        a, b = rng.integers(len(fitting), size=(2, n))
        moves_one = (rng.random((n, 1)) < 0.5) & is_full
        size = 2 * 10 ** (-2 * rng.random((n, 1)) ** 2) / np.where(moves_one, 1, np.sqrt(d))
        step = size * (fitting[a] - fitting[b])
        step *= ~moves_one | (np.arange(d) == rng.integers(d, size=(n, 1)))
        if is_whole.any():  # half of the steps stay on the lattice
            step = np.where(is_whole & (rng.random((n, 1)) < 0.5), np.rint(step), step)
        log_q = log_density(y := x + step)
        accepted = (log_p - log_q < rng.standard_exponential(n)) & np.isfinite(log_q)
        x[accepted], log_p[accepted] = y[accepted], log_q[accepted]
    return x


def _changes(
    log_density: Map,
    start: np.ndarray,
    end: np.ndarray,
    fitting: np.ndarray,
    names: Sequence[str],
    n_landmarks: int,
) -> Iterator[tuple[str, str, np.ndarray]]:
    """For each statistic: what a rise means, what a fall means, and each chain's change."""
    centre, spread = np.median(fitting, axis=0), spread_of(fitting)
    spread[spread == 0] = 1
    before, after, fitted = ((x - centre) / spread for x in (start, end, fitting))
    for name, a, b in zip(names, before.T, after.T, strict=True):
        yield f"raise {name}", f"lower {name}", b - a
        yield f"widen the spread of {name}", f"narrow the spread of {name}", abs(b) - abs(a)
    yield (
        "carry the draws away from where other draws lie",
        "carry the draws towards other draws",
        _gaps(after, fitted[:n_landmarks]) - _gaps(before, fitted[:n_landmarks]),
    )
    fitted /= np.maximum(np.abs(fitted).max(axis=1, keepdims=True) / 3, 1)  # shrinks outliers
    if len(fitted) > 2 * len(names):
        variances, axes = np.linalg.eigh(fitted.T @ fitted / len(fitted))
        before, after = (x @ axes / np.sqrt(variances + 1e-14) for x in (before, after))
    yield (
        "spread the draws out",
        "pull the draws together",
        np.linalg.norm(after, axis=1) - np.linalg.norm(before, axis=1),
    )
    yield (
        "carry the draws to higher densities",
        "carry the draws to lower densities",
        log_density(end) - log_density(start),
    )


def _gaps(x: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """The distance to the nearest landmark. It grows if chains can leave a curved surface."""
    least = ((landmarks * landmarks).sum(axis=1) - 2 * x @ landmarks.T).min(axis=1)
    return np.sqrt(np.maximum(least + (x * x).sum(axis=1), 0))


def _z(changes: np.ndarray, family: np.ndarray) -> float:
    changes = np.nan_to_num(changes)
    totals = np.bincount(family, changes)
    variance = max(totals @ totals, changes @ changes)
    return float(changes.sum() / np.sqrt(variance)) if variance else 0.0
