"""The draw, resample and move steps that all the SMC samplers share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles, empty, join, stream_from, workspace
from nsmc_lib.compiled.jit import typed_once
from nsmc_lib.model import Model, SamplingSpace, check_prior, space_of
from nsmc_lib.samplers.diagnostics import Diagnostics
from nsmc_lib.samplers.families import FamilyTree, Generation
from nsmc_lib.samplers.metropolis import (
    BLOCK,
    CustomStep,
    Move,
    Proposal,
    advance,
    advance_in_blocks,
)
from nsmc_lib.samplers.resampling import SCHEMES, resample
from nsmc_lib.samplers.result import Forecast, Population, Result, Schedule, ScheduleParts
from nsmc_lib.samplers.targets import Constraint, Target


class Run:
    """One run's settings, random stream, evaluation count and record of its moves.

    `kernel`, or a proposal that it made, decides the coordinates in which the points move.
    `history` keeps every population.
    """

    stage = "Level"  # the label in the progress line

    def __init__(
        self,
        model: Model | SamplingSpace,
        n_particles: int,
        seed: checks.Seed,
        n_steps: int | None = None,
        resampling: str = "multinomial",
        waste_free: bool = False,
        oversampling: int = 1,
        *,
        kernel: Any = None,
        history: bool = False,
    ) -> None:
        in_parameters = isinstance(kernel, CustomKernel | CustomStep)
        self.space = space_of(model, in_parameters, getattr(kernel, "_in_scores", False))
        self.n = checks.population(n_particles, model.ndim, 1)
        self.rng = checks.generator(seed)
        self.stream = stream_from(self.rng)
        self.mark = self.stream.state.item(0), self.n  # detects reuse of the pilot's random numbers
        self.pilot_mark: tuple[int, int] | None = None
        default_steps = max(10, 2 * model.ndim)
        self.n_steps = default_steps if n_steps is None else checks.count("n_steps", n_steps, 1)
        self.resampling = checks.choice("resampling", resampling, SCHEMES)
        self.waste_free = checks.flag("waste_free", waste_free)
        self.oversampling: Any = oversampling  # multiplies the first draws, if most have L = 0
        self.n_draws = self.n * oversampling
        self.later_sizes: Sequence[int] = ()  # the chains at each level, if their number varies
        self.n_evaluations = self.n_accepted = 0
        self.targets: list[Target] = []
        self.moves: list[Move] = []
        self.acceptance_rates: list[float] = []
        self.fitting_biases: dict[int, float] = {}  # by level, as `adaptation` predicts them
        self.has_own_hastings_ratio: Any = False  # whether the latest custom proposal gave one
        self.pilot_families = math.inf
        self.forecast: Forecast | None = None
        self.n_levels = 0  # 0 unless the levels are fixed beforehand
        self.on_level: Callable[[int, float], None] = lambda level, log_evidence: None
        self.vectorized = getattr(model, "vectorized", True)
        self.given_steps = n_steps and self.n_steps
        self.part_fitted: str | None = None  # in cross-fitting: a half, or "schedule"
        self.tuners: dict[str | None, Any] = {}  # `SelfTuning`'s tuner for each `part_fitted`
        self.checkpoint_format: int | None = None  # selects an older checkpoint's tuning
        self._model, self._own_space = model, self.space
        self._n_chains: list[int] = []
        self._kept: list[tuple] | None = [] if checks.flag("history", history) else None
        self._lineage: list[np.ndarray] = []  # the families at each level
        self._advance_in_blocks = typed_once(advance_in_blocks)
        self._proposal: Any = None  # the latest proposal; `_step` is its prepared form
        self._step: Any = None
        if not in_parameters:
            check_prior(model, may_round=True)

    def start_full(self, n_steps: int) -> None:
        """If waste-free, make as many first draws as N chains of `n_steps` have states."""
        if self.waste_free:
            checks.population(max([self.n, *self.later_sizes]), self.space.ndim, 1, n_steps + 1)
            self.n_draws *= n_steps + 1

    def draw(self) -> Particles:
        self.n_evaluations += self.n_draws
        particles = self.space.draw(self.rng, self.n_draws)
        if self._kept is not None:
            self._kept.append((particles, np.empty(0, int)))
        return particles

    def resample_and_move(
        self, particles: Particles, weights: np.ndarray, target: Target, move: Move
    ) -> Particles:
        """The next population: the ends of N chains or, if waste-free, all their states."""
        n = self.later_sizes[len(self.moves)] if self.later_sizes else self.n
        families, before = self.families(particles), self.n_accepted
        starts = resample(weights, n, self.resampling, self.stream)
        particles, ancestors = self.descendants(particles, weights, starts, target, move)
        self._lineage.append(families[ancestors])
        self.targets.append(target)
        self.moves.append(move)
        self._n_chains.append(n)
        self.acceptance_rates.append((self.n_accepted - before) / (n * move.n_steps))
        if self._kept is not None:
            self._kept.append((particles, ancestors))
        return particles

    def descendants(
        self,
        particles: Particles,
        weights: np.ndarray,
        starts: np.ndarray,
        target: Target,
        move: Move,
    ) -> tuple[Particles, np.ndarray]:
        """Run a chain from each of `starts`. Returns the states kept, and each one's ancestor."""
        if len(move.proposals) == 1 and not self.waste_free:
            return self.moved(particles, move.proposals[0], target, move.n_steps, starts), starts
        states = self._step_by_step(particles.take(starts), target, move)
        return states, np.tile(starts, states.n // starts.size)

    def _step_by_step(self, particles: Particles, target: Target, move: Move) -> Particles:
        earlier_states = []
        for step in range(move.n_steps):
            if self.waste_free:
                earlier_states.append(particles)
            particles = self.moved(particles, move.proposals[step % len(move.proposals)], target)
        return join([*earlier_states, particles])

    def families(self, particles: Particles) -> np.ndarray:
        """For each of the current particles, the first draw that it descends from."""
        return self._lineage[-1] if self._lineage else np.arange(particles.n)

    def moved(
        self,
        particles: Particles,
        proposal: Proposal,
        target: Target,
        n_steps: int = 1,
        chosen: np.ndarray | None = None,
    ) -> Particles:
        """The chosen particles, or all of them, after `n_steps` Metropolis-Hastings steps."""
        density, chosen = self.space.density, np.arange(particles.n) if chosen is None else chosen
        if proposal is not self._proposal:
            self._proposal, self._step = proposal, self.prepared(proposal, BLOCK)
        if isinstance(density, tuple) and isinstance(proposal, tuple):  # both are compiled
            ends = empty(len(particles.x), chosen.size)
            spent, accepted = self._advance_in_blocks(
                density, self._step, target, particles, chosen, ends, n_steps, self.stream.state
            )
        else:
            ends = particles.take(chosen)
            work = workspace(*ends.x.shape)
            spent, accepted = advance(self._step, density, target, ends, n_steps, work, self.stream)
            self.has_own_hastings_ratio = isinstance(proposal, CustomStep) and work.log_ratio.any()
        self.n_evaluations += spent
        self.n_accepted += accepted
        return ends

    def prepared(self, proposal: Any, n_chains: int) -> Any:
        """A frozen proposal, in the form that moves `n_chains` at a time in this run."""
        if isinstance(proposal, CustomStep):
            return replace(proposal, rng=self.rng)
        return self.space.shortcut(proposal, n_chains)

    def schedule(self) -> Schedule:
        settings = self.resampling, self.waste_free, self.oversampling
        parts = ScheduleParts(tuple(self.targets), tuple(self.moves), *settings)
        return Schedule(parts, self.pilot_mark, self.forecast, self.pilot_families)

    def diagnostics(
        self,
        generations: list[Generation],
        shares: np.ndarray,
        is_adaptive: bool,
        n_missed: int = 0,
    ) -> Diagnostics:
        """The diagnostics of an SMC run. `shares` are the generations' particles' shares of Z."""
        first = generations[0]
        n_draws = self.n_draws if first.n_resamplings else first.families.size
        is_multinomial = self.resampling == "multinomial"
        tree = FamilyTree(generations, shares, n_draws, self._n_chains, is_multinomial)
        levels = [target.level for target in self.targets if isinstance(target, Constraint)]
        n_steps = np.array([move.n_steps for move in self.moves])
        rates = np.array(self.acceptance_rates)
        thresholds = np.array(levels) if levels else None
        adapting = self.fitting_biases, self.mark == self.pilot_mark and not is_adaptive
        doubts = self.forecast.doubts if self.forecast else ()
        inherited = math.inf if is_adaptive else self.pilot_families
        recorded = tree, n_steps, rates, thresholds, is_adaptive, n_missed
        return Diagnostics(*recorded, *adapting, tuple(self._lineage), inherited, doubts)

    def history(self, prior: Target, log_totals: Sequence[float]) -> tuple[Population, ...] | None:
        """The populations, if kept. `log_totals` has each target's estimated log integral."""
        if self._kept is None:
            return None
        is_as_seen = self._own_space is space_of(self._model, True)
        levels = zip(self._kept, [prior, *self.targets], log_totals, strict=True)
        return tuple(
            Population(
                each.x.T.copy() if is_as_seen else self.space.to_parameters(each.x.T),
                each.log_likelihood.copy(),
                ancestors,
                np.full(each.n, log_total - math.log(each.n)),
                target,
            )
            for (each, ancestors), target, log_total in levels
        )

    def result(self, x: np.ndarray, diagnostics: Diagnostics, **fields: Any) -> Result:
        return Result(
            n_evaluations=self.n_evaluations,
            samples=self.space.to_parameters(x.T),
            names=self.space.names,
            _periods={circle.name: circle.span for circle in space_of(self._model).circles},
            _diagnostics=diagnostics,
            **fields,
        )


class Kernel(Protocol):
    def fit(self, run: Run, particles: Particles, weights: np.ndarray, target: Target) -> Move:
        """The move for `target`, adapted to weighted particles that approximate it."""


class CustomKernel:
    """A kernel made from a reader's own function."""


def checked(kernel: Any) -> Any:
    """Return `kernel`, which may be None, or raise if it is not a kernel."""
    if isinstance(kernel, type):
        raise ValueError(f"kernel must be an instance: write {kernel.__name__}(...), with brackets")
    if kernel is not None and not hasattr(kernel, "fit"):
        if callable(kernel):
            raise ValueError(
                "kernel is a bare function. Pass Metropolis(function) if it proposes points, or "
                "Transition(function) if it makes a whole step."
            )
        raise ValueError(f"kernel must be a kernel, such as RandomWalk(), not {kernel!r}")
    return kernel
