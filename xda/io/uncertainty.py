"""Which column holds each variable's error, and that error as a deviation in its units."""

from collections.abc import Collection

import numpy as np

from xda.arrays import Array, Floats
from xda.errors import XdaError, listing
from xda.io.companions import ancillaries, companion, is_ancillary
from xda.io.names import is_metadata
from xda.io.numbers import measurements
from xda.io.request import Request
from xda.io.roles import Roles
from xda.io.table import Table
from xda.units import convert, factor

_SUFFIXES = ("error", "err", "obserror", "standarderror", "errorstd", "uncertainty", "sigma")
_NAMES = {
    "error": (*("{}" + suffix for suffix in _SUFFIXES), "error{}", "err{}"),
    "error_variance": ("{}errorvariance", "{}errorvar"),
}


def error_columns(table: Table, roles: Roles, request: Request) -> dict[str, tuple[str, str]]:
    """For each column of values that has one, its column of errors and the role of that."""
    names = list(roles.observed) or [roles.columns["value"]]
    found = {name: own for name in names if (own := _own(name, table, request.expected.riding))}
    for role in _NAMES:
        lacking = [name for name in names if name not in found]
        if lacking and (source := roles.columns.get(role)):
            found |= dict.fromkeys(_sharing(source, lacking, table, roles, request), (source, role))
    return found


def _own(name: str, table: Table, riding: Collection[str]) -> tuple[str, str] | None:
    described = (
        other
        for other in ancillaries(name, table)
        if other not in riding
        and table.columns[other].attribute("standard_name").endswith("standard_error")
    )
    if source := companion(name, _NAMES["error"], table, riding) or next(described, None):
        return source, "error"
    source = companion(name, _NAMES["error_variance"], table, riding)
    return (source, "error_variance") if source else None


def _sharing(
    source: str, names: list[str], table: Table, roles: Roles, request: Request
) -> list[str]:
    """Who has the column with a name such as "error": all, unless it shows whose it is."""
    column = table.columns[source]
    if not roles.observed or source != column.origin:
        return names
    if is_ancillary(source, table):
        return [name for name in names if source in ancillaries(name, table)]
    placing = set(roles.columns.values())
    quantities = {
        name: each
        for name, each in table.columns.items()
        if each.values.dtype.kind in "fiu" and not each.declared
        if name not in placing and not is_metadata(name)
    }
    meaning = column.attribute("standard_name").removesuffix("standard_error").strip()
    unit = column.attribute("units") if roles.columns.get("error") == source else ""
    owners = {
        k
        for k, each in quantities.items()
        if meaning and each.attribute("standard_name") == meaning
    }
    owners = owners or {
        k for k, each in quantities.items() if _are_alike(unit, each.attribute("units"))
    }
    if owners:
        return [name for name in names if name in owners or name not in quantities]
    _warn_if_doubtful(
        source, names, [k for k in table.columns if k == source or k in quantities], table, request
    )
    return names


def _warn_if_doubtful(
    source: str, names: list[str], order: list[str], table: Table, request: Request
) -> None:
    """`order` is that of the errors among the table's quantities."""
    place = order.index(source)
    units = dict.fromkeys(filter(None, (table.columns[name].attribute("units") for name in names)))
    between = 0 < place < len(order) - 1 and names != [order[place - 1]]
    if between or not all(_are_alike(next(iter(units)), each) for each in units):
        doubt = "stands between variables" if between else "their units differ"
        request.account.warn_once(
            f"The column {source!r} of {table.label} is taken for the error of "
            f"{listing(names, most=5)}, but {doubt}. Name an error after its variable, as in "
            f"'{order[place - 1]}_error'."
        )


def _are_alike(unit: str, other: str) -> bool:
    return bool(unit and other) and (unit == other or factor(unit, other) is not None)


def read_errors(
    name: str,
    found: tuple[str, str] | None,
    units: Array,
    table: Table,
    roles: Roles,
    request: Request,
) -> Array:
    """The errors of the values in `name`, whose `units` are those that the source states."""
    if found is None:
        return np.array(np.nan)
    source, role = found
    request.account.column(source, f"the {role.replace('_', ' ')} of {name!r}")
    errors = measurements(source, table, request)
    if role == "error_variance":  # a negative variance stays negative, for the checks to find
        return np.asarray(np.sign(errors) * np.sqrt(np.abs(errors)))
    own = request.units_of(source) or table.columns[source].attribute("units")
    if own and (given := request.units_of(roles.observed.get(name, name), name)):
        units = units if units.ndim == 0 and own == units.item() else np.array(given)
    return _in_units_of_value(errors, own, units, source) if own else errors


def _in_units_of_value(errors: Floats, own: str, units: Array, source: str) -> Floats:
    for unit in map(str, np.unique(units)):
        if own in ("%", "percent") and factor(unit, own) != 1:
            raise XdaError(
                f"The column {source!r} is in per cent, but errors are standard deviations in the "
                "units of the values. Multiply it by value / 100."
            )
        if unit:
            rows = np.broadcast_to(units == unit, errors.shape)
            errors[rows] = convert(errors[rows], own, unit, difference=True)
    return errors
