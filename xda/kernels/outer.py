"""The lower triangle of Sᵀ W S, as a weighted sum of the outer products of the rows of S.

Each entry is summed in the order of those rows, and a row without weight changes no bit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from xda.arrays import Floats, Integers
from xda.kernels.emitting import (
    Matrix,
    Sum,
    declared,
    greater,
    index,
    indices,
    lesser,
    matrices,
    runs,
    steps,
)
from xda.kernels.lanes import emit_any
from xda.kernels.registers import PARTS, REGISTERS

HEIGHT, _WIDTH = REGISTERS.block
TERMS_AT_ONCE = 96  # whose share of W S stays in the first cache


@dataclass(frozen=True)
class _Strip:
    """Emits what some terms add to a few rows of G, in one part of the lanes."""

    builder: Any
    St: Matrix
    W: Matrix
    scaled: Matrix  # these rows of Sᵀ W, by term
    G: Matrix
    listed: Matrix
    first: Any  # in the list
    count: Any
    rows: list[Any]

    def emit(self) -> None:
        self._triangle()
        # Narrower blocks take so many of the columns that whole ones fill the rest.
        builder, columns, less = self.builder, self.rows[0], index(_WIDTH - 1)
        narrow = builder.mul(builder.urem(builder.mul(columns, less), index(_WIDTH)), less)
        narrow = lesser(builder, narrow, columns)
        with runs(builder, narrow, _WIDTH - 1) as own:
            self._block(own)
        with runs(builder, columns, _WIDTH, narrow) as own:
            self._block(own)

    def _triangle(self) -> None:
        """The pass that scales the rows sums their block on the diagonal too."""
        sums = self._resumed([self.rows[: i + 1] for i in range(HEIGHT)])
        with indices(self.builder, self.count) as turn:
            j = self._term(turn)
            weight, s = self.W.load(index(0), j), [self.St.load(a, j) for a in self.rows]
            for i, totals in enumerate(sums):
                self.scaled.store(turn, index(i), scaled := self.builder.fmul(weight, s[i]))
                for total, factor in zip(totals, s, strict=False):
                    total.add(scaled, factor)
        self._keep(sums, self.rows)

    def _block(self, columns: list[Any]) -> None:
        sums = self._resumed([columns] * HEIGHT)
        with indices(self.builder, self.count) as turn:
            j, scaled = self._term(turn), [self.scaled.load(turn, index(i)) for i in range(HEIGHT)]
            for b, totals in zip(columns, zip(*sums, strict=True), strict=True):
                factor = self.St.load(b, j)
                for own, total in zip(scaled, totals, strict=True):
                    total.add(own, factor)
        self._keep(sums, columns)

    def _term(self, turn: Any) -> Any:
        place = self.builder.add(self.first, turn)
        return self.listed.number(index(0), place) if PARTS > 1 else place

    def _resumed(self, columns: list[list[Any]]) -> list[list[Sum]]:
        """For these columns of each row, the sums of the earlier terms."""
        sums = [[Sum(self.builder, self.G.zero) for _ in own] for own in columns]
        with self.builder.if_then(self.builder.icmp_signed(">", self.first, index(0))):
            for a, own, totals in zip(self.rows, columns, sums, strict=True):
                for b, total in zip(own, totals, strict=True):
                    total.set(self.G.load(a, b))
        return sums

    def _keep(self, sums: list[list[Sum]], columns: list[Any]) -> None:
        for a, totals in zip(self.rows, sums, strict=True):
            for b, total in zip(columns, totals, strict=False):
                self.G.store(a, b, total.value)


def _list_terms(builder: Any, W: Matrix, listed: Matrix) -> Any:
    """Those with a weight in some lane of this part. Returns their count."""
    count = Sum(builder, index(0))
    with indices(builder, W.shape[1]) as j:
        listed.store(index(0), count.value, j)
        counts = emit_any(builder, W.load(index(0), j), W.zero)
        count.set(builder.add(count.value, builder.zext(counts, j.type)))
    return count.value


def _emit(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> None:
    St, W, scaled, G, listed = matrices(context, builder, kinds, values, (2, 1, 2, 2, 1))
    size = St.shape[0]
    with indices(builder, index(PARTS)) as part:
        own = St.part(part), W.part(part), scaled.part(index(0)).packed(HEIGHT), G.part(part)
        count = _list_terms(builder, own[1], listed) if PARTS > 1 else W.shape[1]
        turns = builder.add(builder.udiv(count, index(TERMS_AT_ONCE)), index(1))
        with indices(builder, turns) as turn, steps(builder, size, HEIGHT) as done:
            first, stop = (
                builder.udiv(builder.mul(count, builder.add(turn, index(end))), turns)
                for end in (0, 1)
            )
            # From the last row up, so that it is the shortest row that fills the last strip.
            rows = (builder.sub(size, builder.add(done, index(HEIGHT - i))) for i in range(HEIGHT))
            within = [greater(builder, a, index(0)) for a in rows]
            _Strip(builder, *own, listed, first, builder.sub(stop, first), within).emit()


# outer_sums(St, W, scaled, G, listed) takes Sᵀ as (member, row or more), and W as (row, lane).
# `scaled` is room (TERMS_AT_ONCE, HEIGHT, lane), and `listed` for one more than the rows.
outer_sums: Callable[[Floats, Floats, Floats, Floats, Integers], None] = declared(_emit, 5)
