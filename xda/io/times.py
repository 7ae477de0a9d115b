"""The time of each row, from one column or several."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError, warn
from xda.io.codes import factorized
from xda.io.dates import (
    MICROSECONDS,
    Dates,
    compose,
    decode_cf_times,
    decompose,
    in_calendar,
    is_clock,
    parse_clocks,
    parse_dates,
    parse_iso,
)
from xda.io.names import key, usual_role
from xda.io.numbers import is_missing, measurements
from xda.io.request import Request
from xda.io.table import ZONED, Column, Table, holds_cftime
from xda.io.universal_time import in_utc, is_zone, with_stated_zone
from xda.numerals import looks_like_number
from xda.units import factor

_YEAR_2100 = 4_102_444_800  # in Unix time


def read_time(
    table: Table, roles: dict[str, str], request: Request
) -> tuple[Column | None, list[str]]:
    """The time, if there is one, and the columns that went into it."""
    dated = "date" in roles or {"year", "month", "day"} <= roles.keys()
    dated |= {"year", "dayofyear"} <= roles.keys()
    if "time" in roles and not _is_time_of_day(table.columns[roles["time"]], dated, request):
        return _read_whole(roles["time"], table, roles, request), [roles["time"]]
    if "date" in roles and not {"time", "hour"}.intersection(roles):
        _warn_of_unused_clock(roles["date"], table, request)
        return _read_whole(roles["date"], table, roles, request), [roles["date"]]
    if not dated:
        if "time" in roles:
            warn(
                f"The column {roles['time']!r} of {table.label} holds times of day but no column "
                "holds dates, so the observations have no time. Add a column 'date'."
            )
        return None, []
    dates, used = _read_days(table, roles, request)
    if not dates.microseconds.any():
        clock, present, more = _read_time_of_day(table, roles, request)
        dates = dates._replace(microseconds=clock, present=dates.present & present)
        used += more
        text = _first_text(table.columns[more[0]], request) if more else ""
        if re.search(r"\d ?([-+]\d|[a-z]{3}|z)", text, re.I):
            dates = dates._replace(zoned=True)
    return _finish(dates, used, table, roles, request), used


def _warn_of_unused_clock(date: str, table: Table, request: Request) -> None:
    """Such a column may as well be a sunrise or a duration, so only its user can say."""
    firsts = {
        name: _first_text(column.holding(column.values[:100]), request)
        for name, column in table.columns.items()
        if column.values.dtype.kind in "OSU"
    }
    clocks = [name for name, text in firsts.items() if ":" in text[:3] and is_clock(text[:40])]
    if clocks and ":" not in firsts.get(date, ""):
        request.account.warn_once(
            f"The time in {table.label} is {date!r} alone. If {clocks[0]!r} holds the "
            f"observations' times of day, give rename={{{clocks[0]!r}: 'time'}}."
        )


def _read_whole(name: str, table: Table, roles: dict[str, str], request: Request) -> Column:
    """The time from a single column. Stations share their times, which are then read once."""
    column = table.columns[name]
    sample = column.values[:2000]
    is_text = column.all_text or sample.dtype.kind == "S"
    if not is_text or 2 * len(set(sample)) > sample.size or "zone" in roles:
        return _finish(_read_column(name, table, request), [name], table, roles, request)
    codes, texts = factorized(column.values)
    table = replace(table, columns={**table.columns, name: column.holding(texts)})
    time = _finish(_read_column(name, table, request), [name], table, roles, request)
    return time.holding(time.values[codes])


def _finish(
    time: Dates | Array, used: list[str], table: Table, roles: dict[str, str], request: Request
) -> Column:
    where, note = _where(used[0], table), _note(used, table, request)
    if not isinstance(time, Dates) and time.dtype.kind == "f":
        return Column(time, {"units": note} if note else {})
    source = table.columns[used[0]]
    zoned = time.zoned if isinstance(time, Dates) else _is_in_utc(source, request)
    if not zoned and is_zone(note):
        time = in_utc(time if isinstance(time, Dates) else decompose(time), note, where)
        request.account.column(used[0], f"in the zone {note!r}")
    elif not zoned and " since " not in note and _has_clock(time, used, table, roles, request):
        time = with_stated_zone(time, used, note, table, roles.get("zone"), request)
    if isinstance(time, Dates):
        return Column(compose(time, request.model_calendar, where))
    return Column(in_calendar(time, request.model_calendar, where))


def _is_in_utc(source: Column, request: Request) -> bool:
    """Numbers count from an origin, as Unix time does, and so have no zone to apply."""
    if source.values.dtype.kind == "S":
        return _first_text(source, request).endswith("Z")
    return source.values.dtype.kind != "M" or ZONED in source.attrs


def _has_clock(
    time: Dates | Array, used: list[str], table: Table, roles: dict[str, str], request: Request
) -> bool:
    """Bare dates name days, which a zone must not move to the evening before."""
    if not isinstance(time, Dates) or (len(used) > 1 and {"time", "hour"}.intersection(roles)):
        return True
    return ":" in _first_text(table.columns[used[0]], request)[8:] or bool(time.microseconds.any())


def _where(name: str, table: Table) -> str:
    return f"column {name!r} of {table.label}"


def _note(names: list[str], table: Table, request: Request) -> str:
    """What the user or a header says about the time: its units, or its zone."""
    columns = [table.columns[name] for name in names]
    given = request.units_of("time", *names, *(column.origin for column in columns))
    stated = [column.attribute("units") for column in columns]
    return given or next(filter(is_zone, stated), stated[0])


def _first_text(column: Column, request: Request) -> str:
    cells = (cell for cell in column.values if not pd.isna(cell))
    texts = (cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in cells)
    return next((text for text in texts if not is_missing(text, request)), "")


def _is_time_of_day(column: Column, dated: bool, request: Request) -> bool:
    kind = column.values.dtype.kind
    if kind in "fiu":
        small = not (column.values > 240_000).any()
        return dated and small and " since " not in column.attribute("units")
    if kind in "mM":
        return dated and kind == "m"
    text = _first_text(column, request)
    return is_clock(text) and (dated or ":" in text)


def _read_column(name: str, table: Table, request: Request) -> Dates | Array:
    column = table.columns[name]
    values = column.values
    if values.dtype.kind == "M" or holds_cftime(values):
        return values
    if values.dtype.kind == "m":
        raise XdaError(
            f"The {_where(name, table)} holds durations. Add the start time to them, or divide "
            "them by the model's unit of time."
        )
    if values.dtype.kind in "fiu" or looks_like_number(_first_text(column, request)):
        return _read_numbers(name, table, request)
    header = f"{column.origin} {column.attribute('units')}".lower()
    order = re.search(r"\b(dd\Wmm|mm\Wdd)\Wyy", header)
    if order and request.dayfirst is None:
        request = replace(request, dayfirst=order[1].startswith("dd"))
    if (times := parse_iso(values)) is not None:
        return times
    return parse_dates(_cells(column), _where(name, table), request)


def _cells(column: Column) -> Array:
    return column.values if column.values.dtype.kind == "S" else column.texts()


def _read_numbers(name: str, table: Table, request: Request) -> Dates | Array:
    values, note = measurements(name, table, request), _note([name], table, request)
    if " since " in note.lower():
        return _since(values, note, name, table, request)
    spelling = key(table.columns[name].origin)
    on_earth = any(usual_role(other)[0] == "lat" for other in table.columns)
    if np.isnan(values).all():
        return np.full(values.shape, "NaT", dtype="M8[ns]") if on_earth else values
    if any(word in spelling for word in ("unix", "epoch", "posix")):
        earliest = 0.0
    elif note == "1" or factor(note, "s") is not None:
        return values
    elif (dates := _compact_dates(values)) is not None:
        return dates
    else:  # 1973 and 2001: away from the Earth, a model that counts seconds is the likelier
        earliest = 1e8 if on_earth else 1e9
    if (times := _unix_times(values, earliest)) is not None:
        return times
    if "dat" in spelling and name != "time":
        raise XdaError(
            f"The {_where(name, table)} holds numbers such as {np.nanmax(values):g}, not dates. "
            "Say what they count: a spreadsheet's are units={'time': 'days since 1899-12-30'}."
        )
    # A spreadsheet's days from 1970 to 2050.
    if on_earth and not note and 25_569 < np.nanmin(values) <= np.nanmax(values) < 54_789:
        warn(
            f"The {_where(name, table)} is read as a model's time. If it holds a spreadsheet's "
            "dates, give units={'time': 'days since 1899-12-30'}, and if not, units={'time': '1'}."
        )
    return values


def _since(values: Floats, units: str, name: str, table: Table, request: Request) -> Array:
    calendar = table.columns[name].attribute("calendar") or request.calendar or "standard"
    times = decode_cf_times(values, re.sub("(?i) since ", " since ", units), calendar)
    if times is None:
        raise XdaError(
            f"Cannot read the {_where(name, table)} as {units!r} in the {calendar} calendar. Say "
            "what it counts, as in units={'time': 'days since 1950-01-01'}."
        )
    return times


def _unix_times(values: Floats, earliest: float) -> Array | None:
    """Seconds since 1970, or thousandths of them and so on, if all fall in the years expected."""
    known = values[~np.isnan(values) & (values != 0)]  # loggers write zero before their first fix
    for per_second in (1, 1e3, 1e6, 1e9) if known.size else ():
        late_enough = not earliest or known.min() >= earliest * per_second
        if late_enough and np.abs(known).max() < _YEAR_2100 * per_second:
            ticks = np.round(np.nan_to_num(values) * (1e6 / per_second)).astype(np.int64)
            return np.where(np.isnan(values), np.datetime64("NaT", "us"), ticks.view("M8[us]"))
    return None


def _compact_dates(values: Floats) -> Dates | None:
    """Numbers such as 2020040312, if every one of them spells a date."""
    present = ~np.isnan(values)
    if not 1e7 <= values[present].min() <= values[present].max() < 1e14:
        return None
    latest = str(int(values[present].max()))
    digits = len(latest)
    # Ten digits from 18... are the Unix times of 2027 to 2030.
    years = range(1900 if digits == 10 else 1700, 2201)
    if digits % 2 or int(latest[:4]) not in years or (values[present] % 1).any():
        return None
    padded = np.nan_to_num(values).astype(np.int64) * 10 ** (14 - digits)
    year = padded // 10**10
    month, day, hour, minute, second = (padded // 10**place % 100 for place in (8, 6, 4, 2, 0))
    fits = (year >= years.start) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    fits &= (hour <= 24) & (minute < 60) & (second < 60)
    clock = (3600 * hour + 60 * minute + second) * MICROSECONDS["second"]
    dates = Dates(year, month, day, clock, present)
    return dates if fits[present].all() else None


def _read_days(table: Table, roles: dict[str, str], request: Request) -> tuple[Dates, list[str]]:
    if "date" in roles:
        days = _read_column(roles["date"], table, request)
        if not isinstance(days, Dates) and days.dtype.kind == "f":
            raise XdaError(
                f"The {_where(roles['date'], table)} holds plain numbers, not dates. Say what "
                "they count, as in units={'time': 'days since 1950-01-01'}."
            )
        return days if isinstance(days, Dates) else decompose(days), [roles["date"]]
    by_month = {"month", "day"} <= roles.keys()
    wanted = ("year", "month", "day") if by_month else ("year", "dayofyear")
    used = [roles[part] for part in wanted]
    parts = np.stack([measurements(name, table, request) for name in used])
    present = np.asarray(~np.isnan(parts).any(axis=0))
    whole = np.where(present, parts, 1).astype(np.int64)
    if request.model_calendar is None and (whole[0][present] < 100).any():
        raise XdaError(f"The {_where(used[0], table)} lacks the century. Write years in full.")
    clock = np.round(np.nan_to_num(parts[-1] % 1) * 24 * MICROSECONDS["hour"]).astype(np.int64)
    if by_month:
        return Dates(whole[0], whole[1], whole[2], clock, present), used
    ones = np.ones_like(clock)
    clock += (whole[1] - 1) * 24 * MICROSECONDS["hour"]
    times = compose(Dates(whole[0], ones, ones, clock, present), request.model_calendar, "")
    return decompose(times), used


def _read_time_of_day(
    table: Table, roles: dict[str, str], request: Request
) -> tuple[Integers, Booleans, list[str]]:
    size = next(iter(table.columns.values())).values.size
    name = roles.get("time") or roles.get("hour")
    if name is None:
        return np.zeros(size, dtype=np.int64), np.ones(size, dtype=bool), []
    values, used = table.columns[name].values, [name]
    if values.dtype.kind == "m":
        return values.astype("m8[us]").astype(np.int64), ~np.isnat(values), used
    text = _first_text(table.columns[name], request)
    if values.dtype.kind not in "fiu" and not text.strip().isdigit():
        cells = _cells(table.columns[name])
        for half in (*table.by_key.get("am/pm", ()), *table.by_key.get("ampm", ()))[:1]:
            cells = table.columns[name].texts() + table.columns[half].texts()
            used.append(half)
        return *parse_clocks(cells, _where(name, table), request), used
    in_hours = name == roles.get("hour") or factor(_note(used, table, request), "h") == 1
    if not in_hours and (measurements(name, table, request) % 1 > 0).any():
        raise XdaError(
            f"The {_where(name, table)} has fractions, which may be minutes or parts of an hour "
            "or a day. Write it like 12:30, or give units={'time': 'h'} for decimal hours."
        )
    digits = len(text) if values.dtype.kind not in "fiu" else 0
    header = key(f"{table.columns[name].origin} {_note(used, table, request)}")
    if form := re.search("hhmm(ss)?|hrmn", header):  # 10 is then ten past midnight
        digits = len(form[0])
    clock = _clock_from_numbers(measurements(name, table, request), digits, _where(name, table))
    for part in ("minute", "second") if name == roles.get("hour") else ():
        if part in roles:
            count = measurements(roles[part], table, request)
            if (np.abs(count) > 86_400).any():
                raise XdaError(
                    f"The {_where(roles[part], table)} holds {np.nanmax(np.abs(count)):g}, which "
                    f"is no {part} of a day. Correct it, or rename the column."
                )
            clock += count * MICROSECONDS[part]
            used.append(roles[part])
    return np.round(np.nan_to_num(clock)).astype(np.int64), ~np.isnan(clock), used


def _clock_from_numbers(values: Floats, digits: int, where: str) -> Floats:
    """Hours, or HHMM, or HHMMSS."""
    largest = np.fmax.reduce(values, initial=0)
    if largest <= 24 and digits <= 2:
        return values * MICROSECONDS["hour"]
    packed = values * (100 if largest <= 2400 and digits <= 4 else 1)
    hour, minute, second = packed // 10_000, packed // 100 % 100, packed % 100
    if ((hour > 24) | (minute > 59) | (second > 59) | (values % 1 > 0)).any():
        raise XdaError(f"The {where} is neither hours, HHMM nor HHMMSS. Write it like 12:30.")
    clock: Floats = (3600 * hour + 60 * minute + second) * MICROSECONDS["second"]
    return clock
