"""What a cast's columns may be mistaken for: the sea floor, a distance along a beam, a density."""

import re
from dataclasses import replace

import numpy as np

from xda.errors import warn
from xda.io.names import key, unused_name, usual_role
from xda.io.numbers import measurements
from xda.io.request import Request
from xda.io.roles import Roles
from xda.io.table import DESCRIPTIVE, OFFSET, Column, Table
from xda.state.catalogue import VERTICAL
from xda.units import factor

_FLOOR = re.compile(
    r"sea.?(floor|bed).depth|bathymetr|bottom.depth|depth (of|to) (the )?(sea|bottom$)"
)
_SAMPLED = re.compile(r"(sampl(e|ing)|sensor|instrument|measurement|obs|observation)depth")


def with_sea_floor_apart(table: Table, request: Request) -> Table:
    """Give the sea floor's depth no role, and a name that no later reading takes for a depth."""
    asked = {key(name) for name in (*(request.variables or ()), *request.expected.variables)}
    asked |= {key(name) for name in request.expected.riding}
    sampled = [name for name in table.columns if _SAMPLED.fullmatch(key(name))][:1]
    sampled += [name for name in table.columns if usual_role(name)[0] == "pressure"][:1]
    columns: dict[str, Column] = {}
    for name, column in table.columns.items():
        is_depth = usual_role(name)[0] == "depth"
        free = name == column.origin and key(name) not in asked
        is_floor = _is_called_floor(column) or (
            free and is_depth and _is_floor(name, sampled, table)
        )
        if free and is_floor and (is_depth or column.declared):
            column = replace(column, attrs={**column.attrs, DESCRIPTIVE: 1}, declared=False)
            name = unused_name("sea_floor_depth", table.columns) if is_depth else name
            request.account.column(name, f"{column.origin!r}, the sea floor's depth, rides along")
            column = replace(column, origin=name)
        columns[name] = column
    for name in sampled if columns.keys() != table.columns.keys() else ():
        if usual_role(name)[0] == "pressure":
            continue
        columns[name] = replace(
            columns[name], attrs={**columns[name].attrs, "standard_name": "depth"}, declared=True
        )
    return replace(table, columns=columns)


def with_density_apart(table: Table, request: Request) -> Table:
    """At sea, `sigma` is the density less 1000 kg m-3, far above any error of a cast's values."""
    keys = table.by_key
    at_sea = any(re.match("depth|p?sal($|t$|inity)", each) for each in keys)
    for name in keys.get("sigma", ()) if "error" not in keys else ():
        column = table.columns[name]
        unit = column.attribute("units")
        if name != column.origin or column.values.dtype.kind not in "fiu":
            continue
        if not (factor(unit, "kg m-3") == 1 if unit else at_sea):
            continue
        values = measurements(name, table, request)
        if np.isfinite(values).any() and 10 < np.nanmedian(values) < 50:
            if not unit and name not in (*(request.variables or ()), *request.expected.variables):
                warn(
                    f"{name!r} in {table.label} is taken for the density of sea water. If it is "
                    f"the error, give rename={{{name!r}: 'error'}}."
                )
            column = replace(column, attrs={**column.attrs, DESCRIPTIVE: 1})
            table = replace(table, columns={**table.columns, name: column})
    return table


def _is_called_floor(column: Column) -> bool:
    if meaning := column.attribute("standard_name"):
        return meaning.startswith("sea_floor_depth")
    return _FLOOR.search(column.attribute("long_name").lower()) is not None


def _is_floor(name: str, sampled: list[str], table: Table) -> bool:
    """Whether a depth lies below the samples, and stays the same while they go down."""
    column = table.columns[name]
    for other in sampled:
        own = table.columns[other]
        # A decibar is about a metre of sea water.
        is_metres = (
            own.attribute("units") in ("", "m") or factor(own.attribute("units"), "dbar") == 1
        )
        numeric = {column.values.dtype.kind, own.values.dtype.kind} <= set("fiu")
        if not (is_metres and numeric and own.dims == column.dims):
            continue
        floor, sample = column.values.astype(float).ravel(), own.values.astype(float).ravel()
        known = (floor > 0) & (sample >= 0) & np.isfinite(floor + sample)
        floor, sample = floor[known], sample[known]
        moves = np.abs(np.diff(sample)) > 0.05 * sample[1:]
        stays = not usual_role(other)[0] or 2 * (np.diff(floor)[moves] == 0).sum() > moves.sum()
        if (
            stays
            and (sample < 1.05 * floor + 5).all()
            and 2 * (sample < 0.9 * floor).sum() >= known.sum() > 0
        ):
            warn(
                f"{name!r} in {table.label} lies below {other!r}, and is taken for the depth of "
                f"the sea floor. If it is that of the samples, remove {other!r}."
            )
            return True
    return False


def warn_of_unplaced_levels(names: list[str], table: Table, roles: Roles, request: Request) -> None:
    """Warn where values lie along a distance, such as a profiler's range, but at one depth."""
    verticals = [roles.columns[role] for role in VERTICAL if role in roles.columns]
    placing = {roles.columns.get(role) for role in ("x", "y", "z")}
    for dim in {dim for name in names for dim in table.columns[name].dims} - placing:
        along = table.columns.get(dim)
        if along is None or along.values.size < 2 or OFFSET in along.attrs:
            continue
        lacking = [
            name
            for name in verticals
            if dim not in table.columns[name].dims and table.columns[name].values.size > 0
        ]
        spanned = any(
            dim in table.columns[roles.columns[role]].dims
            for role in ("lat", "lon")
            if role in roles.columns
        )
        if lacking and not spanned and (factor(along.attribute("units"), "m") or 0) >= 0.01:
            request.account.warn_once(
                f"The values in {table.label} lie along {dim!r}, but {lacking[0]!r} does not. If "
                f"{dim!r} is a distance from the instrument, combine the two in one variable "
                "'depth' or 'height', and drop the other."
            )
