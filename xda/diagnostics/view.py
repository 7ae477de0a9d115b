"""What a map shows: one level and time of a result, from the nodes of any grid to pixels."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda.arrays import Booleans, Floats, Integers
from xda.diagnostics.result import Result
from xda.errors import XdaError, suggestion
from xda.grids.grid import Geometry
from xda.observations.identified import nodes_by_id, position_of
from xda.observations.positions import horizontal_position, schedule, vertical_position
from xda.observations.table import Observations
from xda.state.catalogue import text
from xda.state.space import Layout, StateSpace, recognise

Place = dict[Hashable, int]  # an index along each dimension that a map lacks
_ANYWHERE, _NOWHERE = -1, -2
_PIXELS = 640  # along the longer side
_FEWEST_NODES = 100  # in a view that is zoomed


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
    held = result.tree["diagnostics"].variables
    return [str(name) for name in result.tree["analysis"].data_vars if f"{name}_increment" in held]


def section(result: Result, name: str | None, level: int | None, time: int | None) -> Section:
    name = _chosen(result, name)
    background = recognise(result.tree["analysis"].to_dataset())
    layout, table = background.layouts[name], _table(result, background)
    if (named := nodes_by_id(table, background)) is None:
        observed = horizontal_position(table, background)
    else:
        observed = position_of(named, layout.grid)
    belongs = _times(table, background, layout) | _levels(table, background, layout, observed)
    increment = result.tree["diagnostics"].variables[f"{name}_increment"]
    place = _asked(layout, dict(increment.sizes), level, time)
    here = np.ones(len(table), bool)
    voters = result.rows(name) if name in result.names else result.used
    for dim in sorted(belongs, key=lambda dim: dim not in place):
        votes = belongs[dim][here & voters & (belongs[dim] >= 0)]
        if dim not in place and votes.size:
            place[dim] = int(np.bincount(votes).argmax())
        here &= np.isin(belongs[dim], (place.get(dim, _ANYWHERE), _ANYWHERE))
    place |= _most_changed(layout, increment.isel(place))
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


def _most_changed(layout: Layout, increment: xr.Variable) -> Place:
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


def _fields(
    result: Result, background: StateSpace, layout: Layout, place: Place
) -> dict[str, Floats]:
    """Read in one go, and flattened as the geometry counts its nodes."""
    diagnostics, grid = result.tree["diagnostics"].variables, layout.grid
    beside = {dim: at for dim, at in place.items() if dim not in grid.dims}
    wanted = {
        kind: diagnostics[f"{layout.name}_{kind}"].isel(beside, missing_dims="ignore")
        for kind in ("increment", "error", "background_error")
        if f"{layout.name}_{kind}" in diagnostics
    }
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
        "reduction": 100 * (1 - flat["error"] / np.where(before > 0, before, np.nan)),
    }
    return {kind: np.where(valid, each, np.nan) for kind, each in fields.items()}


def _times(table: Observations, background: StateSpace, layout: Layout) -> dict[Hashable, Integers]:
    """The time that each row belongs to, if there is a choice."""
    times = background.times
    if layout.time is None or times is None or times.size == 1 or table.reported("time") is None:
        return {}
    found = schedule(table, times, None, "The map is of one time")
    return {layout.time: np.where(found.in_time, found.slot, _NOWHERE)}


def _levels(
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


@dataclass(frozen=True, eq=False)
class View:
    """The rectangle, in longitude and latitude or in x and y, that holds the grid or a part.

    Each pixel is located by the grid's own geometry and shows its nearest corner, so seams, poles
    and the dateline need no care here, and what the grid does not cover stays blank.
    """

    section: Section
    zoom: bool  # on the part that changed, if that is small

    @property
    def on_earth(self) -> bool:
        return self.section.background.space.on_earth

    def plane(self, position: tuple[Floats, ...]) -> tuple[Floats, Floats]:
        """(across, up), wrapped into the rectangle."""
        if self.on_earth:
            return (position[1] - self._seam) % 360 + self._seam, position[0]
        space, wrapped = self.section.background.space, []
        for axis, values in enumerate(position[:2]):
            period = space.period[axis] / (space.kilometres[axis] if space.kilometres else 1)
            start = self.section.position[axis].min()
            wrapped.append((values - start) % period + start if period else values)
        return wrapped[0], wrapped[1] if len(wrapped) > 1 else np.zeros(len(wrapped[0]))

    @cached_property
    def _known(self) -> Booleans:
        return np.isfinite(self.section.position[0])

    @cached_property
    def focus(self) -> Booleans:
        """The nodes that set the rectangle: all, or those that changed by 1% of the most."""
        size = np.nan_to_num(np.abs(self.section.fields["increment"][self.section.nodes]))
        changed = (size >= size.max() / 100) & self._known
        if not self.zoom or max(changed.sum(), _FEWEST_NODES) > self._known.sum() / 4:
            return self._known
        points = self.section.background.space.points(*self.section.position)
        distance = np.linalg.norm(points - points[size.argmax()], axis=1)
        return changed | (distance <= np.sort(distance)[_FEWEST_NODES])  # type: ignore[no-any-return]

    @property
    def _shown(self) -> tuple[Floats, ...]:
        return tuple(each[self.focus] for each in self.section.position)

    @cached_property
    def _gap(self) -> tuple[float, float]:
        """The middle and the width of the widest gap in longitude; no width if there is none."""
        lon = np.unique(self._shown[1] % 360)
        gaps = np.diff(lon, append=lon[0] + 360)
        if gaps.max() < 5 or (len(lon) > 3 and gaps.max() < 1.5 * np.median(gaps)):
            return -180.0, 0.0
        middle = float(lon[gaps.argmax()] + gaps.max() / 2)
        return middle % 360 - 360, float(gaps.max())

    @property
    def _seam(self) -> float:
        return self._gap[0]

    @cached_property
    def extent(self) -> tuple[float, float, float, float]:
        x, y = self.plane(self._shown)
        whole_x, whole_y = self.plane(tuple(each[self._known] for each in self.section.position))
        closed = self.on_earth and not self._gap[1]
        return *((-180.0, 180.0) if closed else _padded(x, whole_x)), *_padded(y, whole_y)

    @property
    def line(self) -> int | None:
        """The one axis along which the nodes lie, if so: 0 across, 1 up."""
        left, right, bottom, top = self.extent
        return 0 if bottom == top else 1 if left == right else None

    @property
    def labels(self) -> list[str]:
        if self.on_earth:
            return ["longitude (°)", "latitude (°)"]
        background = self.section.background
        names = [name for _, name in background.layouts[self.section.name].grid.axes]
        units = [text(background.catalogue.variables[name].attrs, "units") for name in names]
        return [f"{name} ({unit or 'grid units'})" for name, unit in zip(names, units, strict=True)]

    @property
    def proportion(self) -> float:
        """Height over width, true to distance in the middle unless that is very thin."""
        left, right, bottom, top = self.extent
        if self.line is not None:
            return 0.3
        scales = self.section.background.space.kilometres or (1.0, 1.0)
        if self.on_earth:
            scales = (np.cos(np.deg2rad((bottom + top) / 2)), 1.0)
        return float(np.clip((top - bottom) * scales[1] / ((right - left) * scales[0]), 0.25, 1.5))

    @cached_property
    def _pixels(self) -> Integers | None:
        """The node of each pixel, or −1. None for nodes that enclose no area, as on a track."""
        left, right, bottom, top = self.extent
        width = int(_PIXELS / max(self.proportion, 1))
        x, y = np.meshgrid(
            _centres(left, right, width), _centres(bottom, top, int(width * self.proportion))
        )
        layer = [np.full(x.size, each[0]) for each in self.section.position[2:]]
        position = (y.ravel(), x.ravel()) if self.on_earth else (x.ravel(), y.ravel(), *layer)
        try:
            node, weight = self.section.geometry.locate(*position)
        except XdaError:
            return None
        nearest = np.take_along_axis(node, weight.argmax(axis=1)[:, None], axis=1)[:, 0]
        covered = weight.any(axis=1)
        return np.where(covered, nearest, -1).reshape(x.shape) if covered.mean() > 0.02 else None

    def image(self, field: Floats) -> Floats | None:
        """(row from the bottom, column)."""
        return None if self._pixels is None else np.append(field, np.nan)[self._pixels]


def _padded(part: Floats, whole: Floats) -> tuple[float, float]:
    margin = np.ptp(part) / 20
    low, high = max(part.min() - margin, whole.min()), min(part.max() + margin, whole.max())
    return float(low), float(high)


def _centres(start: float, stop: float, count: int) -> Floats:
    return start + (np.arange(count) + 0.5) * (stop - start) / count
