"""Loops and matrices in LLVM's own terms.

The hottest loops sum a small block of their result in registers. Its shape follows the processor,
which code for numba cannot do, so Python writes those loops out.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import copy
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xda.kernels.lanes import LanesType, instruction, widen
from xda.kernels.registers import PARTS

index = cgutils.intp_t
multiply_add = instruction("fmuladd")


class Matrix:
    """An array as the emitted code sees it: (row, column, lane), or (row, column) for all lanes.

    With one of `axes` it is a single row. Any slice will do.
    """

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any, axes: int) -> None:
        array = context.make_array(kind)(context, builder, value)
        self._context, self._builder, self._lanes = context, builder, LanesType(kind.dtype)
        self._data = builder.bitcast(array.data, cgutils.voidptr_t)
        self._is_shared = kind.ndim == axes
        strides = cgutils.unpack_tuple(builder, array.strides)
        if kind.layout == "C":  # a constant saves a register for each column
            size = kind.dtype.bitwidth // 8
            strides[axes - 1] = index(size if self._is_shared else size * self._lanes.count)
        self.shape = [index(1)] * (2 - axes) + cgutils.unpack_tuple(builder, array.shape)[:axes]
        self._strides = [index(0)] * (2 - axes) + strides[:axes]

    @property
    def zero(self) -> Any:
        return self._context.get_value_type(self._lanes)(None)

    def part(self, number: Any) -> Matrix:
        """Those of its lanes that fill one register."""
        own = copy(self)
        own._lanes = LanesType(self._lanes.dtype, PARTS)
        if not self._is_shared:
            own._data = self._builder.gep(
                self._data, [self._builder.mul(number, index(own._lanes.size))]
            )
        return own

    def packed(self, columns: int) -> Matrix:
        """Its memory as rows of so many values, with no room between them for other parts."""
        own = copy(self)
        own._strides = [index(columns * self._lanes.size), index(self._lanes.size)]
        return own

    def transposed(self) -> Matrix:
        own = copy(self)
        own.shape, own._strides = self.shape[::-1], self._strides[::-1]
        return own

    @property
    def _element(self) -> Any:
        return self._lanes.dtype if self._is_shared else self._lanes

    def _address(self, row: Any, column: Any) -> Any:
        place = self._data
        for number, stride in zip((row, column), self._strides, strict=True):
            place = self._builder.gep(place, [self._builder.mul(number, stride)])
        return self._builder.bitcast(
            place, self._context.get_value_type(self._element).as_pointer()
        )

    def number(self, row: Any, column: Any) -> Any:
        """An entry as it is stored."""
        return self._builder.load(self._address(row, column), align=4)

    def load(self, row: Any, column: Any) -> Any:
        """An entry as lanes."""
        value = self.number(row, column)
        return widen(self._context, self._builder, value, self._element, self._lanes)

    def run(self, row: Any, column: Any, length: int) -> Any:
        """The address of so many numbers side by side, in a shared matrix."""
        kind = ir.VectorType(self._context.get_value_type(self._element), length)
        return self._builder.bitcast(self._address(row, column), kind.as_pointer())

    def ask_for(self, row: Any, column: Any) -> None:
        """An entry that is needed soon. One that all lanes share is likely in the cache."""
        if not self._is_shared:
            prefetch(self._builder, self._address(row, column))

    def store(self, row: Any, column: Any, value: Any) -> None:
        self._builder.store(value, self._address(row, column), align=4)


def matrices(
    context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any], axes: Sequence[int]
) -> list[Matrix]:
    """A function's arguments, each with so many axes besides any lanes."""
    return [Matrix(context, builder, *each) for each in zip(kinds, values, axes, strict=True)]


class Sum:
    """A running total, which LLVM keeps in a register."""

    def __init__(self, builder: Any, start: Any) -> None:
        self._builder, self._place = builder, cgutils.alloca_once_value(builder, start)

    @property
    def value(self) -> Any:
        return self._builder.load(self._place)

    def set(self, value: Any) -> None:
        self._builder.store(value, self._place)

    def add(self, a: Any, b: Any) -> None:
        self._builder.store(multiply_add(self._builder, a, b, self.value), self._place)


def prefetch(builder: Any, address: Any) -> None:
    """Beyond an array it does no harm."""
    flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]  # to read, into all caches, data
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(flag.type for flag in flags)])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *flags])


def lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed(">", a, b), a, b)


@contextmanager
def steps(builder: Any, stop: Any, length: int, start: Any = None) -> Iterator[Any]:
    """A loop over every so many indices. Unrolled, it would need more registers than there are."""
    first = index(0) if start is None else start
    with cgutils.for_range_slice(builder, first, stop, index(length)) as (number, _):
        yield number
        body = builder.block
    module = builder.module
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    label = ir.MDValue(module, [], str(len(module.metadata)))
    label.operands = (label, hint)
    body.terminator.set_metadata("llvm.loop", label)


def indices(builder: Any, size: Any) -> AbstractContextManager[Any]:
    return steps(builder, size, 1)


@contextmanager
def runs(builder: Any, stop: Any, length: int, start: Any = None) -> Iterator[list[Any]]:
    """A loop over runs of indices. The last index is repeated to fill the last run."""
    last = builder.sub(stop, index(1))
    with steps(builder, stop, length, start) as first:
        yield [lesser(builder, builder.add(first, index(each)), last) for each in range(length)]


def declared(emit: Callable[[Any, Any, Sequence[Any], Sequence[Any]], None], arity: int) -> Any:
    """A function for kernels, from what emits it given its arguments' types and values."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit(context, builder, signature.args, arguments)
        return context.get_dummy_value()

    typers = {  # numba reads the number of arguments from the signature
        3: lambda _, a, b, c: (types.none(a, b, c), lower),
        5: lambda _, a, b, c, d, e: (types.none(a, b, c, d, e), lower),
    }
    return intrinsic(typers[arity])
