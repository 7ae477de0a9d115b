"""A pandas DataFrame as a table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xda.arrays import Array
from xda.io.labels import keyed_by_header
from xda.io.table import ZONED, Column, Table, holds_cftime, is_blank


def read_frame(frame: pd.DataFrame, label: str) -> Table:
    named = [(_header(name), series) for name, series in frame.items()]
    headers = {header for header, _ in named}
    levels = [(header, level) for header, level in _index_levels(frame) if header not in headers]
    pairs: list[tuple[str, Any]] = [*levels, *named]
    columns = keyed_by_header(
        (header for header, _ in pairs), (_column(cells) for _, cells in pairs)
    )
    return without_empty_rows(Table(columns, label))


def without_empty_rows(table: Table) -> Table:
    arrays = [column.values for column in table.columns.values()]
    if not arrays:
        return table
    arrays.sort(key=lambda array: array.dtype.kind == "O")  # numbers rule out most rows cheaply
    empty = np.flatnonzero(is_blank(arrays[0]))
    for array in arrays[1:]:
        empty = empty[is_blank(array[empty])]
    if not empty.size:
        return table
    columns = table.columns.items()
    return replace(table, columns={k: v.holding(np.delete(v.values, empty)) for k, v in columns})


def plain_array(cells: "pd.Series[Any] | pd.Index[Any]") -> Array:
    """The cells in one of NumPy's own types, with times in UTC."""
    dtype = cells.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return cells.to_numpy()
    if isinstance(dtype, pd.StringDtype):
        return cells.to_numpy(dtype=object, na_value="")
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex(cells).to_timestamp().to_numpy()
    if dtype.kind == "M":
        return _in_utc(cells)
    values = cells.to_numpy(dtype=object)
    return _from_objects(np.where(pd.isna(values), np.nan, values))


def _column(cells: "pd.Series[Any] | pd.Index[Any]") -> Column:
    attrs = {ZONED: 1} if isinstance(cells.dtype, pd.DatetimeTZDtype) else {}
    return Column(plain_array(cells), attrs, all_text=isinstance(cells.dtype, pd.StringDtype))


def _from_objects(values: Array) -> Array:
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("integer", "boolean") and not pd.isna(values).any():
        return np.array(values.tolist())
    if kind in ("integer", "integer-na", "floating", "mixed-integer-float", "decimal", "boolean"):
        return values.astype(np.float64)
    if kind in ("datetime", "datetime64", "date") and not holds_cftime(values):
        return _in_utc(values)
    return values


def _in_utc(cells: Any) -> Array:
    return pd.DatetimeIndex(pd.to_datetime(cells, utc=True)).tz_convert(None).to_numpy()


def _header(label: object) -> str:
    if not isinstance(label, tuple):
        return str(label)
    # Two header rows are a name above its units.
    name, *rest = [str(part) for part in label if not str(part).startswith("Unnamed:")] or [""]
    return " ".join([name, *(f"({part})" for part in rest if part)])


def _index_levels(frame: pd.DataFrame) -> list[tuple[str, Any]]:
    """The levels of the index that say more than the number of the row."""
    levels = []
    for place, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(place)
        dated = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
        if name is not None:
            levels.append((str(name), level))
        elif dated or (level.dtype == object and holds_cftime(level.to_numpy())):
            levels.append(("time", level))
    return levels
