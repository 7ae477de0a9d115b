"""Products with a symmetric matrix G in each lane, of which the lower triangle is held.

An entry is read once, and serves both its row and its column. Each result is summed in the order of
the inner index. The rows come in blocks of `SYMMETRIC_ROWS`: zeros must fill the last block of x.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from xda.arrays import Floats
from xda.kernels.emitting import (
    Matrix,
    Sum,
    declared,
    index,
    indices,
    matrices,
    multiply_add,
    steps,
)
from xda.kernels.lanes import BLOCK
from xda.kernels.registers import PARTS, REGISTERS

SYMMETRIC_ROWS = BLOCK if REGISTERS.number >= 32 else 2  # each takes four registers
type _Column = Callable[[Any, int], list[Any]]  # at an index, the block's rows from one on


@contextmanager
def _blocks(builder: Any, size: Any) -> Iterator[tuple[list[Any], Any]]:
    """Each block's rows, for each part of the lanes."""
    with steps(builder, size, SYMMETRIC_ROWS) as top, indices(builder, index(PARTS)) as part:
        yield [builder.add(top, index(a)) for a in range(SYMMETRIC_ROWS)], part


def _multiply(builder: Any, column: _Column, rows: list[Any], x: Matrix, y: Matrix, k: int) -> None:
    """What these rows of G, and their mirror images, give to y = G x for k vectors."""
    vectors = [index(each) for each in range(k)]
    own = [[x.load(vector, a) for a in rows] for vector in vectors]
    sums = [[Sum(builder, x.zero) for _ in rows] for _ in vectors]
    with indices(builder, rows[0]) as b:
        entries = column(b, 0)
        for vector, factors, totals in zip(vectors, own, sums, strict=True):
            factor, mirrored = x.load(vector, b), y.load(vector, b)
            for entry, other, total in zip(entries, factors, totals, strict=True):
                total.add(entry, factor)
                mirrored = multiply_add(builder, entry, other, mirrored)
            y.store(vector, b, mirrored)
    for j, b in enumerate(rows):
        for i, entry in enumerate(column(b, j), j):
            for factors, totals in zip(own, sums, strict=True):
                totals[i].add(entry, factors[j])
                if i > j:
                    totals[j].add(entry, factors[i])
        for vector, totals in zip(vectors, sums, strict=True):
            y.store(vector, b, totals[j].value)


def _emit_products(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> None:
    whole = matrices(context, builder, kinds, values, (2, 2, 2))
    with _blocks(builder, whole[1].shape[1]) as (rows, part):
        G, x, y = (each.part(part) for each in whole)
        _multiply(builder, lambda b, first: [G.load(a, b) for a in rows[first:]], rows, x, y, 2)


def _emit_update(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> None:
    whole = matrices(context, builder, kinds, values, (2, 1, 1, 1, 1))
    with _blocks(builder, whole[3].shape[1]) as (rows, part):
        G, v, w, x, y = (each.part(part) for each in whole)
        own = [(a, v.load(index(0), a), w.load(index(0), a)) for a in rows]

        def updated(b: Any, first: int) -> list[Any]:
            vb, wb = (builder.fneg(each.load(index(0), b)) for each in (v, w))
            entries = [
                multiply_add(builder, wa, vb, multiply_add(builder, va, wb, G.load(a, b)))
                for a, va, wa in own[first:]
            ]
            for (a, _, _), entry in zip(own[first:], entries, strict=True):
                G.store(a, b, entry)
            return entries

        _multiply(builder, updated, rows, x, y, 1)


# symmetric_products(G, x, y) does y = G x for the two rows of x.
symmetric_products: Callable[[Floats, Floats, Floats], None] = declared(_emit_products, 3)
# update_and_multiply(G, v, w, x, y) does G ← G − v wᵀ − w vᵀ and then y = G x, in one pass over the
# leading block of the size of x.
update_and_multiply: Callable[[Floats, Floats, Floats, Floats, Floats], None] = declared(
    _emit_update, 5
)
