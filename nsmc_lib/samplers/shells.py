"""The running sum over likelihood shells that NS-SMC and ANS-SMC share."""

import math

import numpy as np

from nsmc_lib.particles import Particles
from nsmc_lib.result import Result, normalise
from nsmc_lib.samplers.run import Run


class Shells:
    def __init__(self) -> None:
        self.log_mass = 0.0  # log P_t, the prior mass above the latest threshold
        self.log_evidence = -math.inf
        self._log_masses: list[float] = []
        self._log_evidences: list[float] = []
        self._points: list[np.ndarray] = []
        self._log_likelihoods: list[np.ndarray] = []
        self._log_shares: list[float] = []

    def peel(self, particles: Particles, survives: np.ndarray) -> None:
        """Weigh the particles that fall below a new threshold, and shrink the prior mass."""
        (inside,) = (~survives).nonzero()
        log_likelihoods = particles.log_likelihood[inside]
        log_share = self.log_mass - math.log(particles.n)
        log_evidence = log_share + normalise(log_likelihoods)[1]
        self._log_masses.append(self.log_mass)
        self._log_evidences.append(log_evidence)
        self._points.append(particles.x.take(inside, axis=1))
        self._log_likelihoods.append(log_likelihoods)
        self._log_shares.append(log_share)

        self.log_evidence = float(np.logaddexp(self.log_evidence, log_evidence))
        # The realised fraction, not alpha: they differ unless N alpha is whole.
        surviving = 1 - inside.size / particles.n
        self.log_mass += math.log(surviving) if surviving else -math.inf

    def close(self, particles: Particles) -> None:
        """The last shell has no upper threshold: it takes every particle."""
        self.peel(particles, np.zeros(particles.n, dtype=bool))

    def result(self, run: Run) -> Result:
        log_likelihoods = np.concatenate(self._log_likelihoods)
        log_shares = np.repeat(self._log_shares, [part.size for part in self._log_likelihoods])
        return Result(
            log_evidence=self.log_evidence,
            n_evaluations=run.n_evaluations,
            samples=run.model._to_parameters(np.concatenate(self._points, axis=1).T),
            weights=normalise(log_shares + log_likelihoods)[0],
            log_likelihoods=log_likelihoods,
            schedule=run.schedule(),
            log_prior_masses=np.array(self._log_masses),
            shell_log_evidences=np.array(self._log_evidences),
        )
