"""A reader's likelihood and prior: checked, and converted to the form that the samplers take."""

from nsmc_lib.model.model import CompiledModel, Model, space_of

__all__ = ["CompiledModel", "Model", "space_of"]
