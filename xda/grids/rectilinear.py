"""Grids that are a product of 1-D coordinates: Cartesian boxes and latitude-longitude."""

from collections.abc import Sequence

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError
from xda.grids.axis import SINGLE, linear_axis, longitude_axis
from xda.grids.grid import Corners
from xda.grids.space import EARTH_RADIUS, unit_vectors

# The widest polar cap that is bridged, in steps of latitude. Gaussian grids leave 0.77.
_WIDEST_CAP = 1.25


def product(outer: Corners, inner: Corners, inner_size: int) -> Corners:
    """The corners of a cell, from the corners along a slower and a faster axis."""
    node = (outer.node.T * inner_size)[:, None] + inner.node.T
    weight = outer.weight.T[:, None] * inner.weight.T
    shape = (node.shape[0] * node.shape[1], node.shape[2])
    return Corners(node.reshape(shape).T, weight.reshape(shape).T)


class Rectilinear:
    """A Cartesian grid, with multilinear interpolation. Positions come in the order of `axes`."""

    def __init__(
        self, axes: Sequence[Array], periods: Sequence[float | None] | None = None
    ) -> None:
        if not 1 <= len(axes) <= 3:
            raise XdaError(f"A Cartesian grid has 1 to 3 axes, not {len(axes)}. Name x, y and z.")
        periods = [None] * len(axes) if periods is None else periods
        self._axes = [linear_axis(*each) for each in zip(axes, periods, strict=True)]
        self._coordinates = [np.asarray(axis, dtype=np.float64) for axis in axes]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(coordinate.size for coordinate in self._coordinates)

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        indices = np.unravel_index(nodes, self.shape)
        return tuple(each[index] for each, index in zip(self._coordinates, indices, strict=True))

    def locate(self, *position: Floats) -> Corners:
        arrays = np.broadcast_arrays(*position)
        corners = self._axes[0].bracket(arrays[0])
        for axis, values, size in zip(self._axes[1:], arrays[1:], self.shape[1:], strict=True):
            corners = product(corners, axis.bracket(values), size)
        return corners


class LatLon:
    """A grid of shape (lat, lon), bilinear in latitude and longitude."""

    def __init__(self, lat: Array, lon: Array) -> None:
        # Degrees have often been through float32 on their way, whatever their dtype is now.
        self._rows = linear_axis(lat, precision=SINGLE, name="Latitude")
        self._columns = longitude_axis(lon)
        self._lat = np.asarray(lat, dtype=np.float64)
        self._lon = np.asarray(lon, dtype=np.float64)
        if np.abs(self._lat).max() > 90.001:
            raise XdaError(
                f"Latitude runs from {self._lat.min():g} to {self._lat.max():g}, beyond ±90°. "
                "If it is swapped with longitude or is not in degrees, name the right "
                "coordinates with assign_roles."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self._lat.size, self._lon.size

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        row, column = np.divmod(nodes, self._lon.size)
        return self._lat[row], self._lon[column]

    def points(self, nodes: Integers) -> Floats:
        """With one sine and cosine for each row and column."""
        row, column = np.divmod(nodes, self._lon.size)
        ring, _, height = unit_vectors(self._lat, np.zeros(())).T.take(row, axis=1)
        x, y, _ = unit_vectors(np.zeros(()), self._lon).T.take(column, axis=1)
        points: Floats = np.stack([ring * x, ring * y, height], axis=-1)
        return EARTH_RADIUS * points

    def locate(self, *position: Floats) -> Corners:
        lat, lon = (np.ravel(each).astype(np.float64) for each in np.broadcast_arrays(*position))
        lat[np.abs(lat) > 90.0] = np.nan
        corners = product(self._rows.bracket(lat), self._columns.bracket(lon), self._lon.size)
        if self._columns.is_closed and self._lat.size > 1:
            self._bridge_cap(corners, lat, lon, pole=90.0)
            self._bridge_cap(corners, lat, lon, pole=-90.0)
        return corners

    def _bridge_cap(self, corners: Corners, lat: Floats, lon: Floats, pole: float) -> None:
        """Beyond the last row, interpolate along the meridian to that row's far side."""
        last, before = (-1, -2) if pole > 0 else (0, 1)
        edge = self._rows.knots[last]
        cap = abs(pole - edge)
        if cap > _WIDEST_CAP * abs(edge - self._rows.knots[before]):
            return
        within = np.flatnonzero(np.abs(pole - lat) < cap)
        if within.size == 0:
            return
        near, far = self._columns.bracket(lon[within]), self._columns.bracket(lon[within] + 180.0)
        share = np.abs(lat[within, None] - edge) / (2 * cap)
        row = self._rows.index[last]
        corners.node[within] = row * self._lon.size + np.hstack([near.node, far.node])
        corners.weight[within] = np.hstack([(1 - share) * near.weight, share * far.weight])


class Box:
    """A Cartesian grid stored as (z, y, x). A field without z lies at the level nearest zero."""

    def __init__(self, axes: list[Array], periods: list[float | None], floor: list[float]) -> None:
        self._stored = Rectilinear(axes[::-1], periods[::-1])
        self._floor = floor
        self.shape = self._stored.shape

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        floor = (np.full(np.shape(nodes), level) for level in self._floor)
        return (*self._stored.positions(nodes)[::-1], *floor)

    def locate(self, *position: Floats) -> Corners:
        return self._stored.locate(*position[: len(self.shape)][::-1])
