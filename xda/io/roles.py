"""Which columns of a table are position, time, values and errors, by name and CF attributes."""

import re
from dataclasses import dataclass
from itertools import pairwise

from xda.errors import XdaError, listing, warn
from xda.io.further import with_further_columns
from xda.io.names import ALTITUDES, DATE_PARTS, RESERVED, is_metadata, key, split_header, usual_role
from xda.io.numbers import is_numeric, stray_text
from xda.io.request import STANDARD, Request, is_sounding_of_surface, match
from xda.io.table import DESCRIPTIVE, OFFSET, REPEATED, Column, Table, holds_cftime
from xda.io.zones import mentioned_zone
from xda.state.catalogue import VERTICAL
from xda.units import factor

# For each column, (rank, role) of the roles that it could play.
_Candidates = dict[str, list[tuple[int, str]]]

# The lower the rank, the better the evidence. Usual spellings follow from _USUAL on.
_VALID_TIME, _CANONICAL, _ATTRIBUTES, _BACKGROUND, _USUAL = range(5)
_LAST_RESORT = 200

_STANDARD_NAMES = {
    "latitude": "lat",
    "longitude": "lon",
    "time": "time",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
    "sea_water_pressure_due_to_sea_water": "pressure",
    "depth": "depth",
    "height": "height",
    "altitude": "height",
    "height_above_mean_sea_level": "height",
    "model_level_number": "level",
}
# Names that files give to coordinates of any kind.
_VAGUE = ("x", "y", "z", "level")
# Alone, these are rain or a wind direction.
_SHORT_PARTS = {"yy": "year", "mm": "month", "dd": "day", "mi": "minute"}


@dataclass(frozen=True)
class Roles:
    # Role -> the column that plays it.
    columns: dict[str, str]
    # In a wide table, each observed column -> the name of its variable. Empty in a long table.
    observed: dict[str, str]
    # Whether nothing but their type says that those columns are observed.
    inferred: bool = False


def find_roles(table: Table, request: Request) -> Roles:
    request = with_further_columns(table, request)
    candidates = {name: _possible_roles(name, table, request) for name in table.columns}
    for name in candidates.keys() & request.expected.riding:
        candidates[name] = [
            each for each in candidates[name] if _may_play(name, each[1], candidates, request)
        ]
    columns = _assign(candidates, table)
    if "variable" in columns and "value" in columns:
        roles = Roles(columns, {})
    else:
        candidates = {
            name: [each for each in own if each[1] not in ("variable", "value")]
            for name, own in candidates.items()
        }
        named = request.variables or request.expected.variables
        roles = (_named_roles if named else _inferred_roles)(candidates, table, request)
    _check(roles, table, request)
    return roles


def _may_play(name: str, role: str, candidates: _Candidates, request: Request) -> bool:
    """Whether a riding column keeps a role, as by="time" and a covariate "latitude" must."""
    if role in (name, "time", *DATE_PARTS):
        return True
    others = (own for other, own in candidates.items() if other not in request.expected.riding)
    taken = any(role == each for own in others for _, each in own)
    return role in request.expected.coordinates.values() and not taken


def _assign(candidates: _Candidates, table: Table) -> dict[str, str]:
    """Best evidence first: one column for each role, one role for each column."""
    ranked = sorted(
        (rank, not table.columns[name].declared, place, role, name)
        for place, (name, own) in enumerate(candidates.items())
        for rank, role in own
    )
    columns: dict[str, str] = {}
    for *_, role, name in ranked:
        if role not in columns and name not in columns.values():
            columns[role] = name
    return columns


def _without_heights(observed: dict[str, str], table: Table, request: Request) -> dict[str, str]:
    """A station's height is no observation of the terrain, unless it has an error of its own."""
    keys = set(map(key, table.columns))
    heights = [
        name
        for name, variable in observed.items()
        if variable in request.expected.terrain and key(f"{name}error") not in keys
    ]
    if request.variables or len(heights) == len(observed):
        return observed
    return {name: variable for name, variable in observed.items() if name not in heights}


def _named_roles(candidates: _Candidates, table: Table, request: Request) -> Roles:
    observed = _without_heights(_named_columns(candidates, table, request), table, request)
    columns = _assign(
        {name: own for name, own in candidates.items() if name not in observed}, table
    )
    # A name such as "pressure" may be both a variable and a coordinate of the background. It
    # places the other variables if nothing else does.
    needed = set(request.expected.coordinates.values())
    for name in list(observed) if not request.variables else ():
        roles = [role for _, role in candidates[name] if role in needed and role not in columns]
        if roles and len(observed) > 1:
            columns[roles[0]] = name
            del observed[name]
    _take_plain_time(columns, [name for name in candidates if name not in observed], table)
    return Roles(columns, observed)


def _named_columns(candidates: _Candidates, table: Table, request: Request) -> dict[str, str]:
    """The columns that `variables` or the background asks for, in the table's order."""
    background = request.expected.variables
    wanted = background
    if request.variables:
        names = (
            each if each in candidates else split_header(each)[0] for each in request.variables
        )
        wanted = {name: background.get(name, "") for name in names}
    rivals: dict[str, list[tuple[int, str]]] = {}
    for name, column in table.columns.items():
        if name in request.expected.riding and not (request.variables and name in wanted):
            continue
        found = match(name, column.attribute("standard_name"), wanted)
        if found and found[1] == STANDARD and _is_sounding(name, candidates, table, request):
            continue
        if found and not _is_coordinate(name, candidates, table, request):
            rivals.setdefault(found[0], []).append((found[1], name))
    chosen = {_strongest(own, variable, table): variable for variable, own in rivals.items()}
    observed = {name: chosen[name] for name in table.columns if name in chosen}
    for name in observed if request.variables else ():
        found = match(name, table.columns[name].attribute("standard_name"), background)
        observed[name] = found[0] if found else observed[name]
    return observed


def _is_sounding(name: str, candidates: _Candidates, table: Table, request: Request) -> bool:
    return any(
        column.declared
        and set(column.dims) <= set(table.columns[name].dims)
        and any(role in VERTICAL for _, role in candidates[other])
        and is_sounding_of_surface(column.values, request.expected)
        for other, column in table.columns.items()
    )


def _is_coordinate(name: str, candidates: _Candidates, table: Table, request: Request) -> bool:
    if table.columns[name].values.dtype.kind in "Mm":
        return True
    return not request.variables and any(
        rank == _BACKGROUND or role in ("lat", "lon") or name == "time"
        for rank, role in candidates[name]
    )


def _strongest(rivals: list[tuple[int, str]], variable: str, table: Table) -> str:
    best = [name for strength, name in rivals if strength == min(rivals)[0]]
    if len(best) > 1:
        raise XdaError(
            f"The columns {listing(best)} of {table.label} could each be {variable!r}. "
            f"Choose with rename={{{best[0]!r}: {variable!r}}}."
        )
    return best[0]


def _inferred_roles(candidates: _Candidates, table: Table, request: Request) -> Roles:
    columns = _assign(candidates, table)
    if "x" not in columns and "z" in columns and not table.columns[columns["z"]].declared:
        del columns["z"]  # beside a latitude, z is usually geopotential
    taken = {*columns.values(), *request.expected.riding}
    free = [name for name in table.columns if name not in taken]
    names = [name for name in free if _is_quantity(name, table, request)]
    names = _without_stray_text(names, table, request)
    if len(names) > 1:
        _take_plain_time(columns, names, table)
        names = [name for name in names if name not in columns.values()]
    if not names:  # with nothing else to place, a pressure or a height is what was measured
        names = [columns.pop(role) for role in (*VERTICAL, "z") if role in columns][:1]
    return Roles(columns, {name: name for name in names}, inferred=True)


def _is_quantity(name: str, table: Table, request: Request) -> bool:
    column = table.columns[name]
    counts_rows = name == "obs" and column.values.dtype.kind in "iu"
    described = {"flag_meanings", "cf_role", DESCRIPTIVE, OFFSET}.intersection(column.attrs)
    if request.rejects(name) is not None:
        return False
    if counts_rows or described or column.declared or is_metadata(name) or _is_error(name, table):
        return False
    return is_numeric(name, table, request)


def _without_stray_text(names: list[str], table: Table, request: Request) -> list[str]:
    """A "10+" in a column that nobody asked for is no reason to refuse the others."""
    strays = {name: text for name in names if (text := stray_text(name, table, request))}
    if len(strays) == len(names):
        return names
    for name, text in strays.items():
        warn(
            f"The column {name!r} of {table.label} is kept as text, because {text[:40]!r} is not "
            "a number. To observe it, correct such cells or list them in `missing`."
        )
    return [name for name in names if name not in strays]


def _is_error(name: str, table: Table) -> bool:
    meaning = table.columns[name].attribute("standard_name")
    return meaning.endswith(("standard_error", "_flag", "number_of_observations")) or (
        key(name).endswith("sigma") and key(name).removesuffix("sigma") in table.by_key
    )


def _take_plain_time(columns: dict[str, str], free: list[str], table: Table) -> None:
    """Off the Earth "t" is time. On it, it is more often temperature."""
    unused = "t" in free and "t" not in columns.values()
    if unused and not {"lat", "time", *DATE_PARTS}.intersection(columns):
        unit = table.columns["t"].attribute("units")
        if unit in ("", "s", "min", "h", "d", "seconds", "hours", "days") or " since " in unit:
            columns["time"] = "t"


def _check(roles: Roles, table: Table, request: Request) -> None:
    found = listing(table.columns, most=20)
    placed = {"lat", "lon"} <= roles.columns.keys() or "x" in roles.columns
    # A background that is a single column has nothing but its vertical coordinate.
    axes = set(request.expected.coordinates.values()) - {"time"}
    if request.needs_position and not placed and not (axes and axes <= roles.columns.keys()):
        raise XdaError(
            f"Found no position in {table.label}: it needs the columns 'lat' and 'lon', or 'x' "
            f"(and 'y'), but has {found}. Add them, or name them with "
            "rename={'column': 'lat', ...}."
        )
    if not roles.observed and not {"variable", "value"} <= roles.columns.keys():
        wanted = request.variables or request.expected.variables
        side = "asked for" if request.variables else "of the background"
        raise XdaError(
            f"No column of {table.label} ({found}) matches a variable {side} ({listing(wanted)}). "
            f"Say which is which with rename={{'column': {next(iter(wanted))!r}}}."
            if wanted
            else f"Found no observed values among the columns of {table.label} ({found}). Name "
            "them with variables=[...], or give the columns 'variable' and 'value'."
        )
    for name in (*roles.columns.values(), *roles.observed):
        if REPEATED in table.columns[name].attrs and name == table.columns[name].origin:
            raise XdaError(
                f"Two different columns of {table.label} are called {name!r}. Remove one, or "
                f"choose the second with rename={{'{name}_2': {name!r}}}."
            )


def reason(name: str, role: str, table: Table, request: Request) -> str:
    """Why a column has its role."""
    ranks = [rank for rank, each in _possible_roles(name, table, request) if each == role]
    if name != table.columns[name].origin and name in request.rename.values():
        return "by `rename`"
    reasons = {
        _ATTRIBUTES: "by its attributes",
        _BACKGROUND: "as in the background",
        _LAST_RESORT: "by its name and what the table holds",
    }
    return reasons.get(min(ranks, default=_LAST_RESORT), "by its name")


def _possible_roles(name: str, table: Table, request: Request) -> list[tuple[int, str]]:
    """(rank, role) for each role that the column could play."""
    column = table.columns[name]
    if name == column.origin and {DESCRIPTIVE, OFFSET}.intersection(column.attrs):
        return []
    found = []
    definite = name in RESERVED and name not in _VAGUE
    if not definite and name == column.origin and (role := _described_role(name, column)):
        found.append((_ATTRIBUTES, role))
    if role := _background_role(name, request):
        found.append((_BACKGROUND, role))
    is_mark = key(name) == "valid" and column.values.dtype.kind == "b"
    role, rank = ("", 0) if is_mark else usual_role(name)
    if key(name) == "validtime" and "time" not in request.rename.values():
        found.append((_VALID_TIME, "time"))
    elif role:
        plain = name == role and all(other == role for _, other in found)
        found.append((_CANONICAL if plain else _USUAL + rank, role))
    elif key(name) in ALTITUDES and "height" in request.expected.coordinates.values():
        found.append((_LAST_RESORT, "height"))
    elif role := _contextual_role(name, table):
        found.append((_LAST_RESORT, role))
    return [
        (rank, role)
        for rank, role in found
        if role not in (*VERTICAL, "z") or _is_vertical(name, role, table, request)
    ]


def _background_role(name: str, request: Request) -> str:
    coordinates = request.expected.coordinates
    if name in coordinates or len(name) == 1:  # a time "t" is no reason to take "T"
        return coordinates.get(name, "")
    return next((role for own, role in coordinates.items() if key(own) == key(name)), "")


def _contextual_role(name: str, table: Table) -> str:
    """A part in the time that only the other columns make likely."""
    if key(name) in _SHORT_PARTS:
        keys = [key(other) for other in table.columns]
        if ("hh", "mm") in pairwise(keys) and "month" in (usual_role(each)[0] for each in keys):
            return "minute" if key(name) == "mm" else ""
        if not ({"mm", "dd"} <= set(keys) and {"yy", "yyyy", "year"}.intersection(keys)):
            return ""
        second_mm = key(name) == "mm" and keys.index("mm") < list(table.columns).index(name)
        return "minute" if second_mm else _SHORT_PARTS[key(name)]
    if key(name) == "zone":
        first = str(next(iter(table.columns[name].values.flat), ""))
        return "zone" if first and mentioned_zone(first) == first else ""
    if not _is_timestamp(name, table):
        return ""
    rivals = (
        usual_role(other)[0] in ("time", "date", "year") or _is_timestamp(other, table)
        for other in table.columns
        if other != name
    )
    return "" if any(rivals) else "time"


def _is_timestamp(name: str, table: Table) -> bool:
    if "time" not in key(name) and key(name) != "utc":
        return False
    values = table.columns[name].values
    first = str(values.flat[0]) if values.size else ""
    return values.dtype.kind == "M" or re.match(r"\d{4}-\d\d-\d\d", first) is not None


def _described_role(name: str, column: Column) -> str:
    unit, axis = column.attribute("units"), column.attribute("axis").upper()
    if role := _STANDARD_NAMES.get(column.attribute("standard_name")):
        return role
    if re.fullmatch(r"degrees?[ _]?(north|n|east|e)", unit, re.I) and column.declared:
        return "lat" if unit.lower().endswith(("n", "north")) else "lon"
    dated = column.values.dtype.kind == "M" or holds_cftime(column.values)
    if axis == "T" or (dated and (column.dims == (name,) or key(name) == "t")):
        return "time" if not column.attribute("standard_name") else ""
    upright = axis == "Z" or column.attribute("positive")
    if (upright or column.dims == (name,) or key(name) in ("level", "lev", "z")) and unit:
        if factor(unit, "Pa") is not None:
            return "pressure"
        if column.attribute("positive") and factor(unit, "m") is not None:
            return "depth" if column.attribute("positive").lower() == "down" else "height"
    return {"X": "x", "Y": "y"}.get(axis, "")


def _is_vertical(name: str, role: str, table: Table, request: Request) -> bool:
    """Whether a pressure or a height places the observations, and is not itself measured."""
    column = table.columns[name]
    meaning = column.attribute("standard_name")
    if meaning and meaning not in _STANDARD_NAMES and not column.declared:
        return False
    if role in request.expected.coordinates.values() or name != column.origin:
        return True
    if meaning == "altitude" or key(name) in ALTITUDES or "elev" in key(name):
        return column.dims == (name,) or "profile" in table.feature or "traj" in table.feature
    if column.declared:
        return True
    if table.feature and "profile" not in table.feature:
        return False
    others = (
        other.declared and (_described_role(own, other) or usual_role(own)[0]) in VERTICAL[:3]
        for own, other in table.columns.items()
    )
    return (bool(usual_role(name)[0]) or bool(table.feature) or not meaning) and not any(others)
