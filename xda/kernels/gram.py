"""G = Sᵀ W S and Sᵀ W d of a tile, in the symbols of `xda.kernels.ensemble`.

Only the lower triangle of G is held. Any rows after the members' get zeros.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from xda.arrays import Floats, Integers
from xda.kernels.compiling import inlined, step
from xda.kernels.emitting import declared, index, matrices, runs, steps
from xda.kernels.lanes import empty_lanes, filled, lane_count, load, store
from xda.kernels.matmul import times_transposed
from xda.kernels.outer import HEIGHT, TERMS_AT_ONCE, outer_sums
from xda.kernels.weights import Local, take_weights, weigh_innovations

_SQUARE = 4  # observations and members that are transposed at once


class GramRoom(NamedTuple):
    """For the work on one tile, as `outer_sums` takes it."""

    St: Floats
    scaled: Floats
    listed: Integers

    @classmethod
    def of(cls, entries: int, members: int, dtype: DTypeLike) -> GramRoom:
        # Rows of an odd number of lines do not compete for the same places in the cache.
        St = empty_lanes((members, (entries // lane_count(dtype) + 1) | 1), dtype)
        scaled = empty_lanes((TERMS_AT_ONCE, HEIGHT), dtype)
        return cls(St.reshape(members, -1), scaled, np.empty(entries + 1, np.int64))


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    def pick(a: Any, b: Any, *numbers: int) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), 4)(list(numbers)))

    a, b, c, d = (pick(*rows[i : i + 2], k, k + 4, k + 2, k + 6) for i in (0, 2) for k in (0, 1))
    return [pick(*pair, k, k + 1, k + 4, k + 5) for k in (0, 2) for pair in ((a, c), (b, d))]


def _emit_columns(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> None:
    table, chosen, out = matrices(context, builder, kinds, values, (2, 1, 2))
    whole = builder.sub(table.shape[1], builder.urem(table.shape[1], index(_SQUARE)))
    with runs(builder, chosen.shape[1], _SQUARE) as entries:
        rows = [chosen.number(index(0), j) for j in entries]
        with steps(builder, whole, _SQUARE) as first:
            square = [builder.load(table.run(row, first, _SQUARE), align=4) for row in rows]
            for m, column in enumerate(_transposed(builder, square)):
                builder.store(column, out.run(builder.add(first, index(m)), entries[0], _SQUARE), 4)
        with steps(builder, table.shape[1], 1, whole) as m:
            for j, row in zip(entries, rows, strict=True):
                out.store(m, j, table.number(row, m))


# _take_columns(table, chosen, out) makes the chosen rows of a contiguous table the columns of
# `out`, which has room for whole squares.
_take_columns: Callable[[Floats, Integers, Floats], None] = declared(_emit_columns, 3)


@inlined
def _take(local: Local, tile: int, St: Floats) -> Integers:
    """Fill Sᵀ and W. Returns the tile's observations."""
    entries = take_weights(local.weights, tile, local.W)
    observation = local.weights.observation[local.weights.starts[tile] :][:entries]
    _take_columns(local.anomalies, observation, St)
    return observation


@step
def _gram(W: Floats, room: GramRoom, G: Floats) -> None:
    outer_sums(room.St, W, room.scaled, G, room.listed)
    for a in range(len(room.St), len(G)):
        for b in range(a + 1):
            store(G[a], b, 0.0)


@step
def gram_then_pull(local: Local, tile: int, room: GramRoom, G: Floats, SWd: Floats) -> None:
    """One after the other."""
    observation = _take(local, tile, room.St)
    _gram(local.W[: len(observation)], room, G)
    weigh_innovations(local, observation)
    times_transposed(local.Wd[: len(observation)], room.St, SWd[: len(room.St)])


@step
def gram_and_pull(local: Local, tile: int, room: GramRoom, G: Floats, SWd: Floats) -> None:
    """Both for the price of G, with a little more rounding.

    The rows of S sum to zero, and so do those of both results. So d can take the place of the last
    member, whose entries follow from the others'.
    """
    observation, last = _take(local, tile, room.St), len(room.St) - 1
    for j in range(len(observation)):
        room.St[last, j] = local.innovation[np.uint64(observation[j])]
    _gram(local.W[: len(observation)], room, G)
    lost = G[last]
    pull = corner = filled(G, 0.0)
    for a in range(last):
        store(SWd, a, load(lost, a))
        pull, row, total = pull - load(lost, a), G[a], -load(G[a], a)
        for b in range(a):
            total -= load(row, b)
            store(lost, b, load(lost, b) - load(row, b))
        store(lost, a, total)
    for a in range(last):
        corner -= load(lost, a)
    store(lost, last, corner)
    store(SWd, last, pull)
