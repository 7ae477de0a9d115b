"""The one distance: Euclidean between points (n, axis), the short way round periodic axes.

A period is one length for each axis, infinite where it does not wrap. Points lie within it.
"""

import math

import numpy as np

from xda.arrays import Floats
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import Lanes


@step
def separation(difference: Lanes, period: float) -> Lanes:
    """The distance along one axis, for a number or for lanes."""
    direct = abs(difference)
    return min(direct, period - direct)


@step
def between(a: Floats, b: Floats, period: Floats) -> float:
    """The distance between two points."""
    total = 0.0
    for axis in range(len(period)):
        apart = separation(a[axis] - b[axis], period[axis])
        total += apart * apart
    return math.sqrt(total)


@kernel
def _distances(first: Floats, second: Floats, period: Floats, out: Floats) -> None:
    for i in range(len(first)):
        for j in range(len(second)):
            out[i, j] = between(first[i], second[j], period)


def distances(first: Floats, second: Floats, period: Floats) -> Floats:
    """All distances (len(first), len(second))."""
    out = np.empty((len(first), len(second)))
    _distances(np.ascontiguousarray(first), np.ascontiguousarray(second), period, out)
    return out
