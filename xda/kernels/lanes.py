"""A SIMD value for kernels: one number for each column of a tile.

With it a kernel reads like the algorithm for one column and runs on 8 (float64) or 16 (float32)
at once, whatever the processor. Lanes never mix, so a column's result has the same bits in any
tile: this is what makes an analysis independent of chunks and threads. BLAS promises no such
thing, and at these matrix sizes it spends much of its time packing.

An array of lanes is C-contiguous, with the lanes as its last axis.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.kernels.registers import LANE_BYTES

type Lanes = Any
BLOCK = 5  # rows or members that are worked on together


def lane_count(dtype: DTypeLike) -> int:
    """Columns in a tile."""
    return LANE_BYTES // np.dtype(dtype).itemsize


def empty_lanes(shape: tuple[int, ...], dtype: DTypeLike) -> Floats:
    """An array (*shape, lanes) in which no value straddles two cache lines."""
    raw = np.empty(LANE_BYTES * (math.prod(shape) + 1), np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % LANE_BYTES
    return np.ndarray((*shape, lane_count(dtype)), dtype, raw, start)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, parts: int = 1) -> None:
        self.dtype, self.size = dtype, LANE_BYTES // parts
        self.count = 8 * self.size // dtype.bitwidth
        super().__init__(f"Lanes({dtype}, {self.count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def widen(context: Any, builder: Any, value: Any, given: Any, kind: LanesType) -> Any:
    """The value as lanes: a scalar is repeated."""
    if given == kind:
        return value
    blank = ir.Constant(context.get_value_type(kind), ir.Undefined)
    scalar = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), kind.count)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    vector = context.get_value_type(LanesType(signature.args[0].dtype))
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [index])


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (LanesType(array.dtype)(array, index), emit) if array.layout == "C" else None


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = widen(context, builder, arguments[2], value, LanesType(array.dtype))
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, value), emit) if array.layout == "C" else None


def _store_block(_: Any, array: Any, index: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments)
        for offset, lanes in enumerate(cgutils.unpack_tuple(builder, arguments[2])):
            builder.store(lanes, builder.gep(first, [cgutils.intp_t(offset)]), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, values), emit) if array.layout == "C" else None


def _copy_row(_: Any, source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origin, goal = (context.make_array(source)(context, builder, each) for each in arguments)
        size = builder.mul(origin.nitems, origin.itemsize)
        cgutils.raw_memcpy(builder, goal.data, origin.data, size, 1)
        return context.get_dummy_value()

    is_alike = source.dtype == target.dtype and source.layout == target.layout == "C"
    return (types.none(source, target), emit) if is_alike else None


def _filled(_: Any, array: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return widen(context, builder, arguments[1], value, signature.return_type)

    return LanesType(array.dtype)(array, value), emit


# load(array, i) and store(array, i, value) count in whole lanes from the start of the array.
load: Callable[[Floats, int], Lanes] = intrinsic(_load)
store: Callable[[Floats, int, Lanes], None] = intrinsic(_store)
# store_block(array, i, values) does the same for a tuple of lanes.
store_block: Callable[[Floats, int, tuple[Lanes, ...]], None] = intrinsic(_store_block)
# copy_row(source, target) copies all of a contiguous array to the start of another.
copy_row: Callable[[Floats, Floats], None] = intrinsic(_copy_row)
# filled(array, value) repeats a number, in the precision of the array.
filled: Callable[[Floats, float], Lanes] = intrinsic(_filled)


def fused(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a b + c, in one instruction. Like those below, it exists only inside kernels."""


def root(a: Lanes) -> Lanes:
    """The square root."""


def two_to_the(a: Lanes) -> Lanes:
    """In float64, of the whole number that the last bits of `a` hold."""


def if_greater(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where a > b."""


def any_greater(a: Lanes, b: Lanes) -> Any:
    """Whether a > b in some lane."""


def _define(function: Any, arity: int, emit: Callable[..., Any], result: Any = None) -> None:
    """Teach numba `function` for lanes, or for any mix of lanes and scalars."""

    def kind_of(*arguments: Any) -> Any:
        return next((each for each in arguments if isinstance(each, LanesType)), None)

    def typed(*arguments: Any) -> Any:
        return (result or kind_of(*arguments)) if kind_of(*arguments) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = kind_of(*signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(widen(context, builder, *pair, kind) for pair in pairs))

    typers = {  # numba reads the number of arguments from the signature
        1: lambda a: typed(a),
        2: lambda a, b: typed(a, b),
        3: lambda a, b, c: typed(a, b, c),
        4: lambda a, b, c, d: typed(a, b, c, d),
    }
    type_callable(function)(lambda _: typers[arity])
    for first in range(arity):
        pattern = [types.Number] * first + [LanesType] + [types.Any] * (arity - first - 1)
        lower_builtin(function, *pattern)(lower)


def instruction(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        vector = values[0].type
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        kind = ir.FunctionType(vector, [vector] * len(values))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

    return emit


def _emit_choice(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _emit_fenced_choice(builder: Any, *values: Any) -> Any:
    """Without the fence, LLVM makes masked stores of some, which are very slow on AMD's AVX2."""
    return instruction("arithmetic.fence")(builder, _emit_choice(builder, *values))


def _emit_power(builder: Any, a: Any) -> Any:
    whole = ir.VectorType(ir.IntType(64), a.type.count)
    exponent = builder.add(builder.bitcast(a, whole), whole(1023))
    return builder.bitcast(builder.shl(exponent, whole(52)), a.type)


def emit_any(builder: Any, a: Any, b: Any) -> Any:
    """Of `any_greater`."""
    bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(a.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, getattr(ir.IRBuilder, _method))
    _define(getattr(operator, f"i{_name}"), 2, getattr(ir.IRBuilder, _method))
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, instruction("fabs"))
_define(root, 1, instruction("sqrt"))
_define(two_to_the, 1, _emit_power)
_define(fused, 3, instruction("fmuladd"))
_define(max, 2, lambda builder, a, b: _emit_choice(builder, a, b, a, b))
_define(min, 2, lambda builder, a, b: _emit_choice(builder, a, b, b, a))
_define(if_greater, 4, _emit_fenced_choice)
_define(any_greater, 2, emit_any, types.boolean)
