"""Adaptive importance sampling: draw from the proposal, weigh, and refit it by EM.

That alone never finds what the proposal does not reach. So components are also added where a pilot
or a tail walk met posterior mass with large weights. The *efficiency* of a proposal is the
effective sample size of its draws, over their number.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from nsmc_lib.evidence.explore import components, hessian, tails
from nsmc_lib.evidence.proposal import ImportanceProposal, Points, pooled
from nsmc_lib.samplers.kernels.covariance import mean_and_root
from nsmc_lib.samplers.kernels.mixture import widening

# Above this efficiency the fit is good: no component is split, and only its own draws guide it.
GOOD_FIT = 0.5
# At an efficiency of zero, the pilots' points count as this share of the draws. More keeps alive
# the modes that the draws miss, and fits the rest less closely.
PILOT_TRUST = 0.3
# Rounds whose draws are pooled. More steady the fit, and hold it back longer.
ROUNDS_POOLED = 3
# EM steps in a round. More would fit the same noisy weights more closely.
EM_STEPS = 3
# The most points in a fit, and more for each d squared. More cost time but no calls.
MOST_POINTS, POINTS_A_COVARIANCE = 8000, 20
# A component with a smaller share is dropped.
LEAST_SHARE = 1e-6
# Shares are raised to this power, so that a small mode gets more draws than its due.
SHARE_POWER = 0.7
# The wide component is refitted only with this many effective points for each parameter.
POINTS_FOR_WIDE = 10
# Bounds on the share of draws from the prior, which keeps every weight below L over that share.
PRIOR_SHARES = 0.02, 0.9

# Missed mass needs this many effective points to get components of its own.
FEWEST_MISSED = 3
# Those get the root of its share, within these bounds: enough draws to be weighed, never all.
NEW_SHARES = 0.1, 0.5
# The most local Gaussians, for each parameter, and their total share against the clusters'.
LOCAL_FITS_A_PARAMETER, LOCAL_SHARE = 2, 2

# Walks are drawn to log weights this far beyond the cap. Larger goes further, to less mass.
LURE = 4.0
# The most steps of a walk, and more for each parameter. Longer walks go further, and are fewer.
WALK_STEPS, WALK_STEPS_A_PARAMETER = 30, 24
# With n calls, a walk is also no longer than this times the root of n.
WALK_STEPS_A_ROOT = 3
# Shares of a round's calls: for the walks, for local Gaussians (on top), and for new draws.
WALKING, LOCAL_FITTING, DRAWING = 2 / 3, 1 / 4, 1 / 3
# The share of the walks that go on from the last round's, rather than start afresh.
CONTINUED = 0.75
# The share of the posterior that the walks' points are taken to stand for.
WALKED_SHARE = 0.1


@dataclass
class Fitter:
    proposal: ImportanceProposal
    pilot_points: Points
    log_evidence: float = -math.inf  # from the latest draws, as is the efficiency
    efficiency: float = 0.0
    recent: list[Points] = field(default_factory=list)
    walk_ends: np.ndarray | None = None
    noise: float = 0.0  # in log L
    start: Points | None = None  # draws for every fit, whose weights sum to what they are worth

    def improve(self, n: int, rng: np.random.Generator, walkers: Points | None = None) -> Points:
        """Refit to n new draws, which are returned."""
        draws, _ = self.proposal.draw(rng, n)
        self.efficiency = draws.n_effective / n
        if not self.efficiency:
            return draws
        self.log_evidence = draws.capped(2).log_total - math.log(n)  # one weight can't inflate it
        # So that a few huge weights can't draw every component to themselves.
        points = draws.capped(math.isqrt(n))
        latest = points.thinned(self._most_points, rng).summing_to(points.n_effective)
        self.recent = [*self.recent, latest][-ROUNDS_POOLED:]
        if self.proposal.prior_share < 1:
            n_recent = math.exp(pooled(self.recent).log_total)
            trust = PILOT_TRUST * (1 - self.efficiency / GOOD_FIT) * n_recent
            guides = [self.pilot_points, *([walkers] if walkers else [])] if trust > 0 else []
            guides = [guide.summing_to(min(trust, guide.n_effective)) for guide in guides]
            self._refit(pooled(self.recent + guides + ([self.start] if self.start else [])), rng)
        return draws

    def extend(
        self,
        missed: Points,
        share: float,
        n_chains: int,
        allowance: float,
        rng: np.random.Generator,
    ) -> None:
        """Add components for points that the proposal missed: `share` of some posterior.

        Each cluster of them gets one. `allowance` calls go to local Gaussians, which give the shape
        of a ridge for far fewer calls than a sample of it would take.
        """
        if missed.n_effective < FEWEST_MISSED:
            return
        old, d = self.proposal.mixture, len(missed.x)
        new = components.listed(components.clustered(missed, n_chains, rng), 1)
        affordable = allowance / hessian.cost_near_point(d)
        if n_local := int(min(affordable, LOCAL_FITS_A_PARAMETER * d, n_chains)):
            x = missed.x[:, rng.choice(len(missed.weights), n_local, p=missed.weights)]
            fits = self._local_gaussians(np.unique(x, axis=1))
            new += [(LOCAL_SHARE / len(fits), *fit) for fit in fits]
        room, total = float(np.clip(math.sqrt(share), *NEW_SHARES)), sum(each[0] for each in new)
        new = [(room * size / total, mean, root) for size, mean, root in new]
        mixture = components.rebuilt(old, new + components.listed(old, 1 - room))
        self.proposal = self.proposal._replace(mixture=mixture)

    def widen(self, n: int, log_reach: float, rng: np.random.Generator) -> float:
        """Spend about n calls on tail walks and on draws. Returns the share of Z gained.

        That is the share at which the old weights were over Z exp(`log_reach`).
        """
        old, d = self.proposal, self.proposal.space.ndim
        if not self.recent or old.prior_share == 1:
            return 0.0
        log_cap = self.log_evidence + log_reach + LURE
        longest = WALK_STEPS + WALK_STEPS_A_PARAMETER * d
        n_steps = int(min(longest, WALK_STEPS_A_ROOT * math.sqrt(n)))
        n_walks = int(WALKING * n) // n_steps + 1
        walkers = tails.walk(old, self._walk_starts(n_walks, log_cap, rng), log_cap, n_steps, rng)
        self.walk_ends = walkers.x[:, -n_walks:]
        self.extend(walkers, WALKED_SHARE, n_walks, LOCAL_FITTING * n, rng)
        draws = self.improve(int(DRAWING * n) + 1, rng, walkers)
        if not draws.n_effective:
            return 0.0
        gained = old.beyond(draws, self.log_evidence + log_reach)
        return math.exp(gained.log_total - draws.log_total)

    @property
    def _most_points(self) -> int:
        return MOST_POINTS + POINTS_A_COVARIANCE * self.proposal.space.ndim**2

    def _walk_starts(self, n: int, log_cap: float, rng: np.random.Generator) -> np.ndarray:
        points = pooled(self.recent)
        log_w = self.proposal.log_weights(points)
        points = points._replace(log_weights=points.log_weights - np.logaddexp(0, log_cap - log_w))
        starts = points.x[:, rng.choice(log_w.size, n, p=points.weights)]
        if self.walk_ends is not None:
            continued = rng.permutation(self.walk_ends.T)[: int(CONTINUED * n)]
            starts[:, : len(continued)] = continued.T
        return starts

    def _local_gaussians(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        proposal, mixture = self.proposal, self.proposal.mixture
        frames = mixture.roots[mixture.explain(x)[1][:-1].argmax(axis=0)]
        return hessian.near_points(
            lambda y: np.add(*proposal.evaluate(y)), x, frames, proposal.prior_widths, self.noise
        )

    def _refit(self, points: Points, rng: np.random.Generator) -> None:
        points = points.thinned(self._most_points, rng)
        old, mixture, x, weights = self.proposal, self.proposal.mixture, points.x, points.weights
        if self.efficiency < GOOD_FIT:
            mixture = components.split(mixture, points, rng)
        for _ in range(EM_STEPS):
            mixture = mixture.refined(x, weights)
        kept = [each for each in components.listed(mixture, 1) if each[0] > LEAST_SHARE]
        mixture = components.rebuilt(mixture, [(s**SHARE_POWER, *rest) for s, *rest in kept])
        if points.n_effective > POINTS_FOR_WIDE * len(x):
            mixture.means[-1], root = mean_and_root(np.ascontiguousarray(x), weights)
            if np.all(root.diagonal() > 0):
                mixture.roots[-1] = root * widening(len(x))
        prior_share = weights @ np.exp(old.log_ratios(x, old.space.log_prior(x))) * old.prior_share
        self.proposal = old._replace(
            mixture=mixture, prior_share=float(np.clip(prior_share, *PRIOR_SHARES))
        )
