"""The recipes of docs/priors.md run, and give known evidences."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from harness import assert_law
from scipy import integrate, stats
from test_reported_priors import assert_evidence, never

import nsmc_lib as nsmc
from nsmc_lib.evidence.advice import sorted_parameters

PAGE = (Path(__file__).parents[1] / "docs/priors.md").read_text(encoding="utf-8")


def recipe(heading):
    names = {}
    for text in (PAGE.split("## Recipes")[1], PAGE.split(f"### {heading}")[1]):
        exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    return names["prior"]


@pytest.mark.slow
def test_ordered():
    prior, rng = recipe("Ordered"), np.random.default_rng(0)
    ours, exact = prior.transform(rng.random((5000, 7))), np.sort(rng.normal(size=(5000, 7)))
    for a, b in zip(ours.T, exact.T, strict=True):
        assert_law(a, b)
    assert sorted_parameters(nsmc.Model(never, prior, vectorized=True)) == 0
    y = np.linspace(-1.5, 1.5, 7)  # so far apart that the order cuts nothing off the posterior
    truth = math.lgamma(8) + stats.norm.logpdf(y, 0, math.hypot(1, 0.05)).sum()
    assert_evidence(lambda x: stats.norm.logpdf(x, y, 0.05).sum(axis=1), prior, truth)


@pytest.mark.slow
def test_conditional():
    def log_likelihood(a, b):
        return -50 * ((a * b) ** 0.6 / (a + b) ** 0.2 - 9) ** 2

    def integrand(b, a):
        return math.exp(log_likelihood(a, b)) / (a * math.log(10) * (a - 5))

    truth = math.log(integrate.dblquad(integrand, 5, 50, 5, lambda a: min(a, 12))[0])
    assert_evidence(lambda x: log_likelihood(*x.T), recipe("One parameter conditional"), truth)


def test_constrained():
    area = 0.2 * (1 - math.log(0.2))
    integral = 0.2**6 / 36 * (1 - 6 * math.log(0.2))  # of (xy)^5 over that area
    truth = math.log(integral / area)
    assert_evidence(lambda x: 5 * np.log(x).sum(axis=1), recipe("A constraint"), truth)
