"""From the zone that a file states for its times, to UTC."""

import re
import zoneinfo
from dataclasses import replace

import numpy as np
import pandas as pd

from xda.arrays import Array
from xda.errors import XdaError, warn
from xda.io.dates import Dates, compose, decompose
from xda.io.names import unused_name, usual_role
from xda.io.numbers import is_missing
from xda.io.request import Request
from xda.io.table import TIME_ZONE, Table
from xda.io.zones import mentioned_zone, zone_offset

_CURE = "Name it, as in units={'time': 'Europe/Berlin'} or units={'time': 'UTC-6'}."


def is_zone(note: str) -> bool:
    """Whether a note on the time names a zone other than UTC, and not a format or a unit."""
    if (offset := zone_offset(note)) is not None:
        return offset != 0
    local = r"(?i:local.*|l[sd]?t|ortszeit)|[A-Z]{1,3}[SD]T|[A-Z][a-z]{2,}/[A-Z][\w/+-]{2,}"
    return re.fullmatch(local, note) is not None


def in_utc(dates: Dates, zone: str, where: str) -> Dates:
    if (offset := zone_offset(zone)) is not None:
        return dates._replace(microseconds=dates.microseconds - offset)
    if (rules := _rules(zone)) is None:
        raise XdaError(f"The {where} is in the time zone {zone!r}, which could be several. {_CURE}")
    local = pd.DatetimeIndex(compose(dates, None, where))
    times = local.tz_localize(rules, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    if (lost := times.isna() & dates.present).any():
        warn(
            f"Clocks in {zone} changed at {local[lost][0]}, so {lost.sum()} times in {where} are "
            "read as missing. Write them with their offsets to use them."
        )
    return decompose(times.to_numpy())


def with_stated_zone(
    time: Dates | Array,
    used: list[str],
    note: str,
    table: Table,
    column: str | None,
    request: Request,
) -> Dates | Array:
    """By the user's word, else by the words of the header, a column of zones, or the title."""
    words = " ".join([note, *(table.columns[name].origin for name in used)])
    zone = "UTC" if note and zone_offset(note) == 0 else mentioned_zone(words)
    title = _spelled(table.attrs.get(TIME_ZONE, ""), request) * (column is None)
    if not zone or (_is_definite(title) and not _is_definite(zone)):
        zone = title
    if zone_offset(zone) == 0 and (zone or column is None):
        return time
    dates = time if isinstance(time, Dates) else decompose(time)
    where = f"column {used[0]!r} of {table.label}"
    if column is None or _is_definite(zone):
        request.account.column(used[0], f"in the zone {zone!r}")
        return _converted(dates, zone, where, request)
    request.account.column(column, "the zone of each time")
    codes, zones = table.columns[column].distinct()
    fields: list[Array] = [np.array(each) for each in dates[:5]]
    year, month, day, clock, present = fields
    order = np.argsort(codes, kind="stable")
    for text, rows in zip(zones, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=False):
        part = Dates(year[rows], month[rows], day[rows], clock[rows], present[rows])
        part = _converted(part, _spelled(text, request), where, request)
        for whole, own in zip(fields, part[:5], strict=True):
            whole[rows] = own
    return Dates(year, month, day, clock, present)


def with_zones_renamed(table: Table, roles: dict[str, str], request: Request) -> Table:
    """Rename columns of zones, which a later reading would apply to times that are now in UTC."""
    zones = {name for name in table.columns if usual_role(name)[0] == "zone"} | {roles.get("zone")}
    zones -= {*request.expected.riding, None}
    if not zones:
        return table
    columns = {
        unused_name(f"reported_{name}", table.columns) if name in zones else name: column
        for name, column in table.columns.items()
    }
    return replace(table, columns=columns)


def _converted(dates: Dates, zone: str, where: str, request: Request) -> Dates:
    if _is_definite(zone):
        return in_utc(dates, zone, where)
    if dates.present.any():
        fault = f"the time zone {zone[:40]!r}, which could be several" if zone else "no time zone"
        request.account.warn_once(
            f"Times in the {where} have {fault}, and are read as UTC. {_CURE}"
        )
    return dates


def _spelled(text: str, request: Request) -> str:
    """A cell's zone. A number counts hours, or else minutes or seconds."""
    text = text.strip()
    if is_missing(text, request):
        return ""
    if not re.fullmatch(r"[-+]?(0|[1-9]\d*)(\.\d+)?", text) or re.fullmatch(r"[-+]1\d[03]0", text):
        return text if _is_definite(text) else mentioned_zone(text) or text
    number = float(text)
    minutes = 60 * number if abs(number) <= 14 else number if abs(number) <= 840 else number / 60
    if minutes % 15 or abs(minutes) > 840:
        return f"{text}?"
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02.0f}:{abs(minutes) % 60:02.0f}"


def _is_definite(zone: str) -> bool:
    return bool(zone) and (zone_offset(zone) is not None or _rules(zone) is not None)


def _rules(zone: str) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(zone)
    except zoneinfo.ZoneInfoNotFoundError, ValueError, OSError:
        return None
