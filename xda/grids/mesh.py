"""Grids that are a plain list of nodes: meshes, reduced Gaussian grids, stations."""

from functools import cached_property

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError
from xda.grids.axis import SINGLE
from xda.grids.cells import ROUNDING_ON_EARTH, CellFinder, points_on_earth, without_fill
from xda.grids.geometry import Corners
from xda.grids.triangles import triangles
from xda.grids.weights import barycentric


class Mesh:
    """Nodes in any order, at (lat, lon) or (x, y), with linear interpolation in triangles."""

    def __init__(self, first: Array, second: Array, on_earth: bool = True) -> None:
        if np.ndim(first) != 1 or np.shape(first) != np.shape(second):
            raise XdaError(
                f"The coordinates of the nodes have shapes {np.shape(first)} and "
                f"{np.shape(second)}, but both must be 1-D and alike. Name a matching pair with "
                "assign_roles."
            )
        self._on_earth = on_earth
        self._coordinates = np.array(
            without_fill(first, second) if on_earth else (first, second), dtype=np.float64
        )
        self._coordinates[:, ~np.isfinite(self._coordinates).all(axis=0)] = np.nan
        if np.isnan(self._coordinates).all():
            raise XdaError(
                "No node has a position: the coordinates are all missing or out of range. "
                "Copy them from the model's grid file, or name others with assign_roles."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self._coordinates.shape[1:]

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        return tuple(coordinate[nodes] for coordinate in self._coordinates)

    def locate(self, *position: Floats) -> Corners:
        return self._finder.locate(self._points(*position))

    def _points(self, *position: Floats) -> Floats:
        if self._on_earth:
            return points_on_earth(*position).reshape(-1, 3)
        return np.stack(np.broadcast_arrays(*position), axis=-1, dtype=np.float64).reshape(-1, 2)

    @cached_property
    def _finder(self) -> CellFinder:
        points = self._points(*self._coordinates)
        nodes = _distinct(points)
        cells = nodes[triangles(points[nodes])]
        planar_rounding = SINGLE * float(np.abs(points[nodes]).max())
        rounding = ROUNDING_ON_EARTH if self._on_earth else planar_rounding
        return CellFinder(points, nodes, cells, barycentric, rounding)


def _distinct(points: Floats) -> Integers:
    """The first node at each place, ordered by place so that the list's order has no effect."""
    known = np.flatnonzero(np.isfinite(points[:, 0]))
    # Rounded, so that longitudes 0 and 360 are one place, as are all longitudes at a pole.
    places = np.round(points[known] / (np.abs(points[known]).max() or 1.0), 12)
    order = np.lexsort(places.T)
    first: Integers = order[np.append(True, np.diff(places[order], axis=0).any(axis=1))]
    return known[first]
