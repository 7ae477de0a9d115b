"""From the headers of a source to the names that the user wants."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace

from xda.errors import XdaError, listing
from xda.io.names import key, split_header, unused_name
from xda.io.request import Request
from xda.io.table import Column, Table

# Marks a column whose header occurs again, which matters only if the column is used.
REPEATED = "repeated_header"


def keyed_by_header(headers: Iterable[str], columns: Iterable[Column]) -> dict[str, Column]:
    named: dict[str, Column] = {}
    for header, column in zip(headers, columns, strict=True):
        if header in named and not _same(named[header], column):
            named[header] = replace(named[header], attrs={**named[header].attrs, REPEATED: 1})
        named[unused_name(header, named)] = column
    return named


def relabel(table: Table, request: Request) -> Table:
    """Move units from headers to attributes, and apply `rename`."""
    parts = _split_headers(table, request)
    present = {*parts, *(stem for stem, _ in parts.values())}
    wanted = {header: renamed(request, present, header, parts[header][0]) for header in parts}
    _refuse_collisions(wanted, table.label)
    columns: dict[str, Column] = {}
    for header, column in table.columns.items():
        stem, unit = parts[header]
        name = wanted[header] or stem
        if not wanted[header] and name in wanted.values():
            name = unused_name(f"reported_{name}", present)
        attrs = {"units": unit, **column.attrs} if unit else column.attrs
        columns[name] = replace(column, attrs=attrs, origin=stem)
    request.met.update(present, columns)
    return replace(table, columns=columns)


def renamed(request: Request, present: Collection[str], *spellings: str) -> str | None:
    """What `rename` makes of a name. Case counts only where it tells `present` names apart."""
    rename = {str(old): new for old, new in request.rename.items()}
    for spelling in spellings:
        if spelling in rename:
            return rename[spelling]
    keys = {key(spelling) for spelling in spellings}
    return next(
        (new for old, new in rename.items() if key(old) in keys and old not in present), None
    )


def _split_headers(table: Table, request: Request) -> dict[str, tuple[str, str]]:
    whole = {*request.expected.variables, *request.expected.coordinates}
    parts = {name: (name, "") if name in whole else split_header(name) for name in table.columns}
    counts = Counter(stem for stem, _ in parts.values())
    return {
        header: (stem if counts[stem] == 1 else header, unit)
        for header, (stem, unit) in parts.items()
    }


def _refuse_collisions(wanted: dict[str, str | None], label: str) -> None:
    for name, count in Counter(wanted.values()).items():
        if name and count > 1:
            headers = [header for header in wanted if wanted[header] == name]
            raise XdaError(
                f"`rename` gives the columns {listing(headers)} of {label} the same name, "
                f"{name!r}. Rename one, or read the source once for each and pass a list."
            )


def _same(first: Column, second: Column) -> bool:
    return bool((first.texts() == second.texts()).all())
