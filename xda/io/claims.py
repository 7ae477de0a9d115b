"""The roles that one column could play, by its name and its CF attributes."""

import re

from xda.io.names import ALTITUDES, RESERVED, VERTICAL, key, usual_role
from xda.io.request import Request
from xda.io.table import Column, Table, holds_cftime
from xda.units import factor

# The lower the rank, the stronger the claim. Usual spellings follow from USUAL on.
VALID_TIME, CANONICAL, ATTRIBUTES, BACKGROUND, USUAL = range(5)
_LAST_RESORT = 100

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


def claims(name: str, table: Table, request: Request) -> list[tuple[int, str]]:
    """(rank, role) for each role that the column could play."""
    column = table.columns[name]
    found = []
    definite = name in RESERVED and name not in _VAGUE
    if not definite and name == column.origin and (role := _described_role(name, column)):
        found.append((ATTRIBUTES, role))
    if role := _background_role(name, request):
        found.append((BACKGROUND, role))
    role, rank = usual_role(name)
    if key(name) == "validtime" and "time" not in request.rename.values():
        found.append((VALID_TIME, "time"))
    elif role:
        plain = name == role and all(other == role for _, other in found)
        found.append((CANONICAL if plain else USUAL + rank, role))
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
        if not ({"mm", "dd"} <= set(keys) and {"yy", "yyyy", "year"}.intersection(keys)):
            return ""
        second_mm = key(name) == "mm" and keys.index("mm") < list(table.columns).index(name)
        return "minute" if second_mm else _SHORT_PARTS[key(name)]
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
