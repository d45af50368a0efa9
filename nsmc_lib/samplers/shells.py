"""The running sum over likelihood shells that NS-SMC and ANS-SMC share."""

import math

import numpy as np

from nsmc_lib.compiled import Particles, vectorised
from nsmc_lib.samplers.families import Generation
from nsmc_lib.samplers.result import Result, normalise
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import UNCONSTRAINED


class Shells:
    def __init__(self, run: Run) -> None:
        self._run = run
        self.log_mass = 0.0  # log P_t, the prior mass above the latest threshold
        self.log_evidence = -math.inf
        self._shells: list[tuple] = []  # for each shell, what `result` needs

    def peel(self, particles: Particles, survives: np.ndarray) -> float:
        """Weigh the particles that fall below a new threshold, and shrink the prior mass.

        Returns the share of Z that the survivors stand for: NaN while L is zero everywhere.
        """
        points, log_likelihoods, log_inside, log_above = _divide(
            particles.x, particles.log_likelihood, survives
        )
        n = survives.size
        log_share = self.log_mass - math.log(n)
        log_evidence, log_ahead = log_share + log_inside, log_share + log_above
        families = self._run.families(particles)
        self._shells.append(
            (self.log_mass, log_evidence, log_share, points, log_likelihoods, families, survives)
        )

        self.log_evidence = _log_sum(self.log_evidence, log_evidence)
        # The realised fraction, not alpha: they differ unless N alpha is whole.
        surviving = 1 - log_likelihoods.size / n
        self.log_mass += math.log(surviving) if surviving else -math.inf
        self._run.on_level(len(self._shells), self.log_evidence)
        return math.exp(log_ahead - _log_sum(log_ahead, self.log_evidence))

    def close(self, particles: Particles) -> None:
        """The last shell has no upper threshold: it takes every particle."""
        self.peel(particles, np.zeros(particles.n, dtype=bool))

    def result(self, *, is_adaptive: bool, n_missed: int = 0) -> Result:
        """`n_missed` is the number of levels that the run died out before reaching."""
        run, columns = self._run, zip(*self._shells, strict=True)
        log_masses, log_evidences, log_shares, points, parts, families, survivors = columns
        generations = list(map(Generation, range(len(parts)), families, survivors))
        log_likelihoods = np.concatenate(parts)
        log_weights = np.repeat(log_shares, [part.size for part in parts]) + log_likelihoods
        weights, _ = normalise(log_weights)
        if is_adaptive:
            sizes = np.bincount(families[log_evidences.index(max(log_evidences))])
            run.pilot_families = float(sizes.sum() ** 2 / (sizes @ sizes))
        return run.result(
            np.concatenate(points, axis=1),
            run.diagnostics(generations, weights, is_adaptive, n_missed),
            log_evidence=self.log_evidence,
            weights=weights,
            log_likelihoods=log_likelihoods,
            schedule=run.schedule(),
            history=run.history(UNCONSTRAINED, log_masses),
            log_prior_masses=np.array(log_masses + (-math.inf,) * n_missed),
            shell_log_evidences=np.array(log_evidences),
        )


@vectorised
def _divide(
    x: np.ndarray, log_likelihood: np.ndarray, survives: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The non-survivors' points and log L, then log sum(L) over them and over the survivors."""
    inside, above, n = np.empty(survives.size, np.uint64), np.empty(survives.size), 0
    for i in range(survives.size):
        inside[n], above[i - n] = i, log_likelihood[i]
        n += not survives[i]
    points, below = np.empty((len(x), n)), np.empty(n)
    for j in range(len(x)):
        for i in range(n):
            points[j, i] = x[j, inside[i]]
    for i in range(n):
        below[i] = log_likelihood[inside[i]]
    return points, below, normalise(below)[1], normalise(above[: survives.size - n])[1]


def _log_sum(a: float, b: float) -> float:
    """np.logaddexp, at a quarter of the cost."""
    high, low = (a, b) if a > b else (b, a)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))
