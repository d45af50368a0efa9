"""A test that a kernel leaves its targets invariant.

Prior draws, thinned and weighted, are exact draws from any target that is not too far from the
prior. If the kernel is right, moving them changes the mean of no statistic.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsmc_lib import checks
from nsmc_lib.compiled import Particles, join
from nsmc_lib.model import Model
from nsmc_lib.samplers.kernels.custom import InvalidMove, Metropolis
from nsmc_lib.samplers.limits import zero_everywhere
from nsmc_lib.samplers.run import Kernel, Run, checked
from nsmc_lib.samplers.targets import Constraint, Target, Tempered
from nsmc_lib.samplers.tempering import temperature_step
from nsmc_lib.system import interruptible

# A correct kernel fails at a given target with at most this probability.
P_VALUE = 1e-5
# A pass with a lower p-value may hide a slight fault, such as a wrong ratio at a boundary.
BORDERLINE = 0.01
# The shares of the prior that the targets keep. A smaller one costs more prior draws.
SHARES = (0.5, 0.1)
# One temperature stays well below 1, even for a mild likelihood, to catch a kernel that ignores it.
HIGHEST_TEMPERATURES = (0.3, 1.0)
# Rejection sampling for a target stops after N / LEAST_SHARE prior draws.
LEAST_SHARE = 0.04
# Standing still is invariant, so this share of chains must move, at a threshold and a temperature.
LEAST_MOVED = 0.05
# Each statistic is cut at these quantiles, so that a change in its spread or its tails shows.
CUTS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
# With fewer exact draws than this, a target is left untested.
FEWEST_DRAWS = 50


class Trial(NamedTuple):
    target: Target
    starts: Particles
    ends: Particles
    p_value: float
    fault: str | None

    @property
    def moved(self) -> float:
        """The share of the chains that ended away from their starts."""
        return float((self.ends.x != self.starts.x).any(axis=0).mean())


@dataclass(frozen=True, repr=False)
class KernelCheck:
    """`passed` is the verdict, and `faults` the reasons for a failure. Print it for an account."""

    faults: tuple[str, ...]
    _lines: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        verdict = "The kernel passed." if self.passed else "The kernel FAILED."
        return "\n".join([verdict, *(f"  {line}" for line in self._lines), *self.faults])


@interruptible("The check was not finished.")
def check_kernel(
    model: Model, kernel: Kernel, *, seed: checks.Seed, n_particles: int = 4000, n_steps: int = 20
) -> KernelCheck:
    """Test that a kernel moves, and leaves its targets invariant.

    Exact draws from up to five targets are moved, and must keep their distribution. The targets are
    two thresholds, a plateau if there is one, and two inverse temperatures. They reach only the top
    tenth of the prior, and a pass says nothing of how fast the kernel mixes. A right kernel is
    found not to be invariant at most once in 20,000 checks.

    Parameters
    ----------
    model : Model
        The prior and the likelihood.
    kernel : Metropolis, Transition or a built-in kernel
        The kernel to test.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator
        The source of all randomness.
    n_particles : int
        Exact draws from each target: at least 100. With too few, a slight fault passes. The
        defaults take up to about half a million likelihood calls.
    n_steps : int
        Steps that each draw takes. With too few, a slight fault passes.

    Returns
    -------
    KernelCheck
        Its `passed` is the verdict, and its `faults` are the reasons for a failure. It prints as an
        account of each target.

    Examples
    --------
    >>> import nsmc_lib as nsmc
    >>> from scipy import stats
    >>> model = nsmc.Model(lambda x: -(x**2).sum(axis=1), [stats.norm()] * 2, vectorized=True)
    >>> drifting = nsmc.Metropolis(lambda rng, x: x + rng.random(x.shape))
    >>> nsmc.check_kernel(model, drifting, seed=1).passed
    False
    """
    if kernel is None:
        raise ValueError("kernel must be the kernel to test, such as Metropolis(propose), not None")
    n_particles = checks.count("n_particles", n_particles, 2 * FEWEST_DRAWS)
    run = Run(model, n_particles, seed, n_steps, kernel=checked(kernel))
    pilot, trials, lines = run.draw(), [], []
    if pilot.log_likelihood.max() == -np.inf:
        raise zero_everywhere(pilot.n)
    if is_noisy := not _agree(pilot.log_likelihood, run.space.log_likelihood(pilot.x)).all():
        lines.append(
            "The likelihood is noisy: two calls at one point differ. That is sound if L itself is "
            "estimated without bias, and each value is kept with its point. The values that the "
            "kernel returns could not be checked."
        )
    for target in _targets(pilot):
        if (trial := try_target(run, kernel, target, pilot, is_noisy)) is None:
            lines.append(f"{_name(target, pilot)}: not tested, for too few prior draws reach it")
            continue
        trials.append(trial)
        figures = f" ({trial.moved:.0%} moved, p = {trial.p_value:.1g})"
        figures = "" if math.isnan(trial.p_value) else figures
        word = "borderline, so try more n_particles" if trial.p_value < BORDERLINE else "ok"
        word = "hardly moved" if trial.moved < LEAST_MOVED else word
        lines.append(f"{_name(target, pilot)}: {'FAILED' if trial.fault else word}{figures}")
    faults = [trial.fault for trial in trials if trial.fault][:1] or list(_idleness(trials))
    if faults and isinstance(kernel, Metropolis) and _proposes_nan(run, kernel, pilot):
        faults = ["The kernel proposes NaN, which is always rejected.", *faults]
    return KernelCheck(tuple(faults), tuple(lines))


def _proposes_nan(run: Run, kernel: Kernel, pilot: Particles) -> bool:
    (step,) = kernel.fit(run, pilot, np.ones(pilot.n), _targets(pilot)[0]).proposals
    answer = run.prepared(step, pilot.n).call(pilot.x.T.copy())
    return bool(np.isnan(answer[0] if isinstance(answer, tuple) else answer).any())


def try_target(
    run: Run, kernel: Kernel, target: Target, pilot: Particles, is_noisy: bool = False
) -> Trial | None:
    """Fit the kernel to the `pilot` draws from the prior, and test it on others."""
    log_factors = target.log_factor(pilot.log_likelihood)
    top = log_factors.max()
    starts, weights = _exact_draws(run, target, top)
    if starts.n < FEWEST_DRAWS:
        return None
    move, ends = kernel.fit(run, pilot, np.exp(log_factors - top), target), starts
    try:
        if len(move.proposals) == 1:
            ends = run.moved(starts, move.proposals[0], target, move.n_steps)
        else:
            for step in range(move.n_steps):
                ends = run.moved(ends, move.proposals[step % len(move.proposals)], target)
    except InvalidMove as error:
        return Trial(target, starts, starts, math.nan, f"The kernel's {error}")

    p_value, drift = _largest_drift(starts, ends, weights)
    fault = None if is_noisy else _wrong_likelihood(run, ends, target)
    if not fault and p_value < P_VALUE:
        fault = (
            f"The target is not invariant: {drift}. Look for a missing or inverted Hastings ratio "
            "or, in a Transition, a step that leaves out the prior or target.log_factor. If the "
            "model has a Prior, check too that its log_density is that of its sample."
        ) + " A noisy log L must not be computed anew at the current point." * is_noisy
    return Trial(target, starts, ends, p_value, fault)


def _targets(pilot: Particles) -> list[Target]:
    """Thresholds, the largest plateau if there is one, and temperatures."""
    values, counts = np.unique(pilot.log_likelihood, return_counts=True)
    shares = counts / pilot.n
    above = 1 - shares.cumsum()
    targets: list[Target] = []
    for share in SHARES:
        i = int(np.argmax(above < share - 0.5 / pilot.n))
        tie = max(math.log(shares[i] / (share - above[i])), 0.0)
        targets.append(Constraint(float(values[i]), tie))
    is_plateau = (counts > 1) & (above > 0) & (above + shares / math.e > LEAST_SHARE)
    if is_plateau.any():  # ties matter most where there is as much above the plateau as on it
        i = int(np.argmax(np.minimum(shares, above) * is_plateau))
        targets.append(Constraint(float(values[i]), 1.0))
    limits = zip(SHARES, HIGHEST_TEMPERATURES, strict=True)
    temperatures = {temperature_step(pilot.log_likelihood, *each) for each in limits}
    return targets + [Tempered(temperature) for temperature in sorted(temperatures)]


def _name(target: Target, pilot: Particles) -> str:
    if isinstance(target, Tempered):
        return f"Temperature {target.temperature:.3g}"
    if np.count_nonzero(pilot.log_likelihood == target.level) == 1:
        return f"Threshold log L = {target.level:.4g}"
    return f"Threshold log L = {target.level:.4g}, keeping {math.exp(-target.tie):.0%} of its ties"


def _exact_draws(run: Run, target: Target, top: float) -> tuple[Particles, np.ndarray]:
    """Up to N draws by rejection. A log factor above `top` leaves its excess as a log weight."""
    parts: list[Particles] = []
    while sum(part.n for part in parts) < run.n and len(parts) < 1 / LEAST_SHARE:
        draws = run.draw()
        is_kept = target.log_factor(draws.log_likelihood) + run.rng.exponential(size=draws.n) > top
        parts.append(draws.take(is_kept.nonzero()[0]))
    draws = join(parts)
    draws = draws.take(np.arange(min(draws.n, run.n)))
    log_weights = np.maximum(target.log_factor(draws.log_likelihood) - top, 0)
    return draws, np.exp(log_weights - log_weights.max(initial=0))


def _agree(log_likelihoods: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.isclose(log_likelihoods, others, rtol=1e-9, atol=1e-9)


def _wrong_likelihood(run: Run, ends: Particles, target: Target) -> str | None:
    given, true = ends.log_likelihood, run.space.log_likelihood(ends.x)
    is_wrong = ~_agree(given, true)
    advice = "It must return those of the points that it returns."
    if not is_wrong.any() and isinstance(target, Constraint):
        is_wrong = (given == target.level) != (true == target.level)
        advice = "Ties need every digit to agree, so compute them just as the model does."
    if not is_wrong.any():
        return None
    i = is_wrong.argmax()
    return (
        f"The kernel returned wrong log-likelihoods, such as {given[i].item()!r} where the model "
        f"gives {true[i].item()!r}. {advice}"
    )


def _largest_drift(starts: Particles, ends: Particles, weights: np.ndarray) -> tuple[float, str]:
    """Paired tests of many statistics: a Bonferroni-corrected p-value, and what drifted most."""
    worst, account, n_tests = 0.0, "", 0
    for name, values in _statistics(join([starts, ends])):
        # Ranks are bounded, whatever the tails. They treat starts and ends alike.
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = ((counts.cumsum() - counts / 2) / values.size)[places]
        features = np.array([ranks, abs(ranks - 0.5), *(ranks > cut for cut in CUTS)])
        changes = (features[:, starts.n :] - features[:, : starts.n]) * weights
        scores = changes.sum(axis=1) / np.sqrt((changes**2).sum(axis=1) + 1e-300)
        n_tests += scores.size
        if (score := np.abs(scores).max()) > worst:
            worst = score
            account = f"the distribution of {name} changed by {score:.0f} standard errors"
    return min(n_tests * math.erfc(worst / math.sqrt(2)), 1.0), account


def _statistics(points: Particles) -> Iterator[tuple[str, np.ndarray]]:
    """The statistics to test. Sums over coordinates reveal a slight fault that they all share."""
    yield "the log-likelihood", points.log_likelihood
    yield "the log prior", points.log_prior
    yield from ((f"x[:, {j}]", row) for j, row in enumerate(points.x))
    low, centre, high = np.quantile(points.x, [0.1, 0.5, 0.9], axis=1, keepdims=True)
    z = (points.x - centre) / np.where(high > low, high - low, 1.0)
    yield "the sum of the coordinates", z.sum(axis=0)
    yield "the distance from the centre", (z**2).sum(axis=0)
    yield "the products of neighbouring coordinates", (z[1:] * z[:-1]).sum(axis=0)


def _idleness(trials: list[Trial]) -> Iterator[str]:
    """Faults of a kernel that is invariant only because it does too little."""
    trials = [trial for trial in trials if np.ptp(trial.starts.x, axis=1).any()]  # skip lone states
    for family, words in ((Constraint, "under any threshold"), (Tempered, "at any temperature")):
        moved = [trial.moved for trial in trials if isinstance(trial.target, family)]
        if moved and max(moved) < LEAST_MOVED:
            yield (
                f"The kernel hardly moves: at most {max(moved):.1%} of the chains moved "
                f"{words}. x has a point in each row: does it move them all? If so, try smaller "
                "proposals, or more n_steps."
            )
            return
    varied = np.any([np.ptp(trial.starts.x, axis=1) > 0 for trial in trials], axis=0)
    changed = np.any([(trial.ends.x != trial.starts.x).any(axis=1) for trial in trials], axis=0)
    if (idle := np.flatnonzero(varied & ~changed)).size:
        yield f"The kernel never changes x[:, {idle[0]}], so it cannot explore the whole prior."
