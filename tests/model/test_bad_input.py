"""Bad models and settings get an error that names the cause, rather than a number."""

import re
from functools import partial

import numpy as np
import pytest
from scipy import stats

import nsmc_lib as nsmc

ADAPTIVE = {
    "NS": partial(nsmc.nested_sampling, n_particles=20, seed=1),
    "ANS-SMC": partial(nsmc.ans_smc, n_particles=200, seed=1),
    "ATA-SMC": partial(nsmc.ata_smc, n_particles=200, seed=1),
}
SAMPLERS = ADAPTIVE | {
    "NS-SMC": partial(nsmc.ns_smc, schedule=[-2.0, -1.0], n_particles=50, seed=1),
    "TA-SMC": partial(nsmc.ta_smc, schedule=[0.5, 1.0], n_particles=50, seed=1),
}
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
adaptive_samplers = pytest.mark.parametrize("sampler", ADAPTIVE.values(), ids=ADAPTIVE)


def _model(log_likelihood=lambda x: -(x**2).sum(axis=-1), ndim=2, vectorized=True):
    return nsmc.Model(log_likelihood, [stats.uniform()] * ndim, vectorized=vectorized)


@every_sampler
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, r"\+inf")])
def test_nan_or_infinity_names_the_point(sampler, vectorized, value, word):
    with pytest.raises(nsmc.ModelError, match=f"{word} at .*-inf where .* zero") as caught:
        sampler(_model(lambda x: np.where(x[..., 0] > 0.5, value, 0.0), vectorized=vectorized))
    assert float(re.search(r"at \[([^,]+),", str(caught.value))[1]) > 0.5


@every_sampler
@pytest.mark.parametrize(
    ("log_likelihood", "vectorized", "message"),
    [
        (lambda x: -(x**2), False, r"shape \(2,\).*one number"),
        (lambda x: None, False, "NoneType.*one number"),
        (lambda x: "1.0", False, "str.*one number"),
        (lambda x: 1j, False, "complex.*one number"),
        (lambda x: -x[:, 0], False, "pass vectorized=True"),
        (lambda x: -(x**2).sum(), True, r"return shape \(\d+,\).*pass vectorized=False"),
        (lambda x: -x[0], True, r"return shape \(\d+,\).*pass vectorized=False"),
        (lambda x: -(x**2), True, r"returned shape \(\d+, 2\)"),
    ],
)
def test_wrong_shape_or_type_says_what_was_expected(sampler, log_likelihood, vectorized, message):
    with pytest.raises(nsmc.ModelError, match=message):
        sampler(_model(log_likelihood, vectorized=vectorized))


@every_sampler
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_readers_own_exception_is_kept(sampler, vectorized):
    def broken(x):
        raise KeyError("sigma")

    with pytest.raises(nsmc.ModelError, match="KeyError.*sigma") as caught:
        sampler(_model(broken, vectorized=vectorized))
    assert isinstance(caught.value.__cause__, KeyError)


@adaptive_samplers
def test_zero_everywhere_says_how_many_points_were_tried(sampler, monkeypatch):
    monkeypatch.setattr("nsmc_lib.samplers.limits.MAX_ZERO_TRIES", 3000)
    tried = []
    with pytest.raises(nsmc.ModelError, match="zero") as caught:
        sampler(_model(lambda x: tried.append(len(x)) or np.full(len(x), -np.inf)))
    assert f"all {sum(tried):,} points" in str(caught.value)


@pytest.mark.parametrize("name", ["NS-SMC", "TA-SMC"])
def test_on_a_fixed_schedule_zero_is_an_estimate_that_unbiasedness_needs(name):
    result = SAMPLERS[name](_model(lambda x: np.full(len(x), -np.inf)))
    assert result.log_evidence == -np.inf
    assert not result.weights.any()


@adaptive_samplers
def test_a_peak_narrower_than_a_float_is_not_trusted(sampler):
    with pytest.raises(nsmc.ConvergenceError, match="collapsed.*not to be trusted"):
        sampler(_model(lambda x: -0.5 * ((x[:, 0] - 0.5) / 1e-18) ** 2, ndim=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["NS", "ANS-SMC"])
def test_infinite_evidence_does_not_converge(name):
    with pytest.raises(nsmc.ConvergenceError, match="did not converge"):
        ADAPTIVE[name](_model(lambda x: -np.log(x[:, 0]), ndim=1))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": stats.norm(), "b": stats.norm}, "'b' is not frozen"),
        ([stats.norm(), stats.poisson(-3)], "'x1'"),
        ({"a": 1.0}, "fixes every parameter"),
        ({"scale": stats.norm(0, -1)}, "'scale'"),
        ({"width": stats.uniform(0, 0)}, "'width'"),
        ({"a": (0, 1)}, "'a' is not a SciPy distribution"),
        ([], "empty"),
        (nsmc.Prior(lambda rng, n: -rng.random(n), stats.expon.logpdf), "zero density.*x0"),
        (nsmc.Prior(lambda rng, n: rng.random((2, n)), np.zeros_like), r"sample.*not \(\d+, d\)"),
        (nsmc.Prior(lambda rng, n: rng.random((n, 2)), np.zeros_like), "log_density gave shape"),
        (nsmc.UnitCube(lambda u: None, 2), "transform.*None"),
    ],
)
def test_bad_prior_is_refused_at_once(prior, message):
    with pytest.raises(nsmc.ModelError, match=message):
        nsmc.Model(lambda x: 0.0, prior)


@every_sampler
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_particles", value) for value in (0, 10.5, "100", True, np.nan, 1e14)],
        *[("seed", value) for value in (None, -1, 0.5)],
        ("n_steps", 0),
    ],
)
def test_bad_shared_setting_is_named(sampler, name, value):
    with pytest.raises(ValueError, match=name):
        sampler(_model(), **{name: value})


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        ("NS", {"weighting": "star"}, r"weighting must be 'NS' or 'NS\*'"),
        ("NS", {"epsilon": 0}, "epsilon"),
        ("NS", {"n_particles": 1}, "n_particles"),
        ("NS", {"max_evaluations": 5}, "max_evaluations"),
        ("ANS-SMC", {"alpha": 1}, "alpha"),
        ("ANS-SMC", {"alpha": 0.999}, "too few"),
        ("ANS-SMC", {"epsilon": 0}, "epsilon"),
        ("ANS-SMC", {"resampling": "systematic"}, "resampling must be"),
        ("ATA-SMC", {"alpha": 0}, "alpha"),
        ("NS-SMC", {"schedule": [1.0, 0.0]}, "must increase"),
        ("NS-SMC", {"schedule": [np.nan]}, "must increase"),
        ("NS-SMC", {"schedule": 100}, "schedule must be"),
        ("TA-SMC", {"schedule": [0.1, 0.5]}, "end at 1"),
    ],
)
def test_bad_own_setting_is_named(sampler, options, message):
    with pytest.raises(ValueError, match=message):
        SAMPLERS[sampler](_model(), **options)


def test_schedule_from_the_wrong_pilot_or_model():
    nested, tempered = (ADAPTIVE[name](_model()) for name in ("ANS-SMC", "ATA-SMC"))
    for sampler, pilot in (nsmc.ns_smc, tempered), (nsmc.ta_smc, nested):
        with pytest.raises(ValueError, match="schedule from ans_smc"):
            sampler(_model(), pilot.schedule, seed=1)
    with pytest.raises(ValueError, match=r"pilot's \.schedule"):
        nsmc.ns_smc(_model(), nested, seed=1)
    with pytest.raises(ValueError, match="number of parameters"):
        nsmc.ns_smc(_model(ndim=3), nested.schedule, seed=1)


@every_sampler
def test_a_bare_function_is_not_a_model(sampler):
    with pytest.raises(TypeError, match="must be an nsmc_lib.Model"):
        sampler(lambda x: 0.0)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
def test_bad_step_size_is_named(value):
    with pytest.raises(ValueError, match="scale"):
        nsmc.RandomWalk(value)
    with pytest.raises(ValueError, match="step_sizes"):
        nsmc.CoordinateWalk([0.1, value])


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_likelihood_is_not_read_as_a_number(vectorized):
    model = nsmc.Model(lambda v: np.ma.log(v)[..., 0], stats.uniform(-1, 6), vectorized=vectorized)
    with pytest.raises(nsmc.ModelError, match="masked"):
        nsmc.ans_smc(model, 100, seed=1)
