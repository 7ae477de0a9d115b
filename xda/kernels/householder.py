"""Householder reduction of a matrix G = Q (T − I) Qᵀ, and functions of I + G applied to rows.

G   symmetric. Its blocks on and below the diagonal are held, and zeros fill the last of them.
V   a row v for each of the reflections I + c v vᵀ, whose product is Q
C   for each block of them, their products with each other, and c on the diagonal

`matrices` is room for G and V. Below G lie the band of T and the factors c, and below V the vectors
of the work. C takes the place of the diagonal blocks of G.
Zeros at the end of a lane's G change no bit of its result, so lanes may differ in size.
"""

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.kernels.compiling import step
from xda.kernels.lanes import (
    BLOCK,
    any_greater,
    empty_lanes,
    filled,
    fused,
    if_greater,
    load,
    load_block,
    root,
    store,
    store_block,
)
from xda.kernels.matmul import reflect, times_transposed
from xda.kernels.products import dot

_NEGLIGIBLE = 1e-28  # a squared entry of G that cannot matter beside I
ROWS_AT_ONCE = 3 * BLOCK  # which stay in the cache while all reflections pass


def empty_matrices(size: int, dtype: DTypeLike) -> Floats:
    """Rows of odd length do not compete for the same places in the cache."""
    size += -size % BLOCK
    return empty_lanes((2, size + 3, size | 1), dtype)


@step
def _reflect_and_multiply(G: Floats, v: Floats, w: Floats, x: Floats, size: int, y: Floats) -> None:
    """G ← G − v wᵀ − w vᵀ and then y = G x, on the leading block and in one pass over it."""
    for a in range(0, size, BLOCK):
        g0, g1, g2, g3, g4 = G[a], G[a + 1], G[a + 2], G[a + 3], G[a + 4]
        v0, v1, v2, v3, v4 = load_block(v, a)
        w0, w1, w2, w3, w4 = load_block(w, a)
        x0, x1, x2, x3, x4 = load_block(x, a)
        s0 = s1 = s2 = s3 = s4 = filled(y, 0.0)
        for b in range(a + BLOCK):
            vb, wb, xb = -load(v, b), -load(w, b), load(x, b)
            e0 = fused(w0, vb, fused(v0, wb, load(g0, b)))
            e1 = fused(w1, vb, fused(v1, wb, load(g1, b)))
            e2 = fused(w2, vb, fused(v2, wb, load(g2, b)))
            e3 = fused(w3, vb, fused(v3, wb, load(g3, b)))
            e4 = fused(w4, vb, fused(v4, wb, load(g4, b)))
            s0, s1, s2 = fused(e0, xb, s0), fused(e1, xb, s1), fused(e2, xb, s2)
            s3, s4 = fused(e3, xb, s3), fused(e4, xb, s4)
            total = fused(e2, x2, fused(e1, x1, fused(e0, x0, load(y, b))))
            store(y, b, fused(e4, x4, fused(e3, x3, total)))
            store(g0, b, e0)
            store(g1, b, e1)
            store(g2, b, e2)
            store(g3, b, e3)
            store(g4, b, e4)
        store_block(y, a, (s0, s1, s2, s3, s4))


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
        for b in range(i, i - i % BLOCK + BLOCK):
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
            _reflect_and_multiply(G, v, w, x, i, y)
            along = factor * dot(x, y, i) * -0.5
            for b in range(i):
                store(w, b, factor * fused(along, load(x, b), load(y, b)))
        v = x
    for a in range(lowest - lowest % BLOCK, size, BLOCK):
        own = V[a : a + BLOCK, : a + BLOCK]
        times_transposed(own, own, G[a : a + BLOCK, a : a + BLOCK])
        for i in range(a, a + BLOCK):
            store(G[i], i, load(factors, i))
    return lowest


@step
def rotate(
    matrices: Floats, size: int, lowest: int, forward: bool | np.bool_, rows: Floats
) -> None:
    """x ← Qᵀ x if `forward`, else Q x."""
    blocks, order = (size - 1) // BLOCK - lowest // BLOCK + 1, -1 if forward else 1
    for top in range(0, len(rows), ROWS_AT_ONCE):
        for turn in range(blocks):
            a = BLOCK * (lowest // BLOCK + (blocks - 1 - turn if forward else turn))
            V, C = matrices[1, a : a + BLOCK], matrices[0, a : a + BLOCK, a : a + BLOCK]
            x = rows[top : top + ROWS_AT_ONCE, : min(a + BLOCK, size) - 1]
            reflect(V[::order], C[::order, ::order], x)
