"""Numba's global state, which readers share, and the compiled exp, log1p and normalise."""

import os
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special

import nsmc_lib as nsmc
from nsmc_lib.compiled import jit, stream_from
from nsmc_lib.samplers.result import normalise


def test_a_readers_named_tuple_may_have_fields_named_like_our_methods():
    Draws = namedtuple("Draws", "uniform exponential propose")
    assert (
        nsmc and numba.njit(lambda d: d.uniform + d.exponential + d.propose)(Draws(1, 2.0, 3)) == 6
    )


def test_the_library_runs_where_no_cache_can_be_written():
    script = (
        "import numba.core.caching as caching\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "import numpy, nsmc_lib.paper.weight_choice, nsmc_lib.samplers.result as r\n"
        "print(r.normalise(numpy.zeros(1))[0][0], r.normalise.stats.cache_path)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, env=os.environ)
    assert printed.split() == ["1.0", "None"]


def test_an_edit_to_any_compiled_source_clears_the_cache(tmp_path, monkeypatch):
    """Numba alone would go on serving a function that inlines one from the edited file."""
    package = tmp_path / "nsmc_lib"
    ignore = shutil.ignore_patterns("__pycache__", "data")
    shutil.copytree(Path(nsmc.__file__).parent, package, ignore=ignore)
    monkeypatch.setattr(jit, "__file__", str(package / "compiled/jit.py"))
    monkeypatch.setattr(jit, "_source_hash", jit._source_hash.__wrapped__)

    def cache_name_after_editing(name):
        with (package / name).open("a") as file:
            file.write("# edited\n")
        return jit.strict_math(_double)._cache._impl.filename_base

    first = cache_name_after_editing("checks.py")
    assert cache_name_after_editing("checks.py") == first  # the control: nothing there is compiled
    edited = "compiled/__init__.py", "samplers/targets.py", "paper/factor_analysis/stein.py"
    edited += "compiled/simd.py", "paper/weight_choice.py"
    assert len({first, *map(cache_name_after_editing, edited)}) == 1 + len(edited)


def _double(x):
    return 2 * x


def test_disabling_the_jit_leaves_the_library_compiled_and_a_readers_function_not():
    script = (
        "import numba, numpy as np\n"
        "from nsmc_lib.compiled import stream_from\n"
        "stream_from(np.random.default_rng(1)).fill_normal(x := np.empty(20))\n"
        "print(x.tolist(), numba.njit(abs_ := lambda x: abs(x)) is abs_)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, env=environment)
    stream_from(np.random.default_rng(1)).fill_normal(x := np.empty(20))
    assert printed == f"{x.tolist()} True\n"


def test_exp():
    tiny = np.geomspace(1e-300, 1, 200)
    joins = (np.arange(-1000, 1000) + 0.5) * np.log(2)  # where the series is stretched furthest
    x = np.concatenate([np.linspace(-700, 700, 10_001), tiny, -tiny, joins])
    np.testing.assert_allclose([jit.exp(value) for value in x], np.exp(x), rtol=2e-15)


@pytest.mark.parametrize("x", [701.0, 1e300, np.inf])
def test_exp_is_clamped_beyond_its_range(x):
    assert (jit.exp(x), jit.exp(-x)) == (jit.exp(700.0), jit.exp(-700.0))


def test_log1p():
    x = np.concatenate([np.linspace(0, 1, 10_001), np.geomspace(1e-300, 1, 500)])
    np.testing.assert_allclose([jit.log1p(value) for value in x], np.log1p(x), rtol=2e-15)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-2000, 2000) | st.sampled_from([-np.inf, -1e300]), max_size=40),
    st.floats(-2000, 2000),
)
def test_normalise_equals_scipy(others, finite):
    log_weights = np.array([*others, finite])
    weights, log_total = normalise(log_weights)
    np.testing.assert_allclose(weights, special.softmax(log_weights), rtol=1e-12, atol=1e-300)
    assert log_total == pytest.approx(special.logsumexp(log_weights), rel=1e-12)
    assert not weights[log_weights == -np.inf].any()


@pytest.mark.parametrize("n", [8, 12, 20])
def test_normalise_rounds_alike_wherever_its_arrays_lie(n):
    """Keeping every array makes most outputs follow their inputs in memory."""
    kept = []
    for values in np.random.default_rng(1).normal(size=(300, n)):
        answers = [(copy := values.copy(), *normalise(copy)) for _ in range(20)]
        kept.append(answers)
        assert {log_total for _, _, log_total in answers} == {normalise(values)[1]}


@pytest.mark.parametrize("n", [0, 3])
def test_normalise_with_no_weight_at_all(n):
    weights, log_total = normalise(np.full(n, -np.inf))
    assert (weights.tolist(), log_total) == ([0.0] * n, -np.inf)


def test_a_terminal_is_told_of_compiling_but_not_of_a_cached_function(tmp_path):
    code = (
        "import sys, numpy as np; from nsmc_lib.samplers.targets import _fill_admitted as f;"
        "sys.stderr = sys.stdout; sys.stderr.isatty = lambda: True;"
        "f(0.0, 0.0, np.zeros(1), np.zeros(1), np.zeros(1, bool))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = [subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in "12"]
    assert [b"Compiling" in each for each in said] == [True, False]
