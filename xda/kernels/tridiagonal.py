"""The local ensemble problem, solved through a tridiagonal matrix and with no eigenvectors.

In the symbols of `xda.kernels.ensemble`, A = I + Sᵀ W S = Q T Qᵀ, with T ≥ I tridiagonal. There are
two ways to T. Lanczos iteration suits few rows in a column: it never forms A, and one step costs
two products with the tile's S. Householder reduction suits many rows: Q is a product of reflections
I − v vᵀ, and nothing iterates. It packs A, so that row a of the triangle starts at a (a + 1) / 2.

On [1, κ], x^(−1/2) ≈ Σ wⱼ / (x + sⱼ), with poles from the midpoint rule in Jacobi's elliptic
functions (Hale, Higham and Trefethen 2008). So T^(−1/2) y is a sum of shifted solves, and the
number of poles grows only as log κ.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import (
    Lanes,
    any_greater,
    empty_lanes,
    filled,
    fused,
    if_greater,
    load,
    root,
    store,
)
from xda.kernels.products import ONE, add_multiple, dot, multiply, sandwich, take_rows

RANGES = 17  # range r serves κ up to 4^(r + 1)
_MOST_POLES = 32
_NEGLIGIBLE = 1e-28  # a squared entry of Sᵀ W S that cannot matter beside I


def _elliptic(shares: Floats, condition: float) -> tuple[float, Floats]:
    """The quarter period K, and the amplitudes at these shares of it, for 1 − m = 1 / κ.

    By the arithmetic-geometric mean: importing scipy.special takes longer than a small analysis.
    """
    a, b, ratios = 1.0, condition**-0.5, []
    for _ in range(9):
        ratios.append((a - b) / (a + b))
        a, b = (a + b) / 2, math.sqrt(a * b)
    amplitude = 2 ** len(ratios) * shares * np.pi / 2
    for ratio in reversed(ratios):
        amplitude = (amplitude + np.arcsin(ratio * np.sin(amplitude))) / 2
    return np.pi / (2 * a), amplitude


@cache
def pole_table(dtype: DTypeLike) -> Floats:
    """Shifts and weights (range, 2, pole), padded with zeros. Pole 0 is the plain inverse."""
    tolerance = 1e-9 if np.dtype(dtype) == np.float64 else 1e-6
    table = np.zeros((RANGES, 2, _MOST_POLES))
    for row, condition in zip(table, 4.0 ** np.arange(1, RANGES + 1), strict=True):
        count = math.ceil(np.log(16 * condition) * np.log(4 / tolerance) / (2 * np.pi**2))
        # The upper half of the poles mirrors the lower, where the functions are most accurate.
        K, amplitude = _elliptic((np.arange((count + 1) // 2) + 0.5) / count, condition)
        sn, cn = np.sin(amplitude), np.cos(amplitude)
        shift = (sn / cn) ** 2
        weight = 2 * K / (np.pi * count) * np.sqrt(cn**2 + sn**2 / condition) / cn**2
        mirrored = np.array([condition / shift, weight * np.sqrt(condition) / shift])
        row[:, 1 : count + 1] = np.hstack([[shift, weight], mirrored[:, : count // 2]])
    return table.astype(dtype)


def empty_factors(size: int, dtype: DTypeLike) -> Floats:
    """Room (4, row, pole, lane) for pivots, multipliers, solutions and the poles themselves."""
    return empty_lanes((4, max(size, 3), _MOST_POLES), dtype)


@step
def _choose_poles(band: Floats, size: int, table: Floats, chosen: Floats) -> int:
    """Fill (shift or weight, pole, lane) from each lane's Gershgorin bound. Count the poles."""
    bound = filled(band, 1.0)
    for i in range(size):
        below = abs(load(band[1], i + 1)) if i + 1 < size else filled(band, 0.0)
        bound = max(bound, load(band[0], i) + abs(load(band[1], i)) + below)
    store(chosen[2], 0, bound)
    count = 1
    for lane in range(chosen.shape[2]):
        row, limit = 0, 4.0
        while limit < chosen[2, 0, lane] and row < len(table) - 1:
            row, limit = row + 1, limit * 4
        for pole in range(table.shape[2]):
            chosen[0, pole, lane], chosen[1, pole, lane] = table[row, 0, pole], table[row, 1, pole]
            if table[row, 1, pole] > 0:
                count = max(count, pole + 1)
    return count


@step
def _factorize(band: Floats, size: int, table: Floats, factors: Floats) -> int:
    """L D Lᵀ of T + s for each pole s, and the number of poles.

    band[0] is the diagonal; band[1, i] joins rows i − 1 and i, and band[1, 0] is zero.
    """
    pivots, multipliers, shifts = factors[0], factors[1], factors[3, 0]
    poles = _choose_poles(band, size, table, factors[3])
    for i in range(size):
        diagonal, beside = load(band[0], i), load(band[1], i)
        for pole in range(poles):
            at = i * poles + pole
            multiplier = beside * load(pivots, at - poles) if i else beside
            store(multipliers, at, -multiplier)
            store(pivots, at, 1.0 / (diagonal + load(shifts, pole) - multiplier * beside))
    return poles


@step
def _solve(factors: Floats, size: int, poles: int, vector: Floats, inverse: Floats) -> None:
    """Put T⁻¹ y in `inverse`, and replace y in `vector` by (T^(−1/2) − I) y."""
    pivots, multipliers, z, weights = factors[0], factors[1], factors[2], factors[3, 1]
    for i in range(size):
        y = load(vector, i)
        for at in range(i * poles, (i + 1) * poles):
            store(z, at, fused(load(multipliers, at), load(z, at - poles), y) if i else y)
    for i in range(size - 1, -1, -1):
        total = -load(vector, i)
        for pole in range(poles):
            at = i * poles + pole
            value = load(z, at) * load(pivots, at)
            if i + 1 < size:
                value = fused(load(multipliers, at + poles), load(z, at + poles), value)
            store(z, at, value)
            total = fused(load(weights, pole), value, total)
        store(inverse, i, load(z, i * poles))
        store(vector, i, total)


@step
def _normalize(x: Floats, chosen: Lanes, out: Floats) -> Lanes:
    """Put x / |x| in `out`, and return |x|. Scaling first keeps tiny units from underflowing."""
    largest = filled(x, 0.0)
    for m in range(len(x)):
        largest = max(largest, abs(load(x, m)))
    largest *= chosen
    for m in range(len(x)):
        store(out, m, if_greater(largest, 0.0, load(x, m) / largest, 0.0))
    length = root(dot(out, out, len(x)))
    scale = if_greater(length, 0.0, 1.0 / length, 0.0)
    for m in range(len(x)):
        store(out, m, load(out, m) * scale)
    return length * largest


@step
def _lanczos(
    S: Floats, W: Floats, tolerance: Lanes, basis: Floats, band: Floats, middle: Floats
) -> int:
    """Extend the basis until each lane's residual of A u = basis[0] is within its tolerance.

    A lane that is done gets zero vectors from then on, so the others do not affect it. The basis
    is kept orthogonal, so N steps are exact however accurate the observations.
    """
    members: int = basis.shape[1]
    residual, pivot, beta = filled(W, 1.0), filled(W, 1.0), filled(W, 0.0)
    for k in range(members):
        v, following = basis[k], basis[k + 1]
        sandwich(S, W, S, v, middle, following)
        add_multiple(-beta, basis[max(k - 1, 0)], following, members)
        alpha = dot(v, following, members)
        add_multiple(-alpha, v, following, members)
        for i in range(k + 1):
            add_multiple(-dot(basis[i], following, members), basis[i], following, members)
        store(band[0], k, alpha + 1.0)
        store(band[1], k, beta)
        pivot = alpha + 1.0 - beta * beta / pivot
        beta = root(dot(following, following, members))
        residual *= beta / pivot
        if not any_greater(residual, tolerance):
            return k + 1
        beta = if_greater(residual, tolerance, beta, 0.0)
        scale = if_greater(beta, 0.0, 1.0 / beta, 0.0)
        for m in range(members):
            store(following, m, load(following, m) * scale)
    return members


@kernel
def solve_by_lanczos(
    starts: Integers,
    index: Integers,
    weights: Floats,
    anomalies: Floats,
    Wd: Floats,
    chosen: Floats,
    tolerance: Floats,
    square_root: bool,
    rows: Floats,
    table: Floats,
    factors: Floats,
    local: Floats,
    work: Floats,
    middle: Floats,
) -> None:
    """Replace each chosen x by the ETKF's increment, or by A⁻¹ x.

    `Wd` is (entry, lane), and `work` is (N + 7, N, lane).
    """
    members = rows.shape[2]
    basis, band, SWd = work[: members + 1], work[members + 1 : members + 3], work[members + 3]
    shrink, inverse, result = work[members + 4], work[members + 5], work[members + 6]
    for tile in range(len(rows)):
        first, stop, wanted = starts[tile], starts[tile + 1], load(chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        take_rows(anomalies, index[first:stop], local)
        multiply(local, ONE, members, members, stop - first, Wd[first:stop], SWd)
        for row in range(rows.shape[1]):
            x = rows[tile, row]
            length = _normalize(x, wanted, basis[0])
            if not any_greater(length, 0.0):
                continue
            size = _lanczos(local, weights[first:stop], load(tolerance, tile), basis, band, middle)
            for k in range(size):
                store(shrink, k, 0.0 if k else 1.0)
            _solve(factors, size, _factorize(band, size, table, factors), shrink, inverse)
            shift = filled(x, 0.0)
            for k in range(size if square_root else 0):
                shift += load(inverse, k) * dot(basis[k], SWd, members)
            for m in range(members):
                store(result, m, shift)
            for k in range(size):
                add_multiple(load(shrink if square_root else inverse, k), basis[k], result, members)
            for m in range(members):
                store(x, m, if_greater(wanted, 0.0, load(result, m) * length, load(x, m)))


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
def _signal_degrees(band: Floats, members: int, pivots: Floats) -> Lanes:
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
    Wd: Floats,
    chosen: Floats,
    square_root: bool,
    rows: Floats,
    dfs: Floats,
    table: Floats,
    factors: Floats,
    local: Floats,
    work: Floats,
    middle: Floats,
    packed: Floats,
) -> None:
    """Replace each chosen x by the ETKF's increment, or by A⁻¹ x.

    `Wd` is (entry, lane), and `work` is (row + 4, N, lane).
    """
    count, members = rows.shape[1], rows.shape[2]
    vectors, SWd, band = work[:count], work[count], work[count + 1 : count + 3]
    inverse, shifts = work[count + 3], middle
    for tile in range(len(rows)):
        first, stop, wanted = starts[tile], starts[tile + 1], load(chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        take_rows(anomalies, index[first:stop], local)
        _gram(local, weights[first:stop], members, middle, packed)
        _reduce(packed, members, band, inverse)
        store(dfs, tile, _signal_degrees(band, members, inverse))
        multiply(local, ONE, members, members, stop - first, Wd[first:stop], SWd)
        for i in range(count * members):
            store(vectors, i, load(rows[tile], i))
        _rotate(packed, work[: count + 1], np.bool_(True))
        poles = _factorize(band, members, table, factors)
        for row in range(count):
            _solve(factors, members, poles, vectors[row], inverse)
            store(shifts, row, dot(inverse, SWd, members))
            if not square_root:
                store(shifts, row, 0.0)
                for m in range(members):
                    store(vectors[row], m, load(inverse, m))
        _rotate(packed, vectors, np.bool_(False))
        for row in range(count):
            for i in range(row * members, (row + 1) * members):
                value = load(vectors, i) + load(shifts, row)
                store(rows[tile], i, if_greater(wanted, 0.0, value, load(rows[tile], i)))
