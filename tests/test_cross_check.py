"""A fault that shifts importance sampling's total is contradicted by the runs of NS-SMC."""

import math

import numpy as np
import pytest
from hard_models import NORMAL, batched, log_phi
from real_models import second_mode

import nsmc_lib as nsmc
from nsmc_lib.evidence.cross_check import contradiction
from nsmc_lib.evidence.proposal import ImportanceProposal

MODEL = batched(lambda x: log_phi(x, 1, 0.3).sum(axis=1), [NORMAL] * 3)


@pytest.mark.parametrize("fault", [-14, -1.5, 1.5, 3])
def test_a_proposal_whose_density_is_broken_is_caught(fault, monkeypatch):
    sound = ImportanceProposal.log_ratios
    monkeypatch.setattr(ImportanceProposal, "log_ratios", lambda *given: sound(*given) + fault)
    with pytest.warns(RuntimeWarning, match="NS-SMC on their own.*not to be trusted"):
        estimate = nsmc.estimate_evidence(MODEL, seed=1, budget=100_000)
    miss = estimate.log_evidence - 3 * log_phi(1, 0, math.hypot(1, 0.3))
    assert miss == pytest.approx(fault, abs=0.1) and abs(miss) < 2 * estimate.log_evidence_error


def test_a_narrow_mode_that_only_the_proposal_has_is_no_contradiction():
    model, truth = second_mode(10, 0.02)
    estimate = nsmc.estimate_evidence(model, seed=2)
    assert estimate.log_evidence == pytest.approx(truth, abs=0.1) and not estimate.warnings


@pytest.mark.parametrize("n_runs", [4, 32])
@pytest.mark.parametrize("spread", [0.1, 1, 3])
def test_skew_alone_raises_few_alarms(n_runs, spread):
    """Even if the runs vary twice as much as was predicted."""
    rng, n = np.random.default_rng(0), 1000

    def alarm():
        logs = rng.normal(-(spread**2) / 2, spread, (n_runs, 1))
        return contradiction(logs, spread**2 / 2, 0.0, 0.0, np.ones(1)) != 0

    assert sum(alarm() for _ in range(n)) <= 0.03 * n
