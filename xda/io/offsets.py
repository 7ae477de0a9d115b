"""Positions that a file gives in two parts: a pixel's delay, or a bin's height above its sensor."""

from datetime import timedelta

import numpy as np

from xda.arrays import Array, Floats
from xda.io.numbers import numbers
from xda.io.request import Request
from xda.io.table import OFFSET, Column, Table
from xda.units import convert


def with_offsets(
    placing: dict[str, Column], table: Table, request: Request
) -> tuple[dict[str, Column], list[str]]:
    """The time and position with their offsets, and the columns that held those."""
    placing, used = dict(placing), []
    for name, column in table.columns.items():
        if not (offset := column.attribute(OFFSET)) or name != column.origin:
            continue
        sign, role = -1 if offset[0] == "-" else 1, offset[1:]
        if role not in placing or (role == "time" and placing[role].values.dtype.kind == "f"):
            request.account.warn_once(
                f"{name!r} in {table.label} is not used, because there is no {role} to count from."
            )
            continue
        base = placing[role]
        if role == "time":
            values = _later(base.values, sign * _seconds(name, table, request))
        else:
            unit = base.attribute("units") or "m"
            steps = convert(numbers(name, table, request), column.attribute("units"), unit)
            values = base.values + sign * steps
        placing[role] = base.holding(values)
        request.account.column(name, f"{'taken from' if sign < 0 else 'added to'} the {role}")
        used.append(name)
    return placing, used


def _seconds(name: str, table: Table, request: Request) -> Floats:
    """With zero for a gap, which leaves a pixel the time of its file."""
    column = table.columns[name]
    if column.values.dtype.kind == "m":
        seconds = column.values / np.timedelta64(1, "s")
    else:
        seconds = convert(numbers(name, table, request), column.attribute("units"), "s")
    return np.where(np.abs(seconds) < 1e9, seconds, 0.0)


def _later(times: Array, seconds: Floats) -> Array:
    if times.dtype.kind == "M":
        return np.asarray(times + np.round(seconds * 1e6).astype("m8[us]"))
    pairs = zip(times, seconds, strict=True)
    return np.array([time + timedelta(0, step) if time == time else time for time, step in pairs])
