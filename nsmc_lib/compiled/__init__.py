"""The glue to Numba: decorators, vector arithmetic, random numbers and particle arrays."""

from nsmc_lib.compiled.jit import compiled, exp, log1p, strict_math, vectorised
from nsmc_lib.compiled.particles import Particles, Workspace, empty, join, workspace
from nsmc_lib.compiled.stream import Stream, stream_from
