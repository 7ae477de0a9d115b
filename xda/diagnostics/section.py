"""What a map shows: one level and time of a result."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.arrays import Booleans, Floats, Integers
from xda.diagnostics.result import Result
from xda.errors import XdaError, suggestion
from xda.grids.grid import Geometry
from xda.labelled import Variable
from xda.observations.identified import nodes_by_id, position_of
from xda.observations.positions import horizontal_position, schedule, vertical_position
from xda.observations.table import Observations
from xda.state.catalogue import text
from xda.state.space import Layout, StateSpace, recognise

type Place = dict[Hashable, int]  # an index along each dimension that a map lacks
_ANYWHERE, _NOWHERE = -1, -2


@dataclass(frozen=True, eq=False)
class Section:
    """One level and time of a result's fields, with the observations that belong there."""

    name: str
    title: str
    units: str
    background: StateSpace
    geometry: Geometry
    position: tuple[Floats, ...]  # of the nodes drawn, along each axis of the space
    nodes: Integers  # which of the geometry's are drawn: all, or one layer of a box
    fields: dict[str, Floats]  # on all nodes: background, increment and reduction
    observed: tuple[Floats, ...]  # the position of each row of the table
    here: Booleans  # the rows at this level and time


def mapped_variables(result: Result) -> list[str]:
    """The variables that have maps."""
    if not {"analysis", "diagnostics"} <= set(result.tree.children):
        return []
    if not recognise(result.tree["analysis"].to_dataset(), strict=False).layouts:
        return []
    if result.is_cycled:
        layouts = recognise(result.tree["analysis"].to_dataset()).layouts
        spreads = {f"{name}_spread" for name in layouts}  # kept in place of the members
        return [str(k) for k, each in layouts.items() if each.time is not None and k not in spreads]
    held = result.tree["diagnostics"].variables
    return [str(name) for name in result.tree["analysis"].data_vars if f"{name}_increment" in held]


def section(result: Result, name: str | None, level: int | None, time: int | None) -> Section:
    name = _chosen(result, name)
    background = recognise(result.tree["analysis"].to_dataset())
    layout, table = background.layouts[name], _table(result, background)
    observed = positions_of(table, background, layout)
    belongs = _times(result, table, background, layout)
    belongs |= nearest_levels(table, background, layout, observed)
    sizes = dict(background.dataset.variables[name].sizes)
    place = _asked(layout, sizes, level, time)
    here = np.ones(len(table), bool)
    voters = result.rows(name) if name in result.names else result.used
    for dim in sorted(belongs, key=lambda dim: dim not in place):
        votes = belongs[dim][here & voters & (belongs[dim] >= 0)]
        if dim not in place and votes.size:
            is_last = result.is_cycled and dim == layout.time
            place[dim] = int(votes.max() if is_last else np.bincount(votes).argmax())
        here &= np.isin(belongs[dim], (place.get(dim, _ANYWHERE), _ANYWHERE))
    place |= _most_changed(layout, _changes(result, layout, place)["increment"])
    geometry = layout.grid.geometries[place.get(layout.time, 0) if layout.grid.moves else 0]
    nodes = np.arange(np.prod(geometry.shape))
    if len(layout.grid.axes) == 3:
        nodes = nodes.reshape(geometry.shape)[place[layout.grid.dims[0]]].ravel()
    return Section(
        name,
        ", ".join([name, *(_label(background, dim, at) for dim, at in place.items())]),
        result.units(name),
        background,
        geometry,
        geometry.positions(nodes),
        nodes,
        _fields(result, background, layout, place),
        observed,
        here,
    )


def positions_of(table: Observations, background: StateSpace, layout: Layout) -> tuple[Floats, ...]:
    named = nodes_by_id(table, background)
    return (
        horizontal_position(table, background) if named is None else position_of(named, layout.grid)
    )


def _table(result: Result, background: StateSpace) -> Observations:
    rows = np.arange(len(result.variable))
    columns = {"record": rows, "row": rows, "variable": result.variable.codes}
    return Observations(columns, tuple(result.variable.categories), background.space, result.table)


def _chosen(result: Result, name: str | None) -> str:
    known = mapped_variables(result)
    if not known:
        raise XdaError(
            "Maps need the groups 'analysis' and 'diagnostics', and coordinates. Give the whole "
            "tree that ds.xda.assimilate returns, or its file."
        )
    if name is not None and name not in known:
        raise XdaError(f"{name!r} was not updated. {suggestion(name, known)}")
    return name or max(known, key=lambda each: int(result.rows(each).sum()))


def _vertical(layout: Layout, sizes: dict[Hashable, int]) -> Hashable | None:
    if len(layout.grid.axes) == 3:
        return layout.grid.dims[0]
    return next((dim for dim in layout.rows if sizes[dim] > 1), next(iter(layout.rows), None))


def _asked(
    layout: Layout, sizes: dict[Hashable, int], level: int | None, time: int | None
) -> Place:
    place: Place = {}
    for option, dim, at in ("time", layout.time, time), ("level", _vertical(layout, sizes), level):
        size = sizes.get(dim, 1)
        if at is not None and not (isinstance(at, int | np.integer) and -size <= at < size):
            raise XdaError(
                f"{option} is {at!r}, but {layout.name!r} has {size} of them. Give an index from "
                f"0 to {size - 1}."
            )
        if at is not None and dim is not None:
            place[dim] = int(at) % size
    return place


def _most_changed(layout: Layout, increment: Variable) -> Place:
    flat = layout.grid.dims[len(layout.grid.axes) == 3 :]
    others = [dim for dim in increment.dims if dim not in flat]
    if all(increment.sizes[dim] == 1 for dim in others):
        return dict.fromkeys(others, 0)
    change = abs(increment).sum(flat).values
    return dict(zip(others, map(int, np.unravel_index(change.argmax(), change.shape)), strict=True))


def _label(background: StateSpace, dim: Hashable, at: int) -> str:
    times, variables = background.times, background.dataset.variables
    if times and dim == times.dim and times.values is not None and times.has_dates:
        return str(times.values[at]).replace("T", " ")[:16]
    levels = (each for layout in background.layouts.values() for each in layout.levels.values())
    named = [dim, *(each.name for each in levels if each.dim == dim)]
    for name in named:
        if name in variables and variables[name].dims == (dim,):
            value, unit = variables[name].values[at], text(variables[name].attrs, "units")
            if variables[name].dtype.kind == "f":
                value = np.format_float_positional(value, 8, fractional=False, trim="-")
            return f"{name} {value} {unit}".rstrip()
    return f"{dim} index {at}"


def _changes(result: Result, layout: Layout, place: Place) -> dict[str, Variable]:
    """The "increment", and as far as they are known the "error" and the "background_error"."""
    diagnostics, name = result.tree["diagnostics"].variables, layout.name
    found = {
        kind: diagnostics[f"{name}_{kind}"].isel(place, missing_dims="ignore")
        for kind in ("increment", "error", "background_error")
        if f"{name}_{kind}" in diagnostics
    }
    if not result.is_cycled:
        return found
    after, before = (result.tree[e].variables[name].isel(place) for e in ("analysis", "forecast"))
    if layout.member is None:
        for kind, group in ("error", "analysis"), ("background_error", "forecast"):
            if (spread := result.tree[group].variables.get(f"{name}_spread")) is not None:
                found[kind] = spread.isel(place)
        return found | {"increment": after - before}
    return {
        "increment": (after - before).mean([layout.member], skipna=False),
        "error": after.std([layout.member]),
        "background_error": before.std([layout.member]),
    }


def _fields(
    result: Result, background: StateSpace, layout: Layout, place: Place
) -> dict[str, Floats]:
    """Read in one go, and flattened as the geometry counts its nodes."""
    grid = layout.grid
    beside = {dim: at for dim, at in place.items() if dim not in grid.dims}
    wanted = _changes(result, layout, beside)
    analysis = background.dataset.variables[layout.name].isel(beside).astype(np.float64)
    wanted["analysis"] = analysis.mean([layout.member], skipna=False) if layout.member else analysis
    wanted |= {
        f"mask{i}": mask.isel(beside, missing_dims="ignore")
        for i, mask in enumerate(layout.masks.values())
    }
    loaded = xr.Dataset({f"xda_{kind}": each for kind, each in wanted.items()}).compute()
    flat = {k: loaded[f"xda_{k}"].transpose(*grid.dims).values.ravel() for k in wanted}
    valid = np.isfinite(flat["analysis"])
    for i in range(len(layout.masks)):
        valid &= flat[f"mask{i}"]
    before = flat.get("background_error", np.nan)
    fields = {
        "background": flat["analysis"] - flat["increment"],
        "increment": flat["increment"],
        "reduction": 100 * (1 - flat.get("error", np.nan) / np.where(before > 0, before, np.nan)),
    }
    return {kind: np.where(valid, each, np.nan) for kind, each in fields.items()}


def _times(
    result: Result, table: Observations, background: StateSpace, layout: Layout
) -> dict[Hashable, Integers]:
    """The time that each row belongs to, if there is a choice."""
    if result.is_cycled:
        # A store may have kept the fields of its last cycles only.
        lost = result.tree["diagnostics"].sizes["time"] - background.dataset.sizes[layout.time]
        cycle = result.column("cycle").astype(np.int64) - lost
        return {layout.time: np.where(cycle < 0, _NOWHERE, cycle)}
    times = background.times
    if layout.time is None or times is None or times.size == 1 or table.reported("time") is None:
        return {}
    found = schedule(table, times, None, "The map is of one time")
    return {layout.time: np.where(found.in_time, found.slot, _NOWHERE)}


def nearest_levels(
    table: Observations, background: StateSpace, layout: Layout, observed: tuple[Floats, ...]
) -> dict[Hashable, Integers]:
    """The level nearest to each row, unless levels differ from column to column."""
    if len(layout.grid.axes) == 3:
        heights = background.catalogue.static(layout.grid.axes[2][1]).values
        return {layout.grid.dims[0]: _nearest(observed[2], heights)}
    found: dict[Hashable, Integers] = {}
    for levels in layout.levels.values():
        if levels.dim is not None and not levels.by_column and levels.coordinate.ndim == 1:
            own = levels.scaled(vertical_position(table, levels))
            nearest = _nearest(own, levels.scaled(levels.coordinate.values))
            found[levels.dim] = np.where(np.isnan(own), found.get(levels.dim, _ANYWHERE), nearest)
    return found


def _nearest(values: Floats, levels: Floats) -> Integers:
    order = np.argsort(levels)
    nearest = order[np.searchsorted((levels[order][1:] + levels[order][:-1]) / 2, values)]
    return np.where(np.isnan(values), _ANYWHERE, nearest)
