"""Functions of distance, which NumPy would need many passes for."""

import math

import numpy as np

from xda.arrays import Floats
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import (
    Lanes,
    fused,
    if_greater,
    load,
    root,
    store,
    two_to_the,
)

_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the last bits
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))


@step
def _falling(r: Lanes) -> Lanes:
    """exp(−r), for r from 0 up. The library's exp would not be vectorized."""
    rounded = fused(r, -1 / math.log(2), _ROUNDER)
    whole = _ROUNDER - rounded
    rest = fused(whole, _LN2_LOW, fused(whole, _LN2_HIGH, -r))
    # In Estrin's order, few of the steps wait for one another.
    c, square = _TAYLOR, rest * rest
    low = fused(fused(rest, c[3], c[2]), square, fused(rest, c[1], c[0]))
    middle = fused(fused(rest, c[7], c[6]), square, fused(rest, c[5], c[4]))
    high = fused(fused(rest, c[11], c[10]), square, fused(rest, c[9], c[8]))
    fourth = square * square
    value = fused(fused(fused(fourth, c[12], high), fourth, middle), fourth, low)
    return if_greater(r, 700.0, 0.0, value * two_to_the(rounded))


@step
def decay_squares(squares: Floats, groups: int, shape: Floats, out: Floats) -> None:
    """From d², with r = d × shape[0]: exp(−r² / 2) if shape[1] is NaN, or else the polynomial
    1 + shape[1] r + shape[2] r² times exp(−r). It takes so many groups of eight.
    """
    scale, first, second = shape[0], shape[1], shape[2]
    for group in range(groups if first != first else 0):
        store(out, group, _falling(load(squares, group) * (0.5 * scale * scale)))
    for group in range(groups if first == first else 0):
        r = min(root(load(squares, group)) * scale, 1e3)
        store(out, group, _falling(r) * fused(fused(r, second, first), r, 1.0))


@kernel
def _decays(distance: Floats, shape: Floats, room: Floats, out: Floats) -> None:
    for first in range(0, len(distance), len(room)):
        own = distance[first : first + len(room)]
        for i in range(len(own)):
            room[i] = own[i] * own[i]
        decay_squares(room, (len(own) + 7) // 8, shape, out[first:])


def decay(distance: Floats, shape: Floats) -> Floats:
    """The same from d."""
    flat = np.ascontiguousarray(distance, np.float64).reshape(-1)
    out = np.empty(len(flat) + 8)
    _decays(flat, shape, np.zeros(512), out)
    return out[:-8].reshape(np.shape(distance))


@kernel
def gaspari_cohn(distance: Floats, half_width: float, out: Floats) -> None:
    """Gaspari and Cohn (1999), equation 4.10, on flat arrays. It is zero from r = 2 on."""
    for i in range(len(distance)):
        r = min(distance[i] / half_width, 2.0)
        inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
        # Factored, the outer piece cannot round to a negative weight.
        square = (2 - r) * (2 - r)
        outer = square * square * (2 * r * r + 4 * r - 1) / (24 * r)
        out[i] = inner if r < 1 else outer


@kernel
def cressman(distance: Floats, radius: float, out: Floats) -> None:
    """(R² − d²) / (R² + d²) within R, on flat arrays."""
    for i in range(len(distance)):
        d = min(distance[i], radius)
        out[i] = (radius - d) * (radius + d) / (radius * radius + d * d)
