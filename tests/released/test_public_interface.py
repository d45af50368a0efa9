"""Readers' code depends on these names and signatures: they may grow, but never change."""

import dataclasses
import inspect
import subprocess
import sys

import pytest

import nsmc_lib as nsmc

MOVES = "seed, n_steps=None, kernel=None"
CALLS = "workers=1, progress=None, checkpoint=None"
ALPHA = "alpha=0.36787944117144233"
SIGNATURES = {
    "Model": "(log_likelihood, prior, *, vectorized=False, names=None, periodic=())",
    "Prior": "(sample, log_density)",
    "UnitCube": "(transform, ndim)",
    "RandomWalk": "(scale=2.38)",
    "CoordinateWalk": "(step_sizes)",
    "Independence": "()",
    "SelfTuning": "()",
    "Metropolis": "(propose, tune=None)",
    "Transition": "(move, tune=None)",
    "check_kernel": "(model, kernel, *, seed, n_particles=4000, n_steps=20)",
    "estimate_evidence": "(model, *, seed, target_error=None, budget=None, workers=1, "
    "progress=None, checkpoint=None, start=None)",
    "compare_models": "(estimates)",
    "compare_samplers": "(model, n_particles, repeats=100, seed=1, kernel=None, n_steps=None, "
    "log_evidence=None, workers=1, progress=None, *, "
    "methods=('NS', 'NS*', 'ANS-SMC', 'NS-SMC', 'ATA-SMC', 'TA-SMC'), options=None, "
    "evaluations=None)",
    "nested_sampling": f"(model, n_particles=1000, *, {MOVES}, weighting='NS', fill_in=True, "
    f"epsilon=1e-08, max_evaluations=None, {CALLS})",
    "ans_smc": f"(model, n_particles=1000, *, {MOVES}, resampling='multinomial', "
    f"waste_free=False, {ALPHA}, epsilon=1e-05, stop_above=inf, cross_fit=False, history=False, "
    f"{CALLS})",
    "ns_smc": f"(model, schedule=None, n_particles=None, *, {MOVES}, resampling=None, "
    f"waste_free=None, history=False, {CALLS}, budget=None, target_error=None)",
    "rare_event": "(score, prior, *, above, seed, budget=None, target_error=None, "
    f"vectorized=False, kernel=None, {CALLS})",
    "ata_smc": f"(model, n_particles=1000, *, {MOVES}, resampling='multinomial', {ALPHA}, "
    f"cross_fit=False, history=False, {CALLS})",
    "ta_smc": f"(model, schedule, n_particles=1000, *, {MOVES}, resampling=None, history=False, "
    f"{CALLS})",
}
# The library makes these, so their attributes are public and their constructors are not.
ATTRIBUTES = {
    "Result": "log_evidence n_evaluations samples weights log_likelihoods schedule "
    "log_prior_masses shell_log_evidences names log_evidence_error error_method warnings "
    "acceptance_rates n_families insertion_ranks insertion_p_value summary draws history "
    "status effective_sample_size information_gain plot_corner plot_diagnostics to_arviz save load",
    "Schedule": "levels tuned",
    "Estimate": "log_evidence log_evidence_error n_evaluations warnings names samples weights "
    "run_log_evidences levels log_prior_masses shell_shares summary draws plot_corner "
    "plot_diagnostics to_arviz save load importance_share effective_sample_size periods "
    "log_likelihoods information_gain search status",
}
ATTRIBUTES["RareEvent"] = ATTRIBUTES["Result"] + " probability probability_error"
ERRORS = {"ModelError": ValueError, "ConvergenceError": RuntimeError}


def test_every_public_name_is_frozen_here():
    assert set(nsmc.__all__) == {*SIGNATURES, *ATTRIBUTES, *ERRORS}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    parameters = inspect.signature(getattr(nsmc, name)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == SIGNATURES[name]


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    kind = getattr(nsmc, name)
    found = {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
    assert {each for each in found if not each.startswith("_")} == set(ATTRIBUTES[name].split())


@pytest.mark.parametrize("name", ERRORS)
def test_errors_keep_their_base_class(name):
    assert issubclass(getattr(nsmc, name), ERRORS[name])


def test_import_loads_neither_jupyter_nor_matplotlib_nor_higher_layers():
    script = "import sys, nsmc_lib; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    unwanted = ("matplotlib", "seaborn", "IPython", "ipykernel", "jupyter", "nbformat", "papermill")
    higher = ("nsmc_lib.paper", "nsmc_lib.harness", "nsmc_lib.evidence", "pandas")
    assert "nsmc_lib" in loaded
    assert [name for name in loaded if name.startswith(unwanted + higher)] == []


# Where help() said that each public name lived, in some release.
OLD_HOMES = """
    evidence.comparison.compare_models evidence.bayes_factors.compare_models evidence.compare_models
    studies.compare.compare_samplers result.Result result.Schedule prior.Prior prior.UnitCube
    evidence.estimate.Estimate evidence.procedure.estimate_evidence model.Model
""".split()  # noqa: SIM905


def test_a_public_name_is_still_where_it_was():
    script = f"""import importlib, operator, nsmc_lib as nsmc
for path in {OLD_HOMES}:
    module, _, name = path.rpartition(".")
    found = operator.attrgetter(path)(nsmc)
    assert found is getattr(importlib.import_module("nsmc_lib." + module), name), path
    assert found is getattr(nsmc, name), path"""
    subprocess.run([sys.executable, "-c", script], check=True)
