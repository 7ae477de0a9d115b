"""The inverse and the inverse square root of a tridiagonal matrix T ≥ I, with no eigenvectors.

On [1, κ], x^(−1/2) ≈ Σ wⱼ / (x + sⱼ), with poles from the midpoint rule in Jacobi's elliptic
functions (Hale, Higham and Trefethen 2008). So T^(−1/2) y is a sum of shifted solves, and the
number of poles grows only as log κ.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.kernels.compiling import step
from xda.kernels.lanes import empty_lanes, filled, fused, load, store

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
def factorize(band: Floats, size: int, table: Floats, factors: Floats) -> int:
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
def solve(factors: Floats, size: int, poles: int, vector: Floats, inverse: Floats) -> None:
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
