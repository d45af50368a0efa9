"""`estimate_evidence`, which this project adds. No other part of the library imports it.

    design = explore(...)            # explore/: heuristics, which set the cost and the error
    runs = final_runs(design, ...)   # core/: unbiased for Z, whatever the design
    estimate = judge(design, runs)   # judge/: the error and the verdict

`procedure` calls these three. Beside them, `start/` reads a reader's start, and `storage/` writes
and reads the state from which a later run continues.
"""

import functools

from nsmc_lib import _moved
from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.evidence.procedure import estimate_evidence
from nsmc_lib.samplers.bayes_factors import compare_models

__getattr__ = functools.partial(_moved.renamed, __name__)
