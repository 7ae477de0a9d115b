"""A table's columns as numbers, with messages about the cells that are none."""

import math
import re

import numpy as np
import pandas as pd

from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError, warn
from xda.io.names import key, split_header, usual_role
from xda.io.request import Request
from xda.io.table import MISSING_MARKS, Column, Table, holds_cftime
from xda.numerals import (
    MISSING_TEXT,
    column_reader,
    is_mark,
    looks_like_number,
    read_number,
    tidied,
)

# Marks in some archives and true values in others.
_DOUBTFUL = (
    *(-99, -99.9, -99.99, 99.9, 99.99, 999, 999.9, 9999, 9999.9, 99999, 999999),
    *(-6999, -7777, -7999, -8888, 32767, 65535),
)

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+NSEW]?) ?{_PART}(?:[°o: ] ?(?:{_PART}(?:['′’: ] ?(?:{_PART}[\"′'”]*)?)?)?)? ?([NSEW]?)"
)


def numbers(name: str, table: Table, request: Request, *, angle: bool = False) -> Floats:
    """A column as a new float64 array."""
    values = table.columns[name].values
    if values.dtype.kind in "fiub":
        return values.astype(np.float64)
    if values.dtype.kind not in "OUS":
        raise XdaError(
            f"The column {name!r} of {table.label} holds {values.dtype}, not real numbers. "
            "Convert it, or point to another column with `rename`."
        )
    codes, texts = table.columns[name].distinct()
    parsed, unread = _parse(texts, table, request, angle=angle)
    if unread:
        worst = next((each for each in unread if re.search(r"\d", texts[each])), unread[0])
        row = int(np.argmax(codes == worst)) + 1
        if angle:
            _refuse_other_headers(np.flatnonzero(np.isin(codes, unread)), name, table)
        where = f"{texts[worst][:40]!r} in data row {row}, column {name!r} of {table.label}"
        if all(read_number(texts[worst], mark) is not None for mark in ".,"):
            raise XdaError(f"{where} can be read in two ways. Give decimal='.' or decimal=','.")
        cure = f"Correct it, or give missing=[{texts[worst][:40]!r}] if it stands for no value."
        if np.isnan(parsed).all() or (re.search(r"\d", texts[worst]) and not angle):
            raise XdaError(f"{where} is not a number. {cure}")
        count = np.isin(codes, unread).sum()
        warn(f"{where} is not a number; {count} such cells are read as missing. {cure}")
    return parsed[codes].reshape(values.shape)


def _refuse_other_headers(rows: Integers, name: str, table: Table) -> None:
    """Below a header of other names, the values are of other variables."""
    for row in rows[:100]:
        cells = {
            column.origin: split_header(cell)[0]
            for column in table.columns.values()
            if isinstance(cell := column.values[row], str) and not looks_like_number(cell)
        }
        is_header = usual_role(cells.get(table.columns[name].origin, ""))[0] in ("lat", "lon")
        if is_header and any(key(cell) not in key(own) for own, cell in cells.items()):
            raise XdaError(
                f"Data row {row + 1} of {table.label} is the header of another table. Save each "
                "in a file of its own, and pass a list of them."
            )


def measurements(name: str, table: Table, request: Request, *, angle: bool = False) -> Floats:
    """A column as float64, with NaN for the numbers that mark a missing value."""
    values = numbers(name, table, request, angle=angle)
    values[is_mark(values)] = np.nan
    for mark in (*request.missing, *table.columns[name].attrs.get(MISSING_MARKS, ())):
        number = read_number(mark, ".") if isinstance(mark, str) else mark
        if number is not None:
            single = float(np.float32(np.clip(number, -3e38, 3e38)))
            values[(values == number) | (values == single)] = np.nan
    return values


def warn_of_doubtful_marks(values: Floats, name: str) -> None:
    """Warn where a number such as 999.9 lies far from all the others."""
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)) if values.size else ():
        if not any(math.isclose(extreme, mark, rel_tol=1e-7) for mark in _DOUBTFUL):
            continue
        others = values[(values != extreme) & ~np.isnan(values)]
        if others.size > 2 and np.abs(others - extreme).min() > 2 * np.ptp(others):
            warn(
                f"{name!r} holds {extreme:g}, far from its other values. If that marks a missing "
                f"value, give missing=[{extreme:g}] to read_observations."
            )


def is_numeric(name: str, table: Table, request: Request) -> bool:
    """Whether a column that nobody named holds quantities, though perhaps as text."""
    values = table.columns[name].values
    if values.dtype.kind not in "OU" or holds_cftime(values):
        return values.dtype.kind in "fiu"
    if not values.size:
        return True
    _, texts = Column(values.ravel()[:: max(1, values.size // 2000)]).distinct()
    if any(has_leading_zero(text) for text in texts):
        return False
    read = [looks_like_number(text) for text in texts if not is_missing(text, request)]
    return 2 * sum(read) >= len(read) and any(read)


def stray_text(name: str, table: Table, request: Request) -> str:
    """The first cell that has digits but is no number, if there is one."""
    column = table.columns[name]
    texts = column.distinct()[1] if column.values.dtype.kind in "OU" else []
    odd = (text for text in texts if not looks_like_number(text) and not is_missing(text, request))
    return next((text for text in odd if re.search(r"\d", text)), "")


def clean_numbers(values: Array, table: Table, request: Request) -> Floats | None:
    """Text as numbers, or None unless every cell is beyond doubt."""
    codes, texts = Column(values).distinct()
    parsed, unread = _parse(texts, table, request, angle=False)
    return None if unread else parsed[codes]


def has_leading_zero(text: str) -> bool:
    return len(text) > 1 and text[0] == "0" and text.isdigit()


def is_missing(text: str, request: Request) -> bool:
    return text.strip() in MISSING_TEXT or text.strip() in request.missing


def _parse(
    texts: list[str], table: Table, request: Request, *, angle: bool
) -> tuple[Floats, list[int]]:
    """The number for each text, and the places of those that are neither number nor mark."""
    parsed = np.full(len(texts), np.nan)
    if angle or (request.decimal or table.decimal) == ".":
        parsed[:] = pd.to_numeric(np.array(texts, dtype=object), errors="coerce")
    if not angle and any("," in texts[each] for each in np.flatnonzero(np.isnan(parsed))):
        parsed[:] = np.nan  # beside "1,5", even "1.234" needs a second look
    rest = [
        each for each in np.flatnonzero(np.isnan(parsed)) if not is_missing(texts[each], request)
    ]
    own = [texts[each] for each in rest]
    read = _degrees if angle else column_reader(own, request.decimal, table.decimal)
    readings = {int(each): read(texts[each]) for each in rest}
    parsed[rest] = [np.nan if each is None else each for each in readings.values()]
    return parsed, [place for place, reading in readings.items() if reading is None]


def _degrees(text: str) -> float | None:
    """An angle such as 52,5 or 2.6W or 52°30'15"N, or a spreadsheet's negative (2.6)."""
    found = _ANGLE.fullmatch(re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", tidied(text)))
    if found is None or (found[1] and found[5]):
        return read_number(text, ",")
    parts = [float(part.replace(",", ".")) if part else 0.0 for part in found.groups()[1:4]]
    sign = -1 if (found[1] or found[5]) in ("-", "S", "W") else 1
    return sign * (parts[0] + parts[1] / 60 + parts[2] / 3600) if max(parts[1:]) < 60 else None
