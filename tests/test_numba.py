"""Numba's global state, which the library shares with its reader."""

import os
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np

import nsmc_lib as nsmc
from nsmc_lib.compiled import jit, stream_from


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
