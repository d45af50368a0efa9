"""Runs the examples for other tools in your-model.md. `make recipes` installs what they need."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from scipy import integrate, special, stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.start.rows import read_start
from nsmc_lib.model import space_of

WHOLE_PAGE = Path(__file__).with_name("your-model.md").read_text(encoding="utf-8")
_, PAGE = WHOLE_PAGE.split("\n## Coming from other tools\n")
STAN_CSV = """\
# stan_version_major = 2
# model = line_model
# method = sample (Default)
#   sample
#     num_samples = 1000 (Default)
#     save_warmup = false (Default)
# id = {chain}
lp__,accept_stat__,stepsize__,treedepth__,n_leapfrog__,divergent__,energy__,beta.1,beta.2,sigma
# Adaptation terminated
# Step size = 0.31
# Diagonal elements of inverse mass matrix:
# 0.061, 0.0035, 0.11
{draws}
#\x20
#  Elapsed Time: 0.011 seconds (Warm-up)
#                0.012 seconds (Sampling)
#                0.023 seconds (Total)
#\x20

"""


def write_stan_csv(chain: int) -> None:
    """In CmdStan's layout, with draws that are roughly the posterior's."""
    rng = np.random.default_rng(chain)
    sigma = rng.lognormal(-1, 0.3, 1000)
    b = 1.97 + sigma * rng.normal(0, 0.154, 1000)
    a = 8.01 - 3.5 * b + sigma * rng.normal(0, 0.354, 1000)
    lines = map("2.1,0.93,0.31,3,7,0,-0.8,{:g},{:g},{:g}".format, a, b, sigma)
    Path(f"output_{chain}.csv").write_text(STAN_CSV.format(chain=chain, draws="\n".join(lines)))


@pytest.fixture(scope="module")
def made(tmp_path_factory: pytest.TempPathFactory) -> dict[str, Any]:
    names: dict[str, Any] = {"printed": []}
    np.random.seed(0)  # noqa: NPY002  # emcee copies the global state
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("recipes"))
        for chain in 1, 2:
            write_stan_csv(chain)
        for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(code, names)
            names["printed"].append(out.getvalue())
    return names


def moment(made: dict[str, Any], power: int) -> float:
    """Z times the posterior mean of sigma to that power. The coefficients integrate exactly."""
    x, y = made["x"], made["y"]

    def integrand(sigma: float) -> float:
        covariance = 25 * (1 + np.outer(x, x)) + sigma**2 * np.eye(x.size)
        density = stats.multivariate_normal(cov=covariance).pdf(y)
        return sigma**power * stats.halfnorm.pdf(sigma) * density

    return integrate.quad(integrand, 0.02, 8, epsabs=0)[0]


def assert_exact(made: dict[str, Any], estimate: nsmc.Estimate) -> None:
    miss = estimate.log_evidence - np.log(moment(made, 0))
    assert abs(miss) < 4.5 * estimate.log_evidence_error < 0.3


def assert_serves(made: dict[str, Any], start: Any, prior: dict[str, Any]) -> None:
    """The search can make up for a misread start, so the rows are checked too."""
    model, summary = nsmc.Model(made["log_likelihood"], prior), made["result"].summary()
    rows = read_start(start, space_of(model)).rows
    assert (abs(rows.mean(axis=0) - summary["mean"]) < 0.3 * summary["sd"]).all()
    np.testing.assert_allclose(rows.std(axis=0), summary["sd"], rtol=0.3)
    assert_exact(made, nsmc.estimate_evidence(model, seed=1, budget=3000, start=start))


@pytest.mark.parametrize("name", ["from_emcee", "from_stan", "from_pymc"])
def test_the_evidence_is_the_exact_one(made: dict[str, Any], name: str) -> None:
    assert_exact(made, made[name])
    assert any(str(made[name]) in text for text in made["printed"])
    assert f"print({name})  # the exact log Z is {np.log(moment(made, 0)):.3f}" in PAGE


def test_dynestys_results_are_a_start_and_so_is_anesthetics_copy(made: dict[str, Any]) -> None:
    import dynesty

    def transform(u: np.ndarray) -> np.ndarray:
        return special.ndtri([u[0], u[1], (1 + u[2]) / 2]) * [5, 5, 1]

    rng = np.random.default_rng(1)
    sampler = dynesty.NestedSampler(made["log_likelihood"], transform, 3, nlive=200, rstate=rng)
    sampler.run_nested(print_progress=False)
    assert_serves(made, run := sampler.results, made["prior"])
    nested = made["anesthetic"].NestedSamples(
        run.samples[:, ::-1], columns=["sigma", "b", "a"], logL=run.logl, logL_birth=200
    )
    assert_serves(made, nested, made["prior"])


def test_getdists_samples_and_files_are_starts(made: dict[str, Any], tmp_path: Path) -> None:
    result = made["result"]
    samples = made["getdist"].MCSamples(
        samples=result.samples[:, ::-1],
        weights=result.weights,
        loglikes=-result.log_likelihoods,
        names=["sigma", "b", "a"],
        labels=[r"\sigma", "b", "a"],
    )
    samples.addDerived(samples["a"] + samples["b"], "total")
    samples.saveAsText(root := str(tmp_path / "line"))
    read = made["anesthetic"].read_chains(root)
    for start in samples, read, made["for_getdist"], made["for_anesthetic"]:
        assert_serves(made, start, made["prior"])


def test_arvizs_forms_are_starts(made: dict[str, Any]) -> None:
    import arviz

    trace, prior = made["trace"], {"beta": stats.norm([0, 0], 5), "sigma": stats.halfnorm()}
    turned = trace.posterior.transpose("draw", "beta_dim_0", "chain")
    for start in arviz.extract(trace), trace.to_dataframe(), turned:
        assert_serves(made, start, prior)


def test_pymcs_transforms_are_refused_only_if_they_restrict(made: dict[str, Any]) -> None:
    pm = made["pm"]
    transforms = pm.distributions.transforms
    for transform in transforms.ordered, transforms.log, transforms.Interval(-1, 2):
        with pm.Model() as restricted:
            mu = pm.Normal("mu", [-0.1, 0, 0.1], transform=transform, initval=[0.1, 0.2, 0.3])
            pm.Normal("y", mu, 0.5, observed=[0.3, 0, -0.3])
        with pytest.raises(ValueError, match="transform of mu restricts"):
            made["model_of"](restricted)
    with pm.Model() as bounded:
        top = pm.Gamma("top", 2, 1, initval=3.0)
        pm.Normal("y", pm.Uniform("mu", 0, top) + pm.Beta("p", 2, 2), observed=0.3)
    assert set(made["model_of"](bounded).names) == {"top", "mu", "p"}
    assert bounded.rvs_to_initial_values[top] == 3


def test_getdist_and_anesthetic_have_the_posterior(made: dict[str, Any]) -> None:
    error = made["result"].summary().loc["sigma", "mean_error"]
    for mean in made["for_getdist"].mean("sigma"), made["for_anesthetic"]["sigma"].mean():
        assert abs(mean - moment(made, 1) / moment(made, 0)) < 4.5 * error < 0.1
    assert f"the exact mean is {moment(made, 1) / moment(made, 0):.3f}" in PAGE
    by_anesthetic = made["for_anesthetic"]["logL"].mean() - made["result"].information_gain
    assert abs(by_anesthetic - np.log(moment(made, 0))) < 4.5 * made["result"].log_evidence_error
