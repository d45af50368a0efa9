"""Dividing a population into as many Gaussian clusters as it can support."""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.samplers.kernels.covariance import mean_and_root

MOST_SPLITS = 8  # the greatest depth of recursive splitting
_CUT_PRICE = 3.0  # a penalty for each cut: the best of many gains something by chance alone


class Cluster(NamedTuple):
    size: float  # in independent points
    mean: np.ndarray
    root: np.ndarray

    @property
    def score(self) -> float:
        """The cluster's term in the mixture's log-likelihood, less the AICc penalty."""
        d, n = self.mean.size, self.size
        penalty = (d * (d + 3) / 2 + 1) * n / max(n - d - 2, 1e-9)
        return n * (math.log(n) - np.log(self.root.diagonal()).sum()) - penalty


def cluster_of(x: np.ndarray, worth: float) -> Cluster:
    """The columns of x as one cluster. Each counts as `worth` independent points."""
    return Cluster(x.shape[1] * worth, *regular_fit(np.ascontiguousarray(x), np.ones(x.shape[1])))


def regular_fit(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`mean_and_root`, never narrower than the spacing of floats, so that it can be inverted."""
    mean, root = mean_and_root(x, weights)
    np.fill_diagonal(root, np.maximum(root.diagonal(), 1e-16 * np.abs(mean) + 1e-150))
    return mean, root


def divide(x: np.ndarray, worth: float, depth: int = MOST_SPLITS) -> list[Cluster]:
    """Cluster the columns of x. They must be distinct, or copies would look like a narrow mode.

    A cut is judged after its halves are cut in turn, since one cut of a grid of modes gains little.
    """
    whole, fewest = cluster_of(x, worth), math.ceil((len(x) + 3) / worth)
    if depth == 0 or x.shape[1] < 2 * fewest:
        return [whole]
    upper = _best_cut(x - whole.mean[:, None], fewest)
    if min(upper.sum(), (~upper).sum()) < fewest:  # ties at the cut left one side too small
        return [whole]
    halves = x[:, upper], x[:, ~upper]
    if sum(cluster_of(half, worth).score for half in halves) < whole.score:
        depth = min(depth, 2)  # one more try, no more: most populations have a single mode
    parts = [part for half in halves for part in divide(half, worth, depth - 1)]
    gain = sum(part.score for part in parts) - whole.score
    return parts if gain > _CUT_PRICE * (len(parts) - 1) else [whole]


def _best_cut(centred: np.ndarray, fewest: int) -> np.ndarray:
    """The cut of a coordinate, or of the principal axis, that two Gaussians describe best.

    Unlike two-means, this can split off a small, distant mode.
    """
    n, spreads = centred.shape[1], centred.std(axis=1, keepdims=True)
    varies = (np.ptp(centred, axis=1) > 0) & (spreads[:, 0] > 0)  # a constant would win every time
    if not varies.any():
        return np.ones(n, dtype=bool)
    rows = centred[varies] / spreads[varies]
    principal = np.linalg.eigh(rows @ rows.T)[1][:, -1] @ rows
    rows = np.vstack([rows, principal / (principal.std() + 1e-300)])
    ordered, sizes = np.sort(rows, axis=1), np.arange(fewest, n - fewest + 1)

    def losses(side: np.ndarray) -> np.ndarray:
        side = side[:, :-fewest]
        means, squares = (part.cumsum(axis=1)[:, fewest - 1 :] / sizes for part in (side, side**2))
        return sizes * np.log(np.maximum(squares - means**2, 1e-10) / sizes**2)

    total = losses(ordered) + losses(ordered[:, ::-1])[:, ::-1]
    row, cut = np.unravel_index(total.argmin(), total.shape)
    return rows[row] >= ordered[row, sizes[cut]]
