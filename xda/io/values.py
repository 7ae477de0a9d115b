"""The observed values of a long or a wide table, with their errors, units and flags."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError, listing
from xda.io.companions import ancillaries, companion, is_ancillary
from xda.io.flags import rejected
from xda.io.names import is_metadata, key
from xda.io.numbers import measurements, warn_of_doubtful_marks
from xda.io.request import STANDARD, Request, is_sounding_of_surface, match
from xda.io.roles import Roles
from xda.io.table import Column, Table, check_size, renamed
from xda.state.catalogue import VERTICAL
from xda.units import convert, factor

_ERROR_SUFFIXES = ("error", "err", "obserror", "standarderror", "errorstd", "uncertainty", "sigma")
_ERROR_NAMES = (*("{}" + suffix for suffix in _ERROR_SUFFIXES), "error{}", "err{}")
# NumPy gives each row the room of the longest text.
_LONGEST_NAME = 300


@dataclass
class Values:
    """One entry for each observation."""

    # The row of the table that each comes from.
    rows: Integers
    columns: dict[str, Array]
    # The table's columns that went into them.
    used: list[str] = field(default_factory=list)


def read_wide(table: Table, roles: Roles, request: Request) -> Values:
    request.met.update(roles.observed.values())
    used = list(roles.observed)
    parts = [_read_variable(name, table, roles, request, used) for name in roles.observed]
    unstated = any(not part["units"].ndim and not part["units"].item() for part in parts)
    if (units := roles.columns.get("units")) and units not in used and unstated:
        request.account.warn_once(
            f"The column {units!r} of {table.label} does not say whose units it gives, among "
            f"{listing(roles.observed, most=5)}. Choose one with `variables`, or give `units`."
        )
    if len(parts) == 1 and not table.padded:  # every row stays as it is
        size = parts[0]["value"].size
        columns = {"variable": _names(list(roles.observed.values()), table)[0, ...], **parts[0]}
        return Values(np.arange(size), _in_rows(columns, size, slice(None)), used)
    kept = ~np.isnan(np.stack([part["value"] for part in parts], axis=1))  # (rows, variables)
    if not table.padded:
        kept[:, 0] |= ~kept.any(axis=1)
    rows, which = np.divmod(np.flatnonzero(kept), len(parts))
    riders = len(table.columns) - len(set(used))
    check_size(rows.size, riders, table.label, filled=len(kept) * len(table.columns))
    columns = {"variable": _names(list(roles.observed.values()), table).take(which)}
    for name in parts[0]:
        arrays = np.broadcast_arrays(*(part[name] for part in parts))
        if arrays[0].ndim:
            columns[name] = np.stack(arrays, axis=1).ravel()[kept.ravel()]
        elif name == "error" or any(arrays):
            columns[name] = np.array(arrays).take(which)
    return Values(rows, columns, used)


def read_long(table: Table, roles: Roles, positions: dict[str, Column], request: Request) -> Values:
    names = roles.columns
    value = measurements(names["value"], table, request)
    warn_of_doubtful_marks(value, names["value"])
    codes, originals = table.columns[names["variable"]].distinct()
    originals = [name.strip() for name in originals]
    present = set(originals)
    own = [renamed(request, present, name) or name for name in originals]
    meanings = _texts(names.get("standard_name"), names["value"], "standard_name", table)
    stated = _texts(names.get("units"), names["value"], "units", table)
    firsts = np.zeros(len(own), np.intp)
    if meanings.ndim:
        firsts[codes[::-1]] = np.arange(codes.size)[::-1]
    first_meanings = np.broadcast_to(meanings, codes.shape)[firsts] if codes.size else []
    final = [
        _matched(name, str(meaning), partial(np.equal, codes, code), positions, request)
        for code, (name, meaning) in enumerate(zip(own, first_meanings, strict=True))
    ]
    request.met.update(originals, own, final)
    units = stated
    for code, spellings in (
        enumerate(zip(final, own, originals, strict=True)) if request.units else ()
    ):
        if (given := request.units_of(*spellings)) is not None:
            units = np.where(codes == code, given, units)
    used = [
        names[role]
        for role in ("variable", "value", "units", "standard_name", "rejected")
        if role in names
    ]
    columns = {
        "variable": _names(final, table)[codes],
        "value": value,
        "error": _errors(names["value"], stated, table, roles, request, used),
        "units": units,
        "standard_name": meanings,
        "rejected": rejected(names["value"], value, table, roles, request),
    }
    kept = ~np.isnan(value) if table.padded else np.ones(value.size, dtype=bool)
    if request.variables:
        wanted = {key(name) for name in request.variables}
        asked = [key(a) in wanted or key(b) in wanted for a, b in zip(own, final, strict=True)]
        kept &= np.array(asked, dtype=bool)[codes]
    rows = slice(None) if kept.all() else kept
    return Values(np.flatnonzero(kept), _in_rows(columns, value.size, rows), used)


def _in_rows(columns: dict[str, Array], size: int, rows: Booleans | slice) -> dict[str, Array]:
    """With an entry for each of these rows, but without those that have nothing to say."""
    return {
        name: (array if array.ndim else np.full(size, array))[rows]
        for name, array in columns.items()
        if name in ("variable", "error") or array.ndim or array.item()
    }


def _matched(
    name: str,
    meaning: str,
    rows: Callable[[], Booleans],
    positions: dict[str, Column],
    request: Request,
) -> str:
    found = match(name, meaning, request.expected.variables)
    if found is None:
        return name
    if found[1] == STANDARD and meaning:
        levels = (positions[kind].values[rows()] for kind in positions.keys() & VERTICAL)
        if any(is_sounding_of_surface(each, request.expected) for each in levels):
            return name
    return found[0]


def _read_variable(
    name: str, table: Table, roles: Roles, request: Request, used: list[str]
) -> dict[str, Array]:
    """One column of a wide table. What is the same for every row comes back as a scalar."""
    value = measurements(name, table, request)
    warn_of_doubtful_marks(value, name)
    shared = roles.columns if len(roles.observed) == 1 else {}
    units_column = companion(name, ["{}units", "{}unit"], table) or shared.get("units")
    meaning_column = shared.get("standard_name")
    used += filter(None, (units_column, meaning_column, roles.columns.get("rejected")))
    if units_column:
        request.account.column(units_column, f"the units of {name!r}")
    stated = _texts(units_column, name, "units", table)
    given = request.units_of(roles.observed[name], name, table.columns[name].origin)
    return {
        "value": value,
        "error": _errors(name, stated, table, roles, request, used),
        "units": stated if given is None else np.array(given),
        "standard_name": _texts(meaning_column, name, "standard_name", table),
        "rejected": rejected(name, value, table, roles, request),
    }


def _texts(name: str | None, owner: str, attribute: str, table: Table) -> Array:
    """The column `name` as text, with the attribute of `owner` where that says nothing."""
    default = table.columns[owner].attribute(attribute)
    if name is None:
        return _names([default], table)[0, ...]
    codes, texts = table.columns[name].distinct()
    texts = [text.strip() or default for text in texts]
    return _names(texts, table)[codes] if any(texts) else np.array("")


def _names(texts: list[str], table: Table) -> Array:
    if long := next((text for text in texts if len(text) > _LONGEST_NAME), ""):
        raise XdaError(
            f"{long[:40]!r}... in {table.label} is too long for the name of a variable or a unit: "
            f"the limit is {_LONGEST_NAME} characters. Look for a quote that is not closed."
        )
    return np.array(texts, dtype=str)


def _errors(
    name: str, units: Array, table: Table, roles: Roles, request: Request, used: list[str]
) -> Array:
    riding = set(request.expected.riding)
    described = (
        other
        for other in ancillaries(name, table)
        if other not in riding
        and table.columns[other].attribute("standard_name").endswith("standard_error")
    )
    deviation = companion(name, _ERROR_NAMES, table, riding) or next(described, None)
    variance = companion(name, ["{}errorvariance", "{}errorvar"], table, riding)
    if not deviation and not variance:
        deviation, variance = (
            _shared_error(role, name, table, roles, request) for role in ("error", "error_variance")
        )
    if not (source := deviation or variance):
        return np.array(np.nan)
    used.append(source)
    request.account.column(source, f"the error{' variance' * (not deviation)} of {name!r}")
    errors = measurements(source, table, request)
    if not deviation:  # a negative variance stays negative, for the checks to find
        return np.asarray(np.sign(errors) * np.sqrt(np.abs(errors)))
    own = request.units_of(source) or table.columns[source].attribute("units")
    if own and (given := request.units_of(roles.observed.get(name, name), name)):
        units = units if units.ndim == 0 and own == units.item() else np.array(given)
    return _in_units_of_value(errors, own, units, source) if own else errors


def _shared_error(role: str, name: str, table: Table, roles: Roles, request: Request) -> str | None:
    """The column with a name such as "error", unless it shows that it is another variable's."""
    source = roles.columns.get(role)
    if source is None or not roles.observed or source != table.columns[source].origin:
        return source
    if is_ancillary(source, table):
        return source if source in ancillaries(name, table) else None
    others = [
        other
        for other, column in table.columns.items()
        if column.values.dtype.kind in "fiu" and not column.declared and not is_metadata(other)
        if other not in roles.columns.values()
    ]
    own = table.columns[source]
    meaning = own.attribute("standard_name").removesuffix("standard_error").strip()
    units = {other: table.columns[other].attribute("units") for other in others}
    named = [
        each
        for each in others
        if meaning and table.columns[each].attribute("standard_name") == meaning
    ]
    fitting = [each for each in others if _are_alike(own.attribute("units"), units[each])]
    if owners := named or (fitting if role == "error" else []):
        return source if name in owners or name not in others else None
    stated = [units[each] for each in roles.observed if units.get(each)]
    order = [each for each in table.columns if each == source or each in units]
    place = order.index(source)
    between = 0 < place < len(order) - 1 and order[place - 1] != name
    if between or not all(_are_alike(stated[0], each) for each in stated):
        doubt = "stands between them" if between else "their units differ"
        request.account.warn_once(
            f"The column {source!r} of {table.label} is taken for the error of every variable, "
            f"but {doubt}. Name an error after its variable, as in '{order[place - 1]}_error'."
        )
    return source


def _are_alike(unit: str, other: str) -> bool:
    return bool(unit and other) and (unit == other or factor(unit, other) is not None)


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
