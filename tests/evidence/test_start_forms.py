"""Each form of start is read rightly, or refused. `make recipes` tries the real packages."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from released_cases import forms_of_start, model_of
from scipy import stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.start.rows import read_start
from nsmc_lib.model import space_of

NAMES = ["beta[0]", "beta[1]", "s"]
ROWS = np.random.default_rng(0).normal(size=(8, 3))
CHAINS = ROWS.reshape(2, 4, 3)
TABLE = pd.DataFrame(ROWS, columns=NAMES)
COUNTS = np.array([1, 0, 3, 4, 2, 5, 1, 4])
LOGS = np.log(COUNTS, where=COUNTS > 0, out=np.full(8, -np.inf))
RESAMPLED = np.repeat(ROWS, 200 * COUNTS, axis=0)


def assert_rows(start, expected=ROWS, names=NAMES):
    model = nsmc.Model(lambda x: 0.0, [stats.norm()] * len(names), names=names)
    rows = read_start(start, space_of(model)).rows
    assert rows.shape == expected.shape and rows.tobytes() == expected.tobytes()


class Dynesty:
    samples, logwt = ROWS, LOGS + 900

    def keys(self):
        return ["samples", "logwt"]

    def __getitem__(self, key):
        return getattr(self, key)


class Anesthetic(pd.DataFrame):
    def get_weights(self):
        return COUNTS

    def logw(self):
        raise AssertionError("the plain weights come first")


def getdist(samples, names, weights=COUNTS):
    header = SimpleNamespace(list=lambda: names)
    return SimpleNamespace(samples=samples, weights=weights, paramNames=header)


WEIGHTED = {
    "a column": TABLE.assign(weight=COUNTS),
    "a column of logs": TABLE.assign(log_weight=LOGS + 900),
    "logs under a plain name": TABLE.assign(Weights=LOGS - 900),
    "UltraNest's logw, which lacks the likelihood": TABLE.assign(logw=-1.0, weights=COUNTS),
    "NaN at no weight": TABLE.assign(weight=COUNTS, s=np.where(COUNTS, ROWS[:, 2], np.nan)),
    "a structured array": TABLE.assign(weight=COUNTS).to_records(),
    "chains": [TABLE.assign(logwt=LOGS)[:3], TABLE.assign(logwt=LOGS)[3:]],
    "an attribute": SimpleNamespace(samples=ROWS, weights=COUNTS / 20),
    "an attribute in logs": SimpleNamespace(samples=ROWS, weights=LOGS - 900),
    "anesthetic's index": TABLE.set_index(pd.Index(COUNTS, name="weights"), append=True),
    "dynesty": Dynesty(),
    "GetDist": getdist(ROWS[:, ::-1], NAMES[::-1]),
    "GetDist, with a derived column": getdist(np.c_[COUNTS, ROWS], ["total", *NAMES]),
    "anesthetic": Anesthetic(
        ROWS[:, ::-1], columns=pd.MultiIndex.from_arrays([NAMES[::-1], ["$s$", "$b$", "$a$"]])
    ),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_weighted_rows_are_resampled(name):
    assert_rows(WEIGHTED[name], RESAMPLED)


def test_equal_weights_give_the_rows_that_checkpoints_know():
    assert_rows(TABLE.assign(weight=0.125))
    assert_rows(SimpleNamespace(samples=ROWS, weights=np.ones(8)), np.repeat(ROWS, 500, axis=0))


@pytest.mark.parametrize("name", ["weight", "weights", "log_weight", "samples", "posterior"])
def test_a_parameter_is_only_a_parameter(name):
    table = pd.DataFrame(ROWS, columns=(names := ["a", name, "b"]))
    assert_rows(table, names=names)
    assert_rows(table.assign(logwt=LOGS), RESAMPLED, names)


def test_a_vector_called_weights_is_not_the_weights():
    assert_rows(dict(TABLE) | {"weights": ROWS})
    assert_rows({"weights": ROWS[:, :1]}, ROWS[:, :1], ["weights[0]"])


@pytest.mark.parametrize("names", [NAMES, ["beta[1]", "beta[2]", "s"]])
def test_a_vector_is_found_however_it_is_counted(names):
    assert_rows({"s": ROWS[:, 2], "beta": ROWS[:, :2]}, names=names)
    from_0 = ["beta[0] beta[1] s", "beta.0 beta.1 s"] if names == NAMES else []
    for columns in "beta[1] beta[2] s", "beta.1 beta.2 s", *from_0:
        assert_rows(pd.DataFrame(ROWS, columns=columns.split()).iloc[:, ::-1], names=names)


def test_chains_are_joined_by_name():
    assert_rows([TABLE[:3], TABLE.iloc[3:, ::-1]])
    assert_rows([{"s": chain[:, 2], "beta": chain[:, :2]} for chain in CHAINS])


def test_an_xarray_is_read_by_the_names_of_its_axes():
    xr = pytest.importorskip("xarray")
    axes = ("chain", "draw", "k")
    data = xr.Dataset({"beta": (axes, CHAINS[..., :2]), "s": (axes[:2], CHAINS[..., 2])})
    assert_rows(data.stack(sample=axes[:2]))
    assert_rows(data.assign(s=data.s.T))
    assert_rows(data.transpose("draw", "k", "chain"), CHAINS.swapaxes(0, 1).reshape(8, 3))
    assert_rows(data.assign(weight=(("draw", "chain"), COUNTS.reshape(2, 4).T)), RESAMPLED)
    assert_rows(xr.DataArray(CHAINS, dims=axes).transpose("k", ...))
    assert_rows(xr.DataArray(CHAINS[..., ::-1], dims=axes, coords={"k": NAMES[::-1]}))


def test_arvizs_forms():
    az = pytest.importorskip("arviz")
    posterior = {"beta": CHAINS[..., :2], "s": CHAINS[..., 2]}
    is_old = az.__version__.startswith("0.")

    def from_dict(**groups):
        return az.from_dict(**groups) if is_old else az.from_dict(groups)

    trace = from_dict(posterior=posterior, sample_stats={"s": -CHAINS[..., 2]})
    tables = [trace.to_dataframe(), trace.to_dataframe(groups="posterior")] if is_old else []
    for start in trace, az.extract(trace), *tables:
        assert_rows(start)
    assert_rows(from_dict(posterior=posterior | {"weight": COUNTS.reshape(2, 4)}))


def test_ultranests_result_and_its_file(tmp_path):
    assert_rows({"samples": ROWS[:, ::-1], "paramnames": NAMES[::-1], "logz": -3.0})
    header = " ".join(["weight", "logl", *NAMES])
    np.savetxt(tmp_path / "post", np.c_[COUNTS, -COUNTS, ROWS], header=header, comments="")
    assert_rows(pd.read_csv(tmp_path / "post", sep=" ", float_precision="round_trip"), RESAMPLED)


def test_boolean_weights_select_rows():
    kept = SimpleNamespace(samples=ROWS, weights=COUNTS > 2)
    assert_rows(kept, np.repeat(ROWS[COUNTS > 2], 1000, axis=0))


@pytest.mark.parametrize(
    "column",
    [20 * (ROWS[:, 0] - 1), 100 * (ROWS[:, 0] - ROWS[:, 2]), np.where(COUNTS, 70, np.nan), 0],
)
def test_a_derived_column_called_weight_is_ignored_with_a_warning(column):
    with pytest.warns(RuntimeWarning, match="'weight' is ignored"):
        assert_rows(TABLE.assign(weight=column))


def test_a_failed_run_says_which_column_was_taken_for_weights():
    table = forms_of_start()["table"]
    start = table.assign(weight=6 * np.tanh(3 * (table.a - 1) + 1) - 3)
    with pytest.warns(RuntimeWarning):
        estimate = nsmc.estimate_evidence(model_of("peak"), seed=1, budget=400, start=start)
    assert estimate.status == "failed" and "'weight' was taken for weights" in estimate.warnings[1]


def test_labels_that_are_not_the_names_are_taken_in_order_with_a_warning():
    with pytest.warns(RuntimeWarning, match="param1.*in order"):
        assert_rows(getdist(ROWS, ["param1", "param2", "s"]), RESAMPLED)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("output.csv", r"read_csv\(path, comment='#'\)"),
        ([Path("output_1.csv")], "read_csv"),
        (getdist(ROWS, ["s", "a", "b"]), r"no 'beta\[0\]'"),
        (TABLE.set_axis(["a", "b", "s"], axis=1), r"no 'beta\[0\]'"),
        ({"beta": ROWS, "s": ROWS[:, 2]}, r"no 'beta\[0\]'"),
        (pd.concat([TABLE, -TABLE], axis=1)[NAMES[:1]].join(TABLE[NAMES[1:]]), "as many draws"),
        (SimpleNamespace(samples=ROWS, weights=0 * COUNTS), "not all zero"),
        (SimpleNamespace(samples=ROWS, weights=np.where(COUNTS, COUNTS, np.nan)), "finite"),
        (SimpleNamespace(samples=ROWS, weights=COUNTS[:5]), "one a row"),
    ],
)
def test_what_would_be_misread_is_refused(start, message):
    with pytest.raises(ValueError, match=message):
        assert_rows(start)
