"""A reader's likelihood and prior: checked, and converted to the form that the samplers take."""

from nsmc_lib.model.model import CompiledModel, Model, check_prior, full_rank_space, space_of
from nsmc_lib.model.prior import Prior, Product, UnitCube
from nsmc_lib.model.space import Density, SamplingSpace, columns_from
