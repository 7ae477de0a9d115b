"""Matrix products in which one factor differs from lane to lane."""

import numpy as np

from xda.arrays import Floats
from xda.kernels.compiling import inlined, kernel, step
from xda.kernels.lanes import Lanes, empty_lanes, filled, fused, load, store
from xda.kernels.matmul import times, times_transposed
from xda.kernels.weights import Weights, take_rows, take_weights


@inlined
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
def sandwich(
    left: Floats, weights: Floats, right: Floats, vector: Floats, middle: Floats, out: Floats
) -> None:
    """out = leftᵀ (weights ∘ (right vector)), for (observation, member) matrices."""
    own = middle[: len(weights)]
    times_transposed(vector, right, own)
    for j in range(len(own)):
        store(own, j, load(own, j) * load(weights, j))
    weighted_sum(own, left, out)


@kernel
def _weighted_sums(weights: Weights, table: Floats, local: Floats, W: Floats, out: Floats) -> None:
    for tile in range(len(out)):
        take_rows(weights, tile, table, local)
        weighted_sum(W[: take_weights(weights, tile, W)], local, out[tile])


def weighted_sums(weights: Weights, table: Floats) -> Floats:
    """Σ weight × table row over each column's observations: (tile, table column, lane)."""
    entries, dtype = weights.widest, weights.shared.dtype
    out = empty_lanes((weights.tiles, table.shape[1]), dtype)
    room = np.empty((entries, table.shape[1]), dtype), empty_lanes((entries,), dtype)
    _weighted_sums(weights, np.ascontiguousarray(table, dtype), *room, out)
    return out


@kernel
def _project(
    weights: Weights,
    left: Floats,
    right: Floats,
    rows: Floats,
    local: Floats,
    work: Floats,
    out: Floats,
) -> None:
    for tile in range(len(rows)):
        take_rows(weights, tile, left, local[0])
        take_rows(weights, tile, right, local[1])
        W = work[0, : take_weights(weights, tile, work[0])]
        for row in range(rows.shape[1]):
            sandwich(local[0], W, local[1], rows[tile, row], work[1], out[tile, row])


def project(weights: Weights, left: Floats, right: Floats, rows: Floats) -> Floats:
    """leftᵀ (weights ∘ (right x)) for each x of `rows` (tile, row, member, lane)."""
    entries, out = weights.widest, empty_lanes((*rows.shape[:2], left.shape[1]), rows.dtype)
    local = np.empty((2, entries, max(left.shape[1], right.shape[1])), rows.dtype)
    left, right = (np.ascontiguousarray(each, rows.dtype) for each in (left, right))
    _project(weights, left, right, rows, local, empty_lanes((2, entries), rows.dtype), out)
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
