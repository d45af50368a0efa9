"""`Vector`: eight floats that compiled code treats as one number, in the CPU's vector registers.

LLVM vectorises only long, simple loops. With Vectors a whole formula stays in registers, and the
cost per particle is as low for eight particles as for a thousand.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from nsmc_lib.compiled.jit import HELPER_OPTIONS, compiled, exp_of_remainder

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


def _broadcast(builder: Any, value: Any) -> Any:
    """LLVM code for `WIDTH` copies of one number."""
    one = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, WIDTH)(None))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """LLVM code that calls one of its built-in functions."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _elementwise(emit: Callable[..., Any]) -> Any:
    """A function of two Vectors, from its LLVM code. A plain number stands for eight copies."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def as_vector(value: Any, kind: Any) -> Any:
            if kind == _VECTOR:
                return value
            return _broadcast(builder, context.cast(builder, value, kind, types.float64))

        return emit(builder, *map(as_vector, values, signature.args))

    return intrinsic(lambda _, a, b: (_VECTOR(a, b), generate))


def _define_operator(symbol: Any, instruction: str) -> None:
    """Make an operator such as + work on Vectors."""
    apply = _elementwise(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )

    @overload(symbol, jit_options=HELPER_OPTIONS)
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: apply(a, b)) if _VECTOR in (a, b) else None


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _bitwise(emit: Callable[..., Any]) -> Any:
    """As `_elementwise`, with the bits of each float taken as a whole number."""

    def on_floats(builder: Any, *values: Any) -> Any:
        words = (builder.bitcast(value, _WORDS) for value in values)
        return builder.bitcast(emit(builder, *words), _FLOATS)

    return _elementwise(on_floats)


def _by(places: int) -> Any:
    return _WORDS([places] * WIDTH)


# What the random number generator needs. `xor_right_11(a, b)` is a ^ (b >> 11), and so on.
add_bits = _bitwise(lambda builder, a, b: builder.add(a, b))
xor_right_11 = _bitwise(lambda builder, a, b: builder.xor(a, builder.lshr(b, _by(11))))
add_left_3 = _bitwise(lambda builder, a, b: builder.add(a, builder.shl(b, _by(3))))
add_rotated_24 = _bitwise(
    lambda builder, a, b: builder.add(
        a, _call(builder, f"llvm.fshl.v{WIDTH}i64", _WORDS, b, b, _by(24))
    )
)
and_bits = _bitwise(lambda builder, a, b: builder.and_(a, b))
xor_bits = _bitwise(lambda builder, a, b: builder.xor(a, b))
xor_right_12 = _bitwise(lambda builder, a, b: builder.xor(a, builder.lshr(b, _by(12))))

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
    """row[start : start + WIDTH], with no bounds check. `row` may be any contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_FLOATS)

    return (_VECTOR(row, types.intp), generate) if row.layout == "C" else None


@_intrinsic
def store(_: Any, row: Any, start: Any, vector: Any) -> Any:
    """row[start : start + WIDTH] = vector."""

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


@_intrinsic
def look_up_pairs(_: Any, table: Any, row: Any, start: Any, mask: Any) -> Any:
    """table[k] and table[k + 1], where k is `mask` & the bits of row[start : start + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table, row = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:2], values, strict=False)
        )
        words = builder.bitcast(builder.gep(row, [values[2]]), _WORDS.element.as_pointer())
        pair_type, halves = ir.VectorType(ir.DoubleType(), 2), [_FLOATS(None), _FLOATS(None)]
        for i in map(_INDEX, range(WIDTH)):
            k = builder.and_(builder.load(builder.gep(words, [i])), values[3])
            address = builder.bitcast(builder.gep(table, [k]), pair_type.as_pointer())
            pair = builder.load(address, align=8, typ=pair_type)
            for j in range(2):
                entry = builder.extract_element(pair, _INDEX(j))
                halves[j] = builder.insert_element(halves[j], entry, i)
        return context.make_tuple(builder, signature.return_type, halves)

    signature = types.UniTuple(_VECTOR, 2)(table, row, types.intp, types.int64)
    return (signature, generate) if table.layout == row.layout == "C" else None


@_intrinsic
def all_within(_: Any, x: Any, limits: Any) -> Any:
    """Whether |x| < limits in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sizes = _call(builder, f"llvm.fabs.v{WIDTH}f64", _FLOATS, values[0])
        flags = builder.bitcast(builder.fcmp_ordered("<", sizes, values[1]), ir.IntType(WIDTH))
        return builder.icmp_signed("==", flags, flags.type(-1))

    return types.boolean(_VECTOR, _VECTOR), generate


@compiled
def full(value: float) -> Vector:
    """`value` in every lane."""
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
