"""Runs the examples of other-tools.md. `make recipes` installs what they need."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from scipy import integrate, stats

PAGE = Path(__file__).with_name("other-tools.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def made() -> dict[str, Any]:
    names: dict[str, Any] = {}
    np.random.seed(0)  # noqa: NPY002  # emcee copies the global state
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(code, names)
    return names


def moment(made: dict[str, Any], power: int) -> float:
    """Z times the posterior mean of sigma to that power. The coefficients integrate exactly."""
    x, y = made["x"], made["y"]

    def integrand(sigma: float) -> float:
        covariance = 25 * (1 + np.outer(x, x)) + sigma**2 * np.eye(x.size)
        density = stats.multivariate_normal(cov=covariance).pdf(y)
        return sigma**power * stats.halfnorm.pdf(sigma) * density

    return integrate.quad(integrand, 0.02, 8, epsabs=0)[0]


@pytest.mark.parametrize("name", ["from_emcee", "from_pymc"])
def test_the_evidence_is_the_exact_one(made: dict[str, Any], name: str) -> None:
    miss = made[name].log_evidence - np.log(moment(made, 0))
    assert abs(miss) < 4.5 * made[name].log_evidence_error < 0.3


def test_getdist_and_anesthetic_have_the_posterior(made: dict[str, Any]) -> None:
    error = made["result"].summary().loc["sigma", "mean_error"]
    for mean in made["for_getdist"].mean("sigma"), made["for_anesthetic"]["sigma"].mean():
        assert abs(mean - moment(made, 1) / moment(made, 0)) < 4.5 * error < 0.1
    by_anesthetic = made["for_anesthetic"]["logL"].mean() - made["result"].information_gain
    assert abs(by_anesthetic - np.log(moment(made, 0))) < 4.5 * made["result"].log_evidence_error
