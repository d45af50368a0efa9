"""A seed gives the same run whatever instructions the processor offers."""

import os
import subprocess
import sys

import numpy as np

SCRIPT = """
import nsmc_lib as nsmc
from nsmc_lib.problems.factor_analysis import FactorAnalysis
from nsmc_lib.samplers import tempering
from nsmc_lib.samplers.kernels import random_walk

def log_z(seed):
    return nsmc.ata_smc(FactorAnalysis(3), 3000, seed=seed, n_steps=30).log_evidence

print(*map(log_z, range(3)))
random_walk.coarsen, tempering._coarse = id, float
print(*map(log_z, range(3)))
"""


def run(**environment):
    command = [sys.executable, "-c", SCRIPT]
    return np.loadtxt(subprocess.check_output(command, env=os.environ | environment).splitlines())


def test_tempering_on_three_factors_agrees_with_a_generic_processor():
    (ours, our_unrounded), (generic, generic_unrounded) = run(), run(NUMBA_CPU_NAME="generic")
    np.testing.assert_allclose(ours, generic, rtol=0, atol=1e-6)
    # The control: unless this processor is itself generic, the runs part without the rounding.
    gap = np.abs(our_unrounded - generic_unrounded).max()
    assert gap == 0 or gap > 1e-6
