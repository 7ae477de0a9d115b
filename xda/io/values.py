"""The observed values of a long or a wide table, with their errors, units and flags."""

import unicodedata
from dataclasses import dataclass, field

import numpy as np

from xda.arrays import Array, Booleans, Integers
from xda.errors import listing
from xda.io.companions import companion
from xda.io.flags import rejected, shared_flags
from xda.io.names import key
from xda.io.numbers import measurements, warn_of_doubtful_marks
from xda.io.request import STANDARD, Request, is_sounding_of_surface, match
from xda.io.roles import Roles
from xda.io.table import DOUBTFUL_UNITS, Column, Table, as_names, check_size, renamed
from xda.io.uncertainty import error_columns, read_errors
from xda.state.catalogue import VERTICAL


@dataclass
class Values:
    """One entry for each observation."""

    # The row of the table that each comes from.
    rows: Integers
    columns: dict[str, Array]
    # The table's columns that went into them.
    used: list[str] = field(default_factory=list)
    # How many come from each row, if that is the same for all.
    per_row: int = 0

    def spread(self, column: Array) -> Array:
        """The cell of each observation, from a column of the table."""
        return column.repeat(self.per_row) if self.per_row else column.take(self.rows)


def read_wide(table: Table, roles: Roles, request: Request) -> Values:
    request.met.update(roles.observed.values())
    errors, flags = error_columns(table, roles, request), shared_flags(table, roles, request)
    used = [*roles.observed, *(source for source, _ in errors.values())]
    parts = [
        _read_variable(name, errors.get(name), flags, table, roles, request, used)
        for name in roles.observed
    ]
    unstated = any(not part["units"].ndim and not part["units"].item() for part in parts)
    if (units := roles.columns.get("units")) and units not in used and unstated:
        request.account.warn_once(
            f"The column {units!r} of {table.label} does not say whose units it gives, among "
            f"{listing(roles.observed, most=5)}. Choose one with `variables`, or give `units`."
        )
    if len(parts) == 1 and not table.padded:  # every row stays as it is
        size = parts[0]["value"].size
        columns = {
            "variable": as_names(list(roles.observed.values()), table.label)[0, ...],
            **parts[0],
        }
        return Values(np.arange(size), _in_rows(columns, size, slice(None)), used)
    kept = np.stack([~np.isnan(part["value"]) for part in parts], axis=1)  # (rows, variables)
    if not table.padded and not kept[:, 0].all():
        kept[:, 0] |= ~kept.any(axis=1)
    chosen = slice(None) if kept.all() else kept.ravel()
    rows = np.arange(len(kept)).repeat(len(parts))[chosen]
    riders = len(table.columns) - len(set(used))
    check_size(rows.size, riders, table.label, filled=len(kept) * len(table.columns))
    variables = as_names(list(roles.observed.values()), table.label)
    columns = {"variable": np.tile(variables, len(kept))[chosen]}
    for name in parts[0]:
        arrays = np.broadcast_arrays(*(part[name] for part in parts))
        if arrays[0].ndim:
            columns[name] = np.stack(arrays, axis=1).ravel()[chosen]
        elif name == "error" or any(arrays):
            columns[name] = np.tile(arrays, len(kept))[chosen]
    return Values(rows, columns, used, len(parts) if rows.size == kept.size else 0)


def read_long(table: Table, roles: Roles, positions: dict[str, Column], request: Request) -> Values:
    names = roles.columns
    value = measurements(names["value"], table, request)
    warn_of_doubtful_marks(value, names["value"])
    codes, originals = _variables(table.columns[names["variable"]])
    present = set(originals)
    own = [renamed(request, present, name) or name for name in originals]
    meanings = _texts(names.get("standard_name"), names["value"], "standard_name", table)
    stated = _texts(names.get("units"), names["value"], "units", table)
    final = _matched(own, codes, meanings, positions, request)
    request.met.update(originals, own, final)
    units = stated
    for code, spellings in enumerate(zip(final, own, originals, strict=True)):
        if request.units and (given := request.units_of(*spellings)) is not None:
            units = np.where(codes == code, given, units)
    error = error_columns(table, roles, request).get(names["value"])
    used = [error[0]] if error else []
    used += [
        names[role]
        for role in ("variable", "value", "units", "standard_name", "rejected")
        if role in names
    ]
    columns = {
        "variable": as_names(final, table.label).take(codes),
        "value": value,
        "error": read_errors(names["value"], error, stated, table, roles, request),
        "units": units,
        "standard_name": meanings,
        "rejected": rejected(
            names["value"], value, shared_flags(table, roles, request), table, roles, request
        ),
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


def _variables(column: Column) -> tuple[Integers, list[str]]:
    """Each row's place among the names, which are spelled alike where they look alike."""
    codes, texts = column.distinct()
    first: dict[str, str] = {}
    stripped = (text.strip() for text in texts)
    return codes, [first.setdefault(unicodedata.normalize("NFKC", each), each) for each in stripped]


def _matched(
    names: list[str],
    codes: Integers,
    meanings: Array,
    positions: dict[str, Column],
    request: Request,
) -> list[str]:
    """The names that the background has for these variables."""
    firsts = np.zeros(len(names), np.intp)
    if meanings.ndim:
        firsts[codes[::-1]] = np.arange(codes.size)[::-1]
    matched = list(names)
    for code, name in enumerate(names):
        meaning = str(meanings[firsts[code]] if meanings.ndim else meanings)
        if (found := match(name, meaning, request.expected.variables)) is None:
            continue
        levels = (positions[kind].values[codes == code] for kind in positions.keys() & VERTICAL)
        doubtful = found[1] == STANDARD and meaning
        if not (
            doubtful and any(is_sounding_of_surface(each, request.expected) for each in levels)
        ):
            matched[code] = found[0]
    return matched


def _read_variable(
    name: str,
    error: tuple[str, str] | None,
    flags: list[str],
    table: Table,
    roles: Roles,
    request: Request,
    used: list[str],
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
    doubt = table.columns[name].attribute(DOUBTFUL_UNITS)
    if doubt and given is None and not stated.ndim and not stated.item():
        request.account.warn_once(f"{table.label} does not state its units. {doubt}")
    return {
        "value": value,
        "error": read_errors(name, error, stated, table, roles, request),
        "units": stated if given is None else np.array(given),
        "standard_name": _texts(meaning_column, name, "standard_name", table),
        "rejected": rejected(name, value, flags, table, roles, request),
    }


def _texts(name: str | None, owner: str, attribute: str, table: Table) -> Array:
    """The column `name` as text, with the attribute of `owner` where that says nothing."""
    default = table.columns[owner].attribute(attribute)
    if name is None:
        return as_names([default], table.label)[0, ...]
    codes, texts = table.columns[name].distinct()
    texts = [text.strip() or default for text in texts]
    return as_names(texts, table.label).take(codes) if any(texts) else np.array("")
