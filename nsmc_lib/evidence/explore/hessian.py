"""Gaussian approximations to the posterior, from finite differences of its log density.

There are two routines. At a mode the scale is unknown, so `at_mode` searches for it, with central
differences that tolerate a boundary. `near_points` takes the scale from a fitted component, and
also finds the gradient, with a quarter of the calls.
"""

from collections.abc import Callable

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]

# The first and the largest guess at a mode's width, in widths of the prior.
FIRST_WIDTH, LARGEST_WIDTH = 0.03, 2.0
# Each scale pass costs 2d calls, and may widen a guess up to 4 times or narrow it up to 30 times.
SCALE_PASSES, CURVATURE_RANGE = 8, (1 / 16, 900)
# The passes stop once no log width changes by more than this.
SCALE_TOLERANCE = 0.5
# Each rotation pass costs d(d + 1) calls. The second corrects the first on a thin ridge.
ROTATION_PASSES = 2
# Bounds on the eigenvalues in a pass, so that a flat direction or a cliff can't spoil the rest.
LEAST_CURVATURE, MOST_CURVATURE = 1e-3, 1e6
# A larger fall in log density marks a boundary, so a one-sided difference is used.
CLIFF = 1e9

# The step of `near_points`, in standard deviations. Shorter is more local, but rounds worse.
LOCAL_STEP = 0.05
# On a noisy likelihood the step grows, up to 1, until a second difference is this times the noise.
SIGNAL_TO_NOISE = 50
# A local Gaussian is widened by this, since a proposal had better be too wide than too narrow.
MARGIN = 1.25
# A local Gaussian is dropped if its own point's squared distance from its mean exceeds FURTHEST +
# FURTHEST_A_PARAMETER * d. A larger limit would keep Gaussians that extrapolate.
FURTHEST, FURTHEST_A_PARAMETER = 20, 4


def cost_at_mode(ndim: int) -> int:
    """The most calls that `at_mode` makes."""
    return 2 * ndim * SCALE_PASSES + ROTATION_PASSES * ndim * (ndim + 1)


def cost_near_point(ndim: int) -> float:
    return (ndim + 1) * (ndim + 2) / 2


def at_mode(
    log_density: LogDensity, x: np.ndarray, height: float, prior_widths: np.ndarray
) -> np.ndarray:
    """A lower-triangular root of the inverse Hessian at x. `log_density` takes rows.

    The differences span about a standard deviation, so they describe the mode and not its tip.
    """

    def curvatures(steps: np.ndarray) -> np.ndarray:
        drops = height - log_density(x + np.vstack([steps, -steps])).reshape(2, -1)
        return np.where(drops.max(axis=0) < CLIFF, drops.sum(axis=0), 2 * drops.min(axis=0))

    widths = FIRST_WIDTH * prior_widths
    for _ in range(SCALE_PASSES):
        stretch = np.clip(curvatures(np.diag(widths)), *CURVATURE_RANGE) ** -0.5
        widths = np.minimum(widths * stretch, LARGEST_WIDTH * prior_widths)
        if np.all(np.abs(np.log(stretch)) < SCALE_TOLERANCE):
            break
    root, (i, j) = np.diag(widths), np.triu_indices(x.size)
    for _ in range(ROTATION_PASSES):
        along_sums = np.zeros((x.size, x.size))  # H_ii + 2 H_ij + H_jj, from quarter steps
        quarters = curvatures((root.T[i] + root.T[j]) / 4)
        along_sums[i, j] = along_sums[j, i] = 4**2 * np.minimum(quarters, CLIFF)
        diagonal = along_sums.diagonal() / 4
        sizes, axes = np.linalg.eigh((along_sums - diagonal - diagonal[:, None]) / 2)
        root = root @ axes / np.sqrt(np.clip(np.abs(sizes), LEAST_CURVATURE, MOST_CURVATURE))
    upper = np.linalg.qr(root.T).R
    return np.ascontiguousarray(upper.T * np.copysign(1, upper.diagonal()))


def near_points(
    log_density: LogDensity,
    x: np.ndarray,
    frames: np.ndarray,
    prior_widths: np.ndarray,
    noise: float,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """A Gaussian's mean and root for each column of x. `log_density` takes columns.

    `frames` has a root of a rough covariance for each. No Gaussian is wider than the prior.
    """
    d, fits, step = len(x), [], np.clip((SIGNAL_TO_NOISE * noise) ** 0.5, LOCAL_STEP, 1)
    axes, (i, j) = np.eye(d), np.triu_indices(d, 1)
    offsets = step * np.hstack([np.zeros((d, 1)), axes, -axes, axes[:, i] + axes[:, j]])
    all_heights = log_density(np.hstack(list(x.T[..., None] + frames @ offsets)))
    for point, frame, heights in zip(x.T, frames, np.split(all_heights, len(frames)), strict=True):
        if not np.ptp(np.fmax(heights, -1e100)) < MOST_CURVATURE:
            continue
        up, down, both = np.split(heights[1:] - heights[0], [d, 2 * d])
        hessian = np.diag(up + down)
        hessian[i, j] = hessian[j, i] = both - up[i] - up[j]
        sizes, directions = np.linalg.eigh(hessian / step**2)
        prior = frame / prior_widths[:, None]
        precision = directions * (np.abs(sizes) + LEAST_CURVATURE) @ directions.T + prior.T @ prior
        try:
            root = np.linalg.cholesky(np.linalg.inv(precision))
        except np.linalg.LinAlgError:
            continue
        newton = root.T @ (up - down) / (2 * step)
        if newton @ newton < FURTHEST + FURTHEST_A_PARAMETER * d:
            fits.append((point + frame @ root @ newton, MARGIN * frame @ root))
    return fits
