"""A seed gives the same run whatever instructions the processor offers."""

import os
import subprocess
import sys

import numpy as np
import pytest

import nsmc_lib as nsmc
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis
from nsmc_lib.samplers import tempering
from nsmc_lib.samplers.kernels import random_walk

TOLERANCE = 1e-6


def log_evidences():
    model = FactorAnalysis(3)
    return np.array([nsmc.ata_smc(model, 3000, seed=s, n_steps=30).log_evidence for s in range(3)])


@pytest.mark.slow
def test_tempering_on_three_factors_agrees_with_a_generic_processor():
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    generic = np.loadtxt(
        subprocess.check_output([sys.executable, __file__], env=environment).split()
    )
    np.testing.assert_allclose(log_evidences(), generic, rtol=0, atol=TOLERANCE)


@pytest.mark.slow
def test_a_planted_difference_changes_the_run_only_without_the_rounding(monkeypatch):
    """The control, which works on any processor, even one that is itself generic.

    Between real ones, the search for the first temperature was seen to end 4e-7 apart.
    """

    def nudged(log_likelihood, alpha, longest, exact=tempering.temperature_step):
        return exact(log_likelihood, alpha, longest) * (1 + 4e-7 * (longest == 1))

    def gap():
        with monkeypatch.context() as patch:
            patch.setattr(tempering, "temperature_step", nudged)
            planted = log_evidences()
        return np.abs(planted - log_evidences()).max()

    assert gap() < TOLERANCE
    monkeypatch.setattr(random_walk, "coarsen", id)
    monkeypatch.setattr(tempering, "_coarse", float)
    assert gap() > TOLERANCE


if __name__ == "__main__":
    print(*log_evidences())
