"""Checks and notices about the call itself: its dimension, prior transform and running time."""

import math
from collections.abc import Callable

from nsmc_lib.checks import ModelError
from nsmc_lib.evidence.start.cube import interchangeable
from nsmc_lib.model import Model, space_of

# Above this many parameters, even the fewest chains that span the space would not fit in memory.
MOST_PARAMETERS = 1000
# Sorting up to this many parameters makes few enough modes for the search to find them all.
MOST_SORTED = 3
# Give notice if a run is expected to take longer than this.
LONG_SECONDS = 600
# The calls that the defaults make on the easiest models: a base, and a number per parameter.
DEFAULT_CALLS, CALLS_A_PARAMETER = 70_000, 40_000


def check_dimension(ndim: int) -> None:
    if ndim > MOST_PARAMETERS:
        raise ModelError(
            f"The model has {ndim:,} parameters. estimate_evidence fits full covariances, so it "
            f"suits a few dozen and can't hold over {MOST_PARAMETERS:,}. Integrate out the latent "
            "ones, or use a sampler that takes gradients."
        )


def sorted_parameters(model: Model) -> int:
    """How many of a `UnitCube`'s coordinates its transform sorts: the largest such group, or 0."""
    return max(map(len, interchangeable(space_of(model))), default=0)


def about_sorting(model: Model) -> str | None:
    if (k := sorted_parameters(model)) <= MOST_SORTED:
        return None
    return (
        f"The prior transform seems to sort {k} parameters, which makes {k}! copies of each mode "
        "in the cube. That costs many calls, and copies may be missed. In place of np.sort(u), "
        "write 1 - np.cumprod((1 - u) ** (1 / np.arange(len(u), 0, -1))), which has the same law."
    )


def about_time(
    ndim: int, budget: int | None, target_error: float | None, notice: Callable[[str], None]
) -> Callable[[float], None]:
    """A callback that takes the seconds per call, and gives notice if the run will be long."""
    n_calls = budget or math.inf
    if target_error:
        n_calls = min(n_calls, DEFAULT_CALLS + CALLS_A_PARAMETER * ndim + target_error**-2)

    def on_timed(seconds: float) -> None:
        if (total := seconds * n_calls) <= LONG_SECONDS:
            return
        units = (86_400, "days"), (3600, "hours"), (60, "minutes")
        size, unit = next((size, unit) for size, unit in units if total >= 2 * size)
        notice(
            f"At {seconds:.2g} s a call, {n_calls:,.0f} calls will take about {total / size:,.0f} "
            f"{unit}{'' if n_calls == budget else ' or more'}. `budget` limits the calls, "
            "`workers` shares them out, and `checkpoint` lets a stopped run go on."
        )

    return on_timed
