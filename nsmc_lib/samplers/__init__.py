"""The paper's algorithms, a file each, and the steps that they share."""

from nsmc_lib.samplers.kernels.mixture import Mixture
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.resampling import resample
from nsmc_lib.samplers.result import Result, Schedule, ScheduleParts, normalise, parts_of
from nsmc_lib.samplers.run import Kernel, Run
from nsmc_lib.samplers.targets import Constraint, Target, Tempered
