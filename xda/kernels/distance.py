"""The one distance: Euclidean between points (n, axis), the short way round periodic axes.

A period is one length for each axis, infinite where it does not wrap. Points lie within it.
"""

import math

import numpy as np

from xda.arrays import Floats
from xda.kernels.compiling import inlined, kernel, step
from xda.kernels.lanes import Lanes, load, root, store


@inlined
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


@step
def squares_to(point: Floats, others: Floats, groups: int, period: Floats, out: Floats) -> None:
    """Squared distances to the first groups of `others` (axis, point), eight at a time."""
    for axis in range(len(period)):
        along, own, length = others[axis], point[axis], period[axis]
        for group in range(groups):
            apart = load(along, group) - own
            apart = separation(apart, length) if length < np.inf else apart
            store(out, group, apart * apart + load(out, group) if axis else apart * apart)


@kernel
def _distances(first: Floats, second: Floats, period: Floats, row: Floats, out: Floats) -> None:
    for i in range(len(first)):
        squares_to(first[i], second, len(row) // 8, period, row)
        for group in range(len(row) // 8):
            store(row, group, root(load(row, group)))
        for j in range(out.shape[1]):
            out[i, j] = row[j]


def by_axis(points: Floats) -> Floats:
    """As `squares_to` takes them."""
    padded = np.zeros((points.shape[1], len(points) + -len(points) % 8))
    padded[:, : len(points)] = points.T
    return padded


def distances(first: Floats, second: Floats, period: Floats) -> Floats:
    """All distances (len(first), len(second))."""
    out, others = np.empty((len(first), len(second))), by_axis(second)
    first = np.ascontiguousarray(first, np.float64)
    _distances(first, others, period, np.empty(others.shape[1]), out)
    return out
