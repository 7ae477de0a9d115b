"""Columns that a background can use though it has no variable or coordinate of their names."""

import re
from dataclasses import replace

from xda.errors import XdaError, warn
from xda.io.numbers import is_numeric
from xda.io.request import STANDARD, Request, match
from xda.io.table import Table
from xda.observations.identified import id_column, no_ids
from xda.observations.reports import FROM, SPEED, TOWARDS, Reading, reading_of

_RIVER_ID = re.compile(r"(reach|feature|link|seg(ment)?|riv(er)?|com|catchment|basin)[ _]?id|reach")


def with_further_columns(table: Table, request: Request) -> Request:
    """The request for one table, with its ids and its parts of vectors."""
    expected = request.expected
    own = id_column(expected.ids, table.columns)
    if own is None and expected.needs_ids:
        raise XdaError(no_ids(expected.ids, table.columns))
    has_ids = own or any(_RIVER_ID.fullmatch(name.lower()) for name in table.columns)
    return replace(
        request,
        expected=replace(
            expected,
            variables={**expected.variables, **dict.fromkeys(_of_vectors(table, request), "")},
            riding=(*expected.riding, *(own[1:] if own else ())),
        ),
        needs_position=request.needs_position and not (own if expected.variables else has_ids),
    )


def _of_vectors(table: Table, request: Request) -> list[str]:
    """Components by other names; failing those, a speed together with a direction."""
    expected, readings, observed = request.expected, dict[str, Reading](), set()
    in_words = []
    for name, column in table.columns.items() if expected.vectors else ():
        meaning = column.attribute("standard_name")
        found = match(name, meaning, expected.variables)
        reading = reading_of(name, meaning, expected.vectors)
        # A component's name alone may say which way it points, and that must not be lost.
        if found and (
            found[1] != STANDARD or not reading or reading.part in (SPEED, FROM, TOWARDS)
        ):
            observed.add(found[0])
        elif reading and name not in expected.riding and is_numeric(name, table, request):
            readings[name] = reading
        elif reading and reading.part in (FROM, TOWARDS) and name not in expected.riding:
            in_words.append(name)
    chosen: dict[object, dict[str, str]] = {}
    for name, reading in readings.items():
        if not any(observed.intersection(each.names) for each in reading.vectors):
            chosen.setdefault(reading.vectors, {}).setdefault(reading.part, name)
    names = []
    for parts in chosen.values():
        speed, direction = parts.pop(SPEED, None), parts.pop(FROM, parts.pop(TOWARDS, None))
        if speed and in_words and not (direction or parts):
            warn(
                f"The column {in_words[0]!r} of {table.label} does not hold numbers, so {speed!r} "
                "is not used. Give directions in degrees."
            )
        names += [*parts.values()] or ([speed, direction] if speed and direction else [])
    return names
