"""Householder reduction of a matrix G = Q (T − I) Qᵀ, and functions of I + G applied to rows.

G   symmetric. Its lower triangle is held, and rows of zeros fill its last block.
V   a row v for each of the reflections I + c v vᵀ, whose product is Q
C   for each block of them, their products with each other, and c on the diagonal

`matrices` is room for G and V. Below G lie the band of T and the factors c, and below V the vectors
of the work. C takes the place of the diagonal blocks of G.
Zeros at the end of a lane's G change no bit of its result, so lanes may differ in size.
"""

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.kernels.compiling import inlined, step
from xda.kernels.lanes import (
    BLOCK,
    Lanes,
    any_greater,
    empty_lanes,
    fused,
    if_greater,
    load,
    root,
    store,
)
from xda.kernels.matmul import ROWS, reflect, times_transposed
from xda.kernels.products import dot
from xda.kernels.symmetric import update_and_multiply

_NEGLIGIBLE = 1e-28  # a squared entry of G that cannot matter beside I
ROWS_AT_ONCE = ROWS * (3 if ROWS > 3 else 6)  # which stay in the cache while all reflections pass


def empty_matrices(size: int, dtype: DTypeLike) -> Floats:
    """Rows of odd length do not compete for the same places in the cache."""
    size += -size % BLOCK
    return empty_lanes((2, size + 3, (size + 1) | 1), dtype)


@inlined
def _pair_with(x: Floats, y: Floats, factor: Lanes, size: int, w: Floats) -> None:
    """From y = G x, the w with which I − factor x xᵀ on both sides gives G − x wᵀ − w xᵀ."""
    along = factor * dot(x, y, size) * -0.5
    for b in range(size):
        store(w, b, factor * fused(along, load(x, b), load(y, b)))


@step
def reduce(matrices: Floats, size: int) -> int:
    """From the last row up. Returns the first row that some lane had to clear.

    A reflection changes G by − v wᵀ − w vᵀ, which waits for the pass that multiplies by the next.
    """
    G, V = matrices[0], matrices[1]
    band, factors, lowest = G[-2:], G[-3], size + BLOCK
    v, w, y = V[-1], V[-2], V[-3]
    for b in range(len(w)):
        store(v, b, 0.0)
        store(w, b, 0.0)
    for i in range(size + -size % BLOCK - 1, -1, -1):
        row, x, vi, wi = G[i], V[i], -load(v, i), -load(w, i)
        for b in range(i + 1):
            store(x, b, fused(wi, load(v, b), fused(vi, load(w, b), load(row, b))))
        store(band[0], i, load(x, i) + 1.0)
        for b in range(i, min(i + 2 * BLOCK + 1, len(x))):  # as far as the next block may read
            store(x, b, 0.0)
        square, last = dot(x, x, i), load(x, max(i - 1, 0))
        beside = if_greater(square, _NEGLIGIBLE, root(square), 0.0)
        beside = if_greater(last, 0.0, -beside, beside)
        factor = if_greater(square, _NEGLIGIBLE, 1.0 / (square - beside * last), 0.0)
        store(x, max(i - 1, 0), last - beside)
        store(band[1], i, beside)
        store(factors, i, -factor)
        if any_greater(square, _NEGLIGIBLE):
            lowest = i
        if lowest <= i + 1:
            update_and_multiply(G, v, w, x[:i], y)
            _pair_with(x, y, factor, i, w)
        v = x
    for a in range(lowest - lowest % BLOCK, size, BLOCK):
        own = V[a : a + BLOCK, : a + BLOCK]
        times_transposed(own, own, G[a : a + BLOCK, a : a + BLOCK])
        for i in range(a, a + BLOCK):
            store(G[i], i, load(factors, i))
    return lowest


@step
def _reflect_block(matrices: Floats, first: int, order: int | np.int64, rows: Floats) -> None:
    V, own = matrices[1, first : first + BLOCK], slice(first, first + BLOCK)
    reflect(V[::order], matrices[0, own, own][::order, ::order], rows)


@step
def rotate(
    matrices: Floats, size: int, lowest: int, forward: bool | np.bool_, rows: Floats
) -> None:
    """x ← Qᵀ x if `forward`, else Q x."""
    blocks, order = (size - 1) // BLOCK - lowest // BLOCK + 1, -1 if forward else 1
    for top in range(0, len(rows), ROWS_AT_ONCE):
        for turn in range(blocks):
            a = BLOCK * (lowest // BLOCK + (blocks - 1 - turn if forward else turn))
            x = rows[top : top + ROWS_AT_ONCE, : min(a + BLOCK, size) - 1]
            _reflect_block(matrices, a, order, x)


@step
def rotate_both_sides(matrices: Floats, size: int, lowest: int, F: Floats) -> None:
    """F ← Q F Qᵀ on the lower triangle, in half the work of rotating its rows and its columns.

    F has the shape of G. A block of reflections meets the rows below it on one side alone.
    """
    V, factors = matrices[1], matrices[0, -3]
    v, w, y = V[-1], V[-2], V[-3]
    for b in range(len(w)):
        store(w, b, 0.0)
        for a in range(size, len(F) - 2):  # a block of rows may run over the last
            store(F[a], b, 0.0)
    for a in range(lowest - lowest % BLOCK, size, BLOCK):
        end = min(a + BLOCK, size)
        _reflect_block(matrices, a, np.int64(1), F[end:size, : end - 1])
        for i in range(max(a, lowest), end):
            update_and_multiply(F, v, w, V[i, :end], y)
            _pair_with(V[i], y, -load(factors, i), end, w)
            v = V[i]
    update_and_multiply(F, v, w, v[:size], y)
