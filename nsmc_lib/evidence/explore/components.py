"""Editing the proposal's mixture. Its last component is a wide one, which spans all the others."""

from dataclasses import replace

import numpy as np

from nsmc_lib.compiled import stream_from
from nsmc_lib.evidence.core import Peak, Points
from nsmc_lib.samplers import Mixture, normalise
from nsmc_lib.samplers.kernels.clusters import divide

Component = tuple[float, np.ndarray, np.ndarray]  # its share, mean and root

# Beyond this number the smallest components are dropped, since each slows every evaluation.
MOST_COMPONENTS = 288
# A component splits into at most 2^SPLIT_DEPTH in one round.
SPLIT_DEPTH = 2
# The wide component's share. It bounds the weights between the others, but wastes those draws.
WIDE_SHARE = 0.05
# A covariance needs FEWEST_POINTS + POINTS_A_PARAMETER * d points.
FEWEST_POINTS, POINTS_A_PARAMETER = 10, 4
# The most points that are clustered, since the search for cuts is slow.
MOST_POINTS = 4000
# The independent points that one chain is worth. More lets the clustering follow noise.
POINTS_A_CHAIN = 3
# A mixture of peaks alone gets heavy tails, since Laplace's approximation ignores the true ones.
PEAK_DEGREES = 6
# The number of draws that represent a mixture in a later fit, and their degrees of freedom.
STAND_IN_DRAWS, LIGHT_TAILS = 2000, 32


def clustered(points: Points, n_chains: int, rng: np.random.Generator) -> Mixture:
    """A component for each cluster of the points, which came from `n_chains` chains."""
    n = int(np.clip(points.n_effective, _fewest_points(len(points.x)), MOST_POINTS))
    x = np.unique(points.thinned(n, rng).x, axis=1)
    return Mixture.fit(x, worth=min(1, POINTS_A_CHAIN * n_chains / x.shape[1]))


def draws(mixture: Mixture, rng: np.random.Generator) -> np.ndarray:
    """Draws from all but the wide component, with light tails."""
    core = replace(mixture, shares=np.append(mixture.shares[:-1] / mixture.shares[:-1].sum(), 0))
    x = np.empty((mixture.means.shape[1], STAND_IN_DRAWS))
    replace(core, degrees=LIGHT_TAILS).fill(x, stream_from(rng))
    return x


def covers(mixture: Mixture, point: np.ndarray) -> bool:
    """Whether the squared distance to some component is at most one SD above its mean, d."""
    d = point.size
    return bool(mixture.explain(point[:, None])[2][:-1].min() < d + (2 * d) ** 0.5)


def of_peaks(peaks: list[Peak], share: float) -> Mixture:
    best = max(peaks, key=lambda peak: peak.log_mass)
    roots = np.array([best.root, 2 * best.root])
    mixture = Mixture(np.ones(2) / 2, np.array([best.mean] * 2), roots, PEAK_DEGREES)
    return with_peaks(mixture, peaks, share)


def with_peaks(mixture: Mixture, peaks: list[Peak], share: float) -> Mixture:
    """Add the peaks, with shares in proportion to sqrt(mass), since Laplace's masses are rough."""
    shares = share * normalise(np.array([peak.log_mass / 2 for peak in peaks]))[0]
    new = [(own, peak.mean, peak.root) for own, peak in zip(shares, peaks, strict=True)]
    return rebuilt(mixture, listed(mixture, 1 - share) + new)


def split(mixture: Mixture, points: Points, most: int, rng: np.random.Generator) -> Mixture:
    """Replace each component by its points' clusters. The wide one stays, and adds its clusters."""
    x = np.unique(points.thinned(int(points.n_effective) + 1, rng).x, axis=1)
    owners, components = mixture.explain(x)[1].argmax(axis=0), []
    room = most - mixture.shares.size
    for k, old in enumerate(zip(mixture.shares, mixture.means, mixture.roots, strict=True)):
        own, is_wide = x[:, owners == k], k == mixture.shares.size - 1
        can_split = room > 0 and own.shape[1] > _fewest_points(len(x))
        clusters = divide(own, 1.0, SPLIT_DEPTH) if can_split else []
        if len(clusters) > 1 or is_wide:
            components += [(size / x.shape[1], mean, root) for size, mean, root in clusters]
            room -= len(clusters) - 1
        else:
            components.append(old)
    return rebuilt(mixture, components)


def listed(mixture: Mixture, total: float) -> list[Component]:
    """All but the wide component, with shares that sum to `total`."""
    shares = total * mixture.shares[:-1] / mixture.shares[:-1].sum()
    return list(zip(shares, mixture.means, mixture.roots, strict=False))


def rebuilt(mixture: Mixture, components: list) -> Mixture:
    """The largest of these components, and the mixture's wide one."""
    largest = sorted(components, key=lambda each: -each[0])[:MOST_COMPONENTS]
    shares, means, roots = map(np.array, zip(*(c for c in largest if c[0] > 0), strict=True))
    return replace(
        mixture,
        shares=np.append((1 - WIDE_SHARE) * shares / shares.sum(), WIDE_SHARE),
        means=np.vstack([means, mixture.means[-1:]]),
        roots=np.vstack([roots, mixture.roots[-1:]]),
    )


def _fewest_points(ndim: int) -> int:
    return FEWEST_POINTS + POINTS_A_PARAMETER * ndim
