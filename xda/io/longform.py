"""From a table whose roles are known to the long form."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from xda.arrays import Array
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
    riders = _riders(table, {*used, *values.used, *time_columns}, placing)
    for name, column in (placing | riders).items():
        columns[name] = column.holding(column.values.take(values.rows))
    return columns


def as_dataset(columns: Mapping[str, Column]) -> xr.Dataset:
    # The fast path spares xarray a search for dates among the text.
    return xr.Dataset(
        {
            name: xr.Variable(("obs",), _typed(column.values), dict(column.attrs), fastpath=True)
            for name, column in columns.items()
        }
    )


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
        attrs = {each: column.attrs[each] for each in _KEPT_ATTRIBUTES if each in column.attrs}
        if column.values.dtype.kind in "Mm" or " since " in column.attribute("units"):
            attrs.pop("units", None)  # xarray would take it for an encoding
        riders[unused_name(label, {*taken, *riders})] = Column(_writable(column), attrs)
    return riders


def _counts_rows(values: Array) -> bool:
    return not values.size or (
        values.dtype.kind in "iu" and (values == np.arange(values.size)).all()
    )


def _writable(column: Column) -> Array:
    values = column.values
    if values.dtype.kind == "f" and values.dtype.itemsize not in (4, 8):
        return values.astype(np.float64)
    return values if values.dtype.kind in "biufMm" else column.texts()
