"""Fitting the proposal's mixture: to a pilot and the peaks, then to its own weighted draws."""

import math
from dataclasses import replace

import numpy as np

from nsmc_lib.evidence.explore.peaks import Peak
from nsmc_lib.evidence.explore.tails import local_gaussians, walk
from nsmc_lib.evidence.proposal import ImportanceProposal, Points, pooled
from nsmc_lib.result import normalise
from nsmc_lib.samplers.kernels.clusters import divide
from nsmc_lib.samplers.kernels.covariance import mean_and_root
from nsmc_lib.samplers.kernels.mixture import Mixture

_MOST_PARTS, _LEAST_SHARE = 96, 1e-4
_WIDE_SHARE, _LEAST_PRIOR_SHARE = 0.05, 0.02
_LURE = 4.0  # in log w: how far beyond the cap the walks are drawn
_GOOD_FIT = 0.5  # effective draws for each draw
Part = tuple[float, np.ndarray, np.ndarray]  # a component's share, mean and root


def first_mixture(
    points: Points, n_chains: int, peaks: list[Peak], rng: np.random.Generator
) -> Mixture:
    mixture = _fit(points, n_chains, rng)
    shares = normalise(np.array([peak.log_mass / 2 for peak in peaks]))[0]
    parts = [(share, peak.mean, peak.root) for share, peak in zip(shares, peaks, strict=True)]
    return _with(mixture, _parts(mixture, 0.6) + [(0.4 * s, *rest) for s, *rest in parts])


class Fitter:
    """Adaptive importance sampling. The latest draws say how good the proposal is.

    `pilot_points` of the posterior, from pilots, keep components alive where draws are few.
    """

    def __init__(
        self, proposal: ImportanceProposal, pilot_points: Points, rng: np.random.Generator
    ) -> None:
        self.proposal, self.pilot_points, self._rng = proposal, pilot_points, rng
        self.log_evidence, self.efficiency = -math.inf, 0.0
        self._recent: list[Points] = []
        self._walked = np.empty((proposal.space.ndim, 0))
        self._most_points = 8000 + 20 * proposal.space.ndim**2

    def improve(self, n: int, walkers: Points | None = None) -> Points:
        """Refit to n draws, which are returned."""
        draws, _ = self.proposal.draw(self._rng, n)
        self.efficiency = draws.n_effective / n
        if not self.efficiency:
            return draws
        self.log_evidence = draws.capped(2).log_total - math.log(n)
        # So that a few huge weights can't draw every component to themselves.
        points = draws.capped(math.isqrt(n))
        latest = worth(points.thinned(self._most_points, self._rng), points.n_effective)
        self._recent = [*self._recent[-2:], latest]
        if self.proposal.prior_share < 1:
            n_recent = math.exp(pooled(self._recent).log_total)
            trust = 0.3 * (1 - self.efficiency / _GOOD_FIT) * n_recent
            guides = (
                [worth(self.pilot_points, min(trust, self.pilot_points.n_effective))]
                if trust > 0
                else []
            )
            if walkers is not None and trust > 0:
                guides.append(worth(walkers, min(trust, walkers.n_effective)))
            self._refit(pooled(self._recent + guides))
        return draws

    def extend(self, missed: Points, share: float, n_chains: int, allowance: float) -> None:
        """Add components for points that the proposal missed: `share` of some posterior."""
        if missed.n_effective < 3:
            return
        old, d = self.proposal.mixture, len(missed.x)
        new = _parts(_fit(missed, n_chains, self._rng), 1)
        if n_local := int(min(allowance / ((d + 1) * (d + 2) / 2), 2 * d, n_chains)):
            x = missed.x[:, self._rng.choice(len(missed.weights), n_local, p=missed.weights)]
            fits = local_gaussians(self.proposal, np.unique(x, axis=1))
            new += [(2 / len(fits), *fit) for fit in fits]
        room, sizes = float(np.clip(math.sqrt(share), 0.1, 0.5)), [part[0] for part in new]
        parts = [(room * size / sum(sizes), mean, root) for size, mean, root in new]
        parts += _parts(old, 1 - room)
        self.proposal = self.proposal._replace(mixture=_with(old, parts))

    def widen(self, n: int, log_reach: float) -> float:
        """Spend about n calls on walks into the tails and on draws. Returns the share of Z gained.

        That is the share at which the old weights were over Z exp(`log_reach`).
        """
        old, d = self.proposal, self.proposal.space.ndim
        if not self._recent or old.prior_share == 1:
            return 0.0
        points, log_cap = pooled(self._recent), self.log_evidence + log_reach + _LURE
        log_w = old.log_weights(points)
        points = points._replace(log_weights=points.log_weights - np.logaddexp(0, log_cap - log_w))
        n_steps = int(min(30 + 24 * d, 3 * math.sqrt(n)))
        n_chains = 2 * n // (3 * n_steps) + 1
        starts = points.x[:, self._rng.choice(log_w.size, n_chains, p=points.weights)]
        kept = self._rng.permutation(self._walked.T)[: 3 * n_chains // 4]
        starts[:, : len(kept)] = kept.T  # since a long walk goes further than many short ones
        walkers = walk(old, starts, log_cap, n_steps, self._rng)
        self._walked = walkers.x[:, -n_chains:]
        self.extend(walkers, 0.1, starts.shape[1], n / 4)
        draws = self.improve(n // 3 + 1, walkers)
        if not draws.n_effective:
            return 0.0
        gained = old.beyond(draws, self.log_evidence + log_reach)
        return math.exp(gained.log_total - draws.log_total)

    def _refit(self, points: Points) -> None:
        points = points.thinned(self._most_points, self._rng)
        mixture, x, weights = self.proposal.mixture, points.x, points.weights
        if self.efficiency < _GOOD_FIT:
            mixture = _split(mixture, points, self._rng)
        for _ in range(3):
            mixture = mixture.refined(x, weights)
        # Small modes get more than their due, and the wide component spans what there is.
        parts = [part for part in _parts(mixture, 1) if part[0] > _LEAST_SHARE**1.5]
        mixture = _with(mixture, [(share**0.7, *rest) for share, *rest in parts])
        if points.n_effective > 10 * len(x):
            mixture.means[-1], root = mean_and_root(np.ascontiguousarray(x), weights)
            if np.all(root.diagonal() > 0):
                mixture.roots[-1] = root * (1 + 2 / len(x) ** 0.5)
        old = self.proposal
        due = weights @ np.exp(old.log_ratios(x, old.space.log_prior(x))) * old.prior_share
        self.proposal = old._replace(
            mixture=mixture, prior_share=float(np.clip(due, _LEAST_PRIOR_SHARE, 0.9))
        )


def worth(points: Points, n: float) -> Points:
    return points._replace(log_weights=points.log_weights - points.log_total + math.log(n))


def _fit(points: Points, n_chains: int, rng: np.random.Generator) -> Mixture:
    n = int(np.clip(points.n_effective, 4 * len(points.x) + 10, 4000))
    x = np.unique(points.thinned(n, rng).x, axis=1)
    return Mixture.fit(x, worth=min(1, 3 * n_chains / x.shape[1]))


def _split(mixture: Mixture, points: Points, rng: np.random.Generator) -> Mixture:
    """Each component, or the clusters into which its points divide. The wide one may bud."""
    x = np.unique(points.thinned(int(points.n_effective) + 1, rng).x, axis=1)
    owners, parts = mixture.explain(x)[1].argmax(axis=0), []
    room = _MOST_PARTS - mixture.shares.size
    for k, old in enumerate(zip(mixture.shares, mixture.means, mixture.roots, strict=True)):
        own, is_wide = x[:, owners == k], k == mixture.shares.size - 1
        clusters = divide(own, 1.0, 2) if room > 0 and own.shape[1] > 4 * len(x) + 10 else []
        if len(clusters) > 1 or is_wide:
            parts += [(size / x.shape[1], mean, root) for size, mean, root in clusters]
            room -= len(clusters) - 1
        else:
            parts.append(old)
    return _with(mixture, parts)


def _parts(mixture: Mixture, total: float) -> list[Part]:
    shares = total * mixture.shares[:-1] / mixture.shares[:-1].sum()
    return list(zip(shares, mixture.means, mixture.roots, strict=False))


def _with(mixture: Mixture, parts: list) -> Mixture:
    """The same wide component, after the largest of these parts."""
    parts = sorted(parts, key=lambda part: -part[0])[: 3 * _MOST_PARTS]
    shares, means, roots = map(np.array, zip(*(part for part in parts if part[0] > 0), strict=True))
    return replace(
        mixture,
        shares=np.append((1 - _WIDE_SHARE) * shares / shares.sum(), _WIDE_SHARE),
        means=np.vstack([means, mixture.means[-1:]]),
        roots=np.vstack([roots, mixture.roots[-1:]]),
    )
