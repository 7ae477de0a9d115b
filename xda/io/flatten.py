"""Columns with dimensions, such as (station, time), as flat tables."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from xda.arrays import Array, Booleans
from xda.errors import XdaError, listing
from xda.io.names import DATE_PARTS, POSITION
from xda.io.riding import single_dims
from xda.io.roles import Roles
from xda.io.table import Column, Table, dimension_sizes, is_blank


def flatten(table: Table, roles: Roles) -> Iterator[tuple[Table, Roles]]:
    """One flat table for each set of dimensions that observed variables have."""
    shapes = {column.dims for column in table.columns.values()}
    if len(shapes) == 1 and len(shapes.pop()) == 1 and not table.arrays:
        yield table, roles
        return
    names = list(roles.observed) or [roles.columns["value"]]
    single = single_dims(table, roles)
    names = _placed_only(names, single, table, roles)
    names = _samples_only(names, single, table, roles) if roles.inferred else names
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
