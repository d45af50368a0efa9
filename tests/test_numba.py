"""Numba's global state, which the library shares with its reader."""

import os
import subprocess
import sys
from collections import namedtuple

import numba

import nsmc_lib as nsmc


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
        "import nsmc_lib.problems.weight_choice, nsmc_lib.compiled.jit as jit\n"
        "print(jit.exp(0.0), jit.exp.stats.cache_path)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, env=os.environ)
    assert printed.split() == ["1.0", "None"]
