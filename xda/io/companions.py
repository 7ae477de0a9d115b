"""The columns that belong to another: its error, its units and its flags."""

from collections.abc import Collection, Iterable

from xda.io.names import key, without_unit
from xda.io.table import Table


def companions(name: str, patterns: Iterable[str], table: Table) -> list[str]:
    """The columns that are named after `name`, as it is called now or was before `rename`."""
    origin = table.columns[name].origin
    header = f"{origin} ({table.columns[name].attribute('units')})"
    stems = dict.fromkeys((name, origin, without_unit(origin), header))
    wanted = (key(pattern.format(stem)) for stem in stems for pattern in patterns)
    found = [other for each in wanted for other in table.by_key.get(each, ()) if other != name]
    if len(table.by_key[key(name)]) > 1:  # "t_error" does not belong to "T" where there is a "t"
        found = [other for other in found if name in (other[: len(name)], other[-len(name) :])]
    return list(dict.fromkeys(found))


def companion(
    name: str, patterns: Iterable[str], table: Table, besides: Collection[str] = ()
) -> str | None:
    return next((each for each in companions(name, patterns, table) if each not in besides), None)


def ancillaries(name: str, table: Table) -> list[str]:
    """The columns in its CF attribute `ancillary_variables`."""
    if not (listed := table.columns[name].ancillaries):
        return []
    return [other for other, column in table.columns.items() if column.origin in listed]


def is_ancillary(name: str, table: Table) -> bool:
    origin = table.columns[name].origin
    return any(origin in column.ancillaries for column in table.columns.values())
