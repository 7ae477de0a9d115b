"""Positions from a column of points: a GeoDataFrame's, GeoJSON's, GeoParquet's, or in WKT."""

import re
import struct
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xda.arrays import Floats
from xda.errors import XdaError, warn
from xda.io.names import key, unused_name, usual_role
from xda.io.request import Request
from xda.io.table import CRS, DESCRIPTIVE, Column, Table, is_blank

_NAMES = ("geometry", "geom", "thegeom", "wkt", "point", "location", "position", "shape")
_WKT = re.compile(r"\s*(?:SRID=(\d+);)?POINT ?(Z?M?) ?(?:\(([^()]*)\)|EMPTY)\s*", re.I)
_NOWHERE = (np.nan, np.nan, np.nan)


def with_points(table: Table, request: Request) -> Table:
    """With 'lat' and 'lon' in place of the points, unless the table has them as well."""
    name = next((name for name in table.columns if _holds_points(name, table)), None)
    roles = {usual_role(each)[0] for each in (*table.columns, *request.rename.values())}
    if name is None or {"lat", "lon"} <= roles:
        return table
    column = table.columns[name]
    crs = column.attrs.get(CRS) or _stated_crs(column)
    if crs is None and "x" in roles:
        return table
    points = np.full((column.values.size, 3), np.nan)
    for row in np.flatnonzero(~is_blank(column.values)):
        try:
            points[row] = _coordinates(column.values[row])
        except ValueError, TypeError, LookupError, OverflowError, struct.error:
            raise XdaError(
                f"Row {row + 1} of the column {name!r} of {table.label} is not a point. Choose one "
                "for each shape, as GeoDataFrame.representative_point does."
            ) from None
    x, y, z = points.T
    placing = _placing(x, y, crs, table.label, request)
    columns = {other: each for other, each in table.columns.items() if other != name}
    columns = {(f"reported_{k}" if k in placing else k): each for k, each in columns.items()}
    if not np.isnan(z).all():  # it may be the ground's height or the sensor's
        columns[unused_name("elevation", columns)] = Column(z, {"units": "m", DESCRIPTIVE: 1})
    request.account.remark(f"The position is that of the points in {name!r}.")
    return replace(
        table, columns={k: Column(v, declared=True) for k, v in placing.items()} | columns
    )


def _holds_points(name: str, table: Table) -> bool:
    column = table.columns[name]
    if CRS in column.attrs:
        return True
    if key(name) not in _NAMES or column.values.dtype.kind != "O" or column.values.ndim != 1:
        return False
    return any(
        hasattr(cell, "__geo_interface__")
        or (isinstance(cell, Mapping) and "coordinates" in cell)
        or (isinstance(cell, str) and _WKT.fullmatch(cell))
        for cell in column.values[:100]
    )


def _stated_crs(column: Column) -> str | None:
    for cell in column.values[:100]:
        if isinstance(cell, Mapping):
            return "OGC:CRS84"  # the only one of GeoJSON
        if isinstance(cell, str) and (found := _WKT.fullmatch(cell)) and found[1]:
            return f"EPSG:{found[1]}"
    return None


def _coordinates(cell: object) -> tuple[float, ...]:
    """x, y and z."""
    cell = getattr(cell, "__geo_interface__", cell)
    if isinstance(cell, bytes):
        order = "<" if cell[0] else ">"
        kind = struct.unpack_from(f"{order}I", cell, 1)[0]
        count = {1: 2, 1001: 3, 2001: 2, 3001: 3, 0x80000001: 3}[kind]
        numbers = list(struct.unpack_from(f"{order}{count}d", cell, 5))
    elif isinstance(cell, Mapping):
        numbers = cell["coordinates"]
        if cell["type"] == "MultiPoint":
            (numbers,) = numbers
        elif cell["type"] != "Point":
            raise ValueError
    elif found := _WKT.fullmatch(str(cell)):
        numbers = [*map(float, (found[3] or "").split())][: 2 if found[2].upper() == "M" else 3]
    else:
        raise ValueError
    return (*(np.nan if each is None else float(each) for each in numbers), *_NOWHERE)[:3]


def _placing(x: Floats, y: Floats, crs: object, label: str, request: Request) -> dict[str, Floats]:
    if crs is None:
        axes = set(request.expected.coordinates.values())
        if ("x" in axes and "lat" not in axes) or (np.abs(y) > 90).any() or (np.abs(x) > 360).any():
            return {"x": x, "y": y}
        warn(
            f"The points of {label} have no coordinate system, and are taken for longitude and "
            "latitude. Say so with GeoDataFrame.set_crs, or give columns 'lat' and 'lon'."
        )
    if crs is None or crs == "OGC:CRS84":
        return {"lat": y, "lon": x}
    import pyproj

    try:
        lon, lat = pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError as error:
        raise XdaError(
            f"The coordinate system of {label} cannot be used ({str(error)[:200]}). Convert the "
            "points to longitude and latitude."
        ) from None
    return {"lat": np.asarray(lat), "lon": np.asarray(lon)}
