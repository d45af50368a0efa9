"""Finding the coordinate and the period of a parameter that is marked as an angle."""

from collections.abc import Sequence

import numpy as np

from nsmc_lib.checks import ModelError
from nsmc_lib.model.space import Circle, SamplingSpace


def circles_of(space: SamplingSpace, names: Sequence[str], draws: np.ndarray) -> tuple[Circle, ...]:
    """Find each angle by probing around prior `draws`, which works for any kind of prior."""
    names = [names] if isinstance(names, str) else [] if names is None else list(names)
    if unknown := [name for name in names if name not in space.names]:
        raise ModelError(f"periodic lists {unknown[0]!r}, which is none of the names {space.names}")
    return tuple(_circle(space, name, draws) for name in dict.fromkeys(names))


def _circle(space: SamplingSpace, name: str, draws: np.ndarray) -> Circle:
    def values(j: int, positions: Sequence[float]) -> np.ndarray:
        x = np.repeat(draws[:, :1], len(positions), axis=1)
        x[j] = positions
        return space.to_parameters(x.T)[:, space.names.index(name)]

    movers = [j for j in range(space.ndim) if np.ptp(values(j, draws[j].tolist())) > 0]
    ends = [_end_of_support(space, draws, j, sign) for j in movers for sign in (-1, 1)]
    if len(ends) != 2 or not np.isfinite(ends).all():
        raise ModelError(
            f"The periodic parameter {name!r} needs a continuous prior of its own, whose two ends "
            "are the same angle, such as stats.uniform(0, 2 * np.pi)."
        )
    first, last = sorted(values(movers[0], ends).tolist())
    return Circle(name, (first, last), movers[0], *ends)


def _end_of_support(space: SamplingSpace, draws: np.ndarray, j: int, sign: int) -> float:
    def is_inside(position: float) -> bool:
        x = draws[:, :1].copy()
        x[j] = position
        with np.errstate(all="ignore"):
            return bool(space.log_prior(x)[0] > -np.inf)

    inside = float(draws[j, 0])
    outside = inside + sign * 1e6 * float(np.ptp(draws[j]))
    if is_inside(outside):
        return sign * np.inf
    for _ in range(80):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_inside(middle) else (inside, middle)
    return inside
