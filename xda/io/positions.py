"""The position of each row."""

from collections.abc import Mapping

import numpy as np

from xda.io.names import POSITION, VERTICAL, key
from xda.io.numbers import measurements, numbers
from xda.io.request import Request
from xda.io.table import Column, Table
from xda.units import convert


def read_positions(
    table: Table, roles: Mapping[str, str], request: Request
) -> tuple[dict[str, Column], list[str]]:
    """The position columns of the long form, and the table's columns that went into them."""
    names = {role: roles[role] for role in POSITION if role in roles}
    # An earlier reading, made without the background, may have set aside the kind that it needs.
    for kind in set(request.expected.coordinates.values()).intersection(VERTICAL):
        if f"reported_{kind}" in table.columns:
            names[kind] = f"reported_{kind}"
    positions = {role: _read(role, name, table, request) for role, name in names.items()}
    positions = _with_one_vertical(positions, request)
    used = [*names.values(), *(roles[role] for role in names if role in roles)]
    used += [f"{name}_units" for name in (*used, *positions)]
    # Attributes do not survive `to_dataframe`, and pascals must never pass for hectopascals.
    for name, column in list(positions.items()):
        if unit := column.attribute("units"):
            spelled = np.full(column.values.size, unit)
            positions[f"{name}_units"] = Column(spelled)
    return positions, used


def _read(role: str, name: str, table: Table, request: Request) -> Column:
    column = table.columns[name]
    unit = request.units_of(role, name, column.origin) or column.attribute("units")
    if role in ("lat", "lon"):
        values = measurements(name, table, request, angle=True)
        if unit.lower().startswith("rad"):
            return Column(np.degrees(values))
        westward = key(unit).removeprefix("degrees").removeprefix("degree").removeprefix("deg")
        return Column(-values if westward.lstrip("°") in ("w", "west", "s", "south") else values)
    # On a plane, -999 is a place like any other.
    values = (measurements if role in VERTICAL else numbers)(name, table, request)
    if role == "depth" and column.attribute("positive").lower() == "up" and not (values > 0).any():
        values = -values
    if not unit and f"{name}_units" in table.columns:
        codes, texts = table.columns[f"{name}_units"].distinct()
        unit = next(filter(None, texts), "")
        for code, text in enumerate(texts):
            values[codes == code] = convert(values[codes == code], text or unit, unit)
    if not unit and key(name) != role:
        unit = request.expected.units.get(name, "")
    if not unit and key(name) == "isobaricinhpa":
        unit = "hPa"
    return Column(values, {"units": unit} if unit else {})


def _with_one_vertical(positions: dict[str, Column], request: Request) -> dict[str, Column]:
    """Leave each row its preferred vertical position, and set the others aside."""
    needed = request.expected.coordinates.values()
    kinds = sorted((each for each in VERTICAL if each in positions), key=lambda k: k not in needed)
    if len(kinds) < 2:
        return positions
    positions = dict(positions)
    placed = np.zeros(positions[kinds[0]].values.size, dtype=bool)
    for kind in kinds:
        column = positions[kind]
        filled = ~np.isnan(column.values)
        if (filled & placed).any():
            positions[f"reported_{kind}"] = column
            positions[kind] = column.holding(np.where(placed, np.nan, column.values))
            if not (filled & ~placed).any():
                del positions[kind]
        placed |= filled
    return positions
