"""The library's errors, and checks of the arguments that the samplers share."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import psutil

Seed = int | np.random.SeedSequence | np.random.Generator
MOST_CALLS = 1e12  # a run that would need more likelihood calls is refused


class ModelError(ValueError):
    """A `ValueError`: the prior or the likelihood does not do what a `Model` needs.

    The likelihood may have raised, given NaN, +inf or the wrong shape, or been zero at every point
    tried. The prior may be unusable, or its draws and density may disagree.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> nsmc.Model(lambda x: 0.0, [])
    Traceback (most recent call last):
    nsmc_lib.checks.ModelError: The prior is empty: give one distribution for each parameter
    """


class ZeroLikelihoodError(ModelError):
    """The likelihood was zero at every point tried."""


class ConvergenceError(RuntimeError):
    """A `RuntimeError`: a run could not reach an estimate that deserves to be reported.

    The particles may have collapsed to the spacing of floats, the evidence may be infinite, or a
    budget may be so small that no run came near the posterior.

    Examples
    --------
    >>> import numpy as np
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> infinite = nsmc.Model(lambda x: -np.log(x[:, 0]), stats.uniform(), vectorized=True)
    >>> nsmc.ans_smc(infinite, 200, seed=1)
    Traceback (most recent call last):
    nsmc_lib.checks.ConvergenceError: The run did not converge: ...
    """


def count(name: str, value: Any, minimum: int) -> int:
    """`value` as an int. 1e3 counts as a whole number."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and float(value).is_integer() and value >= minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def positive(name: str, value: Any) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 1e-100 < value < 1e100):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def affordable(n_calls: float) -> None:
    if n_calls > MOST_CALLS:
        raise ValueError(
            f"That would take about {n_calls:.0e} likelihood calls: ask for a larger target_error "
            "or a smaller budget"
        )


def fraction(name: str, value: Any, *, allow_zero: bool = False) -> float:
    if not (isinstance(value, numbers.Real) and (0 < float(value) < 1 or allow_zero and not value)):
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}")
    return float(value)


def counts(name: str, value: Any, length: int, meaning: str) -> list[int]:
    """A list of `length` positive ints. A single number is repeated."""
    if isinstance(value, str | Mapping) or not np.iterable(value):
        return [count(name, value, 1)] * length
    value = list(value)
    if len(value) != length:
        raise ValueError(f"{name} must be one number, or {length}: {meaning}. It has {len(value)}")
    return [count(f"each of {name}", item, 1) for item in value]


def flag(name: str, value: Any) -> bool:
    if value not in (True, False, None):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}")
    return str(value)


def population(n_particles: Any, ndim: int, minimum: int, states_kept: int = 1) -> int:
    n = count("n_particles", n_particles, minimum)
    needed = 5 * 8 * n * states_kept * (ndim + 2)  # a move holds about five copies of the particles
    if needed > 1e8 and needed > psutil.virtual_memory().total:
        size = f"n_particles={n:,}"
        if states_kept > 1:
            size += f", with {states_kept:,} states of each chain kept,"
        raise ValueError(f"{size} needs {needed / 1e9:,.0f} GB, too much for memory")
    return n


def generator(seed: Seed) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    if not isinstance(seed, np.random.SeedSequence):
        seed = count("seed", seed, 0)
    return np.random.Generator(np.random.SFC64(seed))
