"""What a background holds of the ground, and which of its variables change with height."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

from xda import units
from xda.labelled import Variable
from xda.state.catalogue import standard_name, text
from xda.state.space import Layout, StateSpace

GRAVITY = 9.80665  # m s-2
_GAS_CONSTANT = 287.05  # of dry air, J kg-1 K-1
# The standard atmosphere: its temperature at sea level, and the fall of that in a kilometre.
SEA_LEVEL_TEMPERATURE, STANDARD_LAPSE = 288.15, 6.5
PRESSURE_LAPSE = 1000 * GRAVITY / (_GAS_CONSTANT * SEA_LEVEL_TEMPERATURE)  # as a share, in a km
_DEW_POINT_LAPSE = 2.0

_TERRAIN = re.compile(
    r"(model|surface|ground)?(orog(raphy)?|terrain|topo(graphy)?|elev(ation)?|alt(itude)?)"
    r"(height|m)?|(surface|ground)height|dem|dtm|hsurf|hgtm?|hgtsfc|hgtsurface|ter|zs|zsurf|oro"
)
_GEOPOTENTIAL = re.compile(r"(surface)?geopotential|phis|fis|z|zsfc")
_LAND = re.compile(r"lsm|land(sea)?mask|land(area)?frac(tion)?|land|laf|frland|sftlf")
_AIR = re.compile(r"t2m?|2t|tas(min|max)?|tair|ta|(air)?temp(erature)?(2m)?|tmp(2m)?|t|t(min|max)")
_DEW_POINT = re.compile(r"d2m|2d|td(2m?)?|tdps|dew(point)?(temperature)?(2m)?")
_PRESSURE = re.compile(r"ps|sp|psfc|psurf|pressfc|(surface|station)(air)?pres(sure)?")


class Terrain(NamedTuple):
    name: Hashable
    metres: float  # in one of its units


def _meaning(name: Hashable, attrs: Mapping[Any, Any]) -> tuple[str, str]:
    """The standard name if there is one, and else the name without case and separators."""
    if standard := standard_name(attrs):
        return standard, ""
    words = text(attrs, "long_name").lower()
    is_other = re.search(r"\b(sea|water|ice|soil|skin|anomaly)\b", words)
    is_land = "land" in words or "level" in words  # as in "land-sea mask" and "above sea level"
    return "", "" if is_other and not is_land else re.sub(r"[\W_]", "", str(name).lower())


def _beside(background: StateSpace, layout: Layout) -> Iterator[tuple[Hashable, Variable]]:
    """The other numeric variables and coordinates that lie on this one's grid, with no levels."""
    own = set(layout.grid.dims)
    for name, variable in background.dataset.variables.items():
        longer = {dim for dim, size in variable.sizes.items() if size > 1 or dim in own}
        fits = own <= longer <= {*own, background.member, layout.time}
        if fits and name != layout.name and variable.dtype.kind in "fiub":
            yield name, variable


def terrain_under(background: StateSpace, layout: Layout) -> Terrain | None:
    """The height of the ground on a variable's grid. A standard name comes before a spelling."""
    found = []
    for name, variable in _beside(background, layout):
        standard, spelling = _meaning(name, variable.attrs)
        if not standard and background.member in variable.dims:
            continue  # what has members is more likely a part of the state
        unit = text(variable.attrs, "units")
        is_aloft = _is_aloft(background, name, variable)
        if standard == "surface_altitude" or (_TERRAIN.fullmatch(spelling) and not is_aloft):
            metres = units.factor("m" if unit == "gpm" or not unit else unit, "m")
            found += [(not standard, Terrain(name, metres))] if metres else []
        elif standard == "surface_geopotential" or (
            _GEOPOTENTIAL.fullmatch(standard or spelling) and not is_aloft
        ):
            factor = units.factor(unit, "m2 s-2")
            found += [(True, Terrain(name, factor / GRAVITY))] if factor else []
    return min(found, key=lambda each: each[0])[1] if found else None


def _is_aloft(background: StateSpace, name: Hashable, variable: Variable) -> bool:
    """As the height of one pressure level is."""
    if kind := text(variable.attrs, "GRIB_typeOfLevel"):
        return kind != "surface"
    return name in background.layouts and "pressure" in background.layouts[name].levels


def land_under(background: StateSpace, layout: Layout) -> Hashable | None:
    """The variable that tells land from sea."""
    for name, variable in _beside(background, layout):
        standard, spelling = _meaning(name, variable.attrs)
        known = re.fullmatch(r"(land|sea)_(binary_mask|area_fraction)", standard)
        if known or _LAND.fullmatch(spelling):
            return name
    return None


def surface_kind(name: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """Which of "temperature", "dew point" and "pressure" a variable is known to be, if any."""
    (standard, spelling), unit = _meaning(name, attrs), text(attrs, "units")
    if standard == "surface_air_pressure" or (
        _PRESSURE.fullmatch(spelling) and units.factor(unit, "Pa")
    ):
        return "pressure"
    # A short name could mean anything, so it needs units that bear it out.
    is_temperature = units.factor(unit, "K") is not None or (not unit and len(spelling) > 2)
    if standard == "air_temperature" or (_AIR.fullmatch(spelling) and is_temperature):
        return "temperature"
    if standard == "dew_point_temperature" or (_DEW_POINT.fullmatch(spelling) and is_temperature):
        return "dew point"
    return None


def usual_lapse_rate(name: Hashable, attrs: Mapping[Any, Any]) -> float:
    """In the terms of the option `lapse_rate`; zero where nothing is usual."""
    if (kind := surface_kind(name, attrs)) == "pressure":
        return PRESSURE_LAPSE
    rate = {"temperature": STANDARD_LAPSE, "dew point": _DEW_POINT_LAPSE}.get(kind or "", 0.0)
    return rate * (units.factor("K", text(attrs, "units")) or 1.0)


def air_temperature_beside(background: StateSpace, layout: Layout) -> Hashable | None:
    """Near the ground, and in known units."""
    for name, variable in _beside(background, layout):
        is_air = surface_kind(name, variable.attrs) == "temperature"
        has_units = units.factor(text(variable.attrs, "units"), "K")
        if is_air and has_units and not _is_aloft(background, name, variable):
            return name
    return None
