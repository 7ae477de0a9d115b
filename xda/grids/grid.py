"""A horizontal grid: its coordinates, and the geometry that suits them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda import units
from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError
from xda.grids.curvilinear import Curvilinear
from xda.grids.geometry import Corners, Geometry
from xda.grids.mesh import Mesh
from xda.grids.projected import Projected
from xda.grids.rectilinear import LatLon, Rectilinear
from xda.grids.space import Space
from xda.state.catalogue import Catalogue
from xda.state.names import PERIOD, text

Axes = tuple[tuple[str, Hashable], ...]  # each axis of the space, with its coordinate's name


@dataclass(frozen=True, eq=False)
class Grid:
    kind: str
    axes: Axes
    dims: tuple[Hashable, ...]
    geometries: tuple[Geometry, ...]  # one, or one for each time of a grid that moves
    space: Space

    @property
    def moves(self) -> bool:
        return len(self.geometries) > 1

    def points(self, nodes: Integers, time: int = 0) -> Floats:
        """(n, 3), NaN for a node with no position."""
        return self.space.points(*self.geometries[time if self.moves else 0].positions(nodes))


class _Box:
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


def earth_grid(catalogue: Catalogue, lat: Hashable, lon: Hashable, time: Hashable | None) -> Grid:
    axes = (("lat", lat), ("lon", lon))
    north, east = _degrees(catalogue, lat), _degrees(catalogue, lon)
    dims = tuple(dict.fromkeys(catalogue.dims(lat, [time]) + catalogue.dims(lon, [time])))
    geometries = tuple(_earth_geometry(*pair, dims) for pair in _by_time(north, east, time))
    kinds = {LatLon: "latitude-longitude", Curvilinear: "curvilinear", Mesh: "unstructured"}
    return Grid(kinds[type(geometries[0])], axes, dims, geometries, Space())


def _by_time(
    lat: xr.Variable, lon: xr.Variable, time: Hashable | None
) -> list[tuple[xr.Variable, xr.Variable]]:
    if time not in (*lat.dims, *lon.dims):
        return [(lat, lon)]
    lat, lon = lat.compute(), lon.compute()
    steps = range(max(lat.sizes.get(time, 1), lon.sizes.get(time, 1)))
    pairs = [(lat.isel({time: step}, "ignore"), lon.isel({time: step}, "ignore")) for step in steps]
    still = all(a.equals(pairs[0][0]) and b.equals(pairs[0][1]) for a, b in pairs[1:])
    return pairs[:1] if still else pairs


def _earth_geometry(lat: xr.Variable, lon: xr.Variable, dims: tuple[Hashable, ...]) -> Geometry:
    if lat.ndim == lon.ndim == 1 and lat.dims != lon.dims:
        return LatLon(lat.values, lon.values)
    sizes = {dim: {**lat.sizes, **lon.sizes}[dim] for dim in dims}
    north, east = lat.set_dims(sizes).values, lon.set_dims(sizes).values
    if len(dims) == 2 and min(north.shape) > 1:
        return Curvilinear(north, east)
    return Mesh(north.ravel(), east.ravel())  # also the faces of a cubed sphere


def _degrees(catalogue: Catalogue, name: Hashable) -> xr.Variable:
    variable = catalogue.static(name).to_base_variable()
    unit = text(variable.attrs, "units").lower()
    from_mpas = not unit and str(name).endswith(("Cell", "Edge", "Vertex"))
    if unit.startswith("rad") or (from_mpas and abs(variable).max() <= 2.001 * np.pi):
        return variable.copy(data=np.rad2deg(variable.values.astype(np.float64)))
    return variable


def projected_grid(catalogue: Catalogue, x: Hashable, y: Hashable, crs: Mapping[Any, Any]) -> Grid:
    east, north = catalogue.static(x), catalogue.static(y)
    geometry = Projected(north.values, east.values, crs, text(east.attrs, "units"))
    kind = text(crs, "grid_mapping_name").replace("_", " ") or "projected"
    return Grid(kind, (("x", x), ("y", y)), (*north.dims, *east.dims), (geometry,), Space())


def cartesian_grid(catalogue: Catalogue, axes: Axes, widest: Axes) -> Grid:
    """`widest` are the axes of the space, which this grid may have only the first of."""
    space = _cartesian_space(catalogue, widest)
    variables = [catalogue.static(name) for _, name in axes]
    values = [each.values for each in variables]
    dims = tuple(dict.fromkeys(each.dims[0] for each in variables))[::-1]
    if len(dims) == len(axes):
        lacking = [catalogue.static(name).values for _, name in widest[len(axes) :]]
        floor = [float(each[np.abs(each).argmin()]) for each in lacking]
        periods = [catalogue.variables[name].attrs.get(PERIOD) for _, name in widest[: len(axes)]]
        return Grid("Cartesian", axes, dims, (_Box(values, periods, floor),), space)
    if len(axes) != 2 or any(space.period):
        raise XdaError(
            "A list of points needs exactly x and y, not periodic. Name a vertical coordinate "
            "with ds.xda.assign_roles(height=...)."
        )
    return Grid("unstructured", axes, dims, (Mesh(values[0], values[1], on_earth=False),), space)


def _cartesian_space(catalogue: Catalogue, axes: Axes) -> Space:
    attrs = [catalogue.variables[name].attrs for _, name in axes]
    stated = [units.factor(text(each, "units"), "km") for each in attrs]
    shared = next((scale for scale in stated if scale), None)
    scales = [scale or shared or 1.0 for scale in stated]
    period = [float(each.get(PERIOD, 0)) * scale for each, scale in zip(attrs, scales, strict=True)]
    x, y, z = [*period, 0.0, 0.0][:3]
    return Space(tuple(axis for axis, _ in axes), tuple(scales) if shared else None, (x, y, z))
