"""Grids known only by a CF grid mapping: map projections and rotated poles."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.grids.axis import SINGLE, Axis, linear_axis, longitude_axis
from xda.grids.cells import ROUNDING_ON_EARTH, length, points_on_earth
from xda.grids.geometry import Corners
from xda.grids.mappings import Projection
from xda.grids.rectilinear import LatLon, product
from xda.grids.space import EARTH_RADIUS

# On the unit sphere, 600 m: far above the error of any inverse projection, even at a disk's limb.
_ROUND_TRIP = 1e-4


class Projected:
    """A grid of shape (y, x), bilinear in its own coordinates. Positions are true (lat, lon).

    The mapping is read, and refused if it is unreadable, when it is first needed.
    """

    def __init__(self, y: Array, x: Array, mapping: Mapping[str, Any], units: str) -> None:
        self._y, self._x = np.asarray(y, dtype=np.float64), np.asarray(x, dtype=np.float64)
        self._mapping, self._units = dict(mapping), units

    @property
    def shape(self) -> tuple[int, ...]:
        return self._y.size, self._x.size

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        row, column = np.divmod(nodes, self._x.size)
        return self.to_earth(self._x[column], self._y[row])

    def to_earth(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """True (lat, lon) of points in the grid's own coordinates; NaN off the Earth."""
        return self._projection.to_earth(x, y)

    def locate(self, *position: Floats) -> Corners:
        lat, lon = (np.ravel(each).astype(np.float64) for each in np.broadcast_arrays(*position))
        lat[np.abs(lat) > 90.0] = np.nan
        x, y = self._projection.from_earth(lat, lon)
        if self._projection.is_angular:
            return self._rotated.locate(y * self._projection.unit, x * self._projection.unit)
        # Some projections draw the far side of the Earth on top of the near one.
        returned = length(points_on_earth(*self.to_earth(x, y)) - points_on_earth(lat, lon))
        y = np.where(returned < _ROUND_TRIP, y, np.nan)
        columns = self._columns.bracket(x * (self._degrees_per_unit or 1.0))
        return self._without_space(product(self._rows.bracket(y), columns, self._x.size))

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self._mapping, self._units)

    @cached_property
    def _rotated(self) -> LatLon:
        return LatLon(self._y * self._projection.unit, self._x * self._projection.unit)

    @cached_property
    def _rows(self) -> Axis:
        return self._axis(self._y, "The projected coordinate y")

    @cached_property
    def _columns(self) -> Axis:
        if self._degrees_per_unit is None:
            return self._axis(self._x, "The projected coordinate x")
        return longitude_axis(self._x * self._degrees_per_unit, "The projected coordinate x")

    def _axis(self, coordinate: Floats, name: str) -> Axis:
        """An axis whose ends allow for float32 in the coordinate and in a latitude or longitude."""
        rounding = ROUNDING_ON_EARTH * EARTH_RADIUS * 1000 / self._projection.unit
        return linear_axis(coordinate, precision=SINGLE, name=name, margin=rounding)

    @cached_property
    def _degrees_per_unit(self) -> float | None:
        """On a cylindrical map x is a longitude in other units, and wraps like one."""
        lat, lon = np.meshgrid([0.0, 40.0], [7.0, 127.0, 247.0], indexing="ij")
        x = np.sort(self._projection.from_earth(lat, lon)[0], axis=1)
        steps = np.diff(x, axis=1)
        is_cylindrical = np.ptp(steps) < 1e-9 * steps.max()
        return 120.0 / float(steps.mean()) if is_cylindrical else None

    def _without_space(self, corners: Corners) -> Corners:
        """Share the weight of corners that are off the Earth's disk among the others."""
        used = corners.weight > 0
        nodes, inverse = np.unique(corners.node[used], return_inverse=True)
        on_earth = np.isfinite(self.positions(nodes)[0])
        if on_earth.all():
            return corners
        corners.weight[used] *= on_earth[inverse]
        total = corners.weight.sum(axis=1, keepdims=True)
        return Corners(corners.node, corners.weight / np.where(total > 0, total, 1.0))
