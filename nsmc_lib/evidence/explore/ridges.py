"""When normal scores do more harm than good: they curve a thin, straight ridge."""

import numpy as np

from nsmc_lib.evidence.core import Coordinates
from nsmc_lib.evidence.explore.settings import Settings
from nsmc_lib.samplers.kernels.clusters import cluster_of

# Scores have lost digits if they span under _BLURRED while the values span _RESOLVED, relatively.
_BLURRED, _RESOLVED = 1e-11, 1e-9


def is_bent(coordinates: Coordinates, z: np.ndarray, settings: Settings) -> bool:
    """Whether normal scores curve a ridge in these points, or lose their precision."""
    z, model, (least_gain, fewest_points) = np.unique(z, axis=1), coordinates.model, settings.ridge
    if not coordinates.scores.size or z.shape[1] < fewest_points.at(len(z)) or model.circles:
        return False
    x = coordinates.to_model(z)
    with np.errstate(all="ignore"):
        log_jacobian = np.mean(model.log_prior(x) - coordinates.space.log_prior(z))
        gain = _log_volume(z) - _log_volume(x) - log_jacobian
        is_blurred = np.ptp(z, axis=1) < _BLURRED
        is_finer = np.ptp(x, axis=1) > _RESOLVED * np.abs(x).max(axis=1)
    return bool(np.inf > gain > least_gain.at(len(z)) or np.any(is_blurred & is_finer))


def _log_volume(x: np.ndarray) -> float:
    return np.log(cluster_of(x, 1.0).root.diagonal()).sum() if np.abs(x).max() < 1e100 else np.inf
