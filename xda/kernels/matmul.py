"""Matrix products for kernels, with a matrix of its own in each lane.

The left factor and the result are (row, column, lane), or (column, lane) for a single row. The
right factor is (row, column, lane), or (row, column) if all lanes share it. Any slice will do.

Each entry is summed in the order of the inner index, whatever the block: its bits depend on neither
the processor's registers nor the other rows.
"""

from collections.abc import Callable, Sequence
from typing import Any

from xda.arrays import Floats
from xda.kernels.emitting import Matrix, Sum, declared, index, indices, matrices, multiply_add, runs
from xda.kernels.lanes import BLOCK
from xda.kernels.registers import PARTS, REGISTERS

type Product = Callable[[Floats, Floats, Floats], None]
ROWS = REGISTERS.block[0]  # a product wastes nothing on a multiple of these
_REFLECTED = (REGISTERS.number - 2) // (BLOCK + 1)  # rows, each with a share for each reflection


def _sums(
    builder: Any, left: Matrix, right: Matrix, rows: list[Any], columns: list[Any], soon: Any = None
) -> list[list[Any]]:
    """A block of left right, by rows. On the way it asks for the right factor's column `soon`."""
    sums = [[Sum(builder, left.zero) for _ in columns] for _ in rows]
    with indices(builder, left.shape[1]) as inner:
        factors = [left.load(row, inner) for row in rows]
        if soon is not None:
            right.ask_for(inner, soon)
        for column, totals in zip(columns, zip(*sums, strict=True), strict=True):
            factor = right.load(inner, column)
            for own, total in zip(factors, totals, strict=True):
                total.add(own, factor)
    return [[total.value for total in own] for own in sums]


def _keep(sums: list[list[Any]], out: Matrix, rows: list[Any], columns: list[Any]) -> None:
    for row, own in zip(rows, sums, strict=True):
        for column, total in zip(columns, own, strict=True):
            out.store(row, column, total)


def _emit_row(builder: Any, left: Matrix, right: Matrix, out: Matrix) -> None:
    """All parts at once, so that they share each number of the right factor."""
    with runs(builder, out.shape[1], 2 * BLOCK if PARTS == 1 else BLOCK) as columns:
        _keep(_sums(builder, left, right, [index(0)], columns), out, [index(0)], columns)


def _emit_blocks(builder: Any, left: Matrix, right: Matrix, out: Matrix) -> None:
    """Each pass over some columns of the right factor asks for one of the next."""
    width, passes = REGISTERS.block[1], Sum(builder, index(0))
    with (
        runs(builder, out.shape[1], width) as columns,
        runs(builder, out.shape[0], ROWS) as rows,
        indices(builder, index(PARTS)) as part,
    ):
        passes.set(builder.add(passes.value, index(1)))
        soon = builder.add(
            columns[0], builder.add(index(width), builder.urem(passes.value, index(width)))
        )
        sums = _sums(builder, left.part(part), right.part(part), rows, columns, soon)
        _keep(sums, out.part(part), rows, columns)


def _product(transposed: bool) -> Product:
    def emit(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> None:
        axes = kinds[0].ndim - 1
        left, right, out = matrices(context, builder, kinds, values, (axes, 2, axes))
        loops = _emit_row if axes == 1 else _emit_blocks
        loops(builder, left, right.transposed() if transposed else right, out)

    return declared(emit, 3)  # type: ignore[no-any-return]


def _reflect_rows(builder: Any, V: Matrix, C: Matrix, x: Matrix, rows: list[Any]) -> None:
    block = [index(each) for each in range(BLOCK)]
    shares = list(zip(*_sums(builder, x, V.transposed(), rows, block), strict=True))
    for k, own in enumerate(block):
        for earlier, factors in zip(block[:k], shares, strict=False):
            shares[k] = _added(builder, shares[k], factors, C.load(own, earlier))
        shares[k] = tuple(builder.fmul(each, C.load(own, own)) for each in shares[k])
    with indices(builder, x.shape[1]) as column:
        totals = tuple(x.load(row, column) for row in rows)
        for own, factors in zip(block, shares, strict=True):
            totals = _added(builder, totals, factors, V.load(own, column))
        for row, total in zip(rows, totals, strict=True):
            x.store(row, column, total)


def _added(builder: Any, totals: Any, factors: Any, common: Any) -> tuple[Any, ...]:
    return tuple(multiply_add(builder, common, *each) for each in zip(factors, totals, strict=True))


def _emit_reflections(
    context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]
) -> None:
    V, C, x = matrices(context, builder, kinds, values, (2, 2, 2))
    with runs(builder, x.shape[0], _REFLECTED) as rows, indices(builder, index(PARTS)) as part:
        _reflect_rows(builder, V.part(part), C.part(part), x.part(part), rows)


# Each takes (left, right, out). The sizes are those of `out` and of `left`, so `right` may be
# larger.
times = _product(transposed=False)  # out = left right
times_transposed = _product(transposed=True)  # out = left rightᵀ
# reflect(V, C, x) does x += c (x · v) v for each of the BLOCK rows v of V in turn, in two passes
# over x. C has the factors c on its diagonal, and the products of the rows of V elsewhere.
reflect: Product = declared(_emit_reflections, 3)
