"""Four numbers, real or complex, that compiled code works on in one vector instruction.

Numba vectorises only loops, and loops this short cost more to enter and to compile than their arithmetic.
Lanes take +, −, × and a real divisor, also with plain numbers. Each function's body says in NumPy what it does.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from voltvar.runtime.types import Array

LANES = 4
Lanes = Any
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_Parts = list[ir.Value]  # the real part, and the imaginary one if there is one


class _LanesType(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"lanes{parts}")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([_VECTOR] * kind.parts))


def load(array: Array, row: int) -> Lanes:
    """Real ones from rows × lanes, and complex ones from rows × 2 × lanes. A complex vector's entry fills all lanes."""
    if array.ndim == 1:
        return np.full(LANES, array[row])
    return array[row].copy() if array.ndim == 2 else array[row, 0] + 1j * array[row, 1]


def store(array: Array, row: int, value: Lanes) -> None:
    array[row] = value if array.ndim == 2 else np.reshape([value.real, value.imag], (2, -1))


def add(array: Array, row: int, value: Lanes) -> None:
    store(array, row, load(array, row) + value)


def in_all(value: float) -> Lanes:
    return np.full(LANES, value)


def lane_of(value: Lanes, lane: int) -> Any:
    """Of real ones."""
    return value[lane]


def any_above(value: Lanes, bound: float) -> bool:
    return bool((value > bound).any())


def inner(one: Lanes, other: Lanes) -> Lanes:
    return one.real * other.real + one.imag * other.imag


def conjugate(value: Lanes) -> Lanes:
    return value.conjugate()


def root(value: Lanes) -> Lanes:
    return np.sqrt(value)


def _count(kind: Any) -> int:
    return kind.parts if isinstance(kind, _LanesType) else 1 + isinstance(kind, types.Complex)


def _parts(context: Any, builder: Any, kind: Any, value: ir.Value) -> _Parts:
    if isinstance(kind, _LanesType):
        return [builder.extract_value(value, part) for part in range(kind.parts)]
    number = context.cast(builder, value, kind, types.complex128)
    spread = []
    for part in range(_count(kind)):
        first = builder.insert_element(_VECTOR(None), builder.extract_value(number, part), cgutils.int32_t(0))
        spread.append(builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None)))
    return spread


def _define(function: Callable[..., Any], emit: Callable[..., _Parts], parts: Callable[..., int], arity: int) -> None:
    """`emit` builds the result's parts from the arguments', and `parts` says how many from how many they have."""
    takes_numbers = function is in_all

    def typed(*kinds: Any) -> Any:
        lanes = [isinstance(kind, _LanesType) for kind in kinds]
        known = all(isinstance(kind, _LanesType | types.Number) for kind in kinds) and (any(lanes) or takes_numbers)
        return _LanesType(count) if known and (count := parts(*map(_count, kinds))) else None

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        given = map(partial(_parts, context, builder), signature.args, values)
        return cgutils.make_anonymous_struct(builder, emit(builder, *given))

    type_callable(function)(lambda _: (lambda one: typed(one)) if arity == 1 else lambda one, other: typed(one, other))
    pairs = (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)
    for kinds in pairs if arity == 2 else [(types.Number if takes_numbers else _LanesType,)]:
        lower_builtin(function, *kinds)(lowered)


def _sum(builder: Any, one: _Parts, other: _Parts) -> _Parts:
    return [*map(builder.fadd, one, other), *one[len(other) :], *other[len(one) :]]


def _negative(builder: Any, value: _Parts) -> _Parts:
    return [*map(builder.fneg, value)]


def _product(builder: Any, one: _Parts, other: _Parts) -> _Parts:
    terms = [builder.fmul(a, b) for a in one for b in other]
    return terms if len(terms) < 4 else [builder.fsub(terms[0], terms[3]), builder.fadd(terms[1], terms[2])]


def _root(builder: Any, value: _Parts) -> _Parts:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return [builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), value)]


_define(operator.add, _sum, max, 2)
_define(operator.sub, lambda builder, one, other: _sum(builder, one, _negative(builder, other)), max, 2)
_define(operator.mul, _product, max, 2)
_define(operator.truediv, lambda builder, a, b: [builder.fdiv(each, *b) for each in a], lambda a, b: a * (b == 1), 2)
_define(operator.neg, _negative, int, 1)
_define(inner, lambda builder, a, b: [reduce(builder.fadd, map(builder.fmul, a, b))], lambda a, b: 1, 2)
_define(conjugate, lambda builder, value: value[:1] + _negative(builder, value[1:]), int, 1)
_define(root, _root, lambda parts: int(parts == 1), 1)
_define(in_all, lambda builder, value: value, int, 1)


def _holds_lanes(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.layout) == (types.float64, "C") and kind.ndim in (2, 3)


def _is_complex_vector(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.layout, kind.ndim) == (types.complex128, "C", 1)


def _loaded_type(array: Any, row: Any) -> _LanesType | None:
    if _is_complex_vector(array):
        return _LanesType(2)
    return _LanesType(array.ndim - 1) if _holds_lanes(array) else None


def _places(context: Any, builder: Any, kinds: Any, values: Any) -> list[ir.Value]:
    """Where each part of a row is. A row is never counted from the end."""
    data = builder.bitcast(context.make_array(kinds[0])(context, builder, values[0]).data, _VECTOR.as_pointer())
    count = kinds[0].ndim - 1
    first = builder.mul(context.cast(builder, values[1], kinds[1], types.intp), cgutils.intp_t(count))
    return [builder.gep(data, [builder.add(first, cgutils.intp_t(part))], inbounds=True) for part in range(count)]


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    if _is_complex_vector(signature.args[0]):
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        row = context.cast(builder, values[1], signature.args[1], types.intp)
        entry = builder.load(builder.gep(data, [row], inbounds=True))
        return cgutils.make_anonymous_struct(builder, _parts(context, builder, types.complex128, entry))
    places = _places(context, builder, signature.args, values)
    return cgutils.make_anonymous_struct(builder, [builder.load(place, align=8) for place in places])


def _store(adds: bool, context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    places = _places(context, builder, signature.args, values)
    for place, part in zip(places, _parts(context, builder, signature.args[2], values[2]), strict=True):
        builder.store(builder.fadd(builder.load(place, align=8), part) if adds else part, place, align=8)
    return context.get_dummy_value()


@lower_builtin(lane_of, _LanesType(1), types.Integer)
def _lane_of(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    return builder.extract_element(builder.extract_value(values[0], 0), values[1])


@lower_builtin(any_above, _LanesType(1), types.Float)
def _any_above(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    (value,), (bound,) = map(partial(_parts, context, builder), signature.args, values)
    bits = builder.bitcast(builder.fcmp_ordered(">", value, bound), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


type_callable(load)(lambda _: _loaded_type)
type_callable(lane_of)(lambda _: lambda value, lane: types.float64)
type_callable(any_above)(lambda _: lambda value, bound: types.boolean)
for _function in (store, add):
    type_callable(_function)(lambda _: lambda array, row, value: types.none if _holds_lanes(array) else None)
    lower_builtin(_function, types.Array, types.Integer, types.Any)(partial(_store, _function is add))
