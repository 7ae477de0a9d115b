"""Matrix products in which one factor differs from lane to lane."""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import Lanes, empty_lanes, filled, fused, load, store
from xda.kernels.matmul import times, times_transposed
from xda.kernels.search import Neighbours


@step
def weighted_sum(weights: Floats, table: Floats, out: Floats) -> None:
    """out = Σ weight × row, of a table that all lanes share."""
    times(weights, table, out)


@step
def dot(a: Floats, b: Floats, size: int) -> Lanes:
    """Σ a b in each lane. Two running sums hide the latency of one."""
    even = odd = filled(a, 0.0)
    for i in range(0, size - 1, 2):
        even = fused(load(a, i), load(b, i), even)
        odd = fused(load(a, i + 1), load(b, i + 1), odd)
    if size % 2:
        even = fused(load(a, size - 1), load(b, size - 1), even)
    return even + odd


@step
def add_multiple(factor: Lanes, a: Floats, out: Floats, size: int) -> None:
    """out += factor a."""
    for i in range(size):
        store(out, i, fused(factor, load(a, i), load(out, i)))


@step
def take_rows(table: Floats, index: Integers, out: Floats) -> None:
    """Copy a tile's observations next to each other."""
    for j in range(len(index)):
        source, target = table[index[j]], out[j]
        for m in range(len(source)):
            target[m] = source[m]


@step
def sandwich(
    left: Floats, weights: Floats, right: Floats, vector: Floats, middle: Floats, out: Floats
) -> None:
    """out = leftᵀ (weights ∘ (right vector)), for (observation, member) matrices."""
    own = middle[: len(weights)]
    times_transposed(vector, right, own)
    for j in range(len(own)):
        store(own, j, load(own, j) * load(weights, j))
    weighted_sum(own, left, out)


@step
def pull(S: Floats, W: Floats, d: Floats, index: Integers, middle: Floats, out: Floats) -> None:
    """out = Sᵀ W d[index]."""
    for j in range(len(W)):
        store(middle, j, load(W, j) * d[index[j]])
    weighted_sum(middle[: len(W)], S, out)


@kernel
def _weighted_sums(
    starts: Integers, index: Integers, weights: Floats, table: Floats, local: Floats, out: Floats
) -> None:
    for tile in range(len(starts) - 1):
        first, stop = starts[tile], starts[tile + 1]
        take_rows(table, index[first:stop], local)
        weighted_sum(weights[first:stop], local, out[tile])


def weighted_sums(near: Neighbours, weights: Floats, table: Floats) -> Floats:
    """Σ weight × table row over each column's observations: (tile, table column, lane)."""
    out = empty_lanes((near.tiles, table.shape[1]), weights.dtype)
    local = np.empty((near.widest, table.shape[1]), weights.dtype)
    _weighted_sums(near.starts, near.index, weights, table, local, out)
    return out


@kernel
def _project(
    starts: Integers,
    index: Integers,
    weights: Floats,
    left: Floats,
    right: Floats,
    rows: Floats,
    local: Floats,
    middle: Floats,
    out: Floats,
) -> None:
    for tile in range(len(rows)):
        first, stop = starts[tile], starts[tile + 1]
        take_rows(left, index[first:stop], local[0])
        take_rows(right, index[first:stop], local[1])
        for row in range(rows.shape[1]):
            vector = rows[tile, row]
            sandwich(local[0], weights[first:stop], local[1], vector, middle, out[tile, row])


def project(near: Neighbours, weights: Floats, left: Floats, right: Floats, rows: Floats) -> Floats:
    """leftᵀ (weights ∘ (right x)) for each x of `rows` (tile, row, member, lane)."""
    out = empty_lanes((*rows.shape[:2], left.shape[1]), rows.dtype)
    local = np.empty((2, near.widest, max(left.shape[1], right.shape[1])), rows.dtype)
    middle = empty_lanes((near.widest,), rows.dtype)
    _project(near.starts, near.index, weights, left, right, rows, local, middle, out)
    return out


@kernel
def _apply_shared(matrix: Floats, rows: Floats, out: Floats) -> None:
    times(rows, matrix, out)


def apply_shared(transform: Floats, rows: Floats) -> Floats:
    """x T for each x of `rows` (..., member, lane), with one T (member, member) for all."""
    out = empty_lanes(rows.shape[:-1], rows.dtype)
    shape = (-1, *rows.shape[-2:])
    _apply_shared(
        np.ascontiguousarray(transform, rows.dtype), rows.reshape(shape), out.reshape(shape)
    )
    return out


@kernel
def _apply_own(transforms: Floats, rows: Floats, out: Floats) -> None:
    for tile in range(len(rows)):
        times(rows[tile], transforms[tile], out[tile])


def apply_own(transforms: Floats, rows: Floats) -> Floats:
    """x T for each x of `rows`, with each column's own T (tile, member, member, lane)."""
    out = empty_lanes(rows.shape[:-1], rows.dtype)
    _apply_own(transforms, rows, out)
    return out
