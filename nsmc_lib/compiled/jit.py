"""Glue that lets one piece of algorithm code run either compiled or in plain Python.

Densities, proposals and targets are named tuples with `@compiled` methods. An algorithm marked
`@compiled_if_possible` is compiled whole when all that it is given is of that kind. Given a
reader's Python model, the same lines are interpreted.

Which decorator to use:

    compiled               an inner loop that makes no new array
    out_of_line            the same, for code that is too long or too seldom run to inline
    vectorised             a function on whole arrays, which may make new ones
    strict_math            the same, but it rounds exactly as Python does
    jitable                a helper of an algorithm: compiled with it, or else interpreted
    jitable_allocating     the same, if it makes new arrays
    overridable            such a helper, of which a proposal may have a faster version
"""

import contextlib
import functools
import gc
import hashlib
import multiprocessing
import re
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.typing.templates import infer_getattr, make_overload_method_template
from numba.extending import overload, register_jitable

from nsmc_lib.compiled.linking import QuickCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp"}}
# Inlining lets LLVM drop the particle loops where NS moves a single point. With `_nrt` off, a
# function may not allocate, and pays for no reference counts.
_INNER = _OPTIONS | {"forceinline": True, "_nrt": False}
_QUICK = {"pipeline_class": QuickCompiler, "no_cfunc_wrapper": True}  # only C code would use one
_HELPER: Any = _QUICK | {"no_cpython_wrapper": True}
HELPER_OPTIONS: Any = _INNER | _HELPER
_DECORATED = re.compile(rb"@(compiled|jitable|out_of_line|overridable|strict_math|vectorised)")
_method_names: set[str] = set()


@functools.cache
def _source_hash() -> str:
    """A hash of this folder, and of every module of the library that uses these decorators."""
    here = Path(__file__).parent
    package, digest = here.parents[__package__.count(".") - 1], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.parent == here or _DECORATED.search(source):
            digest.update(source)
    return digest.hexdigest()[:10]


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT for the library's own code, since `simd` has no Python form."""
    config = vars(numba.config)
    before, config["DISABLE_JIT"] = config["DISABLE_JIT"], 0
    try:
        yield
    finally:
        config["DISABLE_JIT"] = config["DISABLE_JIT"] or before  # if two threads overlap


def _cached(function: Any, label: str = "", **options: Any) -> Any:
    """Compile on first use, under a cache name that changes with any compiled source.

    Numba alone watches one file, so it would serve stale copies of functions inlined from others.
    """
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__qualname__}{label}_{_source_hash()}"
    options |= _QUICK
    with _jit_enabled():
        try:
            dispatcher: Any = numba.njit(copy, cache=True, **options)
        except RuntimeError:  # there is nowhere to write a cache
            dispatcher = numba.njit(copy, **options)
    dispatcher.compile = _jit_enabled()(dispatcher.compile)  # which compiles its helpers too
    build = dispatcher._compiler.compile  # called only if the cache lacks the function

    def announced_build(*arguments: Any) -> Any:
        _say_compiling()
        was_collecting = gc.isenabled()
        gc.disable()  # Numba makes so many objects that collecting takes a tenth of its time
        try:
            return build(*arguments)
        finally:
            if was_collecting:
                gc.enable()

    dispatcher._compiler.compile = announced_build
    return dispatcher


@functools.cache
def _say_compiling() -> None:
    if sys.stderr and sys.stderr.isatty() and not multiprocessing.parent_process():
        print(
            "Compiling the samplers. This takes some seconds, the first time only.", file=sys.stderr
        )


def _inner(function: Any, **options: Any) -> Any:
    """As `_cached`, for a function that is called mostly from compiled code.

    The wrapper that lets Python call a function takes as long to compile as a short function does,
    so compiled callers get a version without one.
    """
    for_python = functools.cache(lambda: _cached(function, **options))  # built on first use

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        return for_python()(*args, **keywords)

    vars(call)["py_func"] = function  # Numba's name for it
    if "." not in function.__qualname__:  # compiled code finds a method by `_register_method`
        with _jit_enabled():
            bare = numba.njit(function, **options, **_HELPER)
        vars(call).update(bare=bare, _numba_type_=numba.typeof(bare))
    return call


def _register_method(method: Any) -> None:
    """Let compiled code call a `compiled` method of this name and signature, on any named tuple."""
    name, tuples = method.__name__, numba.types.BaseNamedTuple

    @functools.wraps(method)
    def look_up(self: Any, *args: Any) -> Any:
        return getattr(self.instance_class, name).py_func

    overload(look_up, strict=False, jit_options=HELPER_OPTIONS)(look_up)

    @infer_getattr
    class OnlyOurs(make_overload_method_template(tuples, name, look_up, "never")):  # type: ignore[misc]
        """Resolves only our methods. `overload_method` would hide a reader's field of that name."""

        def _resolve(self, kind: Any, attribute: str) -> Any:
            is_ours = hasattr(getattr(kind.instance_class, attribute, None), "py_func")
            return super()._resolve(kind, attribute) if is_ours else None


def compiled(function: Function) -> Function:
    """Compile a function or named-tuple method that allocates nothing."""
    if "." in function.__qualname__ and function.__name__ not in _method_names:
        _method_names.add(function.__name__)
        _register_method(function)
    return cast(Function, _inner(function, **_INNER))


def strict_math(function: Function) -> Function:
    """Compile a function with Python's own arithmetic."""
    return cast(Function, _cached(function))


def out_of_line(function: Function) -> Function:
    """As `compiled`, but not inlined, for code that would only bloat the calling loop."""
    return cast(Function, _inner(function, **_OPTIONS, _nrt=False))


def vectorised(function: Function) -> Function:
    """Compile a function that may allocate, and whose sums may be reordered for speed."""
    return cast(Function, _cached(function, error_model="numpy", fastmath={"contract", "reassoc"}))


def jitable_allocating(function: Function) -> Function:
    """Plain Python, unless it is called from compiled code. It may allocate."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS, **_HELPER)(function))


def jitable(function: Function) -> Function:
    """As `jitable_allocating`, for a function that allocates nothing."""
    return cast(Function, register_jitable(**HELPER_OPTIONS)(function))


def overridable(function: Function) -> Function:
    """`function(first, ...)`, unless `first` has a compiled method of that name to call instead."""
    name = function.__name__

    @functools.wraps(function)
    def call(first: Any, *args: Any) -> Any:
        return getattr(type(first), name, function)(first, *args)

    @overload(call, strict=False, jit_options=HELPER_OPTIONS)
    @functools.wraps(function)
    def choose(first: Any, *args: Any) -> Any:
        own = getattr(first.instance_class, name, None)
        return own.py_func if own else function

    return cast(Function, call)


def compiled_if_possible(function: Function) -> Function:
    """Compile `function(density, proposal, target, ...)` if density and proposal allow it."""

    @functools.cache
    def version(*kinds: Any) -> Any:
        moves = getattr(kinds[1], "advance", None) or kinds[1].propose
        if not (hasattr(kinds[0].fill_log_prior, "py_func") and hasattr(moves, "py_func")):
            return function
        # One cache file per combination, so that workers compiling at once can't mix them up.
        return _cached(function, "".join(f"_{kind.__name__}" for kind in kinds), **_OPTIONS)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        kinds: tuple = type(args[0]), type(args[1]), type(args[2])
        return version(*kinds)(*args)

    vars(call)["version"] = version
    return cast(Function, call)


def typed_once(function: Function) -> Function:
    """Wrap a `compiled_if_possible` function, for one run to call cheaply at every level.

    Numba works out the type of each argument at each call, which for named tuples takes as long as
    a few hundred steps. Here it does so once for each kind of density, proposal and target. So
    later calls must not put, say, a float where the first had an int, or a transposed array.
    """
    entry_points: dict[tuple, Any] = {}

    def call(*args: Any) -> Any:
        kinds = type(args[0]), type(args[1]), type(args[2])
        if entry_point := entry_points.get(kinds):
            return entry_point(*args)
        version = vars(function)["version"](*kinds)
        result = version(*args)
        found = [*dict.values(getattr(version, "overloads", {}))]  # its own method hashes each key
        entry_points[kinds] = found[0].entry_point if len(found) == 1 else version
        return result

    return cast(Function, call)


@compiled
def exp(x: float) -> float:
    """exp(x) to 1e-15 for |x| < 700, clamped beyond. Unlike libm's, loops over it vectorise."""
    x = min(max(x, -700.0), 700.0)
    power = np.floor(x * 1.4426950408889634 + 0.5)
    scale = np.int64((np.int64(power) + 1023) << 52).view(np.float64)
    return exp_of_remainder(x, power) * scale


@compiled
def exp_of_remainder(x: Any, power: Any) -> Any:
    """exp(x) / 2^power, where `power` is the whole number nearest to x / ln 2."""
    r = x - power * 0.6931471803691238 - power * 1.9082149292705877e-10  # ln 2, in two parts
    r2 = r * r
    even = 1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600)))
    odd = 1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800))
    even = 1 + r2 * (1 / 2 + r2 * (1 / 24 + r2 * even))
    odd = 1 + r2 * (1 / 6 + r2 * (1 / 120 + r2 * odd))
    return even + r * odd


@compiled
def log1p(x: float) -> float:
    """log(1 + x) to 1e-15 for x in [0, 1], by the series for 2 atanh(s). It vectorises too."""
    s = x / (2 + x)
    t = s * s
    t2, t4 = t * t, t * t * (t * t)
    low = 1 + t / 3 + t2 * (1 / 5 + t / 7) + t4 * (1 / 9 + t / 11 + t2 * (1 / 13 + t / 15))
    high = 1 / 17 + t / 19 + t2 * (1 / 21 + t / 23) + t4 * (1 / 25 + t / 27 + t2 / 29)
    return 2 * s * (low + t4 * t4 * high)
