"""Dates as datetime64, or as cftime objects in a model's calendar."""

import warnings
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Array
from xda.errors import XdaError, warn
from xda.io.dates import Dates
from xda.io.request import STANDARD_CALENDARS


def compose(dates: Dates, calendar: str | None, where: str) -> Array:
    if calendar is not None:
        return _compose_cftime(dates, calendar, where)
    days, real = _days(dates)
    if (wrong := dates.present & ~real).any():
        row = int(np.argmax(wrong))
        raise XdaError(
            f"The {where} has year {dates.year[row]}, month {dates.month[row]} and day "
            f"{dates.day[row]}, which is no date. Correct it, or give `dayfirst`, or "
            "calendar='360_day' for a model's calendar."
        )
    times = days.astype("M8[us]") + dates.microseconds.astype("m8[us]")
    times[~dates.present] = np.datetime64("NaT", "us")
    return in_nanoseconds(times)


def decompose(times: Array) -> Dates:
    """The fields of datetime64 or cftime values."""
    present = ~pd.isna(times)
    if times.dtype.kind == "O":
        fields = np.zeros((4, times.size), dtype=np.int64)
        fields[:, present] = np.reshape([_fields(each) for each in times[present]], (-1, 4)).T
        return Dates(fields[0], fields[1], fields[2], fields[3], present)
    times = np.where(present, times.astype("M8[us]"), np.datetime64(0, "us"))
    months, days = times.astype("M8[M]"), times.astype("M8[D]")
    years, month = np.divmod(months.astype(np.int64), 12)
    day, clock = (days - months).astype(np.int64) + 1, (times - days).astype(np.int64)
    return Dates(years + 1970, month + 1, day, clock, present)


def in_calendar(times: Array, calendar: str | None, where: str) -> Array:
    """Everyday dates with the same labels in `calendar`. Those of a model stay as they are."""
    if times.dtype.kind == "M" and calendar is None:
        return in_nanoseconds(times)
    if times.dtype.kind == "O" and calendar_of(times) not in STANDARD_CALENDARS:
        return times.copy()
    return compose(decompose(times), calendar, where)


def calendar_of(times: Array) -> str:
    return next((str(each.calendar) for each in times if hasattr(each, "calendar")), "standard")


def in_nanoseconds(times: Array) -> Array:
    """xarray's usual precision, unless the dates lie beyond its range and would wrap around."""
    if times.dtype != "M8[ns]":
        times = times.astype("M8[us]")
        if ((times < np.datetime64("1678", "us")) | (times > np.datetime64("2262", "us"))).any():
            return times
    return times.astype("M8[ns]")


def decode(values: Array, units: str, calendar: str) -> Array | None:
    """CF times such as "days since 1950-01-01", or None where xarray cannot read them."""
    present = np.isfinite(values) & (np.abs(values.astype(np.float64)) < 9e18)
    attrs = {"units": units, "calendar": calendar}
    known = values[present] if present.any() else np.zeros(1)
    exact = known.astype(np.float64) if known.dtype.kind == "f" else known
    try:
        coder = xr.coders.CFDatetimeCoder(time_unit="us")
        # Its warnings are about the precision and the type that it chose, which are settled later.
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            dates = coder.decode(xr.Variable("obs", exact, attrs)).values
    except (ValueError, OverflowError, TypeError):
        return None
    times = np.full(values.shape, "NaT" if dates.dtype.kind == "M" else np.nan, dtype=dates.dtype)
    times[present] = dates
    return times


def _days(dates: Dates) -> tuple[Array, Array]:
    """The days, and whether each exists."""
    real = (dates.year >= 1) & (dates.year <= 9999) & (dates.month >= 1) & (dates.month <= 12)
    months = np.where(real, 12 * (dates.year - 1970) + dates.month - 1, 0)
    # NumPy converts months slowly, and there are few of them.
    first = months.min(initial=0)
    starts = np.arange(first, months.max(initial=0) + 2).astype("M8[M]").astype("M8[D]")
    months -= first
    real &= (dates.day >= 1) & (dates.day <= np.diff(starts).astype(np.int64)[months])
    return starts[months] + (dates.day - 1).astype("m8[D]"), real


def _fields(time: Any) -> tuple[int, int, int, int]:
    seconds = 3600 * time.hour + 60 * time.minute + time.second
    return time.year, time.month, time.day, 1_000_000 * seconds + time.microsecond


def _compose_cftime(dates: Dates, calendar: str, where: str) -> Array:
    import cftime

    # xarray recognises the class of each calendar, not cftime's general one.
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    fields, codes = np.unique(np.stack(dates[:4], 1)[dates.present], axis=0, return_inverse=True)
    built = np.full(len(fields), np.nan, dtype=object)
    lacking = []
    for place, (year, month, day, clock) in enumerate(fields.tolist()):
        try:
            built[place] = kind(year, month, day) + timedelta(microseconds=clock)
        except ValueError:
            lacking.append(f"{year:04}-{month:02}-{day:02}")
    if lacking:
        warn(
            f"The {calendar} calendar has no {lacking[0]}, found in {where}. Such times are read "
            "as missing. Move them to a day that the calendar has to use them."
        )
    times = np.full(dates.present.size, np.nan, dtype=object)
    times[dates.present] = built[codes.ravel()]
    return times
