"""Walking out along the ridges and tails that the proposal covers too thinly."""

import math

import numpy as np

from nsmc_lib.evidence.proposal import ImportanceProposal, Points

_ACCEPTED, _SNAPSHOTS = 0.25, 10
_LEAPS = 8  # steps for each that is a reflection
_MARGIN = 1.25  # a component had better be too wide than too narrow
_STEP = 0.05  # of finite differences, in the standard deviations of a nearby component


def walk(
    proposal: ImportanceProposal,
    starts: np.ndarray,
    log_cap: float,
    n_steps: int,
    rng: np.random.Generator,
) -> Points:
    """Random walks on the posterior times w / (w + c), which turns them away from what is covered.

    Each adapts its own step, so the points are a guide and no sample. They weigh the same.
    """
    mixture = proposal.mixture

    def heights(x: np.ndarray) -> np.ndarray:
        log_prior, log_likelihood = proposal.evaluate(x)
        log_w = log_likelihood + proposal.log_ratios(
            x, np.fmax(log_prior, proposal.least_log_prior)
        )
        return log_prior + log_likelihood - np.logaddexp(0, log_cap - log_w)

    x, height, kept = starts.copy(), heights(starts), []
    scales = np.full(height.size, 1.5 / math.sqrt(len(x)))
    every = max(n_steps // (2 * _SNAPSHOTS), 1)
    for step in range(n_steps):
        if step % (2 * every) == 0:  # shaped like a nearby component
            chances = mixture.explain(x)[1][:-1] + 1e-300
            roots = mixture.roots[(np.log(chances) + rng.gumbel(size=chances.shape)).argmax(axis=0)]
        y = x + scales * np.einsum("ijk,ki->ji", roots, rng.standard_normal(x.shape))
        for _, _, j, low, high in proposal.space.circles:
            y[j] = low + (y[j] - low) % (high - low)
        if is_leap := step % _LEAPS == _LEAPS // 2:
            y = _reflected(proposal, x, rng)
        new = heights(y)
        moves = new > height - rng.exponential(size=height.size)
        x[:, moves], height[moves] = y[:, moves], new[moves]
        scales *= 1 if is_leap else np.exp(0.2 * (moves - _ACCEPTED))
        if 2 * step >= n_steps - 1 and (n_steps - 1 - step) % every == 0:
            kept.append(x.copy())
    x = np.hstack(kept)
    return Points(x, np.zeros(x.shape[1]), np.zeros(x.shape[1]))


def _reflected(proposal: ImportanceProposal, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each point with an outlying coordinate mirrored in the prior's centre.

    That crosses the seam of an angle which was not marked as one, and finds a mode of other sign.
    """
    offsets, y = x - proposal.prior_centres[:, None], x.copy()
    odds = np.abs(offsets) / proposal.prior_widths[:, None]
    chosen = (odds / rng.exponential(size=x.shape) ** 0.5).argmax(axis=0), np.arange(x.shape[1])
    y[chosen] -= 2 * offsets[chosen]
    return y


def local_gaussians(
    proposal: ImportanceProposal, x: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The mean and root of Laplace's approximation about each column, none wider than the prior.

    It gives the shape of a ridge for far fewer calls than a sample of the ridge would take.
    """
    d, mixture, fits = len(x), proposal.mixture, []
    axes, (i, j) = np.eye(d), np.triu_indices(d, 1)
    offsets = _STEP * np.hstack([np.zeros((d, 1)), axes, -axes, axes[:, i] + axes[:, j]])
    frames = mixture.roots[mixture.explain(x)[1][:-1].argmax(axis=0)]
    probes = np.hstack(list(x.T[..., None] + frames @ offsets))
    all_heights = np.add(*proposal.evaluate(probes)).reshape(len(frames), -1)
    for point, frame, heights in zip(x.T, frames, all_heights, strict=True):
        if not np.ptp(np.fmax(heights, -1e100)) < 1e6:
            continue
        up, down, both = np.split(heights[1:] - heights[0], [d, 2 * d])
        hessian = np.diag(up + down)
        hessian[i, j] = hessian[j, i] = both - up[i] - up[j]
        sizes, directions = np.linalg.eigh(hessian / _STEP**2)
        prior = frame / proposal.prior_widths[:, None]
        precision = directions * (np.abs(sizes) + 1e-3) @ directions.T + prior.T @ prior
        try:
            root = np.linalg.cholesky(np.linalg.inv(precision))
        except np.linalg.LinAlgError:
            continue
        newton = root.T @ (up - down) / (2 * _STEP)
        if newton @ newton < 20 + 4 * d:  # or the point would be no draw of its own Gaussian
            fits.append((point + frame @ root @ newton, _MARGIN * frame @ root))
    return fits
