"""The stored form of each object that a run needs in order to resume.

The strings here are the file format, and never change. They are independent of the names of classes
and attributes, which may be renamed freely. To add or remove a field, raise the formats' versions
and, unless its default will do for older files, give `older_formats` the translation.
"""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nsmc_lib import checks
from nsmc_lib.calls.counter import Calls
from nsmc_lib.compiled import Particles
from nsmc_lib.evidence.core.coordinates import Coordinates
from nsmc_lib.evidence.core.design import Design, Effort, Observations, Peak, Sizes
from nsmc_lib.evidence.core.final_runs import FinalRuns, ImportanceRun, NestedRun
from nsmc_lib.evidence.core.proposal import ImportanceProposal, Points
from nsmc_lib.evidence.explore.findings import Findings, Pilot, Stage
from nsmc_lib.evidence.explore.fitting import Fitter
from nsmc_lib.evidence.explore.roughness import Roughness
from nsmc_lib.evidence.explore.settings import Settings
from nsmc_lib.evidence.explore.survey import Survey
from nsmc_lib.evidence.explore.tails import PriorScales
from nsmc_lib.model import SamplingSpace
from nsmc_lib.samplers import Constraint, Mixture, Move, ScheduleParts
from nsmc_lib.samplers.kernels.independence import MixtureDraw
from nsmc_lib.samplers.kernels.random_walk import GaussianStep


class Form(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


_PLAIN = Form(lambda value: value, lambda stored: stored)  # a scalar or an array


def _record(kind: Any, names: str, **forms: Form) -> Form:
    """`names` are the fields' stored names, in the class's order. `forms` has any special forms."""
    fields = [(name, forms.get(name, _PLAIN)) for name in names.split()]

    def write(value: Any) -> Any:
        if value is None:
            return None
        values = [getattr(value, attribute) for attribute in kind.__match_args__]  # all, in order
        return {name: form.write(each) for (name, form), each in zip(fields, values, strict=True)}

    def read(stored: Any) -> Any:
        """A field that an older format lacks takes its default."""
        named = zip(kind.__match_args__, fields, strict=True)
        return stored and kind(**{a: f.read(stored[n]) for a, (n, f) in named if n in stored})

    return Form(write, read)


def _each(form: Form, kind: type = list) -> Form:
    return Form(lambda values: list(map(form.write, values)), lambda s: kind(map(form.read, s)))


def _live(value: Any) -> Form:
    """A field that is not stored, since the resuming call supplies it."""
    return Form(lambda _: None, lambda _: value)


_POINTS = _record(Points, "x log_likelihood log_weights")
_PEAK = _record(Peak, "mean root height")
_EFFORT = _record(Effort, "traced climbs strays pilots budget was_wide")
_DRAW = _record(MixtureDraw, "shares means roots degrees")
_STEP = _record(GaussianStep, "root scale mean")
_DRAW_OR_STEP = Form(
    lambda value: (_DRAW if isinstance(value, MixtureDraw) else _STEP).write(value),
    lambda stored: (_DRAW if "shares" in stored else _STEP).read(stored),
)
SCHEDULE = _record(
    ScheduleParts,
    "targets moves resampling waste_free oversampling",
    targets=_each(_record(Constraint, "level tie"), tuple),
    moves=_each(_record(Move, "proposals n_steps", proposals=_each(_DRAW_OR_STEP, tuple)), tuple),
)
SIZES = _record(Sizes, "n_runs n_chains n_draws")
OBSERVATIONS = _record(
    Observations,
    "is_lost too_narrow all_pilot_chains uncovered is_unresolved flat_value "
    "has_start log_start_weight log_hole log_prior_masses",
)
_PILOT = _record(
    Pilot,
    "plan points log_prior_masses n_chains chain_cost chain_variance unexplored was_cut_short "
    "passed_bulk",
    plan=SCHEDULE,
    points=_POINTS,
)
_SURVEY = _record(
    Survey, "draws support is_flat is_empty", draws=_record(Particles, "x log_prior log_likelihood")
)
RUNS = _record(
    FinalRuns,
    "nested drawn log_correction constant_variance",
    nested=_each(_record(NestedRun, "points log_term log_evidence n_chains", points=_POINTS)),
    drawn=_each(
        _record(ImportanceRun, "points log_term relative_variance largest cost", points=_POINTS)
    ),
)
_BIT_GENERATORS = "SFC64", "PCG64", "PCG64DXSM", "MT19937", "Philox"


def read_coordinates(stored: dict[str, Any], model: SamplingSpace, calls: Calls) -> Coordinates:
    stored = stored["coordinates"]
    return Coordinates(model, calls.evaluate, stored["in_scores"], stored["centre"])


def design_form(coordinates: Coordinates) -> Form:
    return _record(
        Design,
        "coordinates proposal log_guess log_cap sizes schedule chain_cost nested_end "
        "expected_calls earlier_weight generation peaks effort observed",
        coordinates=_coordinates(coordinates),
        proposal=_proposal(coordinates),
        sizes=SIZES,
        schedule=SCHEDULE,
        peaks=_each(_PEAK, tuple),
        effort=_EFFORT,
        observed=OBSERVATIONS,
    )


def findings_form(coordinates: Coordinates, settings: Settings) -> Form:
    fitter = _record(
        Fitter,
        "settings proposal prior noise round_size pilot_points start log_evidence efficiency "
        "recent walk_ends gains",
        settings=_live(settings),
        proposal=_proposal(coordinates),
        prior=_record(PriorScales, "centres widths"),
        pilot_points=_POINTS,
        start=_POINTS,
        recent=_each(_POINTS),
    )
    return _record(
        Findings,
        "coordinates stage budget effort roughness peaks pilots affords_pilots start_was_fitted "
        "first_guess holes uncovered is_checked is_unresolved survey fitter",
        coordinates=_coordinates(coordinates),
        stage=Form(str, Stage),
        effort=_EFFORT,
        roughness=_record(Roughness, "noise gradient_step"),
        peaks=_each(_PEAK),
        pilots=_each(_PILOT),
        holes=_POINTS,
        survey=_SURVEY,
        fitter=fitter,
    )


def _coordinates(coordinates: Coordinates) -> Form:
    return Form(lambda c: {"in_scores": c.in_scores, "centre": c.centre}, lambda _: coordinates)


def _proposal(coordinates: Coordinates) -> Form:
    return _record(
        ImportanceProposal,
        "space mixture prior_share log_constant least_log_prior",
        space=_live(coordinates.space),
        mixture=_record(Mixture, "shares means roots degrees"),
    )


def write_generator(rng: np.random.Generator) -> str:
    return json.dumps(rng.bit_generator.state, default=np.ndarray.tolist)


def read_generator(stored: str) -> np.random.Generator:
    state = json.loads(stored)
    bits = getattr(np.random, checks.choice("It", state["bit_generator"], _BIT_GENERATORS))()
    bits.state = state
    return np.random.Generator(bits)
