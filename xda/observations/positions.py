"""Observations' horizontal and vertical positions, in the background's terms."""

import numpy as np

from xda import units
from xda.arrays import Floats
from xda.errors import XdaError, listing, warn
from xda.grids.projected import Projected
from xda.grids.rectilinear import Rectilinear
from xda.observations.matching import Matched
from xda.state.catalogue import text
from xda.state.horizontal import own_axes
from xda.state.levels import Levels
from xda.state.space import StateSpace


def horizontal_position(matched: Matched, background: StateSpace) -> tuple[Floats, ...]:
    """One array for each axis of the background's space; NaN where it is impossible."""
    layout = max(background.layouts.values(), key=lambda each: len(each.grid.axes))
    lat, lon = matched.column("lat"), matched.column("lon")
    if background.space.on_earth and lat is not None and lon is not None:
        possible = (np.abs(lat) <= 90) & (np.abs(lon) <= 720)
        return np.where(possible, lat, np.nan), np.where(possible, lon, np.nan)
    axes = own_axes(background.catalogue, layout.name)[: len(background.space.axes)]
    coordinates = [background.catalogue.static(name) for _, name in axes]
    position = [
        _along(matched, axis, text(coordinate.attrs, "units"))
        for (axis, _), coordinate in zip(axes, coordinates, strict=True)
    ]
    found = [each for each in position if each is not None]
    if not background.space.on_earth and len(position) == 3 and len(found) == 2:
        found.append(np.full(len(matched.value), np.nan))  # right for fields that have no z
    if len(found) < len(background.space.axes) or any(each is None for each in position[:2]):
        raise XdaError(_no_position(matched, background))
    if not background.space.on_earth:
        return tuple(found)
    geometry = layout.grid.geometries[0]
    if isinstance(geometry, Projected):
        return geometry.to_earth(*found)
    if layout.grid.dims != (*coordinates[1].dims, *coordinates[0].dims):
        raise XdaError(_no_position(matched, background))
    # The grid has true positions beside its x and y: interpolate them.
    corners = Rectilinear([each.values for each in coordinates[::-1]]).locate(*found[::-1])
    points = layout.grid.points(corners.node.ravel()).reshape(*corners.node.shape, 3)
    x, y, z = np.einsum("nc,nca->an", corners.weight, points)
    inside = np.where(corners.weight.any(axis=1), 1.0, np.nan)
    return inside * np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def _along(matched: Matched, column: str, unit: str) -> Floats | None:
    """A column in the given units, if both sides state theirs."""
    if column == "z" and matched.column("z") is None:
        column = "height"
    values = matched.column(column)
    if values is None:
        return None
    stated = text(matched.table.variables[column].attrs, "units")
    known = stated and unit and units.is_known(stated) and units.is_known(unit)
    values = units.convert(values, stated, unit) if known else values.astype(np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _no_position(matched: Matched, background: StateSpace) -> str:
    message = (
        f"The background needs positions in {listing(background.space.axes)}, but the "
        f"observations have the columns {listing(matched.table.variables)}. "
    )
    if background.space.on_earth or matched.column("lat") is None:
        return message + "Rename them with xda.read_observations(..., rename=...)."
    return message + (
        "If the grid is on Earth, name its latitude and longitude with ds.xda.assign_roles, or "
        "keep its grid_mapping variable (open the file with decode_coords='all')."
    )


def vertical_position(matched: Matched, levels: Levels) -> Floats:
    """Each observation's place in this vertical coordinate and its units; NaN where it has none."""
    position = np.full(len(matched.value), np.nan)
    for candidate in _candidates(matched, levels):
        if candidate is not None:
            position = np.where(np.isnan(position), candidate, position)
    return position


def check_vertical_units(matched: Matched, levels: Levels, position: Floats) -> None:
    """Positions with no units are taken to be in the levels'. Speak up where that is in doubt."""
    column = matched.table.variables.get(levels.kind)
    if column is None or text(column.attrs, "units") or levels.kind == "level":
        return
    usual = "hPa" if levels.kind == "pressure" else "m"
    scale = units.factor(usual, levels.units) or 1.0
    if levels.by_column:  # reading them would be heavy work, so take the ground or the deepest sea
        largest = scale * (1100.0 if levels.kind == "pressure" else 11_000.0)
    else:
        largest = float(np.abs(levels.coordinate.values).max())
    cure = f"State them, as in xda.read_observations(..., units={{{levels.kind!r}: {usual!r}}})."
    if scale > 1 and scale * np.abs(position).max() <= 1.2 * largest:
        raise XdaError(
            f"The levels {levels.name!r} are in {levels.units}, but the table's {levels.kind}, up "
            f"to {np.abs(position).max():g}, has no units and may well be in {usual}. {cure}"
        )
    if np.median(np.abs(position)) > 20 * largest:
        warn(
            f"The table's {levels.kind} is about {np.median(position):g}, far beyond the levels, "
            f"which end at {largest:g} {levels.units}. Its units may differ. {cure}"
        )


def _candidates(matched: Matched, levels: Levels) -> list[Floats | None]:
    own = _along(matched, levels.kind, levels.units)
    if levels.kind not in ("depth", "height"):
        return [own]
    depth = _along(matched, "depth", levels.units)
    depth = _sea_depth(matched, levels.units) if depth is None else np.abs(depth)
    height = _along(matched, "z", levels.units)
    if levels.kind == "height":
        return [own, height, None if depth is None else -depth]
    return [depth, None if height is None else np.where(height > 0, np.inf, -height)]


def _sea_depth(matched: Matched, unit: str) -> Floats | None:
    """Depth from sea pressure, by the UNESCO formula (Fofonoff and Millard 1983).

    Only oceanographers use decibars, so they tell sea pressure from air pressure.
    """
    p, lat = matched.column("pressure"), matched.column("lat")
    if p is None or lat is None:
        return None
    if units.factor(text(matched.table.variables["pressure"].attrs, "units"), "dbar") != 1:
        return None
    s = np.sin(np.deg2rad(lat)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * s) * s) + 1.092e-6 * p
    metres = (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.72659) * p / gravity
    return np.maximum(metres, 0) * (units.factor("m", unit) or 1.0)  # type: ignore[no-any-return]
