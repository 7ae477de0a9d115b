"""Functions of a tridiagonal matrix T ≥ I, with no eigenvectors.

In the symbols of `xda.kernels.ensemble`, A = I + Sᵀ W S = Q T Qᵀ. There are two ways to T:
`xda.kernels.lanczos` for few rows in a column, and `xda.kernels.householder` for many.

On [1, κ], x^(−1/2) ≈ Σ wⱼ / (x + sⱼ), with poles from the midpoint rule in Jacobi's elliptic
functions (Hale, Higham and Trefethen 2008). So T^(−1/2) y is a sum of shifted solves, and the
number of poles grows only as log κ.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.kernels.compiling import inlined, step
from xda.kernels.lanes import (
    Lanes,
    any_greater,
    empty_lanes,
    filled,
    fused,
    if_greater,
    load,
    store,
    store_block,
)

RANGES = 17  # range r serves κ up to 4^(r + 1)
_MOST_POLES = 32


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
    """Shifts and weights (range, 2, pole), padded with zeros. Pole 0 is the plain inverse, and the
    others add up to the inverse square root.
    """
    tolerance = 1e-9 if np.dtype(dtype) == np.float64 else 1e-6
    table = np.zeros((RANGES, 2, _MOST_POLES))
    table[:, 1, 0] = 1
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
    """Room (4, pole, row, lane) for pivots, multipliers, solutions and the poles themselves."""
    return empty_lanes((4, _MOST_POLES, max(size + 1, _MOST_POLES) | 1), dtype)


@step
def _choose_poles(band: Floats, size: int, table: Floats, chosen: Floats) -> int:
    """Fill (shift or weight, pole, lane) from each lane's Gershgorin bound. Count the poles."""
    bound = filled(band, 1.0)
    for i in range(size):
        below = abs(load(band[1], i + 1)) if i + 1 < size else filled(band, 0.0)
        bound = max(bound, load(band[0], i) + abs(load(band[1], i)) + below)
    row, limit, count, known = 0, 0.0, 0, 0
    while row < len(table) and any_greater(bound, limit):
        count = 0
        while count < table.shape[2] and table[row, 1, count] > 0:
            for kind in range(2):  # wider ranges have more poles, which are zero in other lanes
                before = load(chosen[kind], count) if count < known else filled(band, 0.0)
                store(
                    chosen[kind], count, if_greater(bound, limit, table[row, kind, count], before)
                )
            count += 1
        row, limit, known = row + 1, max(4 * limit, 4.0), count
    return count


@step
def factorize(band: Floats, size: int, table: Floats, factors: Floats) -> int:
    """L D Lᵀ of T + s for each pole s, and the number of poles.

    band[0] is the diagonal; band[1, i] joins rows i − 1 and i, and band[1, 0] is zero.
    """
    pivots, multipliers, shifts = factors[0], factors[1], factors[3, 0]
    poles = _choose_poles(band, size, table, factors[3])
    for i in range(size):
        diagonal, beside = load(band[0], i), load(band[1], i)
        for pole in range(poles):
            multiplier = beside * load(pivots[pole], i - 1) if i else beside
            store(multipliers[pole], i, -multiplier)
            store(pivots[pole], i, 1.0 / (diagonal + load(shifts, pole) - multiplier * beside))
    for pole in range(poles):
        store(multipliers[pole], size, 0.0)
    return poles


@inlined
def first_columns(
    band: Floats, size: int, table: Floats, factors: Floats, inverse: Floats, shrink: Floats
) -> None:
    """Of T⁻¹ and of T^(−1/2) − I. After elimination from below, each entry gives the next."""
    poles = _choose_poles(band, size, table, factors[3])
    pivots, entries, shifts, weights = factors[0], factors[1], factors[3, 0], factors[3, 1]
    for i in range(size - 1, -1, -1):
        diagonal = load(band[0], i)
        square = load(band[1], i + 1) * load(band[1], i + 1) if i + 1 < size else filled(band, 0.0)
        for pole in range(poles):
            below = square * load(pivots, (i + 1) * poles + pole) if i + 1 < size else square
            store(pivots, i * poles + pole, 1.0 / (diagonal + load(shifts, pole) - below))
    for i in range(size):
        beside, total = -load(band[1], i), filled(band, 0.0 if i else -1.0)
        for pole in range(poles):
            entry = beside * load(entries, pole) if i else load(weights, pole)
            store(entries, pole, entry := entry * load(pivots, i * poles + pole))
            total += entry if pole else filled(band, 0.0)
        store(inverse, i, load(entries, 0))
        store(shrink, i, total)


@step
def add_solutions(factors: Floats, size: int, poles: range, rows: Floats, out: Floats) -> None:
    """out += Σ weight (T + s)⁻¹ y over these poles, for each y of `rows`.

    Five rows at a time hide the latency of the recurrences. The last is repeated to fill them.
    """
    last, z = len(rows) - 1, factors[2]
    for r0 in range(0, len(rows), 5):
        r1, r2, r3, r4 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last), min(r0 + 4, last)
        for pole in poles:
            pivots, multipliers = factors[0, pole], factors[1, pole]
            a = b = c = d = e = filled(z, 0.0)
            for i in range(size):
                m = load(multipliers, i)
                a, b = fused(m, a, load(rows[r0], i)), fused(m, b, load(rows[r1], i))
                c, d = fused(m, c, load(rows[r2], i)), fused(m, d, load(rows[r3], i))
                e = fused(m, e, load(rows[r4], i))
                store_block(z, 5 * i, (a, b, c, d, e))
            weight = load(factors[3, 1], pole)
            for i in range(size - 1, -1, -1):
                m, scale = load(multipliers, i + 1), weight * load(pivots, i)
                a, b = fused(m, a, scale * load(z, 5 * i)), fused(m, b, scale * load(z, 5 * i + 1))
                c = fused(m, c, scale * load(z, 5 * i + 2))
                d = fused(m, d, scale * load(z, 5 * i + 3))
                e = fused(m, e, scale * load(z, 5 * i + 4))
                # In this order a repeated row is stored after all its reads.
                s0, s1, s2 = load(out[r0], i) + a, load(out[r1], i) + b, load(out[r2], i) + c
                s3, s4 = load(out[r3], i) + d, load(out[r4], i) + e
                store(out[r0], i, s0)
                store(out[r1], i, s1)
                store(out[r2], i, s2)
                store(out[r3], i, s3)
                store(out[r4], i, s4)


@step
def sum_of_inverses(factors: Floats, size: int, poles: range, out: Floats) -> None:
    """The lower triangle of Σ weight (T + s)⁻¹ over these poles.

    Below the diagonal, each column of an inverse is a multiple of the next. So the entries decay,
    and adding a speck keeps them from the slow range near underflow.
    """
    speck, column = filled(out, float(np.finfo(out.dtype).tiny) * 1e8), factors[3, 2]
    for i in range(size - 1, -1, -1):
        for j in range(i, size):
            store(column, j, 0.0)
        for pole in poles:
            own, m = factors[2, pole], load(factors[1, pole], i + 1)
            for j in range(i + 1, size):
                entry = fused(m, load(own, j), speck)
                store(own, j, entry)
                store(column, j, load(column, j) + entry)
            entry = load(factors[3, 1], pole) * load(factors[0, pole], i)
            if i + 1 < size:
                entry += m * load(own, i + 1)
            store(own, i, entry)
            store(column, i, load(column, i) + entry)
        for j in range(i, size):
            store(out[j], i, load(column, j))


@step
def signal_degrees(band: Floats, members: int, pivots: Floats) -> Lanes:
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
