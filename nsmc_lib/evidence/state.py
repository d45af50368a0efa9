"""The state of an estimate as JSON and one array of floats, so that storing it needs no pickle.

The names of these classes and of their fields are part of two stored formats, the checkpoint and
the saved `Estimate`. A new field needs a default, and a renamed one a migration.
"""

import dataclasses
import json
from typing import Any

import numpy as np

from nsmc_lib.compiled.particles import Particles
from nsmc_lib.evidence.calls.checkpoint import State
from nsmc_lib.evidence.calls.counter import Calls
from nsmc_lib.evidence.calls.fingerprint import Fingerprint
from nsmc_lib.evidence.coordinates import Coordinates
from nsmc_lib.evidence.explore.exploration import Exploration
from nsmc_lib.evidence.explore.fitting import Fitter
from nsmc_lib.evidence.explore.peaks import Effort, Peak
from nsmc_lib.evidence.explore.pilot import Pilot
from nsmc_lib.evidence.explore.roughness import Roughness
from nsmc_lib.evidence.explore.rounds import Rounds
from nsmc_lib.evidence.explore.survey import Survey
from nsmc_lib.evidence.explore.warm import Handover, WarmExploration
from nsmc_lib.evidence.proposal import ImportanceProposal, Points
from nsmc_lib.evidence.runs import Drawn, Nested, Runs, Sizes
from nsmc_lib.model.space import Space
from nsmc_lib.result import Plan
from nsmc_lib.samplers.kernels.independence import MixtureDraw
from nsmc_lib.samplers.kernels.mixture import Mixture
from nsmc_lib.samplers.kernels.random_walk import GaussianStep
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.targets import Constraint

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Exploration, WarmExploration, Survey, Particles, Roughness, Peak, Effort, Pilot),
        *(Rounds, Fitter, ImportanceProposal, Points, Mixture, Handover, Fingerprint),
        *(Plan, Constraint, Move, GaussianStep, MixtureDraw, Runs, Sizes, Nested, Drawn),
    )
}
_GENERATORS = "SFC64", "PCG64", "PCG64DXSM", "MT19937", "Philox"


def pack(value: Any) -> State:
    parts, size = [np.empty(0)], 0

    def tree(value: Any) -> Any:
        nonlocal size
        name = type(value).__name__
        if isinstance(value, np.ndarray):
            # The layout is kept, since it decides the order of a sum and so its last digit.
            order: Any = "F" if value.ndim == 2 and value.strides[0] < value.strides[1] else "C"
            parts.append(value.ravel(order))
            size += value.size
            return {"is": "array", "at": size - value.size, "shape": value.shape, "order": order}
        if isinstance(value, Coordinates):
            return {"is": name, "in_scores": value.in_scores, "centre": tree(value.centre)}
        if isinstance(value, Space):
            return {"is": name}
        if name in _CLASSES:
            fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
            return {"is": name} | {key: tree(each) for key, each in fields.items()}
        if isinstance(value, list | tuple):
            items = [tree(each) for each in value]
            return items if isinstance(value, list) else {"is": "tuple", "items": items}
        return value.item() if isinstance(value, np.generic) else value

    return State(tree(value), np.concatenate(parts))


def unpack(state: State, model: Space, calls: Calls) -> Any:
    """A `Space` stands for that of the `Coordinates` that came last before it."""
    coordinates: list[Coordinates] = []

    def value(tree: Any) -> Any:
        if not isinstance(tree, dict):
            return [value(each) for each in tree] if isinstance(tree, list) else tree
        fields = {key: value(each) for key, each in tree.items()}
        match name := fields.pop("is"):
            case "array":
                flat = state.numbers[fields["at"] :][: np.prod(fields["shape"], dtype=int)]
                return flat.copy().reshape(fields["shape"], order=fields["order"])
            case "tuple":
                return tuple(fields["items"])
            case "Coordinates":
                coordinates.append(Coordinates(model, calls, **fields))
                return coordinates[-1]
            case "Space":
                return coordinates[-1].space
        kind = _CLASSES[name]
        declared = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        later = {f.name: fields.pop(f.name) for f in declared if not f.init and f.name in fields}
        built = kind(**fields)
        for key, each in later.items():
            setattr(built, key, each)
        return built

    return value(state.tree)


def words(rng: np.random.Generator) -> str:
    return json.dumps(rng.bit_generator.state, default=np.ndarray.tolist)


def generator(words: str) -> np.random.Generator:
    """The generator whose state `words` gave."""
    state = json.loads(words)
    kinds = {name: getattr(np.random, name) for name in _GENERATORS}
    bits = kinds[state["bit_generator"]]()
    bits.state = state
    return np.random.Generator(bits)
