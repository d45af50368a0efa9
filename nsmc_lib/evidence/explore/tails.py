"""Tail walks: MCMC that seeks the ridges and tails where the proposal is too thin.

The target is the posterior times w / (w + c), for the importance weight w and a cap c. That factor
is small wherever the proposal already covers the posterior, so it pushes the walks outwards.
"""

import math
from typing import NamedTuple

import numpy as np

from nsmc_lib.evidence.core import ImportanceProposal, Points

# The first step size, times sqrt(d), in standard deviations of a nearby component.
FIRST_SCALE = 1.5
# Each walk adapts its step towards ACCEPTANCE, at ADAPTATION_SPEED. Faster is noisier.
ACCEPTANCE, ADAPTATION_SPEED = 0.25, 0.2
# States kept from the second half of a walk. More would only be closer copies of one another.
STATES_KEPT = 10


class PriorScales(NamedTuple):
    centres: np.ndarray
    widths: np.ndarray


def walk(
    proposal: ImportanceProposal,
    starts: np.ndarray,
    log_cap: float,
    n_steps: int,
    reflection_period: int,
    prior: PriorScales,
    rng: np.random.Generator,
) -> Points:
    """States of a walk from each column. They aren't a posterior sample, so weights are equal."""
    mixture = proposal.mixture

    def heights(x: np.ndarray) -> np.ndarray:
        log_prior, log_likelihood = proposal.evaluate(x)
        log_ratios = proposal.log_ratios(x, np.fmax(log_prior, proposal.least_log_prior))
        log_w = log_likelihood + log_ratios
        return log_prior + log_likelihood - np.logaddexp(0, log_cap - log_w)

    x, height, kept = starts.copy(), heights(starts), []
    scales = np.full(height.size, FIRST_SCALE / math.sqrt(len(x)))
    every = max(n_steps // (2 * STATES_KEPT), 1)
    for step in range(n_steps):
        if step % (2 * every) == 0:  # use the shape of a component, drawn by responsibility
            chances = mixture.explain(x)[1][:-1] + 1e-300
            roots = mixture.roots[(np.log(chances) + rng.gumbel(size=chances.shape)).argmax(axis=0)]
        y = x + scales * np.einsum("ijk,ki->ji", roots, rng.standard_normal(x.shape))
        for _, _, j, low, high in proposal.space.circles:
            y[j] = low + (y[j] - low) % (high - low)
        if is_reflection := step % reflection_period == reflection_period // 2:
            y = _reflected(x, prior, rng)
        new = heights(y)
        moves = new > height - rng.exponential(size=height.size)
        x[:, moves], height[moves] = y[:, moves], new[moves]
        scales *= 1 if is_reflection else np.exp(ADAPTATION_SPEED * (moves - ACCEPTANCE))
        is_second_half = 2 * step >= n_steps - 1
        if is_second_half and (n_steps - 1 - step) % every == 0:
            kept.append(x.copy())
    x = np.hstack(kept)
    return Points(x, np.zeros(x.shape[1]), np.zeros(x.shape[1]))


def _reflected(x: np.ndarray, prior: PriorScales, rng: np.random.Generator) -> np.ndarray:
    """Each point with an outlying coordinate mirrored in the prior's centre.

    That crosses the wrap of an angle that was not marked periodic, and finds sign-flipped modes.
    """
    offsets, y = x - prior.centres[:, None], x.copy()
    odds = np.abs(offsets) / prior.widths[:, None]
    chosen = (odds / rng.exponential(size=x.shape) ** 0.5).argmax(axis=0), np.arange(x.shape[1])
    y[chosen] -= 2 * offsets[chosen]
    return y
