"""Observations placed on a background, from coordinates alone."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda import lengths
from xda.arrays import Floats, Integers
from xda.errors import XdaError
from xda.observations import derived, plausibility
from xda.observations.matching import Matched
from xda.observations.positions import horizontal_position
from xda.observations.schedule import Schedule, schedule
from xda.observations.status import Status, flag, is_used
from xda.observations.stencils import Stencil, build_stencils
from xda.pipeline.sources import Derived, Given, Interpolated, Pointwise, Source
from xda.state.space import Layout, StateSpace


@dataclass(frozen=True)
class Placement:
    status: Integers
    points: Floats  # (table row, 3)
    schedule: Schedule
    sources: list[Source]

    def nearest(self) -> tuple[Integers, Integers]:
        """Each row's nearest grid node and level. A row that has none stands alone."""
        cell, layer = -1 - np.arange(len(self.status)), np.zeros(len(self.status), np.int64)
        for source in self.sources:
            if isinstance(source, Interpolated):
                place, level = source.stencil.place, source.stencil.level
                every = np.arange(len(source.rows))
                cell[source.rows] = place.node[every, 0, place.weight[:, 0].argmax(axis=1)]
                layer[source.rows] = level.node[every, level.weight.argmax(axis=1)]
                if (target := source.stencil.target) is not None:
                    layer[source.rows] = _bands(target)
        return cell, layer


def _bands(target: Floats) -> Integers:
    """Where levels differ by column, 50 bands with as many observations each stand in for them."""
    return np.searchsorted(np.quantile(target, np.linspace(0, 1, 51)[1:-1]), target)


def place(
    matched: Matched,
    background: StateSpace,
    operators: Mapping[str, Any],
    window: lengths.Duration | None,
    timed: str | None = None,
) -> Placement:
    """Rows with no value are placed too, since H does not need one.

    `timed` names an option, if there is one, that needs the observations' times.
    """
    status = np.where(matched.status == Status.UNKNOWN_VARIABLE, matched.status, Status.USED)
    status, position = status.astype(np.int8), horizontal_position(matched, background)
    flag(status, np.isnan(np.sum(position[:2], axis=0)), Status.INVALID_POSITION)
    purpose = _need_for_times(matched, background, operators, timed if window is None else "window")
    timing = schedule(matched, background.times, window, purpose)
    flag(status, ~timing.in_time, Status.OUTSIDE_TIME)
    placer, sources = _Placer(matched, background, position, timing, status), []
    for name in matched.names:
        if name in operators:
            sources += placer.by_operator(name, operators[name])
        elif name in background.layouts:
            sources += placer.by_interpolation(name, background.layouts[name])
    lat, lon = matched.column("lat"), matched.column("lon")
    if background.space.on_earth and lat is not None and lon is not None:
        plausibility.check_swap(background, lat, lon, status)
    status = np.where(is_used(matched.status), status, matched.status)
    return Placement(status, background.space.points(*placer.position), timing, sources)


def _need_for_times(
    matched: Matched,
    background: StateSpace,
    operators: Mapping[str, Any],
    option: str | None,
) -> str | None:
    if option is not None:
        return f"{option} needs times"
    if background.times is None or background.times.size == 1 or not len(matched.value):
        return None
    layouts = background.layouts
    if any(name in operators or (name in layouts and layouts[name].time) for name in matched.names):
        return f"The background has {background.times.size} times"
    return None


@dataclass
class _Placer:
    matched: Matched
    background: StateSpace
    position: tuple[Floats, ...]
    timing: Schedule
    status: Integers  # updated

    def _usable(self, name: Hashable) -> Integers:
        rows = self.matched.rows_of(name)
        return rows[is_used(self.status[rows])]

    def _stencils(self, name: str, layout: Layout, sizes: Mapping[Hashable, int]) -> list[Stencil]:
        rows = self._usable(name)
        if len(self.position) == 3:
            self._settle_third_axis(rows, layout)
        rows, own = self._usable(name), {str(dim): sizes[dim] for dim in layout.rows}
        if not len(rows):
            return []
        return build_stencils(
            self.matched, rows, layout, own, self.position, self.timing, self.status
        )

    def _settle_third_axis(self, rows: Integers, layout: Layout) -> None:
        z = self.position[2]
        if len(layout.grid.axes) < 3:
            z[rows] = layout.grid.geometries[0].positions(np.arange(1))[2]
        elif len(rows) and np.isnan(z[rows]).all():
            raise XdaError(
                f"{layout.name!r} varies along {layout.grid.dims[0]!r}, but its observations have "
                "no vertical position. Add a column 'z', or select one level."
            )
        flag(self.status, rows[np.isnan(z[rows])], Status.NO_VERTICAL_POSITION)

    def by_interpolation(self, name: str, layout: Layout) -> list[Interpolated]:
        check_decoded(self.background, layout)
        stencils = self._stencils(name, layout, self.background.dataset.sizes)
        return [Interpolated(stencil, layout) for stencil in stencils]

    def by_operator(self, name: str, operator: Any) -> list[Source]:
        background, dataset = self.background, self.background.dataset
        if not callable(operator):
            return self._given(name, operator)
        read, grid = derived.inspect(operator, background)
        if grid is None:
            inputs = {layout.name: self.by_interpolation(name, layout) for layout in read}
            rows, ensemble = self._usable(name), (background.member, background.members)
            return [Pointwise(rows, name, operator, inputs, *ensemble)] if len(rows) else []
        field = derived.call(name, operator, dataset)
        if "obs" in field.dims and "obs" not in dataset.dims:
            return self._given(name, field)
        layout = derived.layout_of(name, field, background, grid)
        stencils = self._stencils(name, layout, field.sizes)
        return [Derived(each, layout, operator, read, (dataset, field)) for each in stencils]

    def _given(self, name: str, values: Any) -> list[Source]:
        rows = self.matched.rows_of(name)
        values = derived.given_values(name, values, self.background, rows, len(self.status))
        if len(self.position) == 3:
            flag(self.status, rows[np.isnan(self.position[2][rows])], Status.NO_VERTICAL_POSITION)
        usable = is_used(self.status[rows])
        return [Given(rows[usable], values[usable])]


def check_decoded(background: StateSpace, layout: Layout) -> None:
    attrs = background.dataset.variables[layout.name].attrs
    for key in ("scale_factor", "add_offset", "_FillValue", "missing_value"):
        if key in attrs and np.isfinite(np.asarray(attrs[key], dtype=float)).any():
            raise XdaError(
                f"{layout.name!r} is not decoded: it still has the attribute {key}. Use "
                "xr.decode_cf(ds), or open the file without mask_and_scale=False."
            )
