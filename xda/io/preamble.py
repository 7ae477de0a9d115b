"""What the lines above a header say about the table: its place, zone, units and missing marks."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from xda.io.layout import WHITESPACE, split, trimmed, without_mark
from xda.io.names import is_metadata, key, split_header, usual_role
from xda.io.request import Request
from xda.io.table import MISSING_MARKS, TIME_ZONE, Column, Table
from xda.io.zones import mentioned_zone, zone_offset
from xda.numerals import looks_like_number
from xda.units import is_known

_LONGEST_LINE = 400
_MISSING = re.compile(r"(missing|nodata|fill)(data)?(values?)?(code|flag|indicator|mark)?s?")
_ANGLE = re.compile(r"[-+−]?\d[\d.,°'\"′″: ]*[NSEW]?")


def with_preamble(table: Table, lines: list[str], separator: str, request: Request) -> Table:
    lines = [without_mark(line).strip() for line in lines if len(line) <= _LONGEST_LINE]
    entries = list(_entries(lines, separator))
    attrs: dict[str, str] = dict(entries)
    if zone := _zone(lines, entries):
        attrs[TIME_ZONE] = zone
    table = replace(table, attrs=attrs)
    columns = _with_attributes(table, entries, request)
    return replace(table, columns=columns | _position(table, entries, request))


def _entries(lines: list[str], separator: str) -> Iterator[tuple[str, str]]:
    """Names with their values: "Lat: 41, Lon: 11", "LATITUDE = 41", or a row above another."""
    rows = [trimmed(split(line, separator)) for line in lines]
    for line, row in zip(lines, rows, strict=True):
        if len(row) == 2 and separator != WHITESPACE and not re.search("[:=].", row[0]):
            yield row[0].rstrip(" :="), row[1]
            continue
        line = re.sub(
            r"(?i)\b(latitude|longitude) +(?=-?\d)", r"\1=", line.rstrip(separator).strip('"')
        )
        for part in re.split(r"[,;\t ]\s*(?=(?i:lat|latitude|lon|long|longitude) ?[:=])", line):
            if found := re.fullmatch(r"(\S+:\S+) : (.+)|([^:=]+)[:=](.+)", part):
                name, value = (each.strip(" \t,;") for each in found.groups() if each)
                yield name, value
    for names, values in pairwise(rows) if separator != WHITESPACE else ():
        if len(names) == len(values) > 2 and not any(map(looks_like_number, names)):
            yield from zip(names, values, strict=True)


def _zone(lines: list[str], entries: list[tuple[str, str]]) -> str:
    """The zone that is stated, or mentioned as that of the times. A date of export has one too."""
    stated = [value for name, value in entries if usual_role(name)[0] == "zone"]
    if stated:
        return mentioned_zone(stated[0]) or stated[0]
    about_times = (line for line in lines if re.search(r"(?i)\btime(s|stamps?)?\b", line))
    zones = {mentioned_zone(line) for line in about_times if not re.search(r"\d:\d\d:|\d{4}", line)}
    zones |= {
        mentioned_zone(found[1])
        for line in lines
        if (found := re.match(r"(?i)dates\b.* in (\w+)$", line))
    }
    zones.discard("")
    if any(zone_offset(zone) == 0 for zone in zones):
        return ""
    return zones.pop() if len(zones) == 1 else "local" * bool(zones)


def _with_attributes(
    table: Table, entries: list[tuple[str, str]], request: Request
) -> dict[str, Column]:
    columns = dict(table.columns)
    marks = [
        (owner, value)
        for name, value in entries
        for owner, _, attribute in [name.rpartition(":")]
        if _MISSING.fullmatch(key(attribute)) and looks_like_number(value)
    ]
    for name, column in table.columns.items() if marks else ():
        # A mark of 0 or -1 is meant for the values, and is a latitude like any other.
        general = usual_role(name)[0] in ("", "value")
        own = tuple(mark for owner, mark in marks if owner == name or (general and not owner))
        columns[name] = replace(column, attrs={**column.attrs, MISSING_MARKS: own})
    quantities = [
        name
        for name, column in columns.items()
        if column.values.dtype.kind in "fi" and usual_role(name)[0] in ("", "value")
        if not is_metadata(name)
    ]
    for name, value in entries:
        alone = usual_role(name)[0] == "units" and len(quantities) == 1
        owner = quantities[0] if alone else re.sub(r"[:_ ]units?$", "", name)
        if owner not in columns or columns[owner].attribute("units") or split_header(owner)[1]:
            continue
        unit = split_header(value)[1] or value
        if " since " in unit or (not looks_like_number(unit) and is_known(unit)):
            columns[owner] = replace(columns[owner], attrs={**columns[owner].attrs, "units": unit})
            request.account.remark(f"A line above the header gives {owner!r} in {unit!r}.")
    return columns


def _position(table: Table, entries: list[tuple[str, str]], request: Request) -> dict[str, Column]:
    """One station's place, if no column could be the latitude."""
    names = (*table.columns, *request.rename.values())
    if any(
        re.search(r"(?i)(?<![a-z])lat|latitude", name) or usual_role(name)[0] in ("lat", "x")
        for name in names
    ):
        return {}
    found: dict[str, set[tuple[str, str]]] = {"lat": set(), "lon": set()}
    for name, value in entries:
        stem, unit = split_header(name)
        value, note = split_header(value)
        if (role := usual_role(stem)[0]) in found and _ANGLE.fullmatch(value):
            found[role].add((value, unit or note))
    if any(len(each) != 1 for each in found.values()):
        return {}
    request.account.remark("The position is that in the lines above the header.")
    return {
        role: replace(table.constant(value), attrs={"units": unit})
        for role, [(value, unit)] in found.items()
    }
