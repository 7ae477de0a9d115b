"""Which grid values make up each observation's H, from coordinates alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xda.arrays import Floats, Integers
from xda.errors import XdaError, listing, warn
from xda.grids.axis import bracket
from xda.grids.grid import Corners
from xda.observations.positions import Schedule, check_vertical_units, vertical_position
from xda.observations.table import Observations, Status, flag
from xda.state.levels import Levels, onto_end_levels
from xda.state.space import Layout


@dataclass(frozen=True)
class Stencil:
    """H of some observations of one variable, as a product of three interpolations."""

    rows: Integers  # (n,) of the table
    time: Corners  # (n, 1 or 2)
    level: Corners  # (n, 1 or 2)
    place: Corners  # (n, 1 or as many as times, corner): a grid may move
    # Where levels differ by column, the data decide: H is then linear in `levels` at `target`.
    levels: Levels | None = None
    target: Floats | None = None

    @cached_property
    def divided(self) -> dict[object, Any]:
        """Its terms by block, as `gather` remembers them for each chunking."""
        return {}

    def take(self, index: Integers) -> Stencil:
        if len(index) == len(self.rows) and (np.diff(index) > 0).all():
            return self
        time, level, place = (
            Corners(each.node.take(index, axis=0), each.weight.take(index, axis=0))
            for each in (self.time, self.level, self.place)
        )
        target = None if self.target is None else self.target[index]
        return Stencil(self.rows[index], time, level, place, self.levels, target)

    def part(self, numbers: Integers) -> Stencil:
        """For a table of some rows, which have these new numbers. The others have −1."""
        own = self.take(np.flatnonzero(numbers[self.rows] >= 0))
        return replace(own, rows=numbers[own.rows].astype(np.int64))

    def on_every_level(self, count: int) -> Stencil:
        """Each observation once for each of so many levels."""
        whole = self.take(np.arange(len(self.rows)).repeat(count))
        node = np.tile(np.arange(count), len(self.rows))[:, None]
        return replace(whole, level=Corners(node, np.ones(node.shape)))

    def terms(self) -> tuple[Integers, Integers, Integers, Floats]:
        """Time, level, node and weight, which broadcast to (n, time, level, corner)."""
        time, level = self.time.node[:, :, None, None], self.level.node[:, None, :, None]
        weight = self.time.weight[:, :, None, None] * self.level.weight[:, None, :, None]
        return time, level, self.place.node[:, :, None], weight * self.place.weight[:, :, None]


def build_stencils(
    table: Observations,
    rows: Integers,
    layout: Layout,
    sizes: dict[str, int],
    position: tuple[Floats, ...],
    schedule: Schedule,
    status: Integers,
) -> list[Stencil]:
    """One stencil for each kind of vertical position. Rows that get none are flagged in `status`.

    `sizes` are those of the variable's row dimensions.
    """
    time = _single(len(rows))
    if layout.time is not None:
        time = Corners(schedule.corners.node[rows], schedule.corners.weight[rows])
    place = _locate(layout, time, [each[rows] for each in position])
    inside = (place.weight.any(axis=2) | (time.weight == 0)).all(axis=1)
    flag(status, rows[~inside], Status.OUTSIDE_GRID)
    stencil = Stencil(rows, time, _single(len(rows)), place).take(np.flatnonzero(inside))
    _check_rows(table, rows, layout, sizes)
    found = list(_with_levels(table, stencil, layout, status)) if layout.levels else [stencil]
    return [each for each in found if len(each.rows)]


def _single(count: int) -> Corners:
    return Corners(np.zeros((count, 1), np.int64), np.ones((count, 1)))


def _locate(layout: Layout, time: Corners, position: list[Floats]) -> Corners:
    if not layout.grid.moves:
        corners = layout.grid.geometries[0].locate(*position)
        return Corners(corners.node[:, None], corners.weight[:, None])
    node, weight = np.zeros((*time.node.shape, 4), np.int64), np.zeros((*time.node.shape, 4))
    for step in np.unique(time.node):
        rows, which = np.nonzero(time.node == step)
        corners = layout.grid.geometries[step].locate(*(each[rows] for each in position))
        width = corners.node.shape[1]
        node[rows, which, :width], weight[rows, which, :width] = corners
    return Corners(node, weight)


def _check_rows(table: Observations, rows: Integers, layout: Layout, sizes: dict[str, int]) -> None:
    vertical = {str(each.dim) for each in layout.levels.values() if each.dim}
    if loose := [dim for dim, size in sizes.items() if size > 1 and dim not in vertical]:
        raise XdaError(
            f"{layout.name!r} is observed, but varies along {listing(loose)}, where the "
            f"observations have no position. {_cure(loose[0])}"
        )
    placed = (~np.isnan(vertical_position(table, each)[rows]) for each in layout.levels.values())
    if not (vertical and len(rows)):
        return
    first = next(iter(layout.levels.values()))
    is_placed = any(each.any() for each in placed)
    if first.presumed:
        doubt = f"{layout.name!r} varies along {first.dim!r}, which has no role"
        if not is_placed:
            raise XdaError(
                f"{doubt}, and where the observations have no position. {_cure(first.dim)}"
            )
        warn(
            f"{doubt}, so it is taken for vertical, and observations change all of it. "
            f"{_cure(first.dim)}"
        )
    elif not is_placed:
        kinds = [each.name if kind == "level" else kind for kind, each in layout.levels.items()]
        columns = " or ".join(map(repr, kinds))
        raise XdaError(
            f"{layout.name!r} has levels along {first.dim!r}, but its observations have no "
            f"vertical position to match. {first.note}Add a column {columns}, "
            f"select one level as in ds.isel({first.dim}=0), or say what the levels are with "
            "ds.xda.assign_roles(pressure=...), height=... or depth=...."
        )
    elif first.note and first.kind != "level":
        warn(f"{first.note}Its own values are used, which hold only over flat ground at sea level.")


def _cure(dim: object) -> str:
    return (
        f"Select one, as in ds.isel({dim}=0), or name its role, as in "
        f"ds.xda.assign_roles(time={dim!r}): member, time, pressure, depth, height or level."
    )


def _with_levels(
    table: Observations, stencil: Stencil, layout: Layout, status: Integers
) -> Iterator[Stencil]:
    waiting = np.ones(len(stencil.rows), bool)
    for levels in layout.levels.values():
        position = vertical_position(table, levels)[stencil.rows]
        if levels.dim is None:
            low, high = levels.extent()
            beyond = (position < low) | (position > high)
            flag(status, stencil.rows[beyond], Status.OUTSIDE_LEVELS)
            yield stencil.take(np.flatnonzero(~beyond))
            return
        own = np.flatnonzero(waiting & ~np.isnan(position))
        waiting[own] = False
        if own.size:
            check_vertical_units(table, levels, position[own])
            yield _between_levels(stencil.take(own), levels, position[own], status)
    flag(status, stencil.rows[waiting], Status.NO_VERTICAL_POSITION)


def _between_levels(stencil: Stencil, levels: Levels, at: Floats, status: Integers) -> Stencil:
    if levels.by_column:
        return replace(stencil, levels=levels, target=levels.scaled(at))
    values = levels.coordinate.values
    own = np.abs(values) if levels.kind == "depth" else values
    # Levels stored in float32 are a rounding error away from the numbers that people type.
    slack = 2e-7 * np.abs(at) if values.dtype == np.float32 else 1e-12 * np.abs(at)
    nearest = np.clip(at, float(own.min()), float(own.max()))
    with np.errstate(invalid="ignore"):
        at = np.where(np.isfinite(at) & (np.abs(nearest - at) <= slack), nearest, at)
    knots, limits = (
        levels.scaled(own),
        [each if each is None else each.values for each in levels.limits],
    )
    corners = bracket(knots, onto_end_levels(levels.kind, levels.scaled(at), knots, limits, False))
    inside = corners.weight.any(axis=1)
    flag(status, stencil.rows[~inside], Status.OUTSIDE_LEVELS)
    return replace(stencil, level=corners).take(np.flatnonzero(inside))
