"""Tables in text files, as people and spreadsheets save them."""

import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xda.arrays import Array
from xda.errors import XdaError, warn
from xda.io.names import POSITION, is_identifier, key, split_header, usual_role
from xda.io.numbers import (
    MISSING_TEXT,
    clean_numbers,
    decimal_marks,
    has_leading_zero,
    is_missing,
    looks_like_number,
)
from xda.io.request import Request
from xda.io.table import Column, Table, is_blank, keyed_by_header, plain_array, without_empty_rows
from xda.units import is_known

_SAMPLE_LINES = 1000
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "mean", "average")

_WHITESPACE = " "
_SEPARATORS = ("\t", ";", ",", "|")
_LONGEST_PREAMBLE = 500
_Row = list[str]


@dataclass(frozen=True)
class _Layout:
    separator: str
    headers: list[str]
    units: list[str]
    # The line of the header and the first line of data, counted from zero.
    header_line: int
    data_line: int
    # The first rows of data.
    sample: list[_Row]


def read_delimited(data: bytes, label: str, request: Request) -> Table:
    """Read UTF-8 text. Only its first lines are looked at in Python; pandas reads the rest."""
    stream = io.BytesIO(data)
    head = [line for _ in range(_SAMPLE_LINES) if (line := stream.readline())]
    if not any(line.strip() for line in head):
        raise XdaError(f"{label} is empty. It needs at least a header row, as in 'lat,lon,t2m'.")
    layout = _find_layout([line.decode().rstrip("\n") for line in head], label, request)
    body = _without_footer(data[sum(map(len, head[: layout.data_line])) :], layout, label)
    body = _without_remarks(body, head[layout.header_line], layout)
    table = Table({}, label, decimal=request.decimal or _decimal_mark(layout))
    parsed = _parse(body, layout, table, request)
    arrays = [column.values for column in parsed]
    _check_widths(arrays, body, layout, label)
    headers, columns = [], []
    for place, (header, unit) in enumerate(zip(layout.headers, layout.units, strict=True)):
        if header or not (is_blank(arrays[place]).all() or _is_row_number(arrays[place], place)):
            headers.append(header or f"column_{place + 1}")
            columns.append(replace(parsed[place], attrs={"units": unit} if unit else {}))
    return without_empty_rows(replace(table, columns=keyed_by_header(headers, columns)))


def _without_footer(body: bytes, layout: _Layout, label: str) -> bytes:
    end = len(body)
    while end > 0:
        start = body.rfind(b"\n", 0, end - 1) + 1
        row = _split(body[start:end].decode().strip("\n\x1a"), layout.separator)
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


def _without_remarks(body: bytes, header: bytes, layout: _Layout) -> bytes:
    """Drop comment lines, and the headers that files joined end to end repeat."""

    def unless_data(found: re.Match[bytes]) -> bytes:
        row = _split(found[0].decode().strip("\n"), layout.separator)
        is_data = len(row) == len(layout.headers) and not found[0].startswith(b"# ")
        return found[0] if is_data else b"\n"

    if b"\n" + header in body:
        body = body.replace(b"\n" + header, b"\n\n")
    return re.sub(rb"(?m)^#.*\n?", unless_data, body) if b"#" in body else body


def _parse(body: bytes, layout: _Layout, table: Table, request: Request) -> list[Column]:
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
    padded = layout.separator != _WHITESPACE and f" {layout.separator}".encode() in body[:65536]
    return [
        _text(frame[place].to_numpy(), padded)
        if place in text
        else _numbers(plain_array(frame[place]), table, request)
        for place in places
    ]


def _is_serial(place: int, body: bytes, layout: _Layout) -> bool:
    """Whether identifiers are integers with no leading zero to lose, which read much faster."""
    cells = [row[place] for row in layout.sample if place < len(row)]
    if layout.separator == _WHITESPACE or not all(map(str.isdigit, cells)):
        return False
    before = re.escape(layout.separator if place else "\n").encode()
    return not any(map(has_leading_zero, cells)) and not re.search(before + rb'[ "+]*0\d', body)


def _read_csv(
    body: bytes, layout: _Layout, table: Table, request: Request, places: range, text: set[int]
) -> pd.DataFrame:
    marks = [*MISSING_TEXT, *(mark for mark in request.missing if isinstance(mark, str))]
    # A station may be called "NA", so marks count only among numbers.
    missing: dict[Any, list[str]] = {place: marks for place in places if place not in text}
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if layout.separator == _WHITESPACE else layout.separator,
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


def _is_text(place: int, layout: _Layout, request: Request) -> bool:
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


def _check_widths(arrays: list[Array], body: bytes, layout: _Layout, label: str) -> None:
    """Refuse rows whose cells may have slid into other columns."""
    width = len(layout.headers)
    for extra in arrays[width:]:
        if (filled := ~is_blank(extra)).any():
            raise XdaError(
                f"Data row {np.argmax(filled) + 1} of {label} has more cells than the {width} of "
                f"its header. Name every column, and put quotes around cells that hold "
                f"{layout.separator!r}, as numbers with a decimal comma may."
            )
    if layout.separator == _WHITESPACE and is_blank(arrays[width - 1]).any():
        for number, line in enumerate(body.decode().split("\n"), layout.data_line + 1):
            if 0 < len(_split(line, _WHITESPACE)) < width:
                raise XdaError(
                    f"Line {number} of {label} has fewer cells than the {width} of its header, "
                    "and spaces do not show which are missing. Write NA in the gaps."
                )


def _find_layout(lines: list[str], label: str, request: Request) -> _Layout:
    separator, place = _find_header(lines, label, request)
    headers = _header_cells(lines[place], separator)
    rows = [_split(line, separator) for line in lines[place + 1 :]]
    count = _count_header_rows(rows, request)
    extra = [
        _header_cells(line, separator) + [""] * len(headers)
        for line in lines[place + 1 : place + 1 + count]
    ]
    headers = [_best_name(headers, column, extra) for column in range(len(headers))]
    units = _units(extra, len(headers))
    return _Layout(separator, headers, units, place, place + 1 + count, rows[count:])


def _split(line: str, separator: str) -> _Row:
    if separator == _WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _decimal_mark(layout: _Layout) -> str:
    """The mark that most of the clear numbers have. Semicolons are there to free the comma."""
    cells = {cell for row in layout.sample[:300] for cell in row}
    votes = Counter(decimal_marks(cell) for cell in cells)
    if votes[","] == votes["."] == 0 and layout.separator == ";":
        return "," if any("," in cell and looks_like_number(cell) for cell in cells) else "."
    return "," if votes[","] > votes["."] else "."


def _header_cells(line: str, separator: str) -> _Row:
    line = re.sub(r"^\s*(#+|%(?=\s*\w))[ ]*", "", line)
    if separator == _WHITESPACE and '"' not in line:  # "T (K)" is one header
        return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]", line)
    return _split(line, separator)


def _find_header(lines: list[str], label: str, request: Request) -> tuple[str, int]:
    """The separator and the line that give the most names that mean something."""
    expected = request.expected
    names = (
        *expected.variables,
        *expected.coordinates,
        *request.rename,
        *(request.variables or ()),
    )
    known = {key(str(name)) for name in names}
    best: tuple[tuple[int, int], str, int] | None = None
    for separator in (*_SEPARATORS, _WHITESPACE):
        if separator == _WHITESPACE and best is not None and best[0][0]:
            break
        for place in _header_candidates(lines, separator):
            cells = [cell for cell in _header_cells(lines[place], separator) if cell]
            score = (sum(_is_known(cell, known) for cell in cells), len(cells))
            if best is None or score[0] > best[0][0] or (score > best[0] and separator == best[1]):
                best = score, separator, place
    if best is None:
        raise XdaError(
            f"Found no header row in {label}. Its first line should name the columns, as in "
            "'lat,lon,t2m'."
        )
    return best[1], best[2]


def _header_candidates(lines: list[str], separator: str) -> list[int]:
    """Lines of words, up to where the numbers have clearly begun."""
    places: list[int] = []
    numeric = 0
    for place, line in enumerate(lines[:_LONGEST_PREAMBLE]):
        if re.match(r'"?sep=', line, re.I):
            continue
        row = _header_cells(line, separator)
        if len(row) < 2:
            continue
        cells = [cell for cell in row if cell]
        digits = sum(map(looks_like_number, cells))
        if 2 * digits < len(cells) and (digits == 0 or numeric == 0 or not places):
            places.append(place)
        numeric += digits > 0 and len(row) > 2 and not line.startswith("#")
        if numeric > 40:
            break
    return places


def _is_known(header: str, known: set[str]) -> bool:
    """Names of the time do not count, since a row that translates the header has them too."""
    name = re.sub(r"\s*[(\[].*", "", header)
    if len(name) > 60:
        return False
    role = usual_role(split_header(name)[0])[0]
    return key(name) in known or key(header) in known or role in (*POSITION, "variable", "value")


def _count_header_rows(rows: list[_Row], request: Request) -> int:
    """How many rows below the header hold units or descriptions."""
    numeric = {
        place for row in rows[:30] for place, cell in enumerate(row) if looks_like_number(cell)
    }
    for count, row in enumerate(rows):
        if all(re.fullmatch(r"[-=:+]*", cell) for cell in row):
            continue  # empty, or a rule below the header
        cells = [cell for place, cell in enumerate(row) if place in numeric or not numeric]
        cells = [cell for cell in cells if not is_missing(cell, request) or cell in ("m", "mm")]
        digits = [cell for cell in cells if re.match(r"\W?\.?\d", cell)]
        words = len(cells) - len(digits)
        only_ones = words > 1 and set(digits) <= {"1", "1e-3", "0.001"}
        if count > 8 or not (words > len(digits) or only_ones):
            return count
        if not numeric and any(re.match(r"\W?\d", cell) for cell in row):
            return count
    return len(rows)


def _best_name(headers: _Row, column: int, extra: list[_Row]) -> str:
    """The header, unless it means nothing and a row below calls the column the date or time."""
    roles = [usual_role(split_header(header)[0])[0] for header in headers] if extra else []
    for row in extra:
        role = usual_role(re.sub(r"\s*\(.*", "", row[column]))[0]
        if role in ("date", "time") and not roles[column] and role not in roles:
            return row[column]
    return headers[column]


def _units(extra: list[_Row], width: int) -> list[str]:
    rows = [[re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in row[:width]] for row in extra]
    rows = [["" if re.fullmatch(r"[-=:+–]*", cell) else cell for cell in row] for row in rows]
    shares = [sum(map(_is_unit, row)) / max(1, sum(map(bool, row))) for row in rows]
    return rows[shares.index(max(shares))] if rows and max(shares) > 0.25 else [""] * width


def _is_unit(text: str) -> bool:
    return text.upper() == "UTC" or " since " in text or is_known(text)
