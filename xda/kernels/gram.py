"""G = Sᵀ W S in each lane, in the symbols of `xda.kernels.ensemble`, and products with it.

Only its blocks on and below the diagonal are held. Columns of zeros in S fill the last block.
"""

import numpy as np

from xda.arrays import Floats
from xda.kernels.compiling import step
from xda.kernels.lanes import BLOCK, filled, fused, load, load_block, store, store_block
from xda.kernels.matmul import transposed_times
from xda.kernels.weights import Local, take_tile


@step
def gram(S: Floats, W: Floats, scaled: Floats, G: Floats) -> None:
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


@step
def gram_and_pull(local: Local, tile: int, scaled: Floats, G: Floats, SWd: Floats) -> None:
    """Sᵀ W S and Sᵀ W d for the price of the first.

    The rows of S sum to zero, and so do those of both results. So d can take the place of the last
    member, whose entries follow from the others'.
    """
    entries, S, last = take_tile(local, tile), local.S, len(SWd) - 1
    index = local.weights.observation[local.weights.starts[tile] :]
    for j in range(entries):
        S[j, last] = local.innovation[np.uint64(index[j])]
    gram(S, local.W[:entries], scaled, G)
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
    for a in range(last - last % BLOCK, last):
        store(G[a], last, load(lost, a))
    store(lost, last, corner)
    store(SWd, last, pull)


@step
def symmetric_products(G: Floats, x: Floats, out: Floats) -> None:
    """G x for the two rows of `x`, in whole blocks. An entry is read once and used four times."""
    u, v, p, q = x[0], x[1], out[0], out[1]
    for a in range(0, x.shape[1], BLOCK):
        g0, g1, g2, g3, g4 = G[a], G[a + 1], G[a + 2], G[a + 3], G[a + 4]
        u0, u1, u2, u3, u4 = load_block(u, a)
        v0, v1, v2, v3, v4 = load_block(v, a)
        p0 = p1 = p2 = p3 = p4 = q0 = q1 = q2 = q3 = q4 = filled(out, 0.0)
        for b in range(a + BLOCK):
            e0, e1, e2, e3, e4 = load(g0, b), load(g1, b), load(g2, b), load(g3, b), load(g4, b)
            ub, vb = load(u, b), load(v, b)
            p0, p1, p2 = fused(e0, ub, p0), fused(e1, ub, p1), fused(e2, ub, p2)
            q0, q1, q2 = fused(e0, vb, q0), fused(e1, vb, q1), fused(e2, vb, q2)
            p3, p4 = fused(e3, ub, p3), fused(e4, ub, p4)
            q3, q4 = fused(e3, vb, q3), fused(e4, vb, q4)
            if b < a:
                total = fused(e2, u2, fused(e1, u1, fused(e0, u0, load(p, b))))
                store(p, b, fused(e4, u4, fused(e3, u3, total)))
                total = fused(e2, v2, fused(e1, v1, fused(e0, v0, load(q, b))))
                store(q, b, fused(e4, v4, fused(e3, v3, total)))
        store_block(p, a, (p0, p1, p2, p3, p4))
        store_block(q, a, (q0, q1, q2, q3, q4))
