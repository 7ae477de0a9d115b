"""Tables in text files, as people and spreadsheets save them."""

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xda.arrays import Array
from xda.errors import XdaError, warn
from xda.io.frames import plain_array, without_empty_rows
from xda.io.labels import keyed_by_header
from xda.io.layout import WHITESPACE, Layout, decimal_mark, find_layout, split
from xda.io.names import is_identifier, key
from xda.io.numbers import (
    MISSING_TEXT,
    clean_numbers,
    has_leading_zero,
    is_missing,
    looks_like_number,
)
from xda.io.request import Request
from xda.io.table import Column, Table, is_blank

_SAMPLE_LINES = 1000
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "mean", "average")


def read_delimited(data: bytes, label: str, request: Request) -> Table:
    """Read UTF-8 text. Only its first lines are looked at in Python; pandas reads the rest."""
    stream = io.BytesIO(data)
    head = [line for _ in range(_SAMPLE_LINES) if (line := stream.readline())]
    if not any(line.strip() for line in head):
        raise XdaError(f"{label} is empty. It needs at least a header row, as in 'lat,lon,t2m'.")
    layout = find_layout([line.decode().rstrip("\n") for line in head], label, request)
    body = _without_footer(data[sum(map(len, head[: layout.data_line])) :], layout, label)
    body = _without_remarks(body, head[layout.header_line], layout)
    table = Table({}, label, decimal=request.decimal or decimal_mark(layout))
    parsed = _parse(body, layout, table, request)
    arrays = [column.values for column in parsed]
    _check_widths(arrays, body, layout, label)
    headers, columns = [], []
    for place, (header, unit) in enumerate(zip(layout.headers, layout.units, strict=True)):
        if header or not (is_blank(arrays[place]).all() or _is_row_number(arrays[place], place)):
            headers.append(header or f"column_{place + 1}")
            columns.append(replace(parsed[place], attrs={"units": unit} if unit else {}))
    return without_empty_rows(replace(table, columns=keyed_by_header(headers, columns)))


def _without_footer(body: bytes, layout: Layout, label: str) -> bytes:
    end = len(body)
    while end > 0:
        start = body.rfind(b"\n", 0, end - 1) + 1
        row = split(body[start:end].decode().strip("\n\x1a"), layout.separator)
        cells = [cell for cell in row if cell]
        if (
            cells
            and key(cells[0]).rstrip(":") in _TOTALS
            and all(map(looks_like_number, cells[1:]))
        ):
            warn(f"The last row of {label}, {cells[0]!r}, is taken for a summary and left out.")
        elif len(row) > 1 and cells:
            break
        end = start
    return body[:end]


def _without_remarks(body: bytes, header: bytes, layout: Layout) -> bytes:
    """Drop comment lines, and the headers that files joined end to end repeat."""

    def unless_data(found: re.Match[bytes]) -> bytes:
        row = split(found[0].decode().strip("\n"), layout.separator)
        is_data = len(row) == len(layout.headers) and not found[0].startswith(b"# ")
        return found[0] if is_data else b"\n"

    if b"\n" + header in body:
        body = body.replace(b"\n" + header, b"\n\n")
    return re.sub(rb"(?m)^#.*\n?", unless_data, body) if b"#" in body else body


def _parse(body: bytes, layout: Layout, table: Table, request: Request) -> list[Column]:
    if not body or body.isspace():
        texts = [is_identifier(header) for header in layout.headers]
        return [Column(np.empty(0, dtype=object if text else np.float64)) for text in texts]
    places = range(max([len(layout.headers), *map(len, layout.sample)]))
    text = {place for place in places if _is_text(place, layout, request)}
    serial = {place for place in text if _is_serial(place, body, layout)}
    frame = _read_csv(body, layout, table, request, places, text - serial)
    # pandas reads in pieces, each with a type of its own. Where they disagree, start from text.
    mixed = {place for place in places if frame[place].dtype == object} - text
    if mixed or any(frame[place].dtype.kind != "i" for place in serial):
        frame = _read_csv(body, layout, table, request, places, text | mixed)
    padded = layout.separator != WHITESPACE and f" {layout.separator}".encode() in body[:65536]
    return [
        _text(frame[place].to_numpy(), padded)
        if place in text
        else _numbers(plain_array(frame[place]), table, request)
        for place in places
    ]


def _is_serial(place: int, body: bytes, layout: Layout) -> bool:
    """Whether identifiers are integers with no leading zero to lose, which read much faster."""
    cells = [row[place] for row in layout.sample if place < len(row)]
    if layout.separator == WHITESPACE or not all(map(str.isdigit, cells)):
        return False
    before = re.escape(layout.separator if place else "\n").encode()
    return not any(map(has_leading_zero, cells)) and not re.search(before + rb'[ "+]*0\d', body)


def _read_csv(
    body: bytes, layout: Layout, table: Table, request: Request, places: range, text: set[int]
) -> pd.DataFrame:
    marks = [*MISSING_TEXT, *(mark for mark in request.missing if isinstance(mark, str))]
    # A station may be called "NA", so marks count only among numbers.
    missing: dict[Any, list[str]] = {place: marks for place in places if place not in text}
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if layout.separator == WHITESPACE else layout.separator,
                header=None,
                names=places,
                dtype=dict.fromkeys(text, object),
                na_values=missing,
                keep_default_na=False,
                decimal=table.decimal,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        raise XdaError(
            f"{table.label} is not a regular table: counting from its first data, pandas says "
            f"{str(error).strip()!r}. Mend that line, and put quotes around text that holds "
            f"{layout.separator!r}."
        ) from None


def _is_text(place: int, layout: Layout, request: Request) -> bool:
    if place < len(layout.headers) and is_identifier(layout.headers[place]):
        return True
    cells = {row[place] for row in layout.sample if place < len(row)}
    if any(map(has_leading_zero, cells)):
        return True
    filled = [cell for cell in cells if not is_missing(cell, request)][:50]
    if {cell.lower() for cell in filled} <= {"true", "false"}:
        return False
    return 2 * sum(map(looks_like_number, filled)) < len(filled)


def _text(texts: Array, padded: bool) -> Column:
    if texts.dtype.kind == "i":
        return Column(texts)
    texts = np.array([text.strip() for text in texts], dtype=object) if padded else texts
    return Column(texts, all_text=True)


def _numbers(values: Array, table: Table, request: Request) -> Column:
    """A column that pandas left as text may still be numbers, such as "1 234,5" or "−3"."""
    parsed = clean_numbers(values, table, request) if values.dtype.kind == "O" else None
    return Column(values if parsed is None else parsed)


def _is_row_number(values: Array, place: int) -> bool:
    return place == 0 and values.dtype.kind == "i"


def _check_widths(arrays: list[Array], body: bytes, layout: Layout, label: str) -> None:
    """Refuse rows whose cells may have slid into other columns."""
    width = len(layout.headers)
    for extra in arrays[width:]:
        if (filled := ~is_blank(extra)).any():
            raise XdaError(
                f"Data row {np.argmax(filled) + 1} of {label} has more cells than the {width} of "
                f"its header. Name every column, and put quotes around cells that hold "
                f"{layout.separator!r}, as numbers with a decimal comma may."
            )
    if layout.separator == WHITESPACE and is_blank(arrays[width - 1]).any():
        for number, line in enumerate(body.decode().split("\n"), layout.data_line + 1):
            if 0 < len(split(line, WHITESPACE)) < width:
                raise XdaError(
                    f"Line {number} of {label} has fewer cells than the {width} of its header, "
                    "and spaces do not show which are missing. Write NA in the gaps."
                )
