"""What each release stored still opens: every checkpoint resumes, and every pickle works."""

import json
import math
import pickle

import numpy as np
import pytest
import released_cases as cases
from places import FIXTURES

import nsmc_lib as nsmc
from nsmc_lib.evidence.explore.findings import Stage
from nsmc_lib.evidence.explore.settings import FORMAT_1

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
CHECKS = 220  # the most calls that recognising the model repeats


def stored(kind):
    archives = sorted(FIXTURES.glob(f"{kind}_*.tar.xz"))
    return {
        f"{path.name.split('.')[0].removeprefix(kind + '_')}/{name}": content
        for path in archives
        for name, content in cases.unpacked(path).items()
    }


CHECKPOINTS, PICKLES = stored("checkpoints"), stored("pickles")
STARTS, SAMPLER_RUNS = stored("starts"), stored("runs")
MODEL, LOG_Z = cases.model_of("peak"), cases.MODELS["peak"][2]


def assert_right(estimate, truth=LOG_Z):
    assert abs(estimate.log_evidence - truth) < 4.5 * estimate.log_evidence_error < 1


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_there_is_a_checkpoint_from_every_stage_and_every_kind_of_start(version):
    names = [name.split("/")[1:] for name in CHECKPOINTS if name.startswith(version)]
    stages = {"the first", *Stage, "NS-SMC", "importance sampling", "the end"} - {Stage.FIND_MODES}
    assert stages <= {stage for _, stage in names}
    assert {run for run, _ in names} == set(cases.RUNS)


@pytest.mark.parametrize("name", [name for name in CHECKPOINTS if not name.endswith("/start")])
@pytest.mark.slow
def test_a_checkpoint_resumes_and_repeats_at_most_its_stage(name, tmp_path):
    version, run, _ = name.split("/")
    (model, start, options), calls = cases.RUNS[run], []
    (tmp_path / "run").write_bytes(CHECKPOINTS[name])
    if start:
        (tmp_path / "start").write_bytes(CHECKPOINTS[f"{version}/{run}/start"])
        start = cases.start_from(tmp_path / "start", start)
    estimate = nsmc.estimate_evidence(
        cases.model_of(model, calls.append),
        seed=1,
        start=start,
        checkpoint=tmp_path / "run",
        **options,
    )
    if run == "no start, refitted":  # its budget is too small for an error under 0.25
        assert abs(estimate.log_evidence - cases.MODELS[model][2]) < 1
    else:
        assert_right(estimate, cases.MODELS[model][2])
    before_its_stage = cases.header_of(CHECKPOINTS[name])["calls"]
    assert sum(calls) <= estimate.n_evaluations - before_its_stage + CHECKS
    assert estimate.n_evaluations <= options["budget"]
    assert ("earlier estimate" in estimate.search) == isinstance(start, nsmc.Estimate)


@pytest.fixture(scope="module")
def forms():
    return cases.forms_of_start()


@pytest.mark.parametrize("name", STARTS)
def test_a_checkpoint_from_any_form_of_start_resumes(name, forms, tmp_path):
    (tmp_path / "run").write_bytes(STARTS[name])
    start, calls = forms[name.partition("/")[2]], []
    model = cases.model_of("peak", calls.append)
    estimate = nsmc.estimate_evidence(
        model, seed=1, budget=1500, start=start, checkpoint=tmp_path / "run"
    )
    assert sum(calls) <= estimate.n_evaluations - cases.header_of(STARTS[name])["calls"] + CHECKS
    if name.startswith("493551d") and "derived" in name:  # it had taken that column for weights
        assert estimate.status == "failed" or abs(estimate.log_evidence - LOG_Z) < 0.5
    else:
        assert_right(estimate)


@pytest.mark.parametrize("name", [name for name in SAMPLER_RUNS if "/checkpoint/" in name])
def test_a_samplers_checkpoint_resumes_and_loses_no_call(name, tmp_path):
    (tmp_path / "run").write_bytes(SAMPLER_RUNS[name])
    (tmp_path / "saved").write_bytes(SAMPLER_RUNS[name.replace("checkpoint", "saved")])
    model, sampler = cases.model_of("peak", (calls := []).append), name.rpartition("/")[2]
    run = cases.sampler_runs(model, checkpoint=tmp_path / "run")[sampler]()
    assert sum(calls) < run.n_evaluations - 700 + 120  # some are repeated to recognise the model
    if sampler == "one call":  # whose later tuning may part ways on another processor
        return assert_right(run)
    assert run.log_evidence == pytest.approx(nsmc.Result.load(tmp_path / "saved").log_evidence)


@pytest.mark.parametrize("name", [name for name in SAMPLER_RUNS if "/saved/" in name])
def test_a_saved_result_is_whole(name, tmp_path):
    (tmp_path / "saved").write_bytes(SAMPLER_RUNS[name])
    result = nsmc.Result.load(tmp_path / "saved")
    assert abs(result.log_evidence - LOG_Z) < 4.5 * result.log_evidence_error
    assert result.summary()["mean"].to_numpy() == pytest.approx(1, abs=0.2)
    assert result.names == ("a", "b") and result.effective_sample_size > 1
    assert (result.history is not None) == name.endswith("ans_smc")
    if result.schedule and "own" not in name:
        sampler = nsmc.ta_smc if "ta_smc" in name else nsmc.ns_smc
        assert_evidence(sampler(MODEL, result.schedule, 2000, seed=2))


def test_a_saved_event_is_whole(tmp_path):
    (tmp_path / "saved").write_bytes(SAMPLER_RUNS["v1/event/tail"])
    event = nsmc.Result.load(tmp_path / "saved")
    assert abs(event.probability - 0.00135) < 4.5 * event.probability_error
    assert event.draws()[:, 0].min() > 3


def each(kind):
    return pytest.mark.parametrize("name", [name for name in PICKLES if f"/{kind}/" in name])


def assert_evidence(run):
    assert run.log_evidence == pytest.approx(LOG_Z, abs=0.6)  # over five of its errors


@each("Result")
def test_a_pickled_result_is_whole(name, tmp_path):
    result, log_evidence = pickle.loads(PICKLES[name])
    assert result.log_evidence == log_evidence and f"{log_evidence:.3f}" in repr(result)
    assert result.summary()["mean"].to_numpy() == pytest.approx(1, abs=0.2)
    assert result.draws(7).shape == (7, 2)
    assert math.isnan(result.log_evidence_error) == name.startswith("3824bc6")  # which had none
    for attribute in dir(result):
        getattr(result, attribute)
    result.save(tmp_path / "saved")
    assert repr(nsmc.Result.load(tmp_path / "saved")) == repr(result)
    assert (result.history is not None) == name.endswith("history")
    assert all(each.x.shape == (100, 2) and each.target.threshold for each in result.history or ())


@each("Schedule")
def test_a_pickled_schedule_is_followed(name):
    schedule = pickle.loads(PICKLES[name])[0]
    sampler = nsmc.ta_smc if "tempered" in name else nsmc.ns_smc
    assert_evidence(sampler(MODEL, schedule, 1000, seed=1))


@each("kernel")
def test_a_pickled_kernel_moves(name):
    assert_evidence(nsmc.ans_smc(MODEL, 1000, seed=1, kernel=pickle.loads(PICKLES[name])[0]))


@each("Estimate")
def test_a_pickled_estimate_is_whole_and_is_a_start(name, tmp_path):
    estimate, log_evidence = pickle.loads(PICKLES[name])
    assert estimate.summary()["mean"].to_numpy() == pytest.approx(1, abs=0.2)
    estimate.save(tmp_path / "saved")
    saved = nsmc.Estimate.load(tmp_path / "saved")
    assert saved.log_evidence == log_evidence and repr(saved) == repr(estimate)
    assert_right(nsmc.estimate_evidence(MODEL, seed=1, budget=2000, start=estimate))


@pytest.mark.parametrize("name", [name for name in PICKLES if name.endswith("/normal")])
def test_a_pickled_prior_makes_a_model(name):
    model = nsmc.Model(cases.peak, pickle.loads(PICKLES[name])[0], vectorized=True)
    assert_evidence(nsmc.ans_smc(model, 1000, seed=1))


def test_a_pickled_comparison_and_a_pickled_check_are_whole():
    assert "NS-SMC" in pickle.loads(PICKLES["1b51071/table/samplers"])[0].latex()
    assert pickle.loads(PICKLES["1b51071/check/walk"])[0].passed


def test_a_result_can_be_made_from_its_five_numbers():
    result = nsmc.Result(-1.5, 10, np.eye(2), np.full(2, 0.5), np.zeros(2))
    assert result.names == ("x0", "x1") and result.warnings == ()
    assert repr(result).startswith("log Z = -1.500 +/- nan, from 10 likelihood calls")
    assert list(result.summary()["mean"]) == [0.5, 0.5]


def flattened(settings, prefix=""):
    for name, value in settings._asdict().items():
        if hasattr(value, "_asdict"):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, json.loads(json.dumps(value))


def test_a_new_default_leaves_alone_the_settings_that_format_1_replays():
    released, now = (
        json.loads((FIXTURES / "settings_v1.json").read_text()),
        dict(flattened(FORMAT_1)),
    )
    changed = {name: old for name, old in released.items() if now.get(name, old) != old}
    assert not changed, f"Give FORMAT_1 these values: {changed}"
