"""Vertical coordinates: one list of levels, or a profile for each column."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from xda import units
from xda.arrays import Floats
from xda.errors import listing
from xda.grids.grid import Corners, Grid
from xda.labelled import Variable
from xda.state import staggering
from xda.state.catalogue import VERTICAL, Basis, Catalogue, role_of, stated, text
from xda.state.formulas import Limits, find_formula, lacking_terms
from xda.state.horizontal import grid_along, horizontal_dims
from xda.state.model_output import IMPLIED_PRESSURE, midway

FORMULA = " formula"  # ends the name of levels that a formula gives, so no column has that name
_NO_LEVELS = re.compile(
    r"(years?|months?|seasons?|weeks?|days?|day_?of_?\w+|hours?|lead\w*|steps?|forecast\w*|init\w*"
    r"|bands?|channels?|wavelengths?|freq\w*|dir(ection)?s?|quantiles?|percentiles?|thresholds?"
    r"|scenarios?|models?|runs?|species|cat(egory)?|ncatice|tiles?|pft)",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Levels:
    kind: str  # pressure, depth, height, or level for a coordinate of no physical kind
    name: Hashable
    dim: Hashable | None  # None for a variable on a single level
    units: str
    load: Callable[[], Variable]  # put off, since a formula may have to be evaluated
    by_column: bool
    load_limits: Callable[[], Limits] = lambda: (None, None)
    presumed: bool = False  # nothing says that this dimension is vertical
    note: str = ""  # why the levels have no physical kind, if the file meant them to

    @cached_property
    def coordinate(self) -> Variable:
        return self.load()

    @cached_property
    def limits(self) -> Limits:
        """The outer edges of the first and the last cell, as far as the file says."""
        return self.load_limits()

    def scaled(self, values: Floats) -> Floats:
        return scaled(self.kind, values)

    def extent(self) -> tuple[float, float]:
        """The range of observed positions that a single level stands for."""
        level, (least, greatest) = float(self.coordinate.values.item()), self.limits
        if least is not None and greatest is not None:
            return float(least), float(greatest)
        level = abs(level) if self.kind == "depth" else level
        ten_metres = 10 * (units.factor("m", self.units) or 1.0)
        if self.kind == "level" or (self.kind == "height" and 0 <= level <= ten_metres):
            return -np.inf, np.inf  # a screen-level field: the table's height is the station's
        margin = 0.01 * level if self.kind == "pressure" else max(0.1 * abs(level), ten_metres)
        return level - margin, level + margin


def scaled(kind: str, values: Floats) -> Floats:
    """The coordinate in which H is linear. Depth is positive whichever sign a file gives it."""
    values = np.asarray(values, dtype=np.float64)
    if kind == "pressure":
        return np.log(np.where(values > 0, values, np.nan))
    return np.abs(values) if kind == "depth" else values


def onto_end_levels(
    kind: str, at: Floats, levels: Floats, limits: Sequence[Floats | None], by_column: bool
) -> Floats:
    """Positions (..., 1) in the outer half of an end cell become that cell's level.

    `at` and `levels` (..., level) are scaled. Without `limits`, a cell ends half a step beyond its
    level. But one list of levels holds samples at points, unless it starts just under the sea.
    """
    ordered = np.sort(levels, axis=-1)  # gaps come last
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    places = np.concatenate([0 * count, 0 * count + 1, count - 2, count - 1], axis=-1)
    ends = np.take_along_axis(ordered, places.clip(0, levels.shape[-1] - 1), axis=-1)
    first, second, before, last = np.split(ends, 4, axis=-1)
    low: Floats = first - (second - first) / 2
    high: Floats = last + (last - before) / 2
    under_sea = np.zeros(first.shape, bool)
    if kind == "depth":
        under_sea = (first > 0) & (2 * first <= second)
        low = np.where(under_sea, 0, low)
    elif kind == "height":
        under_sea = (last < 0) & (2 * last >= before)
        high = np.where(under_sea, 0, high)
    are_cells = under_sea | (by_column and kind != "level")
    if not by_column and _are_picked(ordered):
        low, high = (low, last) if kind == "depth" else (first, high)
    least, greatest = (
        np.where(are_cells, guess, end) if limit is None else _scaled_limit(kind, limit)
        for guess, end, limit in zip((low, high), (first, last), limits, strict=True)
    )
    return np.where((at >= least) & (at <= greatest), np.clip(at, first, last), at)


def _are_picked(levels: Floats) -> bool:
    """A model's layers thicken gradually. The steps in a selection say nothing about its cells."""
    steps = np.diff(levels)
    return bool(((steps[1:] > 3 * steps[:-1]) | (steps[:-1] > 3 * steps[1:])).any())


def _scaled_limit(kind: str, limit: Floats) -> Floats:
    """The atmosphere may end at a pressure of zero."""
    return scaled(kind, np.maximum(limit, 1e-30) if kind == "pressure" else limit)


def find_levels(
    catalogue: Catalogue,
    name: Hashable,
    rows: tuple[Hashable, ...],
    grid: Grid,
    time: Hashable | None,
) -> dict[str, Levels]:
    """A variable's vertical coordinates by kind. `rows` are its dimensions with no role yet."""
    longer = [dim for dim in rows if catalogue.dataset.sizes[dim] > 1]
    found: dict[str, Levels] = {}
    for levels in _candidates(catalogue, name, rows, grid, time) if rows else ():
        found.setdefault(levels.kind, levels)
    if len(longer) == 1 and not any(each.dim for each in found.values()):
        found = _unnamed(catalogue, longer[0]) or found
    if not found and not longer:
        for candidate in catalogue.named("pressure", "depth", "height"):
            if catalogue.variables[candidate].ndim == 0 and _is_listed(catalogue, name, candidate):
                levels = _plain(catalogue, candidate, None)
                found = {levels.kind: levels}
    first = next(iter(found.values()), None)
    return {kind: each for kind, each in found.items() if first and each.dim == first.dim}


def numbers_first(levels: Mapping[str, Levels]) -> Mapping[str, Levels]:
    """The first kind measures a bare vertical length. An implied pressure gives way to numbers."""
    first = next(iter(levels.values()), None)
    if first and first.name == IMPLIED_PRESSURE + FORMULA and "level" in levels:
        return {"level": levels["level"], **levels}
    return levels


def _candidates(
    catalogue: Catalogue,
    name: Hashable,
    rows: tuple[Hashable, ...],
    grid: Grid,
    time: Hashable | None,
) -> list[Levels]:
    """The best first: its own physical levels, its neighbours', and then mere numbers."""
    dims, ranked = set(catalogue.variables[name].dims), []
    for coordinate in catalogue.named(*VERTICAL, "z"):
        for levels, spans in _offered(catalogue, coordinate, rows):
            if spans <= dims:
                ranked.append((0, levels))
            elif moved := _moved(catalogue, levels, spans, dims, rows, grid, time):
                ranked.append((1 if moved.dim == levels.dim else 2, moved))
    if all(each.kind == "level" for rank, each in ranked if not rank):
        ranked = [(rank or 3, each) for rank, each in ranked]
    return [each for _, each in sorted(ranked, key=lambda pair: pair[0])]


def _unnamed(catalogue: Catalogue, dim: Hashable) -> dict[str, Levels]:
    """A dimension with no role is vertical if its units say so, and at most presumed to be."""
    variable = catalogue.variables[dim]
    unit = text(variable.attrs, "units")
    if variable.dims != (dim,) or variable.dtype.kind not in "iuf":
        return {}
    if units.factor(unit, "Pa"):
        return {"pressure": replace(_plain(catalogue, dim, dim), kind="pressure")}
    if _NO_LEVELS.fullmatch(str(dim)) or " since " in unit or units.factor(unit, "s"):
        return {}
    return {"level": replace(_plain(catalogue, dim, dim), presumed=True)}


def _is_listed(catalogue: Catalogue, name: Hashable, coordinate: Hashable) -> bool:
    """Whether a scalar coordinate is this variable's, as far as its file says."""
    listed = text(catalogue.variables[name].encoding, "coordinates").split()
    elsewhere = (
        text(each.encoding, "coordinates").split() for each in catalogue.variables.values()
    )
    return coordinate in listed or not any(coordinate in each for each in elsewhere)


def _offered(
    catalogue: Catalogue, name: Hashable, rows: tuple[Hashable, ...]
) -> Iterator[tuple[Levels, set[Hashable]]]:
    """The levels that a coordinate gives along one of these dimensions, and all that they span."""
    variable = catalogue.variables[name]
    along = [dim for dim in variable.dims if dim in rows] or [
        dim
        for dim in variable.dims
        if any(staggering.are_staggered(catalogue, dim, row) for row in rows)
    ]
    if len(along) != 1 or variable.dtype.kind not in "iuf":
        return
    may_be_parametric = variable.size > 1 and catalogue.sureness(name) != Basis.ASSIGNED
    if may_be_parametric and (each := find_formula(catalogue, name, along[0])):
        described = each.kind, f"{name}{FORMULA}", each.dim, each.units, each.evaluate
        yield Levels(*described, len(each.dims) > 1, each.limits), each.dims
    if name != IMPLIED_PRESSURE:
        yield _plain(catalogue, name, along[0]), set(variable.dims)


def _plain(catalogue: Catalogue, name: Hashable, dim: Hashable | None) -> Levels:
    """The coordinate's own values."""
    variable = catalogue.variables[name]
    role, unit = role_of(name, variable.attrs), text(variable.attrs, "units")
    kind = "level" if role is None else "height" if role.name == "z" else role.name
    kind, single = kind if kind in VERTICAL else "level", variable.size == 1

    def limits() -> Limits:
        bounds = catalogue.variables.get(stated(variable, "bounds"))
        if bounds is None or bounds.dtype.kind not in "iuf" or bounds.size != 2 * variable.size:
            return None, None
        bounds = abs(bounds) if kind == "depth" else bounds
        across = [
            each for each in bounds.dims if single or each == dim or each not in variable.dims
        ]
        return bounds.min(across), bounds.max(across)

    lacking = lacking_terms(catalogue, name)
    note = f"The formula_terms of {name!r} need {listing(lacking)}, which the background lacks. "
    by_column = not single and variable.ndim > 1
    levels = Levels(kind, name, None if single else dim, unit, lambda: variable, by_column, limits)
    return replace(levels, note=note) if lacking else levels


def _moved(
    catalogue: Catalogue,
    levels: Levels,
    spans: set[Hashable],
    dims: set[Hashable],
    rows: tuple[Hashable, ...],
    grid: Grid,
    time: Hashable | None,
) -> Levels | None:
    """Levels that differ by column, at the points of a variable that is staggered against them."""
    foreign = spans - dims - {levels.dim}
    beside = (row for row in rows if staggering.are_staggered(catalogue, levels.dim, row))
    dim = levels.dim if levels.dim in dims else next(beside, None)
    home = next(
        (each for each in horizontal_dims(catalogue, time) if foreign <= each <= spans), None
    )
    if not levels.by_column or levels.kind == "level" or dim is None or (foreign and not home):
        return None

    @cache
    def source() -> tuple[Grid, Corners]:
        assert home is not None
        found = grid_along(catalogue, home, time)
        return found, staggering.neighbours(catalogue, found, grid)

    def across(field: Variable) -> Variable:
        return staggering.to_grid(field, source()[0], grid, source()[1]) if foreign else field

    def load() -> Variable:
        field = across(levels.coordinate.to_base_variable())
        size = catalogue.dataset.sizes[dim]
        return field if dim == levels.dim else midway(field, levels.dim, dim, size)

    def limits() -> Limits:
        least, greatest = (None if each is None else across(each) for each in levels.limits)
        return least, greatest

    return replace(levels, dim=dim, load=load, load_limits=limits)
