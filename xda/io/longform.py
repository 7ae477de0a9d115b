"""From a table whose roles are known to the long form."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.arrays import Array
from xda.errors import XdaError, listing
from xda.io.names import RESERVED, netcdf_name, unused_name
from xda.io.positions import read_positions
from xda.io.request import Request
from xda.io.roles import Roles
from xda.io.table import Column, Table
from xda.io.times import read_time
from xda.io.values import read_long, read_wide

_KEPT_ATTRIBUTES = ("units", "long_name", "flag_values", "flag_masks", "flag_meanings")


def long_form(table: Table, roles: Roles, request: Request) -> dict[str, Column]:
    placing, used = read_positions(table, roles.columns, request)
    request.met.update(roles.columns)
    if roles.observed:
        values = read_wide(table, roles, request)
    else:
        values = read_long(table, roles, placing, request)
    time, time_columns = read_time(table, roles.columns, request)
    if time is not None:
        request.met.add("time")
        placing["time"] = time
    columns = {name: Column(array) for name, array in values.columns.items()}
    if _is_inferred(table, roles, request):
        columns["variable"] = Column(columns["variable"].values, {"inferred": 1})
    also_riding = set(request.expected.riding).difference(RESERVED)
    riders = _riders(table, {*used, *values.used, *set(time_columns) - also_riding}, placing)
    for name, column in (placing | riders).items():
        columns[name] = column.holding(column.values.take(values.rows))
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


def _riders(table: Table, used: Collection[str], taken: Collection[str]) -> dict[str, Column]:
    """The other columns, with names and types that NetCDF can hold."""
    riders: dict[str, Column] = {}
    for name, column in table.columns.items():
        if name in used or (name == "obs" and _counts_rows(column.values)):
            continue
        label = f"reported_{name}" if name in (*RESERVED, "obs") else netcdf_name(name)
        riders[unused_name(label, {*taken, *riders})] = _savable(column, _KEPT_ATTRIBUTES)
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
