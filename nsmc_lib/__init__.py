"""Nested sampling via sequential Monte Carlo. The names in `__all__` are the public interface.

Describe a model with `Model`. The paper's method is then `ns_smc(model, seed=1)`, and `rare_event`
applies it to a probability. `estimate_evidence`, which this project adds, is mostly importance
sampling. Each has its `help`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nsmc_lib import _moved
from nsmc_lib.checks import ConvergenceError, ModelError
from nsmc_lib.model import Model, Prior, UnitCube
from nsmc_lib.samplers import Result, Schedule
from nsmc_lib.samplers.ans_smc import ans_smc
from nsmc_lib.samplers.bayes_factors import compare_models
from nsmc_lib.samplers.invariance import check_kernel
from nsmc_lib.samplers.kernels.coordinate_walk import CoordinateWalk
from nsmc_lib.samplers.kernels.custom import Metropolis, Transition
from nsmc_lib.samplers.kernels.independence import Independence
from nsmc_lib.samplers.kernels.random_walk import RandomWalk
from nsmc_lib.samplers.kernels.self_tuning import SelfTuning
from nsmc_lib.samplers.nested_sampling import nested_sampling
from nsmc_lib.samplers.ns_smc import ns_smc
from nsmc_lib.samplers.rare_event import rare_event
from nsmc_lib.samplers.result import RareEvent
from nsmc_lib.samplers.tempering import ata_smc, ta_smc

if TYPE_CHECKING:
    from nsmc_lib.evidence import Estimate, estimate_evidence
    from nsmc_lib.harness.compare_samplers import compare_samplers

__version__ = "0.2.0"
__all__ = [
    "ConvergenceError",
    "CoordinateWalk",
    "Estimate",
    "Independence",
    "Metropolis",
    "Model",
    "ModelError",
    "Prior",
    "RandomWalk",
    "RareEvent",
    "Result",
    "Schedule",
    "SelfTuning",
    "Transition",
    "UnitCube",
    "ans_smc",
    "ata_smc",
    "check_kernel",
    "compare_models",
    "compare_samplers",
    "estimate_evidence",
    "nested_sampling",
    "ns_smc",
    "rare_event",
    "ta_smc",
]


def __getattr__(name: str) -> Any:
    """Import `evidence` and `harness` on first use, since the samplers don't need them."""
    if name not in __all__:
        return _moved.renamed(__name__, name)
    room = "harness.compare_samplers" if name == "compare_samplers" else "evidence"
    return getattr(importlib.import_module(f"nsmc_lib.{room}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
