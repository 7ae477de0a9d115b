"""Observations' horizontal and vertical positions and their times, in the background's terms."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda import lengths, units
from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError, listing, warn
from xda.grids.axis import bracket
from xda.grids.grid import Corners
from xda.grids.projected import Projected
from xda.grids.rectilinear import Rectilinear
from xda.observations.table import Observations
from xda.state.catalogue import text
from xda.state.fields import Needs, VerticalScale
from xda.state.horizontal import own_axes
from xda.state.levels import Levels
from xda.state.space import Layout, StateSpace
from xda.state.times import Times

EVERY_TIME = -1


def horizontal_position(table: Observations, background: StateSpace) -> tuple[Floats, ...]:
    """One array for each axis of the background's space; NaN where it is impossible."""
    lat, lon = table.reported("lat"), table.reported("lon")
    if background.space.on_earth and lat is not None and lon is not None:
        possible = (np.abs(lat) <= 90) & (np.abs(lon) <= 720)
        return np.where(possible, lat, np.nan), np.where(possible, lon, np.nan)
    widest = max(background.layouts.values(), key=lambda each: len(each.grid.axes))
    position = _on_axes(table, background, widest)
    for name, rows in table.by_variable():  # each grid mapping has its own x and y
        layout = background.layouts.get(name, widest)
        if layout.grid is not widest.grid and isinstance(layout.grid.geometries[0], Projected):
            for each, own in zip(position, _on_axes(table, background, layout), strict=True):
                each[rows] = own[rows]
    return position


def _on_axes(table: Observations, background: StateSpace, layout: Layout) -> tuple[Floats, ...]:
    """From the columns x, y and z, in the coordinates of this variable."""
    axes = own_axes(background.catalogue, layout.name)[: len(background.space.axes)]
    coordinates = [background.catalogue.static(name) for _, name in axes]
    position = [
        _along(table, axis, text(coordinate.attrs, "units"))
        for (axis, _), coordinate in zip(axes, coordinates, strict=True)
    ]
    found = [each for each in position if each is not None]
    if not background.space.on_earth and len(position) == 3 and len(found) == 2:
        found.append(np.full(len(table), np.nan))  # right for fields that have no z
    if len(found) < len(background.space.axes) or any(each is None for each in position[:2]):
        raise XdaError(_no_position(table, background))
    if not background.space.on_earth:
        return tuple(found)
    geometry = layout.grid.geometries[0]
    if isinstance(geometry, Projected):
        return geometry.to_earth(*found)
    if layout.grid.dims != (*coordinates[1].dims, *coordinates[0].dims):
        raise XdaError(_no_position(table, background))
    # The grid has true positions beside its x and y: interpolate them.
    corners = Rectilinear([each.values for each in coordinates[::-1]]).locate(*found[::-1])
    points = layout.grid.points(corners.node.ravel()).reshape(*corners.node.shape, 3)
    x, y, z = np.einsum("nc,nca->an", corners.weight, points)
    inside = np.where(corners.weight.any(axis=1), 1.0, np.nan)
    return inside * np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def _along(table: Observations, column: str, unit: str) -> Floats | None:
    """A column in the given units, if both sides state theirs."""
    if column == "z" and table.reported("z") is None:
        column = "height"
    values = table.reported(column)
    if values is None:
        return None
    stated = table.units_of(column)
    known = stated and unit and units.is_known(stated) and units.is_known(unit)
    values = units.convert(values, stated, unit) if known else values.astype(np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _no_position(table: Observations, background: StateSpace) -> str:
    message = (
        f"The background needs positions in {listing(background.space.axes)}, but the "
        f"observations have the columns {listing(table.source or ())}. "
    )
    if background.space.on_earth or table.reported("lat") is None:
        return message + "Rename them with xda.read_observations(..., rename=...)."
    return message + (
        "If the grid is on Earth, name its latitude and longitude with ds.xda.assign_roles, or "
        "keep its grid_mapping variable (open the file with decode_coords='all')."
    )


def vertical_position(table: Observations, levels: Levels) -> Floats:
    """Each observation's place in this vertical coordinate and its units; NaN where it has none."""
    position = np.full(len(table), np.nan)
    for candidate in _candidates(table, levels):
        if candidate is not None:
            position = np.where(np.isnan(position), candidate, position)
    return position


def check_vertical_units(table: Observations, levels: Levels, position: Floats) -> None:
    """Positions with no units are taken to be in the levels'. Speak up where that is in doubt."""
    if table.reported(levels.kind) is None or table.units_of(levels.kind) or levels.kind == "level":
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


def _candidates(table: Observations, levels: Levels) -> list[Floats | None]:
    own = _along(table, levels.kind, levels.units)
    if levels.kind not in ("depth", "height"):
        return [own]
    depth = _along(table, "depth", levels.units)
    depth = _sea_depth(table, levels.units) if depth is None else _downward(table, depth)
    height = _along(table, "z", levels.units)
    if levels.kind == "height":
        return [own, height, None if depth is None else -depth]
    below = (depth, None if height is None else -height)
    return [None if each is None else np.where(each < 0, np.inf, each) for each in below]


def _downward(table: Observations, depth: Floats) -> Floats:
    """A variable's depths are counted upward if most are negative. The others are in the air."""
    if not (depth < 0).any():
        return depth
    signs = np.bincount(table.variable, np.sign(np.nan_to_num(depth)))
    return np.where(signs[table.variable] < 0, -depth, depth)


def _sea_depth(table: Observations, unit: str) -> Floats | None:
    """Depth from sea pressure, by the UNESCO formula (Fofonoff and Millard 1983).

    Only oceanographers use decibars, so they tell sea pressure from air pressure.
    """
    p, lat = table.reported("pressure"), table.reported("lat")
    if p is None or lat is None:
        return None
    if units.factor(table.units_of("pressure"), "dbar") != 1:
        return None
    s = np.sin(np.deg2rad(lat)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * s) * s) + 1.092e-6 * p
    metres = (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.72659) * p / gravity
    return np.maximum(metres, 0) * (units.factor("m", unit) or 1.0)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Schedule:
    """Where each observation lies among the background's times."""

    elapsed: Floats  # since the background's first time; NaN where unknown or not needed
    slot: Integers  # the nearest background time
    corners: Corners  # for H; beyond either end they hold that end
    in_time: Booleans


def schedule(
    table: Observations,
    times: Times | None,
    window: lengths.Duration | None,
    purpose: str | None,
) -> Schedule:
    """`purpose` says why times are needed, if they are. Otherwise they are not even decoded."""
    count = len(table)
    if purpose is None:
        corners = Corners(np.zeros((count, 1), np.int64), np.ones((count, 1)))
        slot = np.full(count, EVERY_TIME)
        return Schedule(np.full(count, np.nan), slot, corners, _in_only_period(table, times))
    observed = table.reported("time")
    if times is None:
        raise XdaError(f"{purpose}, but the background has no time. Add a time coordinate.")
    if observed is None:
        raise XdaError(
            f"{purpose}, but the observations have no time. Add a time column, or select one "
            f"background time, as in ds.isel({times.dim or 'time'}=0)."
        )
    return _among_times(table, times, observed, window)


def _among_times(
    table: Observations, times: Times, observed: Array, window: lengths.Duration | None
) -> Schedule:
    own, elapsed = times.elapsed, times.since_start(observed)
    stamps = table.reported("reported_time") if times.periods is None else None
    if stamps is not None and stamps.dtype.kind == observed.dtype.kind:
        # A period's value that is stamped with one of these times is meant for that time.
        elapsed = np.where(np.isin(stamped := times.since_start(stamps), own), stamped, elapsed)
    if len(np.unique(own)) < len(own):
        raise XdaError(
            f"The background's times ({times.name!r}) repeat. Keep one of each, or, if they are "
            f"members, say so with ds.xda.assign_roles(member={times.dim!r})."
        )
    corners = bracket(own, np.clip(elapsed, own.min(), own.max()))
    # An observation halfway between two times goes to the earlier alone.
    order = np.argsort(own)
    slot = order[np.searchsorted((own[order][1:] + own[order][:-1]) / 2, elapsed)]
    steps = np.diff(own[order]) if len(own) > 1 else [np.inf]
    in_time = (elapsed >= own.min() - steps[0] / 2) & (elapsed <= own.max() + steps[-1] / 2)
    centre = own[slot]
    if times.periods is not None:  # a mean or a sum is compared as it is, with what falls in it
        rows = _of_periods(table, times)
        slot[rows], in_time[rows] = times.period_of(elapsed[rows])
        corners.node[rows], corners.weight[rows] = slot[rows, None], (1, 0)
        centre[rows] = times.periods.mean(axis=1)[slot[rows]]
    if window is not None:
        reach = lengths.duration(window, "window", times.has_dates)
        in_time = np.abs(elapsed - centre) <= reach * (1 + 1e-12)
    return Schedule(elapsed, slot, corners, in_time)


def _of_periods(table: Observations, times: Times) -> Booleans:
    """The rows whose variable stands for periods of time."""
    return np.array([name not in times.instants for name in table.names], bool)[table.variable]


def _in_only_period(table: Observations, times: Times | None) -> Booleans:
    """One period takes what falls in it. If nothing does, it is a first guess for another time."""
    every, observed = np.ones(len(table), bool), table.reported("time")
    if times is None or times.size > 1 or times.periods is None or observed is None:
        return every
    if times.has_dates != (observed.dtype.kind in "MO"):
        return every
    elapsed = times.since_start(observed)
    timed = _of_periods(table, times) & ~np.isnan(elapsed)
    within = times.period_of(elapsed)[1]
    if timed.any() and not within[timed].any():
        warn(
            f"No observation lies within the time bounds of {times.name!r}, so the background is "
            "taken as a first guess for all of them. If that is meant, drop its time coordinate."
        )
        return every
    return within | ~timed


def scaled_columns(needs: Needs, table: Observations, background: StateSpace) -> dict[str, Floats]:
    """The observations' times and heights, by option and in its units."""
    columns = {
        option: scaled_position(option, value, table, background, needs.places)
        for option, value in needs.scales.items()
    }
    for name, at in needs.places.items() if "vertical_radius" in columns else ():
        if at is not None and name in table.names:
            scale = VerticalScale.of("vertical_radius", needs.scales["vertical_radius"], background)
            columns["vertical_radius"][table.rows_of(name)] = scale.measure(scale.reference, at)
    return columns


def scaled_position(
    option: str,
    value: Any,
    table: Observations,
    background: StateSpace,
    quiet: Collection[str] = (),
) -> Floats:
    """NaN where an observation has none, which is no cause to warn for the `quiet` variables."""
    if option.startswith("time"):
        assert background.times is not None  # placing the observations has seen to that
        return table.elapsed / lengths.duration(value, option, background.times.has_dates)
    scale = VerticalScale.of(option, value, background)
    position = scale.measure(scale.reference, vertical_position(table, scale.reference))
    for name, rows in table.by_variable():
        layout = background.layouts.get(name)
        if layout is not None and not layout.has_levels:
            position[rows] = scale.of_variable(layout).values.item()
        elif name in table.shared.get("lying", ()):
            like, level = table.shared["lying"][name]
            own = _height_of(like, level, scale, background)
            position[rows] = np.where(np.isnan(position[rows]), own, position[rows])
        elif layout is not None and name not in quiet and np.isnan(position[rows]).all():
            warn(
                f"The observations of {name!r} have no {scale.reference.kind}, so {option} does "
                "not limit them. Give it in the coordinate that they have."
            )
    return np.where(np.isfinite(position), position, np.nan)


def _height_of(
    name: Hashable, level: int | None, scale: VerticalScale, background: StateSpace
) -> float:
    """Of a variable without levels, or of one of its levels."""
    layout = background.layouts[name]
    if level is not None and scale.reference.kind not in layout.levels:
        return np.nan
    own = scale.of_variable(layout).values
    return float(own.ravel()[level or 0]) if own.ndim <= 1 else np.nan
