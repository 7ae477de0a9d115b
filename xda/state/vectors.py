"""Which variables are the two components of a horizontal vector, and which way they point."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xda import units
from xda.arrays import Floats, Integers
from xda.grids.directions import along_grid, east_and_north
from xda.grids.grid import Grid
from xda.labelled import Variable
from xda.state.catalogue import standard_name, text
from xda.state.horizontal import own_axes
from xda.state.space import Layout, StateSpace

EAST, NORTH, X, Y = "eastward", "northward", "x", "y"
_PART = re.compile(r"(?:^|(?<=_))(grid_eastward|grid_northward|eastward|northward|x|y)(?:_|$)")
_ALONG_GRID = {"grid_eastward": X, "grid_northward": Y}
# The first component's name, and what it becomes in the second's.
_SPELLINGS = (
    (r"(?<![a-zA-Z])u|u$", "v"),
    (r"(?<![a-zA-Z])U|U$", "V"),
    (r"(?<![a-zA-Z])x|x$", "y"),
    ("east", "north"),
    ("East", "North"),
    ("zocrtx$", "mecrty"),
)
# Components that point east and north are plain numbers up to the first of these latitudes, and
# vectors in space from the second on. Between them the two updates are blended.
_BLEND = (75.0, 80.0)
_X_DIM = re.compile(
    r"([xi]|xi|n[xi]|[nr]?lon|longitude|west_east|col|column)([tuvfhq]|_.*|\d+)?", re.I
)


@dataclass(frozen=True, eq=False)
class Component:
    """One variable of a vector."""

    layout: Layout
    number: int  # 0 for eastward or along x; 1 for northward or along y
    # For one along the grid: which of the grid's two dimensions is x, and −1 if x falls along it.
    x_axis: tuple[int, int] | None

    @property
    def name(self) -> str:
        return str(self.layout.name)

    def pointing(self, nodes: Integers, time: int = 0) -> Floats:
        """Unit vectors (node, 3) in space."""
        geometry = self.layout.grid.geometries[time if self.layout.grid.moves else 0]
        if self.x_axis is None:
            return east_and_north(*geometry.positions(nodes))[self.number]
        return along_grid(geometry, nodes, *self.x_axis)[self.number]

    def share_in_space(self) -> Floats:
        """(time or 1, node): how far an update treats it as part of a vector in space."""
        geometries = self.layout.grid.geometries
        nodes = np.arange(math.prod(geometries[0].shape))
        if self.x_axis is not None:
            return np.ones((len(geometries), len(nodes)))
        lat = np.abs([each.positions(nodes)[0] for each in geometries])
        return np.nan_to_num(np.interp(lat, _BLEND, (0.0, 1.0)))

    def everywhere(self) -> Floats:
        """`pointing` (time or 1, node, 3), kept for the later analyses of a cycle."""
        return self._everywhere

    @cached_property
    def _everywhere(self) -> Floats:
        geometries = self.layout.grid.geometries
        nodes = np.arange(math.prod(geometries[0].shape))
        return np.stack([self.pointing(nodes, time) for time in range(len(geometries))])


@dataclass(frozen=True)
class Vector:
    components: tuple[Component, ...]  # both in order, or the one that the background has
    quantity: str  # the standard name without its direction, such as "wind"
    is_stated: bool  # whether anything says which way the components point
    # Whether an observation that only names a component is of that direction on the grid. GRIB's
    # standard names are eastward and northward whichever way its values point.
    is_named_by_grid: bool

    @property
    def follows_grid(self) -> bool:
        return self.components[0].x_axis is not None

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.components]


def split_standard_name(name: str) -> tuple[str, str] | None:
    """("x", "wind") of "x_wind"; None for what is no component of a horizontal vector."""
    found = _PART.findall(name)
    if len(found) != 1 or re.search(r"coordinate|derivative|index|\s", name):
        return None
    return _ALONG_GRID.get(found[0], found[0]), _PART.sub("", name).strip("_")


def find_vectors(background: StateSpace) -> list[Vector]:
    attrs = {str(name): background.dataset.variables[name].attrs for name in background.layouts}
    stated = {name: split_standard_name(text(own, "standard_name")) for name, own in attrs.items()}
    pairs = [(x, y) for x in attrs for y in _named_after(x) if _may_pair(x, y, attrs, stated)]
    pairs = list(dict(pairs).items())
    left = {name: own for name, own in stated.items() if own and name not in sum(pairs, ())}
    groups: dict[object, list[str]] = {}
    for name, (part, quantity) in sorted(left.items(), key=lambda each: each[1][0]):
        has_levels = background.layouts[name].has_levels
        groups.setdefault((quantity, part in (X, Y), has_levels), []).append(name)
    found = [tuple(each) for each in pairs]
    for names in groups.values():
        is_pair = [left[name][0] for name in names] in ([EAST, NORTH], [X, Y])
        found += [tuple(names)] if is_pair else [(name,) for name in names]
    return [_vector(background, names, stated[names[0]]) for names in found]


def _named_after(name: str) -> Iterator[str]:
    for pattern, other in _SPELLINGS:
        if (changed := re.sub(pattern, other, name, count=1)) != name:
            yield changed


def _may_pair(
    x: str,
    y: str,
    attrs: Mapping[str, Mapping[Any, Any]],
    stated: Mapping[str, tuple[str, str] | None],
) -> bool:
    if y not in attrs:
        return False
    if (first := stated[x]) and (second := stated[y]):
        return (first[0], second[0]) in ((EAST, NORTH), (X, Y)) and first[1] == second[1]
    if any(standard_name(attrs[name]) and not stated[name] for name in (x, y)):
        return False
    unit = text(attrs[x], "units")
    if unit != text(attrs[y], "units"):
        return False
    is_plain = not unit and re.fullmatch(r"u(10m?)?|10u", x, re.I)
    return bool(is_plain or _grib_flag(attrs[x]) is not None or units.factor(unit, "m/s"))


def _grib_flag(attrs: Mapping[Any, Any]) -> bool | None:
    """ecCodes names this bit in most kinds of grid, but not in GRIB 2's polar stereographic."""
    for key, bit in (("GRIB_uvRelativeToGrid", 1), ("GRIB_resolutionAndComponentFlags", 8)):
        if str(attrs.get(key)).removesuffix(".0").isdecimal():
            return bool(int(float(attrs[key])) & bit)
    return None


def _vector(
    background: StateSpace, names: tuple[str, ...], stated: tuple[str, str] | None
) -> Vector:
    layouts = [background.layouts[name] for name in names]
    attrs = background.dataset.variables[names[0]].attrs
    words = " ".join([names[0], text(attrs, "long_name"), text(attrs, "description")]).lower()
    follows = _follows_grid(layouts, attrs, stated, words)
    first = int(len(names) == 1 and stated is not None and stated[0] in (NORTH, Y))
    components = tuple(
        Component(each, first + number, _x_axis(background, each) if follows else None)
        for number, each in enumerate(layouts)
    )
    is_grib = _grib_flag(attrs) is not None or "GRIB_gridType" in attrs
    is_named_by_grid = not is_grib or _names_axis(stated)
    quantity = stated[1] if stated else _usual_quantity(words, layouts[0])
    return Vector(components, quantity, follows is not None, is_named_by_grid)


def _names_axis(stated: tuple[str, str] | None) -> bool:
    """Whether a standard name says x or y, and not eastward or northward."""
    return stated is not None and stated[0] in (X, Y)


def _follows_grid(
    layouts: list[Layout], attrs: Mapping[Any, Any], stated: tuple[str, str] | None, words: str
) -> bool | None:
    if (flag := _grib_flag(attrs)) is not None:
        return flag
    if "GRIB_gridType" in attrs and has_own_axes(layouts[0].grid) and not _names_axis(stated):
        return None  # its standard names are the same whichever way it points
    if stated:
        return _names_axis(stated)
    if layouts[0].grid is not layouts[-1].grid:  # staggered
        return True
    if re.search("eastward|earth|zonal", words):
        return False
    # WRF's files have this attribute, and its winds follow the grid on the mass points too.
    return True if "stagger" in attrs or re.search(r"\bx[- ]|\bgrid\b", words) else None


def _usual_quantity(words: str, layout: Layout) -> str:
    if re.search(r"\b(s?i|u)?ice|_ice", words):
        return "sea_ice_velocity"
    is_ocean = re.search(r"current|water|ocean|momentum|\b(uo|ubar|vozocrtx)\b", words)
    if "wind" not in words and (is_ocean or "depth" in layout.levels):
        return "sea_water_velocity"
    return "wind"


def _x_axis(background: StateSpace, layout: Layout) -> tuple[int, int] | None:
    """None on a grid whose axes are east and north, or that has none."""
    grid = layout.grid
    if not has_own_axes(grid):
        return None
    for _, name in own_axes(background.catalogue, layout.name)[:1]:
        x = background.catalogue.static(name)
        if x.dims[0] in grid.dims:
            return grid.dims.index(x.dims[0]), -1 if _falls(x) else 1
    first, last = (bool(_X_DIM.fullmatch(str(dim))) for dim in grid.dims)
    attrs = background.dataset.variables[layout.name].attrs
    return int(last or not first), -1 if str(attrs.get("GRIB_iScansNegatively")) == "1" else 1


def _falls(x: Variable) -> bool:
    """By most of its steps, since a rotated longitude may pass 360."""
    return x.size > 1 and bool(np.median(np.diff(x.values.astype(np.float64))) < 0)


def has_own_axes(grid: Grid) -> bool:
    """Whether it has rows and columns on Earth that need not run east and north."""
    is_sheet = len(grid.geometries[0].shape) == 2 and grid.kind != "latitude-longitude"
    return grid.space.on_earth and is_sheet
