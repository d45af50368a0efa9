"""Whether the search was wide enough for the posterior that it found."""

from nsmc_lib.evidence.explore.findings import Findings
from nsmc_lib.evidence.explore.settings import Settings


def shortfall(found: Findings, settings: Settings) -> str:
    """A warning if the search was too narrow, or else an empty string."""
    if _is_plain(found, settings) or was_wide(found, settings):
        return ""
    return (
        "The budget is too small to search widely: a mode may have been missed. For this model, "
        f"give well over {max(_budget_to_search(found, settings), found.effort.budget):,.0f}."
    )


def was_wide(found: Findings, settings: Settings) -> bool:
    """Whether the search would do for any posterior, so that an extension need not repeat it."""
    is_paid_for = found.is_checked and found.effort.budget >= _budget_to_search(found, settings)
    first = found.pilots[0] if found.pilots else None
    may_hide_a_spike = first and first.was_cut_short and first.unexplored > settings.breadth.scouted
    return found.effort.was_wide or is_paid_for and not may_hide_a_spike


def _is_plain(found: Findings, settings: Settings) -> bool:
    effort, breadth = found.effort, settings.breadth
    return (
        len(found.peaks) == 1
        and found.fitter.efficiency > breadth.plain_efficiency
        and effort.strays <= breadth.stray_climbs * effort.climbs
        and effort.traced >= breadth.traced.at(found.ndim)
    )


def _budget_to_search(found: Findings, settings: Settings) -> int:
    """The budget for a wide search. It grows with levels and peaks, unless one peak fits well."""
    (least, a_level, a_peak), n_peaks = settings.breadth.budgets, len(found.peaks)
    if n_peaks > 1 or found.fitter.efficiency <= settings.breadth.plain_efficiency:
        n_levels = int(found.expected_levels(settings))
        n_levels = len(found.best_pilot.schedule.targets) if found.pilots else n_levels
        least = max(least, a_level * n_levels, a_peak * n_peaks)
    return least * (found.ndim + 2)
