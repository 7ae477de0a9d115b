"""From a table to the long form.

`with_roles` says what each column is, `flatten` removes dimensions such as (station, time), and
`long_form` gives one row for each value, with its position and the columns that ride along.
"""

import re
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.arrays import Array, Booleans, Floats
from xda.errors import XdaError, listing
from xda.io.compass import in_hemisphere
from xda.io.depths import warn_of_unplaced_levels
from xda.io.names import DATE_PARTS, POSITION, RESERVED, key, netcdf_name, unused_name
from xda.io.numbers import measurements, numbers
from xda.io.offsets import with_offsets
from xda.io.request import Request
from xda.io.roles import Roles, find_roles, reason
from xda.io.table import OFFSET, Column, Table, as_names, dimension_sizes, is_blank
from xda.io.times import read_time
from xda.io.universal_time import with_zones_renamed
from xda.io.values import read_long, read_wide
from xda.state.catalogue import VERTICAL
from xda.units import convert, factor

_KEPT_ATTRIBUTES = ("units", "long_name", "flag_values", "flag_masks", "flag_meanings")


def with_roles(table: Table, request: Request) -> tuple[Table, Roles]:
    """The table with its arrays set apart, and the roles of the other columns."""
    roles = find_roles(table, request)
    observed = [table.columns[name] for name in roles.observed or [roles.columns["value"]]]
    riding = set(request.expected.riding)
    if request.variables and not request.expected.variables:
        listed = {own for each in observed for own in each.ancillaries}
        riding |= {name for name, column in table.columns.items() if column.origin in listed}
    further = {dim for name in riding & table.columns.keys() for dim in table.columns[name].dims}
    further -= {dim for each in observed for dim in each.dims} | _single_dims(table, roles)
    if not further:
        return table, roles
    if "obs" in further:
        raise XdaError(
            f"A column that rides along in {table.label} has a dimension 'obs' that the observed "
            "values lack. Give that dimension another name with Dataset.rename."
        )
    columns = {name: each for name, each in table.columns.items() if further.isdisjoint(each.dims)}
    arrays = {
        name: replace(each, declared=name not in riding or name in each.dims)
        for name, each in table.columns.items()
        if name not in columns and (name in riding or each.declared)
    }
    table = replace(table, columns=columns, arrays=arrays, further=frozenset(further))
    # The coordinates of the further dimensions no longer compete for the vertical position.
    return table, find_roles(table, request)


def _single_dims(table: Table, roles: Roles) -> set[str]:
    """A buoy's one latitude or depth often has a dimension that its variables lack."""
    names = [roles.columns[role] for role in (*POSITION, "time") if role in roles.columns]
    sizes = dimension_sizes(table.columns[name] for name in names)
    return {dim for dim, size in sizes.items() if size == 1}


def flatten(table: Table, roles: Roles, request: Request) -> Iterator[tuple[Table, Roles]]:
    """One flat table for each set of dimensions that observed variables have."""
    shapes = {column.dims for column in table.columns.values()}
    if len(shapes) == 1 and len(shapes.pop()) == 1 and not table.arrays:
        yield table, roles
        return
    names = list(roles.observed) or [roles.columns["value"]]
    single = _single_dims(table, roles)
    names = _placed_only(names, single, table, roles)
    names = _samples_only(names, single, table, roles) if roles.inferred else names
    warn_of_unplaced_levels(names, table, roles, request)
    groups: dict[frozenset[str], list[str]] = {}
    for name in names:
        groups.setdefault(frozenset(table.columns[name].dims) | single, []).append(name)
    for dims, group in groups.items():
        flat = _flat_table(table, dims, group, leaving=set(names) - set(group))
        columns = {role: name for role, name in roles.columns.items() if name in flat.columns}
        observed = {name: roles.observed[name] for name in group if name in roles.observed}
        yield flat, replace(roles, columns=columns, observed=observed)


def _dims_of(wanted: Iterable[str], table: Table, roles: Roles) -> set[str]:
    names = [roles.columns[role] for role in wanted if role in roles.columns]
    return {dim for name in names for dim in table.columns[name].dims}


def _placed_only(names: list[str], single: set[str], table: Table, roles: Roles) -> list[str]:
    """A variable on other points, such as a staggered wind, must not borrow these positions."""
    horizontal = ("lat", "lon") if "lat" in roles.columns else ("x", "y")
    needed = _dims_of(horizontal, table, roles) - single
    placed = [name for name in names if needed.issubset(table.columns[name].dims)]
    if not placed or (placed != names and not roles.inferred):
        name = next(name for name in names if name not in placed)
        raise XdaError(
            f"{name!r} in {table.label} has the dimensions {listing(table.columns[name].dims)}, "
            f"but the positions have {listing(sorted(needed))}. Name its own positions with "
            "rename={'column': 'lat', ...}."
        )
    return placed


def _samples_only(names: list[str], single: set[str], table: Table, roles: Roles) -> list[str]:
    """Leave out what describes a whole station, and what has a dimension that nothing places."""
    dims = {name: set(table.columns[name].dims) - single for name in names}
    placed = _dims_of((*POSITION, "time", *DATE_PARTS), table, roles)
    placed |= {dim for each in table.columns.values() if OFFSET in each.attrs for dim in each.dims}
    least = _dims_of(("lat", "lon", "time"), table, roles)
    least = (placed if "profile" in table.feature else least) - single
    most = max(map(len, dims.values()))
    return (
        [name for name in names if dims[name] and least <= dims[name] <= placed]
        or [name for name in names if dims[name] and least <= dims[name]]
        or [name for name in names if len(dims[name]) == most]
    )


def _flat_table(table: Table, dims: frozenset[str], group: list[str], leaving: set[str]) -> Table:
    columns = {
        name: column
        for name, column in table.columns.items()
        if dims.issuperset(column.dims) and name not in leaving
    }
    sizes = dimension_sizes((columns[group[0]], *columns.values()))
    padded = len(sizes) > 1
    kept = np.full(tuple(sizes.values()) or 1, not padded)
    for name in group if padded else ():
        kept |= ~is_blank(_spread(columns[name], sizes))
    flat = {name: column.holding(_spread(column, sizes)[kept]) for name, column in columns.items()}
    arrays = {
        name: _flat_array(array, sizes, kept)
        for name, array in table.arrays.items()
        if (dims | table.further).issuperset(array.dims)
    }
    return replace(table, columns=flat, padded=padded, arrays=arrays)


def _flat_array(array: Column, sizes: dict[str, int], kept: Booleans) -> Column:
    """(obs, further dimensions), but for a coordinate that all observations share."""
    further = {dim: size for dim, size in dimension_sizes([array]).items() if dim not in sizes}
    if array.declared and len(further) == len(array.dims):
        return array
    values = _spread(array, sizes | further).reshape(*kept.shape, *further.values())
    return replace(array, values=values[kept], dims=("obs", *further))


def _spread(column: Column, sizes: dict[str, int]) -> Array:
    """A view of the column with all the dimensions of `sizes`."""
    order = [column.dims.index(dim) for dim in sizes if dim in column.dims]
    shape = [size if dim in column.dims else 1 for dim, size in sizes.items()]
    values = column.values.transpose(order).reshape(shape)
    return np.broadcast_to(values, tuple(sizes.values()) or 1)


def long_form(table: Table, roles: Roles, request: Request) -> dict[str, Column]:
    placing, used = _read_positions(table, roles.columns, request)
    request.met.update(roles.columns)
    if roles.observed:
        values = read_wide(table, roles, request)
    else:
        values = read_long(table, roles, placing, request)
    time, time_columns = read_time(table, roles.columns, request)
    if time is not None:
        request.met.add("time")
        placing["time"] = time
        table = with_zones_renamed(table, roles.columns, request)
    placing, offsets = with_offsets(placing, table, request)
    used += offsets
    columns = {name: Column(array) for name, array in values.columns.items()}
    if _is_inferred(table, roles, request):
        columns["variable"] = Column(columns["variable"].values, {"inferred": 1})
    also_riding = set(request.expected.riding).difference(RESERVED)
    riders = _riders(table, {*used, *values.used, *set(time_columns) - also_riding}, placing)
    _explain(table, roles, {*used, *values.used, *time_columns}, request)
    # Positions and a text file's words are new arrays, while other riders may be the user's own.
    for name, column in (placing | riders).items():
        is_new = name in placing or bool(table.columns.get(name, column).coded)
        is_new = is_new and len(roles.observed) <= 1 and column.values.size == values.rows.size
        columns[name] = column.holding(column.values if is_new else values.spread(column.values))
    for name, array in table.arrays.items():
        if name in columns:
            raise XdaError(
                f"{name!r} in {table.label} has the dimensions {listing(array.dims)}, but the "
                f"observations have their own {name!r}. Give it another name with Dataset.rename."
            )
        own = array.values[values.rows] if "obs" in array.dims else array.values.copy()
        kept = (*_KEPT_ATTRIBUTES, "standard_name", "positive")
        columns[name] = _savable(replace(array, values=own), kept)
    return columns


def _explain(table: Table, roles: Roles, used: Collection[str], request: Request) -> None:
    note = request.account.column
    for role, name in roles.columns.items():
        if name in used and not (role.startswith("error") and request.account.knows(name)):
            note(name, f"{role}{_in(name, table, request)}, {reason(name, role, table, request)}")
    why = "as numbers with no other role" if roles.inferred else "as asked for"
    for name, variable in roles.observed.items():
        note(name, f"values of {variable!r}{_in(name, table, request)}, {why}")
    for name in (*table.columns, *table.arrays):
        if not request.account.knows(name):
            note(name, "part of the position" if name in used else "rides along")


def _in(name: str, table: Table, request: Request) -> str:
    column = table.columns[name]
    unit = request.units_of(name, column.origin) or column.attribute("units")
    return f" in {unit!r}" if unit else ""


def as_dataset(columns: Mapping[str, Column]) -> xr.Dataset:
    # The fast path spares xarray a search for dates among the text.
    variables = {
        name: xr.Variable(column.dims, _typed(column.values), dict(column.attrs), fastpath=True)
        for name, column in columns.items()
    }
    coordinates = {
        name: variables.pop(name)
        for name, column in columns.items()
        if column.declared and column.dims != ("obs",)
    }
    return xr.Dataset(variables, coordinates)


def _typed(values: Array) -> Array:
    """NetCDF cannot tell that an empty array of objects is text."""
    return values.astype(str) if values.dtype.kind == "O" and not values.size else values


def _is_inferred(table: Table, roles: Roles, request: Request) -> bool:
    if roles.observed or request.variables:
        return roles.inferred
    return "inferred" in table.columns[roles.columns["variable"]].attrs


def _riders(table: Table, used: Collection[str], taken: dict[str, Column]) -> dict[str, Column]:
    """The other columns, with names and types that NetCDF can hold."""
    riders: dict[str, Column] = {}
    for name, column in table.columns.items():
        if name in used or (name == "obs" and _counts_rows(column.values)):
            continue
        label = f"reported_{name}" if name in (*RESERVED, "obs") else netcdf_name(name)
        riders[unused_name(label, ChainMap(riders, taken))] = _savable(column, _KEPT_ATTRIBUTES)
    return riders


def _savable(column: Column, kept: Collection[str]) -> Column:
    attrs = {each: column.attrs[each] for each in kept if each in column.attrs}
    if column.values.dtype.kind in "Mm" or " since " in column.attribute("units"):
        attrs.pop("units", None)  # xarray would take it for an encoding
    return Column(_writable(column), attrs, column.dims, declared=column.declared)


def _counts_rows(values: Array) -> bool:
    return not values.size or (
        values.dtype.kind in "iu" and (values == np.arange(values.size)).all()
    )


def _writable(column: Column) -> Array:
    values = column.values
    if values.dtype.kind == "f" and values.dtype.itemsize not in (4, 8):
        return values.astype(np.float64)
    return values if values.dtype.kind in "biufMm" else column.texts()


def _read_positions(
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
            spelled = np.full(column.values.size, as_names([unit], table.label)[0])
            positions[f"{name}_units"] = Column(spelled)
    return positions, used


def _read(role: str, name: str, table: Table, request: Request) -> Column:
    column = table.columns[name]
    unit = request.units_of(role, name, column.origin) or column.attribute("units")
    if role in ("lat", "lon"):
        return Column(_degrees(role, name, unit, table, request))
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


def _degrees(role: str, name: str, unit: str, table: Table, request: Request) -> Floats:
    """A latitude or a longitude, counted north or east."""
    values = in_hemisphere(measurements(name, table, request, angle=True), role, table)
    if unit.lower().startswith("rad"):
        return np.degrees(values)
    if not re.fullmatch(r"(deg(rees?)?)?°*(w|west|s|south)", key(unit)):
        return values
    if (values > 0).any() or not (values < 0).any():
        return -values
    request.account.warn_once(
        f"{name!r} in {table.label} is in {unit!r} and also negative, which is taken to say the "
        "same twice. If it lies in the other hemisphere, give it in degrees north or east."
    )
    return values


def _with_one_vertical(positions: dict[str, Column], request: Request) -> dict[str, Column]:
    """Leave each row its preferred vertical position, and set the others aside."""
    needed = set(request.expected.coordinates.values())
    preferred = [each for each in VERTICAL[:-1] if each in needed]
    if needed & {"depth", "height"}:  # these convert, and say more than the number of a level
        unit = positions["pressure"].attribute("units") if "pressure" in positions else ""
        preferred += ["pressure"] * (factor(unit, "dbar") == 1) + ["depth", "height"]
    preferred += ["level"] * ("level" in needed)
    kinds = [each for each in dict.fromkeys([*preferred, *VERTICAL]) if each in positions]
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
