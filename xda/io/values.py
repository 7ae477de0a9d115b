"""The observed values of a long or a wide table, with their errors, units and flags."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError
from xda.io.names import key
from xda.io.numbers import measurements, warn_of_doubtful_marks
from xda.io.request import STANDARD, Request, is_sounding_of_surface, match
from xda.io.roles import Roles
from xda.io.table import Column, Table, renamed
from xda.state.catalogue import VERTICAL
from xda.units import convert, factor

_ERROR_SUFFIXES = ("error", "err", "obserror", "standarderror", "errorstd", "uncertainty", "sigma")
_ERROR_NAMES = (*("{}" + suffix for suffix in _ERROR_SUFFIXES), "error{}", "err{}")
_BAD_WORDS = {"bad", "fail", "failed", "rejected", "erroneous", "invalid"}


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
    kept = ~np.isnan(np.stack([part["value"] for part in parts], axis=1))  # (rows, variables)
    if not table.padded:
        kept[:, 0] |= ~kept.any(axis=1)
    rows, which = np.divmod(np.flatnonzero(kept), len(parts))
    columns = {"variable": np.array(list(roles.observed.values())).take(which)}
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
    own = [renamed(request, originals, name) or name for name in originals]
    meanings = _texts(names.get("standard_name"), names["value"], "standard_name", table)
    stated = _texts(names.get("units"), names["value"], "units", table)
    final = [
        _matched(name, codes == code, meanings, positions, request) for code, name in enumerate(own)
    ]
    request.met.update(originals, own, final)
    units = stated
    for code, spellings in enumerate(zip(final, own, originals, strict=True)):
        if (given := request.units_of(*spellings)) is not None:
            units = np.where(codes == code, given, units)
    used = [
        names[role] for role in ("variable", "value", "units", "standard_name") if role in names
    ]
    columns = {
        "variable": np.array(final, dtype=str)[codes],
        "value": value,
        "error": _errors(names["value"], stated, table, roles, request, used),
        "units": units,
        "standard_name": meanings,
        "rejected": _rejected(names["value"], value, table, roles, used),
    }
    kept = ~np.isnan(value) if table.padded else np.ones(value.size, dtype=bool)
    if request.variables:
        wanted = {key(name) for name in request.variables}
        asked = [key(a) in wanted or key(b) in wanted for a, b in zip(own, final, strict=True)]
        kept &= np.array(asked, dtype=bool)[codes]
    columns = {
        name: np.broadcast_to(array, value.shape)[kept]
        for name, array in columns.items()
        if name == "error" or array.ndim or array.item()
    }
    return Values(np.flatnonzero(kept), columns, used)


def _matched(
    name: str, rows: Booleans, meanings: Array, positions: dict[str, Column], request: Request
) -> str:
    if not rows.any():
        return name
    meaning = str(meanings[np.argmax(rows)] if meanings.ndim else meanings)
    found = match(name, meaning, request.expected.variables)
    if found is None:
        return name
    if found[1] == STANDARD and meaning:
        levels = (positions[kind].values[rows] for kind in positions.keys() & VERTICAL)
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
    units_column = _companion(name, ["{}units", "{}unit"], table) or shared.get("units")
    meaning_column = shared.get("standard_name")
    used += filter(None, (units_column, meaning_column))
    stated = _texts(units_column, name, "units", table)
    given = request.units_of(roles.observed[name], name, table.columns[name].origin)
    return {
        "value": value,
        "error": _errors(name, stated, table, roles, request, used),
        "units": stated if given is None else np.array(given),
        "standard_name": _texts(meaning_column, name, "standard_name", table),
        "rejected": _rejected(name, value, table, roles, used),
    }


def _texts(name: str | None, owner: str, attribute: str, table: Table) -> Array:
    """The column `name` as text, with the attribute of `owner` where that says nothing."""
    default = table.columns[owner].attribute(attribute)
    if name is None:
        return np.array(default)
    codes, texts = table.columns[name].distinct()
    texts = [text.strip() or default for text in texts]
    return np.array(texts, dtype=str)[codes] if any(texts) else np.array("")


def _companion(name: str, patterns: Iterable[str], table: Table) -> str | None:
    """The column that is named after `name`, as it is called now or was before `rename`."""
    stems = (name, table.columns[name].origin)
    for wanted in (key(pattern.format(stem)) for stem in stems for pattern in patterns):
        found = [other for other in table.columns if key(other) == wanted]
        # "t_error" does not belong to "T" where there is a "t".
        rivals = [other for other in table.columns if other != name and key(other) == key(name)]
        found = [
            other
            for other in found
            if not rivals or name in (other[: len(name)], other[-len(name) :])
        ]
        if found:
            return found[0]
    return None


def _ancillaries(name: str, table: Table) -> list[str]:
    listed = table.columns[name].attribute("ancillary_variables").split()
    return [other for other, column in table.columns.items() if column.origin in listed]


def _errors(
    name: str, units: Array, table: Table, roles: Roles, request: Request, used: list[str]
) -> Array:
    riding = set(request.expected.riding) - {name}
    others = replace(table, columns={k: v for k, v in table.columns.items() if k not in riding})
    described = (
        other
        for other in _ancillaries(name, others)
        if table.columns[other].attribute("standard_name").endswith("standard_error")
    )
    deviation = _companion(name, _ERROR_NAMES, others) or next(described, None)
    variance = _companion(name, ["{}errorvariance", "{}errorvar"], others)
    if not deviation and not variance:
        deviation, variance = roles.columns.get("error"), roles.columns.get("error_variance")
    if not (source := deviation or variance):
        return np.array(np.nan)
    used.append(source)
    errors = measurements(source, table, request)
    if not deviation:  # a negative variance stays negative, for the checks to find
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


def _rejected(name: str, value: Floats, table: Table, roles: Roles, used: list[str]) -> Array:
    """What the provider calls bad: by a column of ours, by CF flags or by a valid range."""
    verdicts = _outside_valid_range(table.columns[name], value)
    if own := roles.columns.get("rejected"):
        used.append(own)
        verdicts.append(_truths(table.columns[own].values))
    flags = [*_ancillaries(name, table), _companion(name, ["{}qc", "{}flag"], table)]
    for column in (table.columns[other] for other in flags if other):
        codes = np.ravel(column.attrs.get("flag_values", []))
        meanings = column.attribute("flag_meanings").lower().split()
        if codes.dtype.kind in "fiu" and codes.size == len(meanings) > 0:
            bad = [bool(_BAD_WORDS.intersection(meaning.split("_"))) for meaning in meanings]
            verdicts.append(np.isin(column.values, codes[bad]))
    return np.logical_or.reduce(verdicts) if verdicts else np.array(False)


def _outside_valid_range(column: Column, value: Floats) -> list[Array]:
    attrs = column.attrs
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.shape(limits) != (2,):
        return []
    # Whole-number limits may be those of the packed values, which are gone by now.
    outside = [
        beyond(value, limit)
        for beyond, limit in zip((np.less, np.greater), limits, strict=True)
        if isinstance(limit, float | np.floating)
    ]
    return [rows for rows in outside if rows.any()]


def _truths(values: Array) -> Array:
    if values.dtype.kind in "bfiu":
        return np.asarray(np.nan_to_num(values) != 0)
    codes, texts = Column(values).distinct()
    true = [text.strip().lower() in ("true", "yes", "y", "t", "1") for text in texts]
    return np.array(true, dtype=bool)[codes]
