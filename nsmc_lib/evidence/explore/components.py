"""Editing the proposal's mixture. Its last component is a wide one, which spans all the others."""

from dataclasses import replace

import numpy as np

from nsmc_lib.evidence.explore.peaks import Peak
from nsmc_lib.evidence.proposal import Points
from nsmc_lib.result import normalise
from nsmc_lib.samplers.kernels.clusters import divide
from nsmc_lib.samplers.kernels.mixture import Mixture

Component = tuple[float, np.ndarray, np.ndarray]  # its share, mean and root

# Splitting stops at the first number of components, and the smallest go beyond the second.
# More follow a curved posterior better, and each slows every density.
MOST_TO_SPLIT, MOST_COMPONENTS = 96, 288
# A component splits into at most 2 to this power in one round.
SPLIT_DEPTH = 2
# The wide component's share. It bounds the weights between the others, and wastes as many draws.
WIDE_SHARE = 0.05
# The share of the peaks in the first mixture, against that of the pilot's clusters.
PEAK_SHARE = 0.4
# A covariance needs this many points, and more for each parameter.
FEWEST_POINTS, POINTS_A_PARAMETER = 10, 4
# The most points that are clustered, since the search for cuts is slow.
MOST_POINTS = 4000
# The independent points that one chain is worth. More lets the clustering follow noise.
POINTS_A_CHAIN = 3


def clustered(points: Points, n_chains: int, rng: np.random.Generator) -> Mixture:
    """A component for each cluster of the points, which came from so many chains."""
    n = int(np.clip(points.n_effective, _fewest_points(len(points.x)), MOST_POINTS))
    x = np.unique(points.thinned(n, rng).x, axis=1)
    return Mixture.fit(x, worth=min(1, POINTS_A_CHAIN * n_chains / x.shape[1]))


def with_peaks(mixture: Mixture, peaks: list[Peak]) -> Mixture:
    """Each peak's share goes with the root of its mass, since Laplace's guess at that is rough."""
    shares = PEAK_SHARE * normalise(np.array([peak.log_mass / 2 for peak in peaks]))[0]
    new = [(share, peak.mean, peak.root) for share, peak in zip(shares, peaks, strict=True)]
    return rebuilt(mixture, listed(mixture, 1 - PEAK_SHARE) + new)


def split(mixture: Mixture, points: Points, rng: np.random.Generator) -> Mixture:
    """Replaces each component by the clusters of its points. The wide one's become new ones."""
    x = np.unique(points.thinned(int(points.n_effective) + 1, rng).x, axis=1)
    owners, components = mixture.explain(x)[1].argmax(axis=0), []
    room = MOST_TO_SPLIT - mixture.shares.size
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
