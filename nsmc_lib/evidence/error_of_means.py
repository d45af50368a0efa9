"""The Monte Carlo error of each posterior mean, from a weighted sample."""

import numpy as np
from scipy import special

# A variance that rests on fewer effective terms than this is not reported. With a heavy tail, the
# points that would have dominated it have usually not been drawn yet.
FEWEST_TERMS = 10


def mean_errors(
    offsets: np.ndarray, weights: np.ndarray, families: np.ndarray, missed_share: float
) -> np.ndarray:
    """`offsets` has a row for each sample, less the mean. Different `families` are independent.

    The variance is the delta method's, widened by Student's factor for its effective number of
    terms. `missed_share` of the posterior may be missing, and is assumed to lie one SD away.
    """
    scales = np.abs(offsets).max(axis=0)
    offsets = offsets / np.where(scales > 0, scales, 1)  # so that no fourth power overflows
    squares = np.array([np.bincount(families, weights * each) for each in offsets.T]) ** 2
    variance = squares.sum(axis=1)
    with np.errstate(invalid="ignore"):
        n_terms = variance**2 / (squares**2).sum(axis=1)
        sampling = np.sqrt(variance) * special.stdtrit(n_terms, special.ndtr(2)) / 2
        errors = scales * np.hypot(sampling, missed_share * np.sqrt(weights @ offsets**2))
    return np.where(scales > 0, np.where(n_terms >= FEWEST_TERMS, errors, np.inf), 0.0)
