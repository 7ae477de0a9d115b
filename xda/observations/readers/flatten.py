"""Columns with dimensions, such as (station, time), as flat tables."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from xda.arrays import Array
from xda.observations.readers.names import DATE_PARTS, POSITION
from xda.observations.readers.roles import Roles
from xda.observations.readers.table import Column, Table, is_blank


def flatten(table: Table, roles: Roles) -> Iterator[tuple[Table, Roles]]:
    """One flat table for each set of dimensions that observed variables have."""
    shapes = {column.dims for column in table.columns.values()}
    if len(shapes) == 1 and len(shapes.pop()) == 1:
        yield table, roles
        return
    names = list(roles.observed) or [roles.columns["value"]]
    names = _samples_only(names, table, roles) if roles.inferred else names
    base = _dims_of(("lat", "lon") if "lat" in roles.columns else ("x", "y"), table, roles)
    groups: dict[frozenset[str], list[str]] = {}
    for name in names:
        groups.setdefault(frozenset(table.columns[name].dims) | base, []).append(name)
    for dims, group in groups.items():
        flat = _flat_table(table, dims, group, leaving=set(names) - set(group))
        columns = {role: name for role, name in roles.columns.items() if name in flat.columns}
        observed = {name: roles.observed[name] for name in group if name in roles.observed}
        yield flat, replace(roles, columns=columns, observed=observed)


def _dims_of(wanted: Iterable[str], table: Table, roles: Roles) -> set[str]:
    names = [roles.columns[role] for role in wanted if role in roles.columns]
    return {dim for name in names for dim in table.columns[name].dims}


def _samples_only(names: list[str], table: Table, roles: Roles) -> list[str]:
    """Leave out what describes a whole station, and what has a dimension that nothing places."""
    dims = {name: set(table.columns[name].dims) for name in names}
    placed = _dims_of((*POSITION, "time", *DATE_PARTS), table, roles)
    least = _dims_of(("lat", "lon", "time"), table, roles)
    least = placed if "profile" in table.feature else least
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
    sizes: dict[str, int] = {}
    for column in (columns[group[0]], *columns.values()):
        sizes |= zip(column.dims, column.values.shape, strict=True)
    padded = len(sizes) > 1
    kept = np.full(tuple(sizes.values()) or 1, not padded)
    for name in group if padded else ():
        kept |= ~is_blank(_spread(columns[name], sizes))
    flat = {name: column.holding(_spread(column, sizes)[kept]) for name, column in columns.items()}
    return replace(table, columns=flat, padded=padded)


def _spread(column: Column, sizes: dict[str, int]) -> Array:
    """A view of the column with all the dimensions of `sizes`."""
    order = [column.dims.index(dim) for dim in sizes if dim in column.dims]
    shape = [size if dim in column.dims else 1 for dim, size in sizes.items()]
    values = column.values.transpose(order).reshape(shape)
    return np.broadcast_to(values, tuple(sizes.values()) or 1)
