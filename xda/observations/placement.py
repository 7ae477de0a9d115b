"""Placing observations on a background, from coordinates alone. That gives H."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats, Integers
from xda.errors import XdaError, suggestion
from xda.grids.grid import Grid
from xda.observations.identified import nodes_by_id, position_of
from xda.observations.interpolation import Interpolation
from xda.observations.operators import (
    AtObservations,
    DerivedField,
    Function,
    ObservationOperator,
    Operator,
    Part,
    PointFunction,
    Supplied,
    call_operator,
    operator_columns,
)
from xda.observations.plausibility import check_swap
from xda.observations.positions import Schedule, horizontal_position, schedule, vertical_position
from xda.observations.stencils import Stencil, build_stencils
from xda.observations.table import Observations, Status, flag, is_used, label
from xda.observations.turning import Direction, Frames, Turned, VectorPlacer
from xda.options import check_choice, chosen_names
from xda.state.angles import find_angles
from xda.state.catalogue import Catalogue
from xda.state.identifiers import labelled_grid
from xda.state.packing import packed_by
from xda.state.space import Layout, StateSpace, layout_on
from xda.state.vectors import find_vectors

_VERTICAL = ("pressure", "depth", "height")


def place(
    table: Observations,
    background: StateSpace,
    operators: Mapping[str, Any],
    window: lengths.Duration | None = None,
    timed: str | None = None,
) -> tuple[Observations, ObservationOperator]:
    """The table with its points and times, and H. Rows with no value are placed too.

    `timed` names an option, if there is one, that needs the observations' times.
    """
    table = _located(table, operators)
    status = np.where(table.status == Status.UNKNOWN_VARIABLE, table.status, Status.USED)
    status, nodes = status.astype(np.int8), nodes_by_id(table, background)
    if nodes is None:
        position = horizontal_position(table, background)
    else:
        position = position_of(nodes, next(iter(background.layouts.values())).grid)
        flag(status, nodes < 0, Status.OUTSIDE_GRID)
    flag(status, np.isnan(np.sum(position[:2], axis=0)), Status.INVALID_POSITION)
    purpose = _need_for_times(table, background, operators, timed if window is None else "window")
    timing = schedule(table, background.times, window, purpose)
    flag(status, ~timing.in_time, Status.OUTSIDE_TIME)
    placer, parts = _Placer(table, background, position, timing, status, nodes), []
    for name in table.names:
        if name in operators:
            parts += placer.by_operator(name, operators[name])
        elif name in background.layouts:
            parts += placer.by_interpolation(name, background.layouts[name])
    parts, frames = placer.with_directions(parts)
    lat, lon = table.reported("lat"), table.reported("lon")
    if background.space.on_earth and lat is not None and lon is not None and nodes is None:
        check_swap(background, lat, lon, status)
    placed = table.assign(
        status=np.where(table.used, status, table.status),
        points=background.space.points(*placer.position),
        elapsed=timing.elapsed,
        slot=timing.slot,
    )
    return placed.sharing(lying=_lying(parts)), ObservationOperator(parts, len(table), frames)


def _lying(parts: Sequence[Part]) -> dict[str, tuple[Hashable, int | None]]:
    """By derived quantity, a variable that lies as high as it does, and on which of its levels."""
    found: dict[str, tuple[Hashable, int | None]] = {}
    for part in parts:
        if isinstance(part, DerivedField) and not part.layout.has_levels:
            name, read, coords = str(part.layout.name), part.read, dict(part.known[1].coords)
        elif isinstance(part, AtObservations) and part.inputs:
            name, read, coords = part.name, [each.layout for each in part.inputs], {}
        else:
            continue
        if not any(each.has_levels for each in read):
            found[name] = read[0].name, None
        for layout in read:
            for levels in (each for each in layout.levels.values() if each.dim):
                # Selecting a level leaves its coordinate behind, as one number.
                if levels.name in coords and not coords[levels.name].ndim and not levels.by_column:
                    apart = np.abs(levels.coordinate.values - coords[levels.name].values)
                    found[name] = layout.name, int(apart.argmin())
    return found


def _located(table: Observations, operators: Mapping[str, Any]) -> Observations:
    """With the vertical positions that operators give their observations."""
    for name, operator in operators.items():
        if not isinstance(operator, Operator) or name not in table.names or table.source is None:
            continue
        own, source = table.take(table.rows_of(name)), table.source.copy()
        if lacking := [e for e in operator_columns({name: operator}) if e not in source.variables]:
            raise XdaError(
                f"The operator for {name!r} reads {lacking[0]!r}, which the observations lack. "
                f"{suggestion(lacking[0], source.variables)}"
            )
        for kind, position in operator.locate(own.as_dataset()).items() if len(own) else ():
            check_choice(kind, f"A position from the operator for {name!r}", _VERTICAL)
            earlier = source.variables.get(
                kind, xr.Variable("obs", np.full(source.sizes["obs"], np.nan))
            )
            values = np.array(earlier.values, np.float64)
            values[own.record] = position
            source[kind] = "obs", values, earlier.attrs
        table = replace(table, source=source)
    return table


def _need_for_times(
    table: Observations,
    background: StateSpace,
    operators: Mapping[str, Any],
    option: str | None,
) -> str | None:
    if option is not None:
        return f"{option} needs times"
    if background.times is None or background.times.size == 1 or not len(table):
        return None
    layouts = background.layouts
    if any(name in operators or (name in layouts and layouts[name].time) for name in table.names):
        return f"The background has {background.times.size} times"
    return None


@dataclass
class _Placer:
    table: Observations
    background: StateSpace
    position: tuple[Floats, ...]
    timing: Schedule
    status: Integers  # updated
    nodes: Integers | None  # where ids name them

    def _usable(self, name: Hashable) -> Integers:
        rows = self.table.rows_of(name)
        return rows[is_used(self.status[rows])]

    def _stencils(self, name: str, layout: Layout, sizes: Mapping[Hashable, int]) -> list[Stencil]:
        if len(self.position) == 3:
            self._settle_third_axis(self._usable(name), layout)
        return self._stencils_of(self._usable(name), layout, sizes)

    def _stencils_of(
        self, rows: Integers, layout: Layout, sizes: Mapping[Hashable, int]
    ) -> list[Stencil]:
        if not len(rows):
            return []
        own, position = {str(dim): sizes.get(dim, 1) for dim in layout.rows}, self.position
        if self.nodes is not None:  # two reaches may share a position
            (dim,), position = layout.grid.dims, (self.nodes.astype(np.float64),)
            layout = replace(layout, grid=labelled_grid(dim, self.background.dataset.sizes[dim]))
        return build_stencils(self.table, rows, layout, own, position, self.timing, self.status)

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

    def by_interpolation(self, name: str, layout: Layout, whole: Hashable = None) -> list[Part]:
        """Along the dimension `whole` the observations need no position."""
        check_decoded(self.background, layout)
        sizes = {dim: size for dim, size in self.background.dataset.sizes.items() if dim != whole}
        stencils = self._stencils(
            name, layout if whole is None else replace(layout, levels={}), sizes
        )
        return [Interpolation(stencil, layout) for stencil in stencils]

    def with_directions(self, parts: list[Part]) -> tuple[list[Part], Frames]:
        """In place of those that would take a component or a direction for a plain number."""
        plain: dict[str, list[Interpolation]] = {}
        for part in (each for each in parts if type(each) is Interpolation):
            plain.setdefault(str(part.layout.name), []).append(part)
        placer = VectorPlacer(self.table, self.position, self._for_rows)
        new: dict[str, list[Part]] = {}
        for vector in find_vectors(self.background) if self.background.space.on_earth else ():
            if own := [name for name in vector.names if name in plain]:
                new |= {name: [] for name in own} | {own[0]: [*placer(vector, plain)]}
        for name, turn in find_angles(self.background.dataset, plain).items():
            new[str(name)] = [
                Direction(each.stencil, each.layout, turn, self.table.value)
                for each in plain[str(name)]
            ]
        kept = [p for p in parts if type(p) is not Interpolation or str(p.layout.name) not in new]
        return [*kept, *(part for own in new.values() for part in own)], placer.frames

    def _for_rows(self, rows: Integers, layout: Layout) -> list[Interpolation]:
        check_decoded(self.background, layout)
        stencils = self._stencils_of(rows, layout, self.background.dataset.sizes)
        return [Interpolation(stencil, layout) for stencil in stencils]

    def by_operator(self, name: str, operator: Any) -> list[Part]:
        background, dataset = self.background, self.background.dataset
        if isinstance(operator, Operator):
            return self._at_observations(name, operator, variables_read(name, operator, background))
        if not callable(operator):
            return self._supplied(name, operator)
        read, grid = _inspect(operator, background)
        if grid is None:
            inputs = [part for layout in read for part in self.by_interpolation(name, layout)]
            return self._wrapping(name, PointFunction(name, operator), inputs, xr.Dataset())
        field = call_operator(name, operator, dataset)
        if "obs" in field.dims and "obs" not in dataset.dims:
            return self._supplied(name, field)
        layout = _layout_of(name, field, background, grid)
        stencils = self._stencils(name, layout, field.sizes)
        return [DerivedField(each, layout, operator, read, (dataset, field)) for each in stencils]

    def _at_observations(self, name: str, operator: Operator, read: list[Hashable]) -> list[Part]:
        layouts = [
            self.background.layouts[each] for each in read if each in self.background.layouts
        ]
        profiles = {each.name: each.rows[0] for each in layouts if each.rows}
        inputs = [
            part
            for each in layouts
            for part in self.by_interpolation(
                name,
                replace(each, levels=each.levels if each.rows else {}),
                profiles.get(each.name),
            )
        ]
        parameters = [each for each in read if each not in self.background.layouts]
        obs = self.table.take(self._usable(name)).as_dataset()
        return self._wrapping(name, operator, inputs, obs, profiles, parameters)

    def _wrapping(self, name: str, operator: Operator, inputs: list[Any], *rest: Any) -> list[Part]:
        rows = self._usable(name)
        return [AtObservations(rows, name, operator, inputs, *rest)] if len(rows) else []

    def _supplied(self, name: str, given: Any) -> list[Part]:
        rows = self.table.rows_of(name)
        values = _supplied_values(name, given, self.background, rows, len(self.status))
        if len(self.position) == 3:
            flag(self.status, rows[np.isnan(self.position[2][rows])], Status.NO_VERTICAL_POSITION)
        usable = is_used(self.status[rows])
        return [Supplied(rows[usable], values[usable])]


def check_decoded(background: StateSpace, layout: Layout) -> None:
    if key := packed_by(background.dataset.variables[layout.name]):
        raise XdaError(
            f"{layout.name!r} is not decoded: it still has the attribute {key}. Use "
            "xr.decode_cf(ds), or open the file without mask_and_scale=False."
        )


def variables_read(name: str, operator: Any, background: StateSpace) -> list[Hashable]:
    """By an `Operator` or a function; supplied values read none."""
    if not isinstance(operator, Operator):
        return (
            [each.name for each in _inspect(operator, background)[0]] if callable(operator) else []
        )
    read: list[Hashable] = [*(chosen_names(operator.variables) or background.layouts)]
    known = background.dataset.data_vars
    for stray in (each for each in read if each not in known):
        raise XdaError(f"The operator for {name!r} reads {stray!r}. {suggestion(stray, known)}")
    if not any(each in background.layouts for each in read):
        raise XdaError(f"The operator for {name!r} reads no variable that has a position. Add one.")
    return read


def _inspect(operator: Function, background: StateSpace) -> tuple[list[Layout], Grid | None]:
    """The variables that an operator reads, and the grid of its result; None if it mixes grids.

    It is tried on a few points, where mixing grids cannot fill the memory.
    """
    layouts = list(background.layouts.values())
    horizontal = {dim for layout in layouts for dim in layout.grid.dims}
    corner = background.dataset.isel(dict.fromkeys(horizontal, slice(0, 2)))

    def dims_of(dataset: xr.Dataset) -> set[Hashable] | None:
        try:
            return set(operator(dataset.copy()).dims) & horizontal
        except Exception:  # a real fault shows when it is called on the whole grid
            return None

    if (dims := dims_of(corner)) is None:
        return layouts, layouts[0].grid
    read = [each for each in layouts if dims_of(corner.drop_vars([each.name])) is None] or layouts
    grids = dict.fromkeys(layout.grid for layout in [*read, *layouts])
    fitting = [grid for grid in grids if set(grid.dims) == dims or not dims]
    shared = [layout.grid for layout in read if layout.grid in fitting]
    if len({layout.grid for layout in read}) == 1:
        return read, next(iter(fitting), read[0].grid)
    return read, None if len(set(shared)) > 1 else next(iter(fitting), None)


def _layout_of(name: str, result: xr.DataArray, background: StateSpace, grid: Grid) -> Layout:
    """The layout of a derived field, which shares the background's grid object."""
    grids = [grid, *(layout.grid for layout in background.layouts.values())]
    sizes = background.dataset.sizes
    home = next((each for each in grids if set(each.dims) <= set(result.dims)), None)
    if home is None or any(sizes.get(dim, size) != size for dim, size in result.sizes.items()):
        raise XdaError(
            f"The operator for {name!r} gave sizes {dict(result.sizes)}. It must keep the whole "
            f"grid {tuple(grid.dims)}, or give H(x) itself on the dimension 'obs'."
        )
    dataset = background.dataset.assign({"xda_derived": result.variable})
    time = background.times.dim if background.times else None
    return replace(layout_on(Catalogue(dataset), "xda_derived", home, time), name=name)


def _supplied_values(
    name: str, given: Any, background: StateSpace, rows: Integers, table_rows: int
) -> Floats:
    """H(x) (row, member), from one value for each of these rows or for each row of the table."""
    if isinstance(given, xr.DataArray) and background.member in given.dims:
        labels = background.dataset.indexes.get(background.member)
        own = given.indexes.get(background.member)
        if labels is not None and own is not None and own.is_unique and len(own) == len(labels):
            order = own.get_indexer(labels)
            given = given.isel({background.member: order}) if (order >= 0).all() else given
        given = given.transpose(background.member, ...)
    try:
        values = np.atleast_2d(np.asarray(given, dtype=np.float64))
    except TypeError, ValueError:
        values = np.empty((0, 0))
    if values.shape not in ((background.members, len(rows)), (background.members, table_rows)):
        raise XdaError(
            f"operators[{name!r}] must be a function of the Dataset, or H(x) with sizes "
            f"(member: {background.members}, obs: {len(rows)}), in the order of the table's "
            f"{name!r} rows; got {type(given).__name__} of shape {np.shape(given)}."
        )
    return values.T if values.shape[1] == len(rows) else values.T[rows]


def with_nearest(
    table: Observations, H: ObservationOperator, background: StateSpace
) -> Observations:
    """With each row's nearest grid node and level. A row that has no node stands alone."""
    cell, layer = -1 - np.arange(len(table)), np.zeros(len(table), np.int64)
    for part in H.parts:
        is_direct = isinstance(part, Interpolation | Turned)
        for each in part.inputs[-1:] if is_direct else part.inputs[:1]:
            place, level, every = each.stencil.place, each.stencil.level, np.arange(len(each.rows))
            cell[each.rows] = place.node[every, 0, place.weight[:, 0].argmax(axis=1)]
            layer[each.rows] = level.node[every, level.weight.argmax(axis=1)]
            if each.stencil.target is not None:
                layer[each.rows] = _bands(each.stencil.target)
        if not is_direct and len(part.rows):
            layer[part.rows] = _nearest_levels(table.take(part.rows), background)
    return table.assign(cell=cell, layer=layer)


def _bands(target: Floats) -> Integers:
    """Where levels differ by column, 50 bands with as many observations each stand in for them."""
    return np.searchsorted(np.quantile(target, np.linspace(0, 1, 51)[1:-1]), target)


def _nearest_levels(table: Observations, background: StateSpace) -> Integers:
    """For rows that no interpolation places among the levels. Failing those, equal positions."""
    every = (each for layout in background.layouts.values() for each in layout.levels.values())
    for levels in (each for each in every if each.dim is not None):
        at = levels.scaled(vertical_position(table, levels))
        if (known := np.isfinite(at)).any():
            layer = np.full(len(table), -1)
            if levels.by_column:
                layer[known] = _bands(at[known])
            else:
                own = np.sort(levels.scaled(levels.coordinate.values))
                layer[known] = np.searchsorted((own[1:] + own[:-1]) / 2, at[known])
            return layer + 1  # type: ignore[no-any-return]
    stated = (table.reported(name) for name in (*_VERTICAL, "level"))
    return label(table.variable, *(each for each in stated if each is not None))
