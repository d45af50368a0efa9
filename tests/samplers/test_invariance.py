"""Every kernel leaves every target invariant, and wrong kernels are seen not to."""

from dataclasses import dataclass

import numpy as np
import pytest
from known_answers import CASES, Rejected, assert_invariant, bump

import nsmc_lib as nsmc
from nsmc_lib.samplers.kernels.independence import fit_mixture
from nsmc_lib.samplers.kernels.mixture import Mixture
from nsmc_lib.samplers.metropolis import Move
from nsmc_lib.samplers.run import Run
from nsmc_lib.samplers.targets import UNCONSTRAINED, Tempered

KERNELS = {
    "random walk": nsmc.RandomWalk(),
    "coordinate walk": nsmc.CoordinateWalk([1.0, 0.3]),
    "independence": nsmc.Independence(),
}
PLAIN_CASES = [case for case in CASES if "compiled" not in case]


@dataclass
class Drift:
    """Proposes from N(x + 0.2, 0.5^2 I), which needs a Hastings correction."""

    corrected: bool

    def fit(self, run, particles, weights, target):
        return Move((self,), run.n_steps)

    def propose(self, x, work, target, rng):
        noise = np.empty(x.size)
        rng.fill_normal(noise)
        step = 0.2 + 0.5 * noise.reshape(x.shape)
        work.candidates.x[:] = x + step
        if self.corrected:
            work.log_ratio[:] = -2 * 0.2 * step.sum(axis=0) / 0.5**2


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.slow
def test_kernel_leaves_its_target_invariant(kernel, case):
    assert_invariant(KERNELS[kernel], case)


@dataclass
class MixtureAlone:
    """Without the walk, which would help to hide a wrong ratio."""

    def fit(self, run, particles, weights, target):
        return Move((fit_mixture(run, particles, weights),), run.n_steps)


@pytest.mark.parametrize("case", PLAIN_CASES)
def test_mixture_draws_pass_only_with_their_correction(case, monkeypatch):
    assert_invariant(MixtureAlone(), case)
    monkeypatch.setattr(Mixture, "log_density", lambda *arguments: 0.0)
    with pytest.raises(Rejected):
        assert_invariant(MixtureAlone(), case)


def test_exact_sampler_leaves_the_constrained_prior_invariant():
    assert_invariant(bump().exact_sampler, "constrained, compiled")


@pytest.mark.parametrize("case", PLAIN_CASES)
def test_asymmetric_proposal_passes_only_with_its_correction(case):
    assert_invariant(Drift(corrected=True), case)
    with pytest.raises(Rejected):
        assert_invariant(Drift(corrected=False), case)


@pytest.mark.parametrize(
    ("case", "mistake"),
    [
        ("constrained", lambda target: UNCONSTRAINED),
        ("constrained, through a plateau", lambda target: target._replace(tie=0.0)),
        ("constrained, through a plateau", lambda target: target._replace(tie=np.inf)),
        ("tempered", lambda target: Tempered(1.0)),
    ],
    ids=["no constraint", "ties always accepted", "ties never accepted", "no temperature"],
)
def test_kernel_aimed_at_another_target_fails(case, mistake, monkeypatch):
    step = Run.moved
    monkeypatch.setattr(
        Run, "moved", lambda run, x, q, target, *n: step(run, x, q, mistake(target), *n)
    )
    with pytest.raises(Rejected):
        assert_invariant(nsmc.RandomWalk(), case)
