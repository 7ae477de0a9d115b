"""Which columns of a table are position, time, values and errors."""

from dataclasses import dataclass

from xda.errors import XdaError, listing, warn
from xda.io.claims import BACKGROUND, claims
from xda.io.labels import REPEATED
from xda.io.matching import STANDARD, is_sounding_of_surface, match
from xda.io.names import DATE_PARTS, VERTICAL, is_metadata, key, split_header
from xda.io.numbers import is_numeric, stray_text
from xda.io.request import Request
from xda.io.table import Table

_Claims = dict[str, list[tuple[int, str]]]


@dataclass(frozen=True)
class Roles:
    # Role -> the column that plays it.
    columns: dict[str, str]
    # In a wide table, each observed column -> the name of its variable. Empty in a long table.
    observed: dict[str, str]
    # Whether nothing but their type says that those columns are observed.
    inferred: bool = False


def find_roles(table: Table, request: Request) -> Roles:
    claimed = {name: claims(name, table, request) for name in table.columns}
    for name in claimed.keys() & request.expected.riding:
        claimed[name] = [
            each for each in claimed[name] if _may_play(name, each[1], claimed, request)
        ]
    columns = _assign(claimed, table)
    if "variable" in columns and "value" in columns:
        roles = Roles(columns, {})
    else:
        claimed = {
            name: [each for each in own if each[1] not in ("variable", "value")]
            for name, own in claimed.items()
        }
        named = request.variables or request.expected.variables
        roles = (_named_roles if named else _inferred_roles)(claimed, table, request)
    _check(roles, table, request)
    return roles


def _may_play(name: str, role: str, claimed: _Claims, request: Request) -> bool:
    """Whether a riding column keeps a role, as by="time" and a covariate "latitude" must."""
    if role in (name, "time", *DATE_PARTS):
        return True
    others = (own for other, own in claimed.items() if other not in request.expected.riding)
    taken = any(role == each for own in others for _, each in own)
    return role in request.expected.coordinates.values() and not taken


def _assign(claimed: _Claims, table: Table) -> dict[str, str]:
    """Grant the strongest claims first: one column for each role, one role for each column."""
    ranked = sorted(
        (rank, not table.columns[name].declared, place, role, name)
        for place, (name, own) in enumerate(claimed.items())
        for rank, role in own
    )
    columns: dict[str, str] = {}
    for *_, role, name in ranked:
        if role not in columns and name not in columns.values():
            columns[role] = name
    return columns


def _named_roles(claimed: _Claims, table: Table, request: Request) -> Roles:
    observed = _named_columns(claimed, table, request)
    columns = _assign({name: own for name, own in claimed.items() if name not in observed}, table)
    # A name such as "pressure" may be both a variable and a coordinate of the background. It
    # places the other variables if nothing else does.
    needed = set(request.expected.coordinates.values())
    for name in list(observed) if not request.variables else ():
        roles = [role for _, role in claimed[name] if role in needed and role not in columns]
        if roles and len(observed) > 1:
            columns[roles[0]] = name
            del observed[name]
    _take_plain_time(columns, [name for name in claimed if name not in observed], table)
    return Roles(columns, observed)


def _named_columns(claimed: _Claims, table: Table, request: Request) -> dict[str, str]:
    """The columns that `variables` or the background asks for, in the table's order."""
    background = request.expected.variables
    wanted = background
    if request.variables:
        names = (each if each in claimed else split_header(each)[0] for each in request.variables)
        wanted = {name: background.get(name, "") for name in names}
    rivals: dict[str, list[tuple[int, str]]] = {}
    for name, column in table.columns.items():
        if name in request.expected.riding and not (request.variables and name in wanted):
            continue
        found = match(name, column.attribute("standard_name"), wanted)
        if found and found[1] == STANDARD and _is_sounding(name, claimed, table, request):
            continue
        if found and not _is_coordinate(name, claimed, table, request):
            rivals.setdefault(found[0], []).append((found[1], name))
    chosen = {_strongest(own, variable, table): variable for variable, own in rivals.items()}
    observed = {name: chosen[name] for name in table.columns if name in chosen}
    for name in observed if request.variables else ():
        found = match(name, table.columns[name].attribute("standard_name"), background)
        observed[name] = found[0] if found else observed[name]
    return observed


def _is_sounding(name: str, claimed: _Claims, table: Table, request: Request) -> bool:
    return any(
        column.declared
        and set(column.dims) <= set(table.columns[name].dims)
        and any(role in VERTICAL for _, role in claimed[other])
        and is_sounding_of_surface(column.values, request.expected)
        for other, column in table.columns.items()
    )


def _is_coordinate(name: str, claimed: _Claims, table: Table, request: Request) -> bool:
    if table.columns[name].values.dtype.kind in "Mm":
        return True
    return not request.variables and any(
        rank == BACKGROUND or role in ("lat", "lon") or name == "time"
        for rank, role in claimed[name]
    )


def _strongest(rivals: list[tuple[int, str]], variable: str, table: Table) -> str:
    best = [name for strength, name in rivals if strength == min(rivals)[0]]
    if len(best) > 1:
        raise XdaError(
            f"The columns {listing(best)} of {table.label} could each be {variable!r}. "
            f"Choose with rename={{{best[0]!r}: {variable!r}}}."
        )
    return best[0]


def _inferred_roles(claimed: _Claims, table: Table, request: Request) -> Roles:
    columns = _assign(claimed, table)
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
    described = {"flag_meanings", "cf_role"}.intersection(column.attrs)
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
    return meaning.endswith(("standard_error", "status_flag", "number_of_observations")) or any(
        key(name) == f"{key(other)}sigma" for other in table.columns
    )


def _take_plain_time(columns: dict[str, str], free: list[str], table: Table) -> None:
    """Off the Earth "t" is time. On it, it is more often temperature."""
    unclaimed = "t" in free and "t" not in columns.values()
    if unclaimed and not {"lat", "time", *DATE_PARTS}.intersection(columns):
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
