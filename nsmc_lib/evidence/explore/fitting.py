"""Adaptive importance sampling: draw from the proposal, weigh, and refit it by EM.

That alone never finds mass that the proposal does not reach. So components are also added wherever
a pilot or a tail walk found posterior mass with large weights.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from nsmc_lib.evidence.core import ImportanceProposal, Points, pooled
from nsmc_lib.evidence.explore import components, hessian, tails
from nsmc_lib.evidence.explore.settings import Settings
from nsmc_lib.samplers.kernels.covariance import mean_and_root
from nsmc_lib.samplers.kernels.mixture import widening

_LEAST_SHARE = 1e-6  # a component with a smaller share is dropped
_POINTS_FOR_WIDE = 10  # effective points per parameter needed to refit the wide component
_FEWEST_MISSED = 3  # effective points needed for missed mass to get its own components
_LOCAL_SHARE = 2  # the local Gaussians' total weight, relative to the clusters'
_WALKED_SHARE = 0.1  # the share of the posterior that the walks' points are assumed to cover


@dataclass
class Fitter:
    settings: Settings
    proposal: ImportanceProposal
    prior: tails.PriorScales
    noise: float  # in log L
    round_size: float  # in calls
    pilot_points: Points  # or a start's. They keep in the fit any region that the draws miss.
    start_points: Points | None = None  # used in every fit. Weights sum to their effective size.
    log_evidence: float = -math.inf  # from the latest draws, as is the efficiency
    efficiency: float = 0.0
    recent: list[Points] = field(default_factory=list)
    walk_ends: np.ndarray | None = None
    gains: list[float] = field(default_factory=list)  # of each round of walks

    def improve(self, n: int, rng: np.random.Generator, walkers: Points | None = None) -> Points:
        """Refit to n new draws, which are returned."""
        fitting = self.settings.fitting
        draws, _ = self.proposal.draw(rng, n)
        self.efficiency = draws.n_effective / n
        if not self.efficiency:
            return draws
        self.log_evidence = draws.capped(2).log_total - math.log(n)  # one weight can't inflate it
        # Cap the weights, so that a few huge ones can't attract every component.
        points = draws.capped(math.isqrt(n))
        latest = points.thinned(self._most_points, rng).summing_to(points.n_effective)
        self.recent = [*self.recent, latest][-fitting.rounds_pooled :]
        if self.proposal.prior_share < 1:
            n_recent = math.exp(pooled(self.recent).log_total)
            trust = fitting.pilot_trust * (1 - self.efficiency / fitting.good_efficiency) * n_recent
            others = filter(None, [self.pilot_points, walkers] if trust > 0 else [])
            trusted = [each.summing_to(min(trust, each.n_effective)) for each in others]
            self._refit(pooled([*self.recent, *trusted, *filter(None, [self.start_points])]), rng)
        return draws

    def extend(
        self,
        missed: Points,
        share: float,
        n_chains: int,
        allowance: float,
        rng: np.random.Generator,
    ) -> None:
        """Add components for `missed` points, which hold `share` of the posterior.

        Each cluster of them gets one. `allowance` calls go to local Gaussians, which give the shape
        of a ridge for far fewer calls than a sample of it would take.
        """
        if missed.n_effective < _FEWEST_MISSED:
            return
        old, d, fitting = self.proposal.mixture, len(missed.x), self.settings.fitting
        new = components.listed(components.clustered(missed, n_chains, rng), 1)
        affordable = allowance / hessian.cost_near_point(d)
        if n_local := int(min(affordable, fitting.local_gaussians.at(d), n_chains)):
            x = missed.x[:, rng.choice(len(missed.weights), n_local, p=missed.weights)]
            fits = self._local_gaussians(np.unique(x, axis=1))
            new += [(_LOCAL_SHARE / len(fits), *fit) for fit in fits]
        room = float(np.clip(math.sqrt(share), *fitting.new_shares))
        total = sum(each[0] for each in new)
        new = [(room * size / total, mean, root) for size, mean, root in new]
        mixture = components.rebuilt(old, new + components.listed(old, 1 - room))
        self.proposal = self.proposal._replace(mixture=mixture)

    def widen(self, n: int, log_reach: float, rng: np.random.Generator) -> float:
        """Spend about n calls on tail walks and on draws. Returns the share of Z gained.

        The gain is the share of Z at which the old weights exceeded Z exp(`log_reach`).
        """
        old, walks = self.proposal, self.settings.walks
        if not self.recent or old.prior_share == 1:
            return 0.0
        walking, local_fitting, drawing = walks.shares
        log_cap = self.log_evidence + log_reach + walks.log_weight_sought
        most_steps = walks.steps.most.at(old.space.ndim)
        n_steps = int(min(most_steps, walks.steps.times_root_of_calls * math.sqrt(n)))
        n_walks = int(walking * n) // n_steps + 1
        starts, period = self._walk_starts(n_walks, log_cap, rng), walks.reflection_period
        walkers = tails.walk(old, starts, log_cap, n_steps, period, self.prior, rng)
        self.walk_ends = walkers.x[:, -n_walks:]
        self.extend(walkers, _WALKED_SHARE, n_walks, local_fitting * n, rng)
        draws = self.improve(int(drawing * n) + 1, rng, walkers)
        if not draws.n_effective:
            return 0.0
        gained = old.beyond(draws, self.log_evidence + log_reach)
        return math.exp(gained.log_total - draws.log_total)

    @property
    def _most_points(self) -> int:
        return self.settings.fitting.most_points.at(self.proposal.space.ndim**2)

    def _walk_starts(self, n: int, log_cap: float, rng: np.random.Generator) -> np.ndarray:
        points = pooled(self.recent)
        log_w = self.proposal.log_weights(points)
        points = points._replace(log_weights=points.log_weights - np.logaddexp(0, log_cap - log_w))
        starts = points.x[:, rng.choice(log_w.size, n, p=points.weights)]
        if self.walk_ends is not None:
            continued = rng.permutation(self.walk_ends.T)[: int(self.settings.walks.continued * n)]
            starts[:, : len(continued)] = continued.T
        return starts

    def _local_gaussians(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        proposal, mixture = self.proposal, self.proposal.mixture
        frames = mixture.roots[mixture.explain(x)[1][:-1].argmax(axis=0)]
        return hessian.near_points(
            lambda y: np.add(*proposal.evaluate(y)), x, frames, self.prior.widths, self.noise
        )

    def _refit(self, points: Points, rng: np.random.Generator) -> None:
        points, fitting = points.thinned(self._most_points, rng), self.settings.fitting
        old, mixture, x, weights = self.proposal, self.proposal.mixture, points.x, points.weights
        if self.efficiency < fitting.good_efficiency:
            mixture = components.split(mixture, points, fitting.most_to_split, rng)
        for _ in range(fitting.em_steps):
            mixture = mixture.refined(x, weights)
        kept = [each for each in components.listed(mixture, 1) if each[0] > _LEAST_SHARE]
        if not kept:  # a component has collapsed onto a line, and made every share NaN
            return
        evened = [(share**fitting.share_power, *rest) for share, *rest in kept]
        mixture = components.rebuilt(mixture, evened)
        if points.n_effective > _POINTS_FOR_WIDE * len(x):
            mixture.means[-1], root = mean_and_root(np.ascontiguousarray(x), weights)
            if np.all(root.diagonal() > 0):
                mixture.roots[-1] = root * widening(len(x))
        prior_share = weights @ np.exp(old.log_ratios(x, old.space.log_prior(x))) * old.prior_share
        self.proposal = old._replace(
            mixture=mixture, prior_share=float(np.clip(prior_share, *fitting.prior_shares))
        )
