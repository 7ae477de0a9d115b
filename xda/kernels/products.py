"""Matrix products in which one factor differs from lane to lane."""

from typing import cast

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import Lanes, empty_lanes, filled, fused, load, prefetch, store
from xda.kernels.search import Neighbours

# numba would compile `multiply` once more for each literal argument.
ONE = cast(int, np.int64(1))


@step
def multiply(
    matrix: Floats, down: int, across: int, rows: int, columns: int, vector: Floats, out: Floats
) -> None:
    """out = M vector, where all lanes share M[i, j] = matrix[i * down + j * across].

    Six rows at a time fill the registers. The last rows are repeated rather than special-cased.
    """
    last = rows - 1
    for i0 in range(0, rows, 6):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        i4, i5 = min(i0 + 4, last), min(i0 + 5, last)
        s0 = s1 = s2 = s3 = s4 = s5 = filled(out, 0.0)
        for j in range(columns):
            x, at = load(vector, j), j * across
            s0 = fused(x, matrix[np.uint64(at + i0 * down)], s0)
            s1 = fused(x, matrix[np.uint64(at + i1 * down)], s1)
            s2 = fused(x, matrix[np.uint64(at + i2 * down)], s2)
            s3 = fused(x, matrix[np.uint64(at + i3 * down)], s3)
            s4 = fused(x, matrix[np.uint64(at + i4 * down)], s4)
            s5 = fused(x, matrix[np.uint64(at + i5 * down)], s5)
        store(out, i0, s0)
        store(out, i1, s1)
        store(out, i2, s2)
        store(out, i3, s3)
        store(out, i4, s4)
        store(out, i5, s5)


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
    """Copy a tile's observations next to each other, into the flat `out`."""
    size = table.shape[1]
    for j in range(len(index)):
        source, target = table[index[j]], out[j * size :]
        for m in range(size):
            target[m] = source[m]


@step
def sandwich(
    left: Floats, weights: Floats, right: Floats, vector: Floats, middle: Floats, out: Floats
) -> None:
    """out = leftᵀ (weights ∘ (right vector)), for flat (observation, member) matrices."""
    count = len(weights)
    multiply(right, len(vector), ONE, count, len(vector), vector, middle)
    for j in range(count):
        store(middle, j, load(middle, j) * load(weights, j))
    multiply(left, ONE, len(out), len(out), count, middle, out)


@kernel
def _weighted_sums(
    starts: Integers, index: Integers, weights: Floats, table: Floats, local: Floats, out: Floats
) -> None:
    size = table.shape[1]
    for tile in range(len(starts) - 1):
        first, stop = starts[tile], starts[tile + 1]
        take_rows(table, index[first:stop], local)
        multiply(local, ONE, size, size, stop - first, weights[first:stop], out[tile])


def weighted_sums(near: Neighbours, weights: Floats, table: Floats) -> Floats:
    """Σ weight × table row over each column's observations: (tile, table column, lane)."""
    out = empty_lanes((near.tiles, table.shape[1]), weights.dtype)
    local = np.empty(near.widest * table.shape[1], weights.dtype)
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
    local = np.empty((2, near.widest * max(left.shape[1], right.shape[1])), rows.dtype)
    middle = empty_lanes((near.widest,), rows.dtype)
    _project(near.starts, near.index, weights, left, right, rows, local, middle, out)
    return out


@kernel
def _apply_shared(matrix: Floats, rows: Floats, out: Floats) -> None:
    members = rows.shape[1]
    for row in range(len(rows)):
        multiply(matrix, ONE, members, members, members, rows[row], out[row])


def apply_shared(transform: Floats, rows: Floats) -> Floats:
    """x T for each x of `rows` (..., member, lane), with one T (member, member) for all."""
    out = empty_lanes(rows.shape[:-1], rows.dtype)
    shape = (-1, *rows.shape[-2:])
    _apply_shared(transform.astype(rows.dtype).ravel(), rows.reshape(shape), out.reshape(shape))
    return out


@step
def _transform_rows(transform: Floats, rows: Floats, out: Floats) -> None:
    """Two rows by three members at a time: six sums from five loads."""
    count, members = rows.shape[0], rows.shape[1]
    for m0 in range(0, members, 3):
        m1, m2 = min(m0 + 1, members - 1), min(m0 + 2, members - 1)
        for r0 in range(0, count, 2):
            r1 = min(r0 + 1, count - 1)
            a0 = a1 = a2 = b0 = b1 = b2 = filled(out, 0.0)
            for k in range(members):
                a, b = load(rows, r0 * members + k), load(rows, r1 * members + k)
                prefetch(transform, (k * members + m0 + 3 + (r0 >> 1)) * rows.shape[2])
                t = load(transform, k * members + m0)
                a0, b0 = fused(a, t, a0), fused(b, t, b0)
                t = load(transform, k * members + m1)
                a1, b1 = fused(a, t, a1), fused(b, t, b1)
                t = load(transform, k * members + m2)
                a2, b2 = fused(a, t, a2), fused(b, t, b2)
            store(out, r0 * members + m0, a0)
            store(out, r0 * members + m1, a1)
            store(out, r0 * members + m2, a2)
            store(out, r1 * members + m0, b0)
            store(out, r1 * members + m1, b1)
            store(out, r1 * members + m2, b2)


@kernel
def _apply_own(transforms: Floats, rows: Floats, out: Floats) -> None:
    for tile in range(len(rows)):
        for first in range(0, rows.shape[1], 8):  # so many rows stay in the first cache
            _transform_rows(transforms[tile], rows[tile][first : first + 8], out[tile][first:])


def apply_own(transforms: Floats, rows: Floats) -> Floats:
    """x T for each x of `rows`, with each column's own T (tile, member, member, lane)."""
    out = empty_lanes(rows.shape[:-1], rows.dtype)
    _apply_own(transforms, rows, out)
    return out
