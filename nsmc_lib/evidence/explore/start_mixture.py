"""A first mixture for the posterior draws that a reader brings."""

import itertools
from dataclasses import replace

import numpy as np

from nsmc_lib.evidence.explore.components import listed, rebuilt
from nsmc_lib.samplers import Mixture

# Candidates for each draw's worth in independent draws, the degrees of freedom, and the shrinkage
# of correlations. Two-fold cross-validation chooses among them.
WORTHS, DEGREES, SHRINKAGES = (0.03, 0.1, 0.3, 1.0), (4, 8, 16, 32), (0, 0.3, 0.6, 0.85)
# The most degrees of freedom with several components, since such draws are far from normal.
MIXED_DEGREES = 8
# The halves are made of this many alternating stretches, since neighbours in a chain are alike.
STRETCHES = 8
EM_STEPS = 2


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


def _varied(mixture: Mixture, degrees: int, shrinkage: float) -> Mixture:
    """The mixture with these degrees, and each covariance shrunk toward its diagonal."""
    roots = mixture.roots
    if shrinkage:
        scales = np.linalg.norm(roots, axis=2, keepdims=True)
        correlations = (roots / scales) @ (roots / scales).mT
        identity = np.eye(roots.shape[1])
        roots = scales * np.linalg.cholesky((1 - shrinkage) * correlations + shrinkage * identity)
    return replace(mixture, roots=roots, degrees=degrees)
