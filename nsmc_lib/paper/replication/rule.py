"""The rule that says whether one of our numbers agrees with a published one.

It was fixed before any paper-scale run. A `cell` is a row of `published()`, and `ours` is the row
of our table with the same keys.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab
from nsmc_lib.paper.spike_and_slab.results import TEMPERED
from nsmc_lib.paper.weight_choice import prior_mass_mean, prior_mass_median

AGREES, DISAGREES, NOT_COMPARABLE = VERDICTS = ("agrees", "disagrees", "not comparable")
Z_LIMIT = 3.5  # combined standard errors
COUNT_LIMIT = 0.05  # of a published evaluation count
HEAVY_TAIL = 3.0  # p_t is heavy-tailed once its standard deviation is this many times its mean


class Judgement(NamedTuple):
    verdict: str
    z: float = math.nan
    note: str = ""
    our_se: float = math.nan
    against: str = "paper"  # or "exact": what z measures the distance from


def judge(cell: Any, ours: Any) -> Judgement:
    value = ours[cell.quantity]
    if cell.quantity == "seconds":
        return Judgement(NOT_COMPARABLE, note="times are reported, never compared")
    if ours.get("n_particles", cell.n_particles) != cell.n_particles:
        return Judgement(NOT_COMPARABLE, note="run with another N than the paper's")
    if cell.table in ("table_3", "table_5") and ours["repeats"] < cell.repeats:
        # Our standard error must stand in for the paper's, so we need as many runs.
        return Judgement(NOT_COMPARABLE, note="fewer runs than the paper's")
    if cell.quantity == "evals":
        return _within(_beyond_rounding(value, cell), COUNT_LIMIT * cell.published)
    if cell.quantity in ("exp_weight", "star_weight"):
        return _within(value - cell.published, cell.unit)
    if cell.quantity == "ksd":
        return _mean(value, ours["ksd_se"], cell, ours["ksd_se"])
    if cell.table == "table_6":
        return _prior_mass(value, ours.get("repeats", cell.repeats), cell)
    return _evidence(ours, cell)


def _beyond_rounding(value: float, cell: Any) -> float:
    """The signed distance from the interval of numbers that round to the printed cell."""
    gap = value - cell.published
    return float(gap - np.clip(gap, -cell.unit / 2, cell.unit / 2))


def _within(gap: float, limit: float) -> Judgement:
    return Judgement(AGREES if abs(gap) <= limit * (1 + 1e-9) else DISAGREES)


def _mean(value: float, se: float, cell: Any, published_se: float) -> Judgement:
    if not se > 0:
        return Judgement(NOT_COMPARABLE, note="our runs give no standard error")
    z = _beyond_rounding(value, cell) / math.hypot(se, published_se)
    return _within(z, Z_LIMIT)._replace(z=z, our_se=se)


def _evidence(ours: Any, cell: Any) -> Judgement:
    if cell.method in TEMPERED:
        share = ours["median"] / SpikeAndSlab().evidence()
        note = f"not comparable by mean; the median run finds {share:.2f} Z"
        return Judgement(NOT_COMPARABLE, note=note, our_se=ours["se"])
    judgement = _mean(ours["mean"], ours["se"], cell, cell.published_se)
    if judgement.verdict != DISAGREES:
        return judgement
    causes = []
    if cell.method in ("NS", "NS*"):
        late = math.exp(-1 / cell.n_particles)
        z = _mean(late * ours["mean"], late * ours["se"], cell, cell.published_se).z
        causes.append(f"the published weights start one step late; with such weights z = {z:+.1f}")
    if ours["repeats"] < cell.repeats:
        causes.append("a standard error from few runs of a skewed estimate is often too small")
    return judgement._replace(note="; ".join(causes))


def _prior_mass(value: float, repeats: int, cell: Any) -> Judgement:
    """The law of p_t is known, so both standard errors are exact."""
    law = prior_mass_mean if cell.quantity == "mean" else prior_mass_median
    exact, spread = map(float, law(np.array(cell.t), cell.n_particles))
    se, published_se = spread / math.sqrt(repeats), spread / math.sqrt(cell.repeats)
    their_z = -_beyond_rounding(exact, cell) / published_se + 0.0
    our_z = (value - exact) / se
    note = f"against the exact {exact:.2e}, z is {our_z:+.1f} for us, {their_z:+.1f} for the paper"
    if cell.quantity == "mean" and spread > HEAVY_TAIL * exact:
        verdict = _within(max(abs(our_z), abs(their_z)), Z_LIMIT).verdict
        return Judgement(verdict, our_z, f"heavy-tailed: {note}", se, "exact")
    judgement = _mean(value, se, cell, published_se)
    if judgement.verdict == DISAGREES:
        return judgement._replace(note=f"the published column is read one step late; {note}")
    return judgement
