"""Horizontal directions on Earth, as unit vectors in space. Those need no care at a pole."""

import math

import numpy as np

from xda.arrays import Floats, Integers
from xda.grids.grid import Geometry
from xda.grids.space import unit_vectors


def east_and_north(lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
    """Each (n, 3). At a pole they are those of the meridian `lon`."""
    return unit_vectors(0 * lat, lon + 90.0), unit_vectors(lat + 90.0, lon)


def along_grid(geometry: Geometry, nodes: Integers, axis: int, sign: int) -> tuple[Floats, Floats]:
    """The x direction at these nodes, and the one to its left, which is y however rows are ordered.

    x runs along `axis`, backwards if `sign` is −1. Where rows and columns are not at right angles,
    each is turned by half of what is lacking.
    """
    points = _Points(geometry, len(nodes))
    up = points(nodes)
    x, y = (_tangent(points, nodes, up, each) for each in (axis, 1 - axis))
    x, turned = sign * x, np.cross(y, up)
    x = _unit(x + np.where(_dot(x, turned) < 0, -turned, turned))
    return x, np.cross(up, x)


class _Points:
    """Of nodes, on the unit sphere. For many, positions are found once."""

    def __init__(self, geometry: Geometry, count: int) -> None:
        self.geometry, size = geometry, math.prod(geometry.shape)
        self._all = unit_vectors(*geometry.positions(np.arange(size))) if 5 * count > size else None

    def __call__(self, nodes: Integers) -> Floats:
        if self._all is None:
            return unit_vectors(*self.geometry.positions(nodes))
        return self._all[nodes]


def _tangent(points: _Points, nodes: Integers, up: Floats, axis: int) -> Floats:
    """From the chords on both sides; at an edge, from the two on one side. Zero if it has none."""
    shape = points.geometry.shape
    index, stride = np.divmod(nodes, shape[1])[axis], 1 if axis else shape[1]

    def neighbour(steps: int, rows: Integers) -> Floats:
        inside = (index[rows] + steps >= 0) & (index[rows] + steps < shape[axis])
        return np.where(inside[:, None], points(nodes[rows] + inside * steps * stride), np.nan)

    chords = {side: side * _unit(neighbour(side, np.arange(len(up))) - up) for side in (1, -1)}
    total = chords[1] + chords[-1]
    for side, chord in chords.items():
        edge = np.flatnonzero(~chords[-side].any(axis=1))
        further = side * _unit(neighbour(2 * side, edge) - neighbour(side, edge))
        total[edge] += np.where(_dot(chord[edge], further) > 0.8, (chord[edge] - further) / 2, 0)
    return _unit(total - _dot(total, up) * up)


def _dot(first: Floats, second: Floats) -> Floats:
    return (first * second).sum(axis=1, keepdims=True)


def _unit(vectors: Floats) -> Floats:
    """Zero for one that has no length, or is NaN."""
    length = np.sqrt(_dot(vectors, vectors))
    return np.divide(vectors, length, out=np.zeros(vectors.shape), where=length > 1e-12)
