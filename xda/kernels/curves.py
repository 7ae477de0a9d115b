"""Functions of distance, which NumPy would need many passes for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from xda.arrays import Floats
from xda.kernels.compiling import kernel, step
from xda.kernels.distance import by_axis, squares_to

_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the last bits
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


def _two_to_the(_: Any, rounded: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(64)
        exponent = builder.add(builder.bitcast(arguments[0], whole), whole(1023))
        return builder.bitcast(builder.shl(exponent, whole(52)), ir.DoubleType())

    return types.float64(types.float64), emit


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        function = builder.module.declare_intrinsic("llvm.fmuladd", [ir.DoubleType()], kind)
        return builder.call(function, arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


_power: Callable[[float], float] = intrinsic(_two_to_the)
_fused: Callable[[float, float, float], float] = intrinsic(_multiply_add)


@step
def _decay(squares: Floats, shape: Floats, out: Floats) -> None:
    """From d², with r = d × shape[0]: exp(−r² / 2) if shape[1] is NaN, or else the polynomial
    1 + shape[1] r + shape[2] r² times exp(−r). The library's exp would not be vectorized.
    """
    scale, first, second = shape[0], shape[1], shape[2]
    gaussian, half = first != first, 0.5 * scale * scale
    for i in range(len(squares)):
        r = squares[i] * half if gaussian else math.sqrt(squares[i]) * scale
        rounded = _fused(r, -1 / math.log(2), _ROUNDER)
        whole = _ROUNDER - rounded
        rest, value = _fused(whole, _LN2_LOW, _fused(whole, _LN2_HIGH, -r)), 0.0
        for coefficient in _TAYLOR:
            value = _fused(value, rest, coefficient)
        value *= _power(rounded) if gaussian else _power(rounded) * (1 + r * (first + r * second))
        out[i] = 0.0 if r > 700 else value


@kernel
def decay(distance: Floats, shape: Floats, room: Floats, out: Floats) -> None:
    """The same from d, on flat arrays."""
    for first in range(0, len(out), len(room)):
        own = distance[first : first + len(room)]
        for i in range(len(own)):
            room[i] = own[i] * own[i]
        _decay(room[: len(own)], shape, out[first:])


@kernel
def _covariances(
    first: Floats,
    second: Floats,
    period: Floats,
    shape: Floats,
    left: Floats,
    right: Floats,
    room: Floats,
    out: Floats,
) -> None:
    size = out.shape[1]
    for i in range(len(first)):
        row = out[i]
        squares_to(first[i], second, len(room) // 8, period, room)
        _decay(room[:size], shape, row)
        for j in range(size):
            row[j] *= left[i] * right[j]


def covariances(
    first: Floats, second: Floats, period: Floats, shape: Floats, left: Floats, right: Floats
) -> Floats:
    """`decay` of all distances between two sets of points, times a factor for each point."""
    out, others = np.empty((len(first), len(second))), by_axis(second)
    first, room = np.ascontiguousarray(first, np.float64), np.empty(others.shape[1])
    _covariances(first, others, period, shape, left, right, room, out)
    return out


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
