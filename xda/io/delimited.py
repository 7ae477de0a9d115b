"""Tables in text files, as people and spreadsheets save them."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from xda.arrays import Array
from xda.errors import XdaError, warn
from xda.io.body import SAMPLE_LINES, Body, find_body, too_many_cells
from xda.io.codes import factorized
from xda.io.layout import WHITESPACE, Layout, find_layout, is_comment, split
from xda.io.names import is_identifier, split_header, usual_role
from xda.io.numbers import clean_numbers, has_leading_zero, is_missing
from xda.io.preamble import with_preamble
from xda.io.providers import is_coded
from xda.io.request import Request
from xda.io.table import (
    Column,
    Table,
    is_blank,
    keyed_by_header,
    plain_array,
    without_empty_rows,
)
from xda.numerals import MISSING_TEXT, decimal_marks, looks_like_number

_LONGEST_PREAMBLE = 20_000
_WHOLE = "whole"
_LONGEST_BYTES = 64  # of text that is read as bytes, each cell with the room of the longest
_DATE = re.compile(r"\d+[-/.:]\d+[-/.:]\d[ -~]{0,36}|\d\d?:\d\d")


def read_delimited(data: bytes, label: str, request: Request, separator: str = "") -> Table:
    """Read UTF-8 text. Only its first lines are looked at in Python; pandas reads the rest."""
    head = _head(data)
    if not any(line.strip() for line in head):
        raise XdaError(f"{label} is empty. It needs at least a header row, as in 'lat,lon,t2m'.")
    lines = [line.decode().rstrip("\n") for line in head]
    layout = find_layout(lines, label, request, separator)
    _warn_of_earlier_table(lines[: layout.header_line + 1], layout.separator, label)
    body, layout = find_body(data, head, layout, label)
    table = Table({}, label, decimal=request.decimal or _decimal_mark(layout))
    parsed = _parse(body, layout, table, request)
    arrays = [column.values for column in parsed]
    _check_widths(arrays, body, layout, label)
    headers, columns = [], []
    for place, (header, unit) in enumerate(zip(layout.headers, layout.units, strict=True)):
        if header or not (is_blank(arrays[place]).all() or _is_row_number(arrays[place], place)):
            headers.append(header or f"column_{place + 1}")
            columns.append(replace(parsed[place], attrs={"units": unit} if unit else {}))
    table = without_empty_rows(replace(table, columns=keyed_by_header(headers, columns)))
    parts = "" if separator else f"Its cells are parted by {layout.separator!r}. "
    request.account.remark(f"{parts}Its header is line {layout.header_line + 1}.")
    return with_preamble(table, lines[: layout.header_line], layout.separator, request)


def _warn_of_earlier_table(lines: list[str], separator: str, label: str) -> None:
    """`lines` end with the header. A position above it is of no use if it has one of its own."""
    rows = [[] if is_comment(line, separator) else split(line, separator) for line in lines]
    placed = [
        place
        for place, row in enumerate(rows)
        if {"lat", "lon"} <= {usual_role(split_header(cell)[0])[0] for cell in row[:200]}
    ]
    is_second = len(placed) > 1 and placed[-1] == len(rows) - 1
    if is_second and any(map(looks_like_number, rows[placed[0] + 1])):
        warn(
            f"{label} holds several tables, and those above line {len(rows)} are left out. Save "
            "each in a file of its own, and pass a list of them."
        )


def _head(data: bytes) -> list[bytes]:
    """The first lines, with any comments that precede them."""
    stream = io.BytesIO(data)
    head = list(islice(stream, SAMPLE_LINES))
    while len(head) < _LONGEST_PREAMBLE and head[-200:] and head[-200:][0].startswith(b"#"):
        if not (more := list(islice(stream, SAMPLE_LINES))):
            break
        head += more
    return head


def _parse(body: Body, layout: Layout, table: Table, request: Request) -> list[Column]:
    if not re.compile(rb"\S").search(*body):
        texts = [is_identifier(header) for header in layout.headers]
        return [Column(np.empty(0, dtype=object if text else np.float64)) for text in texts]
    places = range(max([len(layout.headers), *map(len, layout.sample)]))
    text = {place for place in places if _is_text(place, layout, request)}
    quick = {place: kind for place in text if (kind := _quick_type(place, body, layout))}
    frame = _read_csv(body, layout, table, request, places, dict.fromkeys(text, object) | quick)
    # pandas reads in pieces, each with a type of its own. Where they disagree, start from text.
    mixed = {place for place in places if frame[place].dtype == object} - text
    unfit = {place for place, kind in quick.items() if not _fits(frame[place].to_numpy(), kind)}
    if mixed or unfit:
        quick = {place: kind for place, kind in quick.items() if place not in unfit}
        types = dict.fromkeys(text | mixed, object) | quick
        frame = _read_csv(body, layout, table, request, places, types)
    padded = layout.separator != WHITESPACE and f" {layout.separator}".encode() in body.text[:65536]
    columns = []
    for place in places:
        if place not in text:
            columns.append(_numbers(plain_array(frame[place]), table, request))
            continue
        kind = quick.get(place, "O")
        cells = np.asarray(frame[place], None if kind == _WHOLE else kind)
        as_it_is = kind == _WHOLE or (kind != "O" and _holds_dates(place, layout, cells))
        columns.append(Column(cells) if as_it_is else _text(cells, padded))
    return columns


def _quick_type(place: int, body: Body, layout: Layout) -> str:
    """A type for text that spares a Python object for each cell, if its sample allows one.

    Identifiers may be whole numbers with no leading zero to lose. Other text may be bytes, with
    room to spare unless all cells are alike in length.
    """
    cells = list(_cells(place, layout))
    if len(cells) <= SAMPLE_LINES / 2:
        return ""
    distinct, before = set(cells), (layout.separator if place else "\n").encode()
    digits = layout.separator != WHITESPACE and all(map(str.isdigit, distinct))
    if digits and not any(map(has_leading_zero, distinct)) and not body.has_zero_after(before):
        return _WHOLE
    lengths = {len(cell.encode()) for cell in distinct}
    is_code = len(lengths) == 1 and all(cell[-1:].isdigit() for cell in distinct)
    width = (max(lengths) + (2 if is_code else 10)) // 8 * 8 + 8
    return f"S{width}" if width <= _LONGEST_BYTES else ""


def _holds_dates(place: int, layout: Layout, cells: Array) -> bool:
    """Whether these bytes are times, which are read faster as they are."""
    header = layout.headers[place] if place < len(layout.headers) else ""
    return bool(
        usual_role(split_header(header)[0])[0] in ("time", "date")
        and all(map(_DATE.fullmatch, set(_cells(place, layout))))
        and np.ascontiguousarray(cells).view(np.uint8).max(initial=0) < 128
    )


def _fits(values: Array, kind: str) -> bool:
    """Whether the whole column bears out the type that its sample suggested."""
    if kind == _WHOLE:
        return values.dtype.kind == "i"
    width = int(kind[1:])
    return not np.ascontiguousarray(values, dtype=kind).view(np.uint8)[width - 1 :: width].any()


def _read_csv(
    body: Body,
    layout: Layout,
    table: Table,
    request: Request,
    places: range,
    types: dict[int, Any],
) -> pd.DataFrame:
    marks = [*MISSING_TEXT, *(mark for mark in request.missing if isinstance(mark, str))]
    types = {place: kind for place, kind in types.items() if kind != _WHOLE}
    indented = layout.separator == WHITESPACE or body.has_indented_cell(layout.separator.encode())
    # A station may be called "NA", so marks count only among numbers.
    missing: dict[Any, list[str]] = {place: marks for place in places if place not in types}
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                body.stream(),
                sep=r"\s+" if layout.separator == WHITESPACE else layout.separator,
                header=None,
                names=places,
                dtype=types,
                na_values=missing,
                keep_default_na=False,
                decimal=table.decimal,
                skipinitialspace=indented,  # which slows pandas down
            )
    except pd.errors.ParserError as error:
        raise XdaError(
            f"{table.label} is not a regular table: counting from its first data, pandas says "
            f"{str(error).strip()!r}. Mend that line, and put quotes around text that holds "
            f"{layout.separator!r}."
        ) from None


def _is_text(place: int, layout: Layout, request: Request) -> bool:
    header = layout.headers[place] if place < len(layout.headers) else ""
    cells = set(_cells(place, layout))
    if is_identifier(header) or any(map(has_leading_zero, cells)) or is_coded(header, cells):
        return True
    filled = [cell for cell in cells if not is_missing(cell, request)][:50]
    if {cell.lower() for cell in filled} <= {"true", "false"}:
        return False
    return 2 * sum(map(looks_like_number, filled)) < len(filled)


def _cells(place: int, layout: Layout) -> Iterator[str]:
    return (row[place] for row in layout.sample if place < len(row))


def _text(cells: Array, padded: bool) -> Column:
    codes, found = factorized(cells)
    given = (each.decode() if isinstance(each, bytes) else each for each in found.tolist())
    texts = [each if isinstance(each, str) else "" for each in given]
    # An apostrophe keeps a spreadsheet from taking a name for a formula.
    tidy = [text[1:] if text[:2] in ("'-", "'=", "'+", "'@") else text for text in texts]
    tidy = [text.strip() for text in tidy] if padded else tidy
    values = np.array(tidy, dtype=object).take(codes)
    return Column(values, all_text=True, coded=(values, codes, texts) if tidy == texts else None)


def _numbers(values: Array, table: Table, request: Request) -> Column:
    """A column that pandas left as text may still be numbers, such as "1 234,5" or "−3"."""
    parsed = clean_numbers(values, table, request) if values.dtype.kind == "O" else None
    return Column(values if parsed is None else parsed)


def _is_row_number(values: Array, place: int) -> bool:
    return place == 0 and values.dtype.kind == "i"


def _check_widths(arrays: list[Array], body: Body, layout: Layout, label: str) -> None:
    """Refuse rows whose cells may have slid into other columns."""
    width = len(layout.headers)
    for extra in arrays[width:]:
        if (filled := ~is_blank(extra)).any():
            raise too_many_cells(int(np.argmax(filled)) + 1, layout, label)
    if layout.separator == WHITESPACE and is_blank(arrays[width - 1]).any():
        for number, line in enumerate(body.rows().decode().split("\n"), layout.data_line + 1):
            if 0 < len(split(line, WHITESPACE)) < width:
                raise XdaError(
                    f"Line {number} of {label} has fewer cells than the {width} of its header, "
                    "and spaces do not show which are missing. Write NA in the gaps."
                )


def _decimal_mark(layout: Layout) -> str:
    """The mark that most of the clear numbers have. Semicolons are there to free the comma."""
    if any(is_coded(each, _cells(place, layout)) for place, each in enumerate(layout.headers)):
        return "."
    cells = {cell for row in layout.sample[:300] for cell in row}
    votes = Counter(decimal_marks(cell) for cell in cells)
    if votes[","] == votes["."] == 0 and layout.separator == ";":
        return "," if any("," in cell and looks_like_number(cell) for cell in cells) else "."
    return "," if votes[","] > votes["."] else "."
