"""Each block of docs/which-method.md is right as copied, and with another problem put in."""

import math
import re
from types import SimpleNamespace

import one_call_models as models
import pytest
from places import ROOT
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.lesson import SpikeAndSlab

PAGE = (ROOT / "docs/which-method.md").read_text("utf-8")
BLOCKS = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def as_names(model, log_z, **more):
    return {"model": model, **more}, log_z


def counts():
    """Two Poisson counts of 7, each with an exponential prior on its rate."""
    model = nsmc.Model(
        lambda x: stats.poisson.logpmf(7, x).sum(axis=1), [stats.expon()] * 2, vectorized=True
    )
    draws = stats.gamma(8, scale=0.5).rvs((1000, 2), random_state=0)
    return as_names(model, -16 * math.log(2), draws=draws)


def long_wait():
    names = {"inputs": [stats.expon()] * 5, "score": lambda x: x.sum(axis=1), "limit": 25}
    return names, stats.gamma(5).logsf(25)


OTHER_PROBLEMS = [
    counts,
    lambda: as_names(*models.regression(60, 200, 4)),
    lambda: as_names(toy := SpikeAndSlab(), math.log(toy.evidence())),
    long_wait,
    counts,
    counts,
]


def assert_right(names, log_truth):
    if result := names.get("result"):
        assert result.status == "ok"
        names = {"log_z": result.log_evidence, "error": result.log_evidence_error}
    assert abs(names["log_z"] - log_truth) < 4.5 * names["error"] + 0.002 < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("place", range(len(BLOCKS)))
def test_a_block_gives_the_answer_in_its_comment(place):
    exec(BLOCKS[place], names := {})
    kind, exact = re.search(r"the exact (log Z|probability) is (\S+)", BLOCKS[place]).groups()
    assert_right(names, float(exact) if kind == "log Z" else math.log(float(exact)))


@pytest.mark.slow
@pytest.mark.parametrize("place", range(len(BLOCKS)))
def test_a_block_is_right_on_another_problem(place):
    imports, _, call = BLOCKS[place].split("\n\n")
    names, log_truth = OTHER_PROBLEMS[place]()
    exec(f"{imports}\n{call}", names)
    assert_right(names, log_truth)


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 1])
def test_a_blocks_second_choice_is_right_too(place, monkeypatch):
    monkeypatch.setattr(
        nsmc, "estimate_evidence", lambda *_, **__: SimpleNamespace(status="failed")
    )
    test_a_block_is_right_on_another_problem(place)
