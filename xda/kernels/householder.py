"""The local ensemble problem by reduction to tridiagonal form, which suits many rows in a column.

A = I + Sᵀ W S = Q T Qᵀ, with Q a product of reflections I − v vᵀ. Nothing iterates.
Symmetric matrices are packed: row a of the lower triangle starts at a (a + 1) / 2.
"""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import Lanes, any_greater, filled, fused, if_greater, load, root, store
from xda.kernels.products import ONE, add_multiple, dot, multiply, take_rows
from xda.kernels.tridiagonal import factorize, solve

_NEGLIGIBLE = 1e-28  # a squared entry of Sᵀ W S that cannot matter beside I


@step
def _gram(S: Floats, W: Floats, members: int, middle: Floats, packed: Floats) -> None:
    for a in range(members):
        for j in range(len(W)):
            store(middle, j, load(W, j) * S[np.uint64(j * members + a)])
        multiply(S, ONE, members, a + 1, len(W), middle, packed[a * (a + 1) // 2 :])


@step
def _reflect_both_sides(packed: Floats, v: Floats, size: int, w: Floats) -> None:
    """G ← (I − v vᵀ) G (I − v vᵀ) on the leading block, as G − v wᵀ − w vᵀ."""
    at = 0
    for a in range(size):
        va, total = load(v, a), filled(v, 0.0)
        for b in range(a):
            entry = load(packed, at + b)
            total = fused(entry, load(v, b), total)
            store(w, b, fused(entry, va, load(w, b)))
        store(w, a, fused(load(packed, at + a), va, total))
        at += a + 1
    add_multiple(dot(v, w, size) * -0.5, v, w, size)
    at = 0
    for a in range(size):
        va, wa = -load(v, a), -load(w, a)
        for b in range(a + 1):
            entry = fused(va, load(w, b), load(packed, at + b))
            store(packed, at + b, fused(wa, load(v, b), entry))
        at += a + 1


@step
def _reduce(packed: Floats, members: int, band: Floats, w: Floats) -> None:
    """From the last row up. Each row is left holding the v that cleared it."""
    for i in range(members - 1, 0, -1):
        v = packed[i * (i + 1) // 2 :]
        store(band[0], i, load(v, i) + 1.0)
        square, last = dot(v, v, i), load(v, i - 1)
        beside = if_greater(last, 0.0, -root(square), root(square))
        store(band[1], i, if_greater(square, _NEGLIGIBLE, beside, 0.0))
        store(v, i - 1, last - beside)
        scale = if_greater(square, _NEGLIGIBLE, 1.0 / root(square - beside * last), 0.0)
        for b in range(i):
            store(v, b, load(v, b) * scale)
        if any_greater(square, _NEGLIGIBLE):
            _reflect_both_sides(packed, v, i, w)
    store(band[0], 0, load(packed, 0) + 1.0)
    store(band[1], 0, 0.0)


@step
def _rotate(packed: Floats, rows: Floats, forward: bool | np.bool_) -> None:
    """x ← Qᵀ x if `forward`, else Q x, four rows at a time so that they share each load of v."""
    count, members = rows.shape[0], rows.shape[1]
    for first in range(0, count, 4):
        a, b = rows[first], rows[min(first + 1, count - 1)]
        c, d = rows[min(first + 2, count - 1)], rows[min(first + 3, count - 1)]
        for turn in range(1, members):
            size = members - turn if forward else turn
            v = packed[size * (size + 1) // 2 :]
            sa = sb = sc = sd = filled(v, 0.0)
            for m in range(size):
                vm = load(v, m)
                sa, sb = fused(vm, load(a, m), sa), fused(vm, load(b, m), sb)
                sc, sd = fused(vm, load(c, m), sc), fused(vm, load(d, m), sd)
            for m in range(size):
                vm = -load(v, m)
                xa, xb = fused(vm, sa, load(a, m)), fused(vm, sb, load(b, m))
                xc, xd = fused(vm, sc, load(c, m)), fused(vm, sd, load(d, m))
                store(a, m, xa)
                store(b, m, xb)
                store(c, m, xc)
                store(d, m, xd)


@step
def _freedom(band: Floats, members: int, pivots: Floats) -> Lanes:
    """N − trace T⁻¹. The diagonal of T⁻¹ follows from eliminating from both ends."""
    pivot = filled(band, 1.0)
    for i in range(members):
        pivot = load(band[0], i) - load(band[1], i) * load(band[1], i) / pivot
        store(pivots, i, pivot)
    total = from_below = filled(band, 0.0)
    for i in range(members - 1, -1, -1):
        total += 1.0 - 1.0 / (load(pivots, i) - from_below)
        from_below = load(band[1], i) * load(band[1], i) / (load(band[0], i) - from_below)
    return total


@kernel
def solve_by_reduction(
    starts: Integers,
    index: Integers,
    weights: Floats,
    anomalies: Floats,
    pulls: Floats,
    chosen: Floats,
    square_root: bool,
    rows: Floats,
    freedom: Floats,
    table: Floats,
    factors: Floats,
    local: Floats,
    work: Floats,
    middle: Floats,
    packed: Floats,
) -> None:
    """Replace each chosen x by the ETKF's increment, or by A⁻¹ x.

    `work` is (row + 4, N, lane).
    """
    count, members = rows.shape[1], rows.shape[2]
    vectors, pull, band = work[:count], work[count], work[count + 1 : count + 3]
    inverse, shifts = work[count + 3], middle
    for tile in range(len(rows)):
        first, stop, wanted = starts[tile], starts[tile + 1], load(chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        take_rows(anomalies, index[first:stop], local)
        _gram(local, weights[first:stop], members, middle, packed)
        _reduce(packed, members, band, inverse)
        store(freedom, tile, _freedom(band, members, inverse))
        multiply(local, ONE, members, members, stop - first, pulls[first:stop], pull)
        for i in range(count * members):
            store(vectors, i, load(rows[tile], i))
        _rotate(packed, work[: count + 1], np.bool_(True))
        poles = factorize(band, members, table, factors)
        for row in range(count):
            solve(factors, members, poles, vectors[row], inverse)
            store(shifts, row, dot(inverse, pull, members))
            if not square_root:
                store(shifts, row, 0.0)
                for m in range(members):
                    store(vectors[row], m, load(inverse, m))
        _rotate(packed, vectors, np.bool_(False))
        for row in range(count):
            for i in range(row * members, (row + 1) * members):
                value = load(vectors, i) + load(shifts, row)
                store(rows[tile], i, if_greater(wanted, 0.0, value, load(rows[tile], i)))
