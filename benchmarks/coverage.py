"""What the default settings of `estimate_evidence` spend, and what they find."""

import math
from collections.abc import Iterator

import pandas as pd

from benchmarks import runs
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab
from tests.support import hard_models, published_models
from tests.support.real_models import second_mode

_HARD = ("egg box", "unequal modes", "many plateaus", "zero almost everywhere")
_PUBLISHED = ("oxygen demand", "eight schools", "Pima", "LogGamma", "galaxies", "Rosenbrock")
_NARROWER = {2: (10, 100, 1000), 5: (3, 5, 10), 10: (2, 2.5, 4), 20: (1.5, 2, 2.5)}


def defaults(n_seeds: int) -> Iterator[pd.DataFrame]:
    spike = SpikeAndSlab()
    models = {"spike and slab": (spike, math.log(spike.evidence()))}
    models |= {name: hard_models.MODELS[name] for name in _HARD}
    models |= {name: published_models.MODELS[name][:2] for name in _PUBLISHED}
    yield pd.DataFrame(
        {"Model": name, **runs.summary(runs.repeat(*model, n_seeds))}
        for name, model in models.items()
    )


def second_modes(n_seeds: int) -> Iterator[pd.DataFrame]:
    rows = []
    for ndim, ratios in _NARROWER.items():
        for ratio in ratios:
            found = runs.repeat(*second_mode(ndim, 0.05 / ratio), n_seeds)
            n_found = (found["miss"] > -math.log(2) / 2).sum()
            rows.append(
                (
                    str(ndim),
                    f"{ratio:g}",
                    f"{n_found} of {n_seeds}",
                    f"{found['calls'].mean():,.0f}",
                )
            )
    yield pd.DataFrame(rows, columns=["d", "Times narrower", "Found", "Calls"])
