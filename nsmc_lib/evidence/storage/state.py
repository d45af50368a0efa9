"""A run between two steps, as a checkpoint holds it, and the design that an estimate keeps."""

from dataclasses import dataclass, field, replace

import numpy as np

from nsmc_lib.calls.checkpoint import Packed
from nsmc_lib.calls.counter import Calls
from nsmc_lib.calls.fingerprint import Fingerprint
from nsmc_lib.evidence.core import NO_LEVELS, Design, FinalRuns
from nsmc_lib.evidence.explore.findings import Findings, Request
from nsmc_lib.evidence.explore.planning import design_of
from nsmc_lib.evidence.explore.settings import DEFAULTS
from nsmc_lib.evidence.storage import older_formats, records
from nsmc_lib.evidence.storage.packing import pack, unpack
from nsmc_lib.model import SamplingSpace


@dataclass
class State:
    search: Findings | Design  # the findings, until they are frozen
    rng: np.random.Generator
    runs: FinalRuns = field(default_factory=FinalRuns)


def write_state(state: State) -> Packed:
    search, stored = state.search, {"generator": records.write_generator(state.rng)}
    if isinstance(search, Findings):
        form = records.findings_form(search.coordinates, DEFAULTS)
        return pack(stored | {"search": form.write(search), "runs": None})
    design = records.design_form(search.coordinates).write(search)
    return pack(stored | {"design": design, "search": None, "runs": records.RUNS.write(state.runs)})


def read_state(packed: Packed, model: SamplingSpace, request: Request) -> State:
    stored = unpack(*packed)
    stored = older_formats.checkpoint_state(stored) if isinstance(stored, list) else stored
    rng, planned = records.read_generator(stored["generator"]), stored.get("planned")
    sizes = (stored.get("design") or planned or {}).get("sizes")
    runs = records.RUNS.read(sizes and older_formats.in_logs(stored["runs"], sizes))
    search = stored["search"] or stored["design"]
    coordinates = records.read_coordinates(search, model, request.calls)
    if "design" in stored:
        return State(records.design_form(coordinates).read(search), rng, runs)
    found = records.findings_form(coordinates, request.settings).read(search)
    if not planned:
        return State(found, rng)
    sizes, schedule = records.SIZES.read(planned["sizes"]), records.SCHEDULE.read(planned["plan"])
    design = design_of(found, request, sizes, planned["expected_calls"])
    design = replace(design, log_cap=planned["log_cap"], nested_end=planned["nested_end"])
    return State(replace(design, schedule=schedule), rng, runs)


def write_design(design: Design, runs: FinalRuns) -> Packed:
    """Pack the design with the model's fingerprint, but no schedule: an extension needs none."""
    coordinates, points = design.coordinates, runs.points
    fingerprint = Fingerprint.of_prior(coordinates.model)
    fingerprint.add(coordinates.model, coordinates.to_model(points.x), points.log_likelihood, 0)
    stored = records.design_form(coordinates).write(replace(design, schedule=NO_LEVELS))
    return pack({"design": stored, "fingerprint": fingerprint.write()})


def read_design(packed: Packed, model: SamplingSpace, calls: Calls) -> tuple[Design, Fingerprint]:
    stored = unpack(*packed)
    stored = stored if "design" in stored else older_formats.saved_design(stored)
    coordinates = records.read_coordinates(stored["design"], model, calls)
    design = records.design_form(coordinates).read(stored["design"])
    return design, Fingerprint.read(stored["fingerprint"])
