"""Converts the records of older checkpoints and saved estimates to the current format."""

import math
from typing import Any

from nsmc_lib.evidence.core import Sizes
from nsmc_lib.evidence.storage import records
from nsmc_lib.samplers import normalise

Record = dict[str, Any]
_PAST_BULK = 1e-3  # as that release had it


def checkpoint_state(stored: list) -> Record:
    """Old final runs had no design. `planned` holds the parts that the findings can't rebuild."""
    search, runs, expected_calls, generator = stored
    has_start = search["is"] == "WarmExploration"
    start = search["start"] if has_start else None
    search |= {
        "affords_pilots": search.get("has_pilots", True),
        "first_guess": search.get("guess", -math.inf),
        "pilots": [p | {"passed_bulk": p["unexplored"] <= _PAST_BULK} for p in search["pilots"]],
        "start_was_fitted": has_start and start is None,
    }
    if rounds := search.get("rounds"):
        fitter, proposal = rounds["fitter"], rounds["fitter"]["proposal"]
        prior = {"centres": proposal["prior_centres"], "widths": proposal["prior_widths"]}
        search["fitter"] = fitter | {"settings": None, "prior": prior, "gains": rounds["gains"]}
        search["fitter"]["round_size"] = rounds["usual_size"]
        search["start_was_fitted"] |= has_start and fitter["start"] is not None
    planned = runs and runs | {"expected_calls": expected_calls}
    return {"generator": generator, "search": search, "runs": runs, "planned": planned}


def in_logs(runs: Record, sizes: Record) -> Record:
    """Before format 4, a run held plain sums, and `excess` in place of its largest weights."""
    log_size = math.log(sizes["n_draws"] / sizes["n_runs"])
    for run in (run for run in runs["drawn"] if "term" in run):
        log_weights, term = run["points"]["log_weights"], max(run["term"], 1e-100)
        run |= {"log_term": normalise(log_weights)[1], "largest": log_weights + log_size}
        run["relative_variance"] = (run["variance"] + run["excess"] ** 2) / term**2
    return runs


def saved_design(stored: Record) -> Record:
    """The old `n_draws` included earlier estimates' draws, and was 0 if the search was lost."""
    design = stored | {
        "sizes": records.SIZES.write(Sizes(0, 0, stored["n_draws"])),
        "observed": {"is_lost": not stored["n_draws"]},
    }
    return {"design": design, "fingerprint": stored["fingerprint"]}
