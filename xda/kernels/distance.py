"""The one distance: Euclidean between points (n, 3), the short way round periodic axes."""

import numpy as np

from xda.arrays import Floats
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import Lanes

# One length for each axis, infinite where it does not wrap. Points lie within one period.
Period = tuple[float, float, float]


@step
def separation(difference: Lanes, period: float) -> Lanes:
    """The distance along one axis, for a number or for lanes."""
    direct = abs(difference)
    return min(direct, period - direct)


@step
def squared_distance(dx: Lanes, dy: Lanes, dz: Lanes, period: Period) -> Lanes:
    x, y, z = separation(dx, period[0]), separation(dy, period[1]), separation(dz, period[2])
    return x * x + y * y + z * z


@step
def between(a: Floats, b: Floats, period: Period) -> float:
    """The distance between two points."""
    return np.sqrt(squared_distance(a[0] - b[0], a[1] - b[1], a[2] - b[2], period))  # type: ignore[no-any-return]


@kernel
def _distances(first: Floats, second: Floats, period: Period, out: Floats) -> None:
    for i in range(len(first)):
        for j in range(len(second)):
            out[i, j] = between(first[i], second[j], period)


def distances(first: Floats, second: Floats, period: Period) -> Floats:
    """All distances (len(first), len(second))."""
    out = np.empty((len(first), len(second)))
    _distances(np.ascontiguousarray(first), np.ascontiguousarray(second), period, out)
    return out
