"""The local ensemble problem by reducing Sᵀ W S, in the symbols of `xda.kernels.ensemble`.

Nothing iterates, and all rows of a column share the work.
"""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.householder import reduce, rotate
from xda.kernels.lanes import (
    BLOCK,
    any_greater,
    filled,
    fused,
    if_greater,
    load,
    store,
    store_block,
)
from xda.kernels.matmul import transposed_times
from xda.kernels.products import dot, take_rows, weighted_sum
from xda.kernels.tridiagonal import add_solutions, factorize, signal_degrees


@step
def _gram(S: Floats, W: Floats, scaled: Floats, G: Floats) -> None:
    """Sᵀ W S. The pass that fills `scaled` with a block of W S sums the diagonal block too."""
    for a in range(0, S.shape[1], BLOCK):
        g00 = g10 = g11 = g20 = g21 = g22 = g30 = g31 = filled(W, 0.0)
        g32 = g33 = g40 = g41 = g42 = g43 = g44 = filled(W, 0.0)
        for j in range(len(W)):
            weight, s = load(W, j), S[j, a:]
            s0, s1, s2, s3, s4 = s[0], s[1], s[2], s[3], s[4]
            w0, w1, w2, w3, w4 = weight * s0, weight * s1, weight * s2, weight * s3, weight * s4
            g00, g10, g11 = fused(w0, s0, g00), fused(w1, s0, g10), fused(w1, s1, g11)
            g20, g21, g22 = fused(w2, s0, g20), fused(w2, s1, g21), fused(w2, s2, g22)
            g30, g31, g32 = fused(w3, s0, g30), fused(w3, s1, g31), fused(w3, s2, g32)
            g33, g40, g41 = fused(w3, s3, g33), fused(w4, s0, g40), fused(w4, s1, g41)
            g42, g43, g44 = fused(w4, s2, g42), fused(w4, s3, g43), fused(w4, s4, g44)
            store_block(scaled, BLOCK * j, (w0, w1, w2, w3, w4))
        store_block(G[a], a, (g00, g10, g20, g30, g40))
        store_block(G[a + 1], a, (g10, g11, g21, g31, g41))
        store_block(G[a + 2], a, (g20, g21, g22, g32, g42))
        store_block(G[a + 3], a, (g30, g31, g32, g33, g43))
        store_block(G[a + 4], a, (g40, g41, g42, g43, g44))
        transposed_times(scaled[: len(W)], S, G[a : a + BLOCK, :a])


@kernel
def solve_among_members(
    starts: Integers,
    index: Integers,
    weights: Floats,
    anomalies: Floats,
    Wd: Floats,
    chosen: Floats,
    square_root: bool,
    rows: Floats,
    dfs: Floats,
    table: Floats,
    factors: Floats,
    local: Floats,
    work: Floats,
    room: Floats,
    matrices: Floats,
) -> None:
    """Replace each chosen x by the ETKF's increment, or by A⁻¹ x.

    `Wd` is (entry, lane), `work` (2, row + 1, N, lane), and `room` (entry, BLOCK, lane).
    """
    count, members = rows.shape[1], rows.shape[2]
    given, found, band = work[0], work[1], matrices[0, -2:]  # their last row is Sᵀ W d
    for tile in range(len(rows)):
        first, stop, wanted = starts[tile], starts[tile + 1], load(chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        take_rows(anomalies, index[first:stop], local)
        _gram(local, weights[first:stop], room, matrices[0])
        lowest = reduce(matrices, members)
        if not count:
            store(dfs, tile, signal_degrees(band, members, found))
            continue
        weighted_sum(Wd[first:stop], local, given[count, :members])
        for row in range(count):
            for m in range(members):
                store(given[row], m, load(rows[tile, row], m))
        rotate(matrices, members, lowest, np.bool_(True), given)
        for row in range(count + 1):
            sign = -1.0 if square_root and row < count else 0.0
            for m in range(members):
                store(found[row], m, sign * load(given[row], m))
        poles = factorize(band, members, table, factors)
        own = range(1, poles) if square_root else range(1)
        add_solutions(factors, members, own, given[:count], found[:count])
        add_solutions(factors, members, range(1), given[count:], found[count:])
        rotate(matrices, members, lowest, np.bool_(False), found[:count])
        for row in range(count):
            x, shift = rows[tile, row], dot(given[row], found[count], members * square_root)
            for m in range(members):
                store(x, m, if_greater(wanted, 0.0, load(found[row], m) + shift, load(x, m)))
