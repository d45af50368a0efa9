"""The glue to Numba: decorators, vector arithmetic, random numbers and particle arrays."""
