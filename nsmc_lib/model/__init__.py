"""A reader's likelihood and prior: checked, and converted to the form that the samplers take."""

from nsmc_lib.model.model import (
    CompiledModel,
    Model,
    check_prior,
    full_rank_space,
    sorted_parameters,
    space_of,
)

__all__ = [
    "CompiledModel",
    "Model",
    "check_prior",
    "full_rank_space",
    "sorted_parameters",
    "space_of",
]
