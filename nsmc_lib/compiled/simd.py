"""`Vector`: eight floats that compiled code treats as one number, in the CPU's vector registers.

LLVM vectorises only long, simple loops. With Vectors a whole formula stays in registers, and eight
particles cost no more each than a thousand.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from nsmc_lib.compiled.jit import INNER_OPTIONS, compiled, exp_of_remainder

WIDTH = 8
Vector = Any  # it exists only inside compiled code
_FLOATS, _WORDS = (ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64)))
_INDEX = ir.IntType(32)
_intrinsic: Callable[..., Any] = intrinsic  # callers leave out the first argument


class _VectorType(types.Type):
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = _VectorType("Vector")


def _spread(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, WIDTH)(None))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _elementwise(emit: Callable[..., Any]) -> Any:
    """A function of two Vectors, from its LLVM code. A plain number stands for eight copies."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def as_vector(value: Any, kind: Any) -> Any:
            if kind == _VECTOR:
                return value
            return _spread(builder, context.cast(builder, value, kind, types.float64))

        return emit(builder, *map(as_vector, values, signature.args))

    return intrinsic(lambda _, a, b: (_VECTOR(a, b), generate))


def _define(symbol: Any, instruction: str) -> None:
    apply = _elementwise(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )

    @overload(symbol, jit_options=cast(Any, INNER_OPTIONS))
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: apply(a, b)) if _VECTOR in (a, b) else None


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _bitwise(emit: Callable[..., Any]) -> Any:
    """As `_elementwise`, with the bits of each float taken as a whole number."""

    def on_floats(builder: Any, *values: Any) -> Any:
        words = (builder.bitcast(value, _WORDS) for value in values)
        return builder.bitcast(emit(builder, *words), _FLOATS)

    return _elementwise(on_floats)


def _by(places: int) -> Any:
    return _WORDS([places] * WIDTH)


# What the random number generator needs.
add_bits = _bitwise(lambda builder, a, b: builder.add(a, b))
xor_right_11 = _bitwise(lambda builder, a, b: builder.xor(a, builder.lshr(b, _by(11))))
add_left_3 = _bitwise(lambda builder, a, b: builder.add(a, builder.shl(b, _by(3))))
add_rotated_24 = _bitwise(
    lambda builder, a, b: builder.add(
        a, _call(builder, f"llvm.fshl.v{WIDTH}i64", _WORDS, b, b, _by(24))
    )
)

_first = _elementwise(lambda builder, a, _: a)
_root = _elementwise(lambda builder, a, _: _call(builder, f"llvm.sqrt.v{WIDTH}f64", _FLOATS, a))
_larger = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_smaller = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_times_power_of_two = _bitwise(lambda builder, a, b: builder.add(a, builder.shl(b, _by(52))))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(row.data, [values[1]]), _FLOATS.as_pointer())


@_intrinsic
def load(_: Any, row: Any, start: Any) -> Any:
    """row[start : start + WIDTH], which must lie within it. It may be any contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_FLOATS)

    return (_VECTOR(row, types.intp), generate) if row.layout == "C" else None


@_intrinsic
def store(_: Any, row: Any, start: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return (types.none(row, types.intp, _VECTOR), generate) if row.layout == "C" else None


@_intrinsic
def gather(_: Any, row: Any, places: Any) -> Any:
    """row[places[:WIDTH]]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, places = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args, values, strict=True)
        )
        vector = _FLOATS(None)
        for i in map(_INDEX, range(WIDTH)):
            place = builder.load(builder.gep(places, [i]))
            vector = builder.insert_element(vector, builder.load(builder.gep(row, [place])), i)
        return vector

    return (_VECTOR(row, places), generate) if row.layout == places.layout == "C" else None


@compiled
def full(value: float) -> Vector:
    return _first(value, 0.0)


@compiled
def sqrt(x: Vector) -> Vector:
    return _root(x, 0.0)


@compiled
def exp(x: Vector) -> Vector:
    """As `jit.exp`: good to 1e-15 for |x| < 700, and clamped beyond."""
    x = _smaller(_larger(x, -700.0), 700.0)
    shifted = x * 1.4426950408889634 + 1.5 * 2.0**52  # its lowest bits hold x / ln 2, rounded
    power = shifted - 1.5 * 2.0**52
    return _times_power_of_two(exp_of_remainder(x, power), shifted)
