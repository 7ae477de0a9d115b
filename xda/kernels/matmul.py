"""Matrix products for kernels, with a matrix of its own in each lane.

The left factor and the result are (row, column, lane), or (column, lane) for a single row. The
right factor is (row, column, lane), or (row, column) if all lanes share it. Any slice will do.

A small block of the result is summed in registers, which numba cannot be told to do, so the loops
are written in LLVM's own terms. Each entry is summed in the order of the inner index, whatever the
block: its bits depend on neither the processor's registers nor the other rows.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from xda.arrays import Floats
from xda.kernels.lanes import BLOCK, LanesType, instruction, widen

Product: TypeAlias = Callable[[Floats, Floats, Floats], None]
_fused = instruction("fmuladd")


def _block_shape(is_vector: bool) -> tuple[int, int]:
    """Without AVX-512 the registers hold a quarter as much."""
    features = config.CPU_FEATURES
    try:
        features = binding.get_host_cpu_features().flatten() if features is None else features
    except RuntimeError:  # LLVM cannot tell on this system
        features = ""
    if "+avx512f" not in features:
        return 1, BLOCK
    return (1, 2 * BLOCK) if is_vector else (BLOCK, BLOCK)


class _Matrix:
    """An array as the emitted code sees it."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any, axes: int) -> None:
        array = context.make_array(kind)(context, builder, value)
        self._context, self._builder, self._lanes = context, builder, LanesType(kind.dtype)
        self._element = self._lanes if kind.ndim > axes else kind.dtype
        self.zero = context.get_value_type(self._lanes)(None)
        self._data = builder.bitcast(array.data, cgutils.voidptr_t)
        self.shape, self.strides = (
            [cgutils.intp_t(missing)] * (2 - axes) + cgutils.unpack_tuple(builder, each)[:axes]
            for missing, each in ((1, array.shape), (0, array.strides))
        )

    def _address(self, row: Any, column: Any) -> Any:
        place = self._data
        for index, stride in zip((row, column), self.strides, strict=True):
            place = self._builder.gep(place, [self._builder.mul(index, stride)])
        return self._builder.bitcast(
            place, self._context.get_value_type(self._element).as_pointer()
        )

    def load(self, row: Any, column: Any) -> Any:
        value = self._builder.load(self._address(row, column), align=4)
        return widen(self._context, self._builder, value, self._element, self._lanes)

    def store(self, row: Any, column: Any, value: Any) -> None:
        self._builder.store(value, self._address(row, column), align=4)

    def transposed(self) -> "_Matrix":
        turned = copy(self)
        turned.shape, turned.strides = self.shape[::-1], self.strides[::-1]
        return turned


@contextmanager
def _runs(builder: Any, size: Any, length: int) -> Iterator[list[Any]]:
    """A loop over runs of indices. The last index is repeated to fill the last run."""
    last = builder.sub(size, size.type(1))
    with cgutils.for_range_slice(builder, size.type(0), size, size.type(length)) as (first, _):
        run = (builder.add(first, size.type(offset)) for offset in range(length))
        yield [builder.select(builder.icmp_signed("<", each, last), each, last) for each in run]


@contextmanager
def _indices(builder: Any, size: Any) -> Iterator[Any]:
    """An inner loop. Unrolled, it would need more registers than there are."""
    with cgutils.for_range(builder, size) as loop:
        yield loop.index
        body = builder.block
    module = builder.module
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    label = ir.MDValue(module, [], str(len(module.metadata)))
    label.operands = (label, hint)
    body.terminator.set_metadata("llvm.loop", label)


def _sums(
    builder: Any, left: _Matrix, right: _Matrix, rows: list[Any], columns: list[Any]
) -> list[list[Any]]:
    """A block of left right, by rows."""
    sums = [[cgutils.alloca_once_value(builder, left.zero) for _ in columns] for _ in rows]
    with _indices(builder, left.shape[1]) as inner:
        factors = [left.load(row, inner) for row in rows]
        for column, totals in zip(columns, zip(*sums, strict=True), strict=True):
            factor = right.load(inner, column)
            for own, total in zip(factors, totals, strict=True):
                builder.store(_fused(builder, own, factor, builder.load(total)), total)
    return [[builder.load(total) for total in own] for own in sums]


def _product(transposed: str = "") -> Product:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        axes = signature.args[0].ndim - 1
        left, right, out = (
            _Matrix(context, builder, *each)
            for each in zip(signature.args, arguments, (axes, 2, axes), strict=True)
        )
        left = left.transposed() if transposed == "left" else left
        right = right.transposed() if transposed == "right" else right
        height, width = _block_shape(is_vector=axes == 1)
        with (
            _runs(builder, out.shape[0], height) as rows,
            _runs(builder, out.shape[1], width) as columns,
        ):
            for row, sums in zip(rows, _sums(builder, left, right, rows, columns), strict=True):
                for column, total in zip(columns, sums, strict=True):
                    out.store(row, column, total)
        return context.get_dummy_value()

    return _declared(emit)


def _emit_reflections(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    V, C, x = (
        _Matrix(context, builder, *each, 2) for each in zip(signature.args, arguments, strict=True)
    )
    block = [cgutils.intp_t(each) for each in range(BLOCK)]
    with _runs(builder, x.shape[0], _block_shape(is_vector=False)[0]) as rows:
        shares = list(zip(*_sums(builder, x, V.transposed(), rows, block), strict=True))
        for k, own in enumerate(block):
            for earlier, factors in zip(block[:k], shares, strict=False):
                shares[k] = _added(builder, shares[k], factors, C.load(own, earlier))
            shares[k] = tuple(builder.fmul(each, C.load(own, own)) for each in shares[k])
        with _indices(builder, x.shape[1]) as column:
            totals = tuple(x.load(row, column) for row in rows)
            for own, factors in zip(block, shares, strict=True):
                totals = _added(builder, totals, factors, V.load(own, column))
            for row, total in zip(rows, totals, strict=True):
                x.store(row, column, total)
    return context.get_dummy_value()


def _added(builder: Any, totals: Any, factors: Any, common: Any) -> tuple[Any, ...]:
    return tuple(_fused(builder, common, *each) for each in zip(factors, totals, strict=True))


def _declared(emit: Callable[..., Any]) -> Product:
    def typed(_: Any, left: Any, right: Any, out: Any) -> Any:
        return types.none(left, right, out), emit

    return intrinsic(typed)  # type: ignore[no-any-return]


# Each takes (left, right, out). The sizes are those of `out` and of `left`, so `right` may be
# larger.
times = _product()  # out = left right
times_transposed = _product(transposed="right")  # out = left rightᵀ
transposed_times = _product(transposed="left")  # out = leftᵀ right
# reflect(V, C, x) does x += c (x · v) v for each of the BLOCK rows v of V in turn, in two passes
# over x. C has the factors c on its diagonal, and the products of the rows of V elsewhere.
reflect = _declared(_emit_reflections)
