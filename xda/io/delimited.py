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
from xda.errors import XdaError
from xda.io.body import SAMPLE_LINES, Body, find_body, too_many_cells
from xda.io.layout import WHITESPACE, Layout, find_layout, split
from xda.io.names import is_identifier, split_header, usual_role
from xda.io.numbers import (
    MISSING_TEXT,
    clean_numbers,
    decimal_marks,
    has_leading_zero,
    is_missing,
    looks_like_number,
)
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

_LONGEST_PREAMBLE = 20_000
_WHOLE, _SHORT = "whole", "S8"
_DATE = re.compile(r"\d+[-/.:]\d+[-/.:]\d[ -~]{0,36}|\d\d?:\d\d")


def read_delimited(data: bytes, label: str, request: Request, separator: str = "") -> Table:
    """Read UTF-8 text. Only its first lines are looked at in Python; pandas reads the rest."""
    head = _head(data)
    if not any(line.strip() for line in head):
        raise XdaError(f"{label} is empty. It needs at least a header row, as in 'lat,lon,t2m'.")
    lines = [line.decode().rstrip("\n") for line in head]
    layout = find_layout(lines, label, request, separator)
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
    types: dict[int, str | type] = dict.fromkeys(text, str)
    frame = _read_csv(body, layout, table, request, places, types | quick)
    # pandas reads in pieces, each with a type of its own. Where they disagree, start from text.
    mixed = {place for place in places if frame[place].dtype == object} - text
    if mixed or not all(_fits(frame[place].to_numpy(), kind) for place, kind in quick.items()):
        types, quick = dict.fromkeys(text | mixed, str), {}
        frame = _read_csv(body, layout, table, request, places, types)
    padded = layout.separator != WHITESPACE and f" {layout.separator}".encode() in body.text[:65536]
    columns = []
    for place in places:
        if place not in text:
            columns.append(_numbers(plain_array(frame[place]), table, request))
        elif (kind := quick.get(place, "")) in ("", _SHORT):
            columns.append(_text(frame[place], bool(kind), padded, body))
        else:
            columns.append(Column(np.asarray(frame[place], None if kind == _WHOLE else kind)))
    return columns


def _quick_type(place: int, body: Body, layout: Layout) -> str:
    """A type for text that spares a Python object for each cell, if its sample allows one.

    Identifiers may be whole numbers with no leading zero to lose. Times and codes may be bytes.
    """
    cells = list(_cells(place, layout))
    header = layout.headers[place] if place < len(layout.headers) else ""
    longest = max(map(len, cells)) if len(cells) > SAMPLE_LINES / 2 else 99
    if usual_role(split_header(header)[0])[0] in ("time", "date"):
        return (
            f"S{max(longest + 3, 9)}" if longest < 99 and all(map(_DATE.fullmatch, cells)) else ""
        )
    before = (layout.separator if place else "\n").encode()
    digits = layout.separator != WHITESPACE and all(map(str.isdigit, cells))
    if digits and not any(map(has_leading_zero, cells)) and not body.has_zero_after(before):
        return _WHOLE
    return _SHORT if longest < 7 and all(map(str.isascii, cells)) else ""


def _fits(values: Array, kind: str) -> bool:
    """Whether the whole column bears out the type that its sample suggested."""
    if kind == _WHOLE:
        return values.dtype.kind == "i"
    characters = np.ascontiguousarray(values, dtype=kind).view(np.uint8)
    width = int(kind[1:])
    return not characters[width - 1 :: width].any() and bool(characters.max(initial=0) < 128)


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
                skipinitialspace=True,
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


def _text(cells: "pd.Series[Any]", is_short: bool, padded: bool, body: Body) -> Column:
    codes = None
    if is_short:  # eight bytes compare as one integer
        codes, distinct = pd.factorize(np.ascontiguousarray(cells, _SHORT).view(np.uint64))
        cells = pd.Series(np.asarray(distinct).view(_SHORT).astype(str))
    cells = cells.fillna("").str.strip() if padded else cells.fillna("")
    if body.holds(b"'"):  # which keeps a spreadsheet from taking a name for a formula
        cells = cells.str.replace(r"^'([-=+@])", r"\1", regex=True)
    texts = cells.to_numpy(dtype=object)
    return Column(texts if codes is None else texts.take(codes), all_text=True)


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
