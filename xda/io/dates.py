"""Dates, from their spelling to datetime64, or to cftime objects in a model's calendar.

A column has many dates but few shapes ("00/00/0000 0:00"). Each shape is matched once, and the
digits of all its cells are then read together. That is many times faster than `strptime`, never
guesses cell by cell, and lets 30 February through for the calendars that have it.
"""

import re
import unicodedata
import warnings
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Array, Booleans, Integers
from xda.errors import XdaError, warn
from xda.io.numbers import is_missing
from xda.io.request import STANDARD_CALENDARS, Request
from xda.io.table import as_text
from xda.io.zones import HOURS, ZONE, zone_offset

MICROSECONDS = {"hour": 3_600_000_000, "minute": 60_000_000, "second": 1_000_000}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:_.h]?(?P<minute>\d\d)(?:[:_.]?(?P<second>\d\d)"
    rf"(?:[.,](?P<fraction>\d{{1,6}})\d*)?)?)? ?(?:(?P<half>[ap])\.?m\.?)? ?{ZONE}"
)
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = (
    r"(?P<year>\d{4})[-/._: ](?P<month>\d\d?)[-/._: ](?P<day>\d\d?)(?!\d)",
    r"(?P<first>\d\d)(?P<mark>:)(?P<middle>\d\d):(?P<year>\d{4})(?!\d)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<middle>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)(?!\d)",
    rf"{_WEEKDAY}(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?{_NAME},?[-/ ]?"
    r"(?P<year>\d{4}|\d\d)(?!\d)",
    rf"{_WEEKDAY}{_NAME}[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ](?P<day>\d\d?)(?!\d)",
    r"(?P<year>\d{4})-(?P<month>\d\d)$",
)
_PATTERNS = [rf" *{date}(?:(?:[t_:-]|,? +)?{_CLOCK}|z)? *" for date in _DATES]
_WIDEST = 48


class Dates(NamedTuple):
    year: Integers
    month: Integers
    day: Integers
    # Since midnight and in UTC where the zone is known, so it may be negative or exceed a day.
    microseconds: Integers
    present: Booleans
    # Whether the cells state their own time zone.
    zoned: bool = False


def parse_dates(texts: Array, where: str, request: Request) -> Dates:
    """From an array of `str`, or of ASCII bytes."""
    year, month, day, clock = np.zeros((4, texts.size), dtype=np.int64)
    present, unordered = np.zeros((2, texts.size), dtype=bool)
    zoned, styles = False, set()
    for rows, cells in _shapes(texts, _PATTERNS, where, request):
        present[rows], clock[rows] = True, _microseconds(cells, texts[rows], where)
        year[rows] = cells.number("year")
        if short := len(cells.text("year")) == 2:
            year[rows] += np.where(year[rows] < 69, 2000, 1900)  # the POSIX rule
        if cells.text("first"):
            day[rows], month[rows] = cells.number("first"), cells.number("middle")
            unordered[rows] = True
            styles.add((cells.text("mark"), short))
        else:
            name = cells.text("name")
            month[rows] = _MONTHS.index(name) + 1 if name else cells.number("month")
            day[rows] = cells.number("day") if cells.text("day") else 1
        zoned |= bool(cells.text("zone") or cells.text("sign"))
    dates = Dates(year, month, day, clock, present, zoned)
    if styles and not _day_comes_first(dates, unordered, styles, texts, where, request):
        day[unordered], month[unordered] = month[unordered], day[unordered]
    return dates


def parse_iso(texts: Array) -> Array | None:
    """Bytes that are all like 2020-04-03 12:00:00, perhaps with a Z, which NumPy reads faster."""
    form = rb"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)Z?"
    if texts.dtype.kind != "S" or not (texts.size and (found := re.fullmatch(form, texts[0]))):
        return None
    characters = np.ascontiguousarray(texts).view(np.uint8).reshape(texts.size, -1)
    width = len(found[1])
    marks = [4, 13, *range(width, min(len(found[0]) + 1, texts.itemsize))]
    times = np.empty(texts.size, "M8[us]")
    for start in range(0, texts.size, 20_000):  # pieces that stay in the cache
        piece = characters[start : start + 20_000]
        if (piece[:, marks] != characters[0, marks]).any() or (piece[:, width - 1] < 48).any():
            return None
        try:
            with warnings.catch_warnings(action="error"):  # NumPy's word on a zone
                times[start : start + 20_000] = piece[:, :width].view(f"S{width}")[:, 0]
        except ValueError, Warning:
            return None
    return times


def parse_clocks(texts: Array, where: str, request: Request) -> tuple[Integers, Booleans]:
    """Times of day in microseconds, and which cells have one."""
    clock, present = np.zeros(texts.size, dtype=np.int64), np.zeros(texts.size, dtype=bool)
    for rows, cells in _shapes(texts, [f" *{_CLOCK} *"], where, request):
        present[rows], clock[rows] = True, _microseconds(cells, texts[rows], where)
    return clock, present


def is_clock(text: str) -> bool:
    return re.fullmatch(_CLOCK, text.strip().lower()) is not None


class _Cells(NamedTuple):
    """Cells of one shape."""

    characters: Array  # (cells, width) of bytes
    found: re.Match[str]

    def text(self, field: str) -> str:
        return self.found.groupdict().get(field) or ""

    def number(self, field: str) -> Integers:
        total = np.zeros(len(self.characters), dtype=np.int32)
        for place in range(*self.found.span(field)):
            total *= 10
            total += self.characters[:, place] - ord("0")
        return total


def _shapes(
    texts: Array, patterns: list[str], where: str, request: Request
) -> Iterator[tuple[Array | slice, _Cells]]:
    characters = _as_bytes(texts)
    digits = characters - ord("0")  # unsigned, so lower characters wrap around
    digits *= digits < 10
    shapes = characters - digits
    for rows in _groups(shapes):
        first = 0 if isinstance(rows, slice) else int(rows[0])
        shape = shapes[first].tobytes().rstrip(b"\0").decode().lower()
        found = next(filter(None, (re.fullmatch(each, shape) for each in patterns)), None)
        if found is not None:
            yield rows, _Cells(characters[rows], found)
            continue
        for text in as_text(pd.unique(texts[rows])):
            if not is_missing(text, request) and not re.fullmatch(r"-999+(\.\d*)?", text.strip()):
                raise XdaError(
                    f"{text[:_WIDEST]!r} in the {where} is not a time that can be read. Write it "
                    "like 2020-04-03T12:00Z, or rename the column if it is not the time."
                )


def _as_bytes(texts: Array) -> Array:
    """(cells, width) of characters. Text too long for a date is cut, and then matches nothing."""
    if texts.dtype.kind == "S":
        return np.ascontiguousarray(texts).view(np.uint8).reshape(texts.size, texts.itemsize)
    width = min(max(map(len, texts[:100]), default=0) + 1, _WIDEST)
    try:
        encoded = texts.astype(f"S{width}")
        if encoded.view(np.uint8)[width - 1 :: width].any():
            encoded = texts.astype(f"S{_WIDEST}")
    except UnicodeEncodeError:
        plain = [unicodedata.normalize("NFKC", text).replace("−", "-") for text in texts]
        encoded = np.array([text.encode("ascii", "replace") for text in plain], f"S{_WIDEST}")
    return encoded.view(np.uint8).reshape(texts.size, encoded.itemsize)


def _groups(shapes: Array) -> list[Array | slice]:
    if (shapes == shapes[:1]).all():
        return [slice(None)] if len(shapes) else []
    codes, _ = pd.factorize(shapes.view(f"S{shapes.shape[1]}").ravel().astype(object))
    order = np.argsort(codes, kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(codes))[:-1]))


def _microseconds(cells: _Cells, texts: Array, where: str) -> Integers:
    hour, minute, second = (cells.number(field) for field in MICROSECONDS)
    wrong = (hour > (12 if cells.text("half") else 24)) | (minute > 59) | (second > 60)
    if wrong.any():
        raise XdaError(
            f"{as_text(texts[wrong])[0]!r} in {where} has no such time of day. Correct it."
        )
    if cells.text("half"):
        hour = hour % 12 + (12 if cells.text("half") == "p" else 0)
    minute += 60 * (hour - HOURS.get(cells.text("zone"), 0))
    if cells.text("sign"):
        ahead = 60 * cells.number("zone_hour") + cells.number("zone_minute")
        minute += ahead if cells.text("sign") == "-" else -ahead
    fraction = cells.number("fraction") * 10 ** (6 - len(cells.text("fraction")))
    total: Integers = (60 * minute + second).astype(np.int64) * MICROSECONDS["second"] + fraction
    return total


def _day_comes_first(
    dates: Dates,
    rows: Booleans,
    styles: set[tuple[str, bool]],
    texts: Array,
    where: str,
    request: Request,
) -> bool:
    """Settle 03/04/2020 for the whole column, whose first numbers are in `dates.day`."""
    if request.dayfirst is not None:
        return request.dayfirst
    first, middle = dates.day[rows], dates.month[rows]
    if middle.max() > 12:
        return False
    if all(mark == "." for mark, _ in styles):  # nobody writes month.day.year
        return True
    # 20/11/18 might as well start with its year.
    year_is_clear = not any(short for _, short in styles) or (dates.year[rows] % 100).max() > 31
    if year_is_clear and (first.max() > 12 or (first == middle).all()):
        return True
    raise XdaError(
        f"Dates such as {as_text(texts[rows])[np.argmax(first != middle)]!r} in {where} can be "
        "read in more than one order. Give dayfirst=True for day/month/year or dayfirst=False for "
        "month/day/year."
    )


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
    if times.dtype == "M8[ns]":
        return times.copy()
    times = times.astype("M8[us]", copy=False)
    ticks, (first, last) = times.view(np.int64), np.array(["1678", "2262"], "M8[us]").view(np.int64)
    if times.size and first <= ticks.min() and ticks.max() <= last:  # so none is missing either
        return (ticks * 1000).view("M8[ns]")
    beyond = ((ticks < first) & ~np.isnat(times)) | (ticks > last)
    return times.copy() if beyond.any() else times.astype("M8[ns]")


def decode_cf_times(values: Array, units: str, calendar: str) -> Array | None:
    """CF times such as "days since 1950-01-01", or None where xarray cannot read them."""
    present = np.isfinite(values) & (np.abs(values.astype(np.float64)) < 9e18)
    # xarray would drop a zone such as EST, and take UTC+2 for two hours behind, as POSIX does.
    if named := re.fullmatch(r"(.{1,80}:\d\d(?:\.\d+)?) ?([A-Z]{3,5}(?:[-+][\d:]+)?)", units):
        if (offset := zone_offset(named[2])) is None:
            return None
        hours, minutes = divmod(abs(offset) // MICROSECONDS["minute"], 60)
        units = named[1] + f" {'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" * bool(offset)
    attrs = {"units": units, "calendar": calendar}
    known = values[present] if present.any() else np.zeros(1)
    exact = known.astype(np.float64) if known.dtype.kind == "f" else known
    try:
        coder = xr.coders.CFDatetimeCoder(time_unit="us")
        # Its warnings are about the precision and the type that it chose, which are settled later.
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            dates = coder.decode(xr.Variable("obs", exact, attrs)).values
    except ValueError, OverflowError, TypeError:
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
