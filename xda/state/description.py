"""What was recognised, in words."""

from collections.abc import Iterator

import numpy as np

from xda.errors import printable
from xda.grids.grid import Grid
from xda.state.catalogue import PERIOD
from xda.state.identifiers import labelled_grids
from xda.state.levels import Levels
from xda.state.space import Layout, StateSpace
from xda.state.vectors import Vector, find_vectors


class Description(str):
    """Text that has been printed, so that a prompt or a notebook need not echo it."""

    def _ipython_display_(self) -> None:
        pass

    def __repr__(self) -> str:
        return "<the description above, as text>"


def describe(background: StateSpace) -> Description:
    lines = [f"members    {_members(background)}", f"time       {_times(background)}"]
    layouts = list(background.layouts.values())
    for grid in dict.fromkeys(layout.grid for layout in layouts):
        lines += _grid(background, grid)
        lines += [f"  {_variable(background, each)}" for each in layouts if each.grid is grid]
    lines += [f"vector     {_vector(each)}" for each in find_vectors(background)]
    if not layouts:
        lines.append("grid       none found: name lat and lon, or x and y, with assign_roles")
        time = background.times.dim if background.times else None
        for grid in set(labelled_grids(background.catalogue, background.estimable, time).values()):
            lines.append(f"ids        a table may name elements along {grid.dims[0]} instead")
    rest = [str(name) for name in background.dataset.data_vars if name not in background.layouts]
    if rest:
        lines.append(f"left alone {', '.join(rest)}")
    return Description("\n".join(map(printable, lines)))


def _vector(vector: Vector) -> str:
    frame = "along the grid" if vector.follows_grid else "east and north"
    return f"{', '.join(vector.names)}: {'' if vector.is_stated else 'taken to point '}{frame}"


def _members(background: StateSpace) -> str:
    if background.member is None:
        return "none found: for an ensemble method, name them with assign_roles(member=...)"
    return f"{background.members} along {background.member}"


def _times(background: StateSpace) -> str:
    times = background.times
    if times is None:
        return "none"
    if times.values is None:
        return f"{times.size} in {times.name}, which cannot be read as dates"
    shown = times.values.astype("datetime64[s]") if times.values.dtype.kind == "M" else times.values
    span = f"{shown[0]}" if times.size == 1 else f"{times.size} from {shown[0]} to {shown[-1]}"
    return f"{span} ({times.name}{f', {times.calendar} calendar' if times.calendar else ''})"


def _grid(background: StateSpace, grid: Grid) -> Iterator[str]:
    shape = " × ".join(f"{background.dataset.sizes[dim]} {dim}" for dim in grid.dims)
    yield f"grid       {grid.kind}, {shape or 'one column'}{', moving' if grid.moves else ''}"
    for axis, name in grid.axes:
        variable = background.catalogue.variables[name]
        period = f", period {variable.attrs[PERIOD]:g}" if PERIOD in variable.attrs else ""
        span = f"{float(variable.min()):g} to {float(variable.max()):g}"
        yield f"  {axis:<8} {name}: {span} {variable.attrs.get('units', '')}".rstrip() + period


def _variable(background: StateSpace, layout: Layout) -> str:
    variable = background.dataset.variables[layout.name]
    facts = [str(variable.dtype), str(variable.attrs.get("units") or "no units")]
    if background.member is not None and layout.member is None:
        facts.append("no members")
    known = [levels for levels in layout.levels.values() if not levels.presumed]
    facts += map(_levels, known)
    loose = (dim for dim in layout.rows if all(dim != levels.dim for levels in known))
    facts += [f"no role for {dim}" for dim in loose if variable.sizes[dim] > 1]
    facts += [f"mask {name}" for name in layout.masks]
    return f"variable {layout.name}: {', '.join(facts)}"


def _levels(levels: Levels) -> str:
    if levels.by_column:
        return f"{levels.kind} by column ({levels.name})"
    values = np.ravel(levels.coordinate.values)
    span = f"{values[0]:g}" if values.size == 1 else f"{values[0]:g} to {values[-1]:g}"
    return " ".join(filter(None, [levels.kind, span, levels.units, f"({levels.name})"]))
