"""Nested sampling via sequential Monte Carlo. The names listed here are the public interface."""

from nsmc_lib.checks import ConvergenceError, ModelError
from nsmc_lib.evidence.comparison import compare_models
from nsmc_lib.evidence.estimate import Estimate
from nsmc_lib.evidence.procedure import estimate_evidence
from nsmc_lib.model import Model
from nsmc_lib.model.prior import Prior, UnitCube
from nsmc_lib.result import Result, Schedule
from nsmc_lib.samplers.ans_smc import ans_smc
from nsmc_lib.samplers.invariance import check_kernel
from nsmc_lib.samplers.kernels.coordinate_walk import CoordinateWalk
from nsmc_lib.samplers.kernels.custom import Metropolis, Transition
from nsmc_lib.samplers.kernels.independence import Independence
from nsmc_lib.samplers.kernels.random_walk import RandomWalk
from nsmc_lib.samplers.nested_sampling import nested_sampling
from nsmc_lib.samplers.ns_smc import ns_smc
from nsmc_lib.samplers.tempering import ata_smc, ta_smc
from nsmc_lib.studies.compare import compare_samplers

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
    "Result",
    "Schedule",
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
    "ta_smc",
]
