"""Exploring from a start: posterior draws, a few good points, or an earlier estimate's proposal.

The start gives the first proposal, so no pilot is needed to find the posterior. The calls that the
estimate itself can spare go to the search for other modes, and to pilots once those are affordable.
Without a pilot there is no schedule, and the final runs are importance sampling alone.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsmc_lib.compiled.particles import Particles
from nsmc_lib.evidence.calls.fingerprint import Fingerprint
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore import components, exploration, roughness
from nsmc_lib.evidence.explore.exploration import DONE, Exploration
from nsmc_lib.evidence.explore.fitting import PRIOR_SHARES, Fitter
from nsmc_lib.evidence.explore.peaks import Effort, Peak
from nsmc_lib.evidence.explore.pilot import FIRST_CHAIN_COST, fewest_chains
from nsmc_lib.evidence.explore.rounds import Rounds
from nsmc_lib.evidence.explore.survey import Survey, survey
from nsmc_lib.evidence.explore.warm_search import WarmSearch
from nsmc_lib.evidence.proposal import ImportanceProposal, Points, pooled
from nsmc_lib.model.space import columns_from
from nsmc_lib.samplers.kernels.mixture import Mixture

# The smallest budget with a start. Fewer draws could not show their own error.
SMALLEST_BUDGET = 100
# The calls that the estimate itself needs, for each of d + 2. A budget below it goes to the final
# draws whole. Of what is beyond it, the search and the fitting get their shares.
NEEDED = 100
# Without pilots: the shares for the search, for a round of fitting, and at which fitting ends.
MODES, ROUND, END = 0.25, 0.06, 0.55
# A round of fewer than this times d squared draws adds more noise to a covariance than it takes
# out. Then the start's own fit is kept, if its efficiency is above that.
INSTRUCTIVE, GOOD_ENOUGH = 5, 0.02
# From a few points, climbing and the Hessians may take this share of the budget.
CLIMBING = 0.35
# From draws, the one climb among them may take this share of the spare calls.
OWN_CLIMB = 0.08
# Pilots are run if the first one's share would pay for its fewest chains this many times over.
PILOT_MARGIN = 1.0
# An extension of one peak gets a new pilot only if it is this many times the earlier budget.
RESCOUT = 5
# Fewer distinct rows than this, plus so many for each parameter, are points to climb from.
FEWEST_DRAWS, DRAWS_A_PARAMETER = 10, 3
# In later fits, each distinct draw counts as this over d independent ones, as in a random walk.
# More steadies small rounds, and lets a poor start linger.
START_WORTH = 1.0
# Draws from the prior, at no call, for its widths.
FREE_DRAWS = 2000
# The start's rows at which log L is tried, in search of the best: with calls to spare, and without.
ROWS_TRIED, FEWEST_TRIED = 16, 4


class Handover(NamedTuple):
    """What an estimate leaves for a later one. Only the fingerprint depends on its final runs."""

    coordinates: Coordinates
    proposal: ImportanceProposal
    log_guess: float  # at Z
    log_cap: float
    n_draws: float  # from that proposal, that would be as precise as the whole estimate
    peaks: list[Peak]
    effort: Effort
    generation: int  # the estimates that it holds
    fingerprint: Fingerprint


@dataclass
class WarmExploration(Exploration):
    """Give either `start`, as columns in `coordinates`, or `earlier`."""

    start: np.ndarray | None = None
    earlier: Handover | None = None
    has_pilots: bool = False
    guess: float = -math.inf  # at log Z, if no round of fitting has made one

    @property
    def smallest_budget(self) -> int:
        if self.earlier or self._has_draws:
            return SMALLEST_BUDGET
        return super().smallest_budget

    @property
    def log_evidence(self) -> float:
        if self.fitter.log_evidence > -math.inf or self.pilots:
            return super().log_evidence
        return self.guess

    @property
    def is_lost(self) -> bool:
        return False

    def look_for_modes(self, rng: np.random.Generator) -> str:
        calls, space = self.coordinates.calls, self.coordinates.space
        calls.stage, self.budget, self.uncovered = "Looking for modes", calls.left, 0.0
        x = columns_from(space.sample, rng, FREE_DRAWS)
        unevaluated = Particles(x, space.log_prior_of_draws(x), np.full(FREE_DRAWS, -np.inf))
        self.survey = Survey(unevaluated, 1.0, is_flat=False)
        mixture = self._mixture_of_start(rng)
        best = self._best_points(mixture, rng)
        new = self._search_from(best, mixture, rng) if self._spare > 0 or not mixture else []
        if mixture is None and not self.peaks:
            raise ValueError(
                "The budget is too small to climb from start and measure the peak: give a larger "
                "one, or posterior draws."
            )
        if mixture is None:
            mixture = components.of_peaks(self.peaks)
        elif self.start is not None:
            mixture = components.with_tails(mixture, self.start)
        self._fit_first(components.with_peaks(mixture, new) if new else mixture, best, rng)
        return "fit_proposal"

    def fit_proposal(self, rng: np.random.Generator) -> str:
        if self.has_pilots:
            self._refit(
                exploration.PLAIN_ROUNDS, exploration.END - 2 * exploration.FRESH_PILOT, rng
            )
            return "run_fresh_pilot"
        is_fitted = self._has_draws or self.earlier
        if is_fitted and self._spare <= 0:
            return DONE
        calls, proposal = self.coordinates.calls, self.fitter.proposal
        calls.stage, size = "Fitting the proposal", self.rounds.size(calls)
        self.fitter.improve(size, rng)
        is_instructive = size >= INSTRUCTIVE * proposal.space.ndim**2
        if is_fitted and not is_instructive and self.fitter.efficiency > GOOD_ENOUGH:
            self.fitter.proposal = proposal
        else:
            self._refit(1, END, rng)
        return "finish"

    def _guides(self, samples: list[Points]) -> list[Points]:
        """The start stays among them, since a small pilot may lose one of its modes."""
        return [self.fitter.pilot_points, *samples]

    def _evaluated_points(self) -> Points:
        """The start's own points have no log-likelihoods."""
        nothing = Points(self.survey.draws.x[:, :0], np.empty(0), np.empty(0))
        return pooled([nothing, *self.fitter.recent])

    @property
    def _has_draws(self) -> bool:
        if self.start is None:
            return False
        fewest = FEWEST_DRAWS + DRAWS_A_PARAMETER * len(self.start)
        return np.unique(self.start, axis=1).shape[1] >= fewest and np.ptp(self.start, axis=1).all()

    @property
    def _was_scouted(self) -> bool:
        """Whether an earlier estimate had one peak, and pilots as large as a new one would be."""
        if not (self.earlier and self.earlier.n_draws and len(self.earlier.peaks) == 1):
            return False
        return self.earlier.effort.pilots > 0 and self.budget < RESCOUT * self.earlier.effort.budget

    @property
    def _spare(self) -> float:
        return self.budget - NEEDED * (self.coordinates.space.ndim + 2)

    def _mixture_of_start(self, rng: np.random.Generator) -> Mixture | None:
        if self.earlier:
            self.peaks = list(self.earlier.peaks)
            return self.earlier.proposal.mixture
        if self.start is None or not self._has_draws:
            return None
        return components.cross_validated(self.start)

    def _best_points(self, mixture: Mixture | None, rng: np.random.Generator) -> Points:
        """A few points of the start, with their log-likelihoods."""
        space = self.coordinates.space
        x = components.draws(mixture, rng) if self.start is None else np.unique(self.start, axis=1)  # type: ignore[arg-type]
        x = x[:, space.log_prior(x) > -np.inf]
        x = x[:, rng.permutation(x.shape[1])[: ROWS_TRIED if self._spare > 0 else FEWEST_TRIED]]
        values = space.log_likelihood(x)
        if not (self.earlier or values.max() > -np.inf):
            raise ValueError(
                f"The likelihood is zero at all {values.size} points of start that were tried. "
                f"Are its columns in the order {self.coordinates.model.names}?"
            )
        return Points(x, values, values + space.log_prior(x))

    def _search_from(
        self, best: Points, mixture: Mixture | None, rng: np.random.Generator
    ) -> list[Peak]:
        """Returns the peaks that the start lacked."""
        coordinates, d = self.coordinates, self.coordinates.space.ndim
        self.roughness = roughness.measure(coordinates.space, *best[:2], self.survey.widths)
        if self._spare > 0:
            self._evaluate_some_of_the_survey(rng)
        allowance = min(CLIMBING * self.budget, self._most_mode_calls)
        search = WarmSearch(coordinates, self.survey, allowance, self.roughness, self.effort)
        search.take_in(best.x, self.peaks)
        in_order = best.x[:, np.argsort(-best.log_weights)].T
        if mixture is None:
            search.climb_from(in_order)
        elif not self.earlier:
            search.end = coordinates.calls.count + min(OWN_CLIMB * self._spare, allowance)
            search.take_in_draws(mixture, in_order[0])
        self.peaks, n_known = search.peaks, len(search.peaks)

        pilot_cost = PILOT_MARGIN * FIRST_CHAIN_COST * fewest_chains(d) * self.depth()
        self.has_pilots = (
            exploration.FIRST_PILOT * self.budget >= pilot_cost and not self._was_scouted
        )
        if self._spare > 0:
            share = exploration.MODES if self.has_pilots or self._was_scouted else MODES
            search.look_around(min(share * self._spare, self._most_mode_calls), rng)
        self.effort = search.effort
        if self.has_pilots:
            self._take_survey(rng)
            self.has_pilots = not self.survey.is_empty  # or a pilot would have nothing to climb
        return self.peaks[n_known:]

    def _evaluate_some_of_the_survey(self, rng: np.random.Generator) -> None:
        space = self.coordinates.space
        few = survey(space, rng, fewest_chains(space.ndim), 0).draws
        for whole, part in zip(self.survey.draws, few, strict=True):
            whole[..., : few.n] = part

    def _fit_first(self, mixture: Mixture, best: Points, rng: np.random.Generator) -> None:
        d = self.coordinates.space.ndim
        x = self.start if self._has_draws else components.draws(mixture, rng)
        assert x is not None
        x = x[:, self.coordinates.space.log_prior(x) > -np.inf]
        guides = Points(x, np.zeros(x.shape[1]), np.zeros(x.shape[1]))
        seen = np.hstack([best.x, *(peak.mean[:, None] for peak in self.peaks)])
        proposal = self._first_proposal(lambda: mixture, x if self._has_draws else seen, rng)
        if proposal.prior_share < 1:
            proposal = proposal._replace(prior_share=PRIOR_SHARES[0])
        log_w = proposal.log_weights(best)[best.log_likelihood > -np.inf]
        self.guess = self.earlier.log_guess if self.earlier else float(np.median(log_w))
        most = exploration.ROUND_CALLS + exploration.ROUND_CALLS_A_COVARIANCE * d**2
        size = min(
            (exploration.ROUND if self.has_pilots else ROUND) * self.budget,
            self._size_multiple * most,
        )
        fitter = Fitter(proposal, guides, noise=self.roughness.noise)
        if self._has_draws:
            fitter.start = guides.summing_to(START_WORTH * np.unique(x, axis=1).shape[1] / d)
        self.rounds = Rounds(fitter, size, self.target_error)
