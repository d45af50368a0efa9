"""Editing the proposal's mixture. Its last component is a wide one, which spans all the others."""

import itertools
from dataclasses import replace

import numpy as np

from nsmc_lib.compiled.stream import stream_from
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
# For a reader's draws, the number of independent ones that each is worth is chosen from these,
# and so are the degrees of freedom and the shrinkage of the correlations, by how well a fit to
# half of the draws predicts the rest.
WORTHS, DEGREES, SHRINKAGES = (0.03, 0.1, 0.3, 1.0), (4, 8, 16, 32), (0, 0.3, 0.6, 0.85)
# Draws that need several components are far from normal, so their tails are at least this heavy.
MIXED_DEGREES = 8
# A coordinate with a larger skewness gets a component at its outermost share of the draws,
SKEWED, TAIL = 0.7, 0.05
# with this share against its parent's. It is shifted, and widened, by these multiples of its
# distance from the parent. More reach beyond the draws, and waste more.
TAIL_SHARE, TAIL_SHIFT, TAIL_WIDENING = 0.1, 0.3, 0.7
# The halves are made of this many alternating stretches, since neighbours in a chain are alike.
STRETCHES = 8
# EM steps on those draws.
EM_STEPS = 2
# A component covers a point within d plus this many standard deviations of a chi-square variable.
COVERING = 1.0
# A mixture of peaks alone has heavy tails, since Laplace's approximation knows nothing of them.
PEAK_DEGREES = 6
# Draws, at no call, that stand for a mixture in a later fit.
GUIDE_DRAWS = 2000


def clustered(points: Points, n_chains: int, rng: np.random.Generator) -> Mixture:
    """A component for each cluster of the points, which came from so many chains."""
    n = int(np.clip(points.n_effective, _fewest_points(len(points.x)), MOST_POINTS))
    x = np.unique(points.thinned(n, rng).x, axis=1)
    return Mixture.fit(x, worth=min(1, POINTS_A_CHAIN * n_chains / x.shape[1]))


def cross_validated(x: np.ndarray) -> Mixture:
    """A fit to the columns of x, which may be a chain of unknown autocorrelation."""

    def fit(x: np.ndarray, worth: float) -> Mixture:
        mixture = replace(Mixture.fit(np.unique(x, axis=1), worth), degrees=DEGREES[-1])
        mixture = rebuilt(mixture, listed(mixture, 1))
        for _ in range(EM_STEPS):
            mixture = mixture.refined(x)
        return mixture

    variants = list(itertools.product(DEGREES, SHRINKAGES))
    is_first = np.arange(x.shape[1]) * STRETCHES // x.shape[1] % 2 == 0
    halves, scores = (x[:, is_first], x[:, ~is_first]), np.zeros((len(WORTHS), len(variants)))
    for own, other in (halves, halves[::-1]):
        for i, worth in enumerate(WORTHS):
            mixture = fit(own, worth)
            scores[i] += [_varied(mixture, *each).log_density(other).mean() for each in variants]
    i, j = divmod(int(np.nan_to_num(scores, nan=-np.inf).argmax()), len(variants))
    mixture, (degrees, shrinkage) = fit(x, WORTHS[i]), variants[j]
    is_single = mixture.shares.size == 2
    return _varied(mixture, degrees if is_single else min(degrees, MIXED_DEGREES), shrinkage)


def with_tails(mixture: Mixture, x: np.ndarray) -> Mixture:
    """Adds a component for each long tail of a single coordinate among the columns of x.

    A Student t stretches all coordinates at once, so in many dimensions it rarely draws one.
    """
    owners, added = mixture.explain(x)[1][:-1].argmax(axis=0), []
    for k, (share, _, _) in enumerate(listed(mixture, 1)):
        if (own := x[:, owners == k]).shape[1] < _fewest_points(len(x)):
            continue
        z = (own - own.mean(axis=1, keepdims=True)) / (own.std(axis=1, keepdims=True) + 1e-300)
        skews = (z**3).mean(axis=1)
        for j in np.flatnonzero(np.abs(skews) > SKEWED):
            outwards = np.sign(skews[j]) * z[j]
            tail = own[:, outwards >= np.quantile(outwards, 1 - TAIL)]
            mean, root = tail.mean(axis=1), mixture.roots[k].copy()
            root[j, j] = np.hypot(root[j, j], TAIL_WIDENING * (mean[j] - own[j].mean()))
            mean[j] += TAIL_SHIFT * (mean[j] - own[j].mean())
            added.append((TAIL_SHARE * share, mean, root))
    return rebuilt(mixture, listed(mixture, 1) + added)


def _varied(mixture: Mixture, degrees: int, shrinkage: float) -> Mixture:
    """With each covariance moved that share of the way to its own diagonal."""
    roots = mixture.roots
    if shrinkage:
        scales = np.linalg.norm(roots, axis=2, keepdims=True)
        correlations = (roots / scales) @ (roots / scales).mT
        identity = np.eye(roots.shape[1])
        roots = scales * np.linalg.cholesky((1 - shrinkage) * correlations + shrinkage * identity)
    return replace(mixture, roots=roots, degrees=degrees)


def draws(mixture: Mixture, rng: np.random.Generator) -> np.ndarray:
    """From all but the wide component, with light tails."""
    core = replace(mixture, shares=np.append(mixture.shares[:-1] / mixture.shares[:-1].sum(), 0))
    x = np.empty((mixture.means.shape[1], GUIDE_DRAWS))
    replace(core, degrees=DEGREES[-1]).fill(x, stream_from(rng))
    return x


def covers(mixture: Mixture, point: np.ndarray) -> bool:
    d = point.size
    return bool(mixture.explain(point[:, None])[2][:-1].min() < d + COVERING * (2 * d) ** 0.5)


def of_peaks(peaks: list[Peak]) -> Mixture:
    best = max(peaks, key=lambda peak: peak.log_mass)
    roots = np.array([best.root, 2 * best.root])
    return with_peaks(
        Mixture(np.ones(2) / 2, np.array([best.mean] * 2), roots, PEAK_DEGREES), peaks
    )


def with_peaks(mixture: Mixture, peaks: list[Peak], share: float = PEAK_SHARE) -> Mixture:
    """Each peak's share goes with the root of its mass, since Laplace's guess at that is rough."""
    shares = share * normalise(np.array([peak.log_mass / 2 for peak in peaks]))[0]
    new = [(own, peak.mean, peak.root) for own, peak in zip(shares, peaks, strict=True)]
    return rebuilt(mixture, listed(mixture, 1 - share) + new)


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
