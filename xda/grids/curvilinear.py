"""Grids with 2-D latitude and longitude: NEMO, POP, ROMS, WRF and their like."""

from functools import cached_property

import numpy as np

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError
from xda.grids.cells import ROUNDING_ON_EARTH, CellFinder, length, points_on_earth, without_fill
from xda.grids.geometry import Corners
from xda.grids.quadrilaterals import originals, quadrilaterals
from xda.grids.rectilinear import LatLon
from xda.grids.weights import bilinear

# What models write as both latitude and longitude in blocks of land that they never computed.
_FILLS = (0.0, -1.0)


class Curvilinear:
    """A grid of quadrilaterals on the sphere, with bilinear interpolation inside each."""

    def __init__(self, lat: Array, lon: Array) -> None:
        if np.ndim(lat) != 2 or np.shape(lat) != np.shape(lon):
            raise XdaError(
                f"Latitude has shape {np.shape(lat)} and longitude {np.shape(lon)}, but both must "
                "be 2-D and alike. Name a matching pair with assign_roles(lat=..., lon=...)."
            )
        self._lat, self._lon = without_fill(lat, lon)
        for fill in _FILLS:
            filled = _filled(self._lat, self._lon, fill)
            self._lat[filled] = self._lon[filled] = np.nan
        if np.isnan(self._lat).all():
            raise XdaError(
                "Latitude and longitude hold nothing but fill values or values out of range. "
                "Copy them from the model's grid file, or name others with assign_roles."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self._lat.shape

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        index = np.divmod(nodes, self.shape[1])
        return self._lat[index], self._lon[index]

    def locate(self, *position: Floats) -> Corners:
        if self._regular is None:
            return self._finder.locate(points_on_earth(*position).reshape(-1, 3))
        regular, transposed = self._regular
        corners = regular.locate(*position)
        if not transposed:
            return corners
        column, row = np.divmod(corners.node, self.shape[0])
        return Corners(row * self.shape[1] + column, corners.weight)

    @cached_property
    def _regular(self) -> tuple[LatLon, bool] | None:
        """The same grid by 1-D coordinates, if it has them, and whether it is (lon, lat)."""
        for transposed in (False, True):
            lat, lon = (self._lat.T, self._lon.T) if transposed else (self._lat, self._lon)
            if np.abs(lat - lat[:, :1]).max() < 1e-9 and np.abs(lon - lon[:1]).max() < 1e-9:
                try:
                    return LatLon(lat[:, 0], lon[0]), transposed
                except XdaError:  # repeated rows or columns, which cells can cope with
                    return None
        return None

    @cached_property
    def _finder(self) -> CellFinder:
        points = points_on_earth(self._lat, self._lon).reshape(-1, 3)
        original = originals(points, self.shape, ROUNDING_ON_EARTH)
        nodes = np.flatnonzero(np.isfinite(points[:, 0]) & (original == np.arange(len(points))))
        cells = quadrilaterals(points, self.shape)
        cells = original.astype(cells.dtype)[cells]
        return CellFinder(points, nodes, cells, bilinear, ROUNDING_ON_EARTH)


def _filled(lat: Floats, lon: Floats, fill: float) -> Booleans:
    """The nodes at (fill, fill), except one that its neighbours show to be really there."""
    suspect: Booleans = (lat == fill) & (lon == fill)
    rows, columns = np.nonzero(suspect)
    if rows.size == 0:
        return suspect
    # Inside a block there is nothing to judge by, and blocks can hold millions of nodes.
    clear = np.pad(~suspect & np.isfinite(lat), 2)
    here = points_on_earth(np.array(fill), np.array(fill))
    error = np.full(rows.size, np.nan)  # of extrapolating to the node, in steps of the grid
    for down, right in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        lines = [(rows + steps * down, columns + steps * right) for steps in (1, 2)]
        judged = np.logical_and(*(clear[row + 2, column + 2] for row, column in lines))
        indices = [(row[judged], column[judged]) for row, column in lines]
        near, far = (points_on_earth(lat[index], lon[index]) for index in indices)
        steps = length(2 * near - far - here) / np.maximum(length(near - far), 1e-12)
        error[judged] = np.fmin(error[judged], steps)
    # A position that occurs only once gets the benefit of the doubt.
    real = ~(error > 5.0) if rows.size == 1 else error < 0.5
    suspect[rows[real], columns[real]] = False
    return suspect
