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
from xda.io.layout import COMMENT_MARKS, WHITESPACE, Layout, find_layout, is_comment, split, trimmed
from xda.io.names import is_identifier, key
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
    check_size,
    is_blank,
    keyed_by_header,
    plain_array,
    without_empty_rows,
)

_SAMPLE_LINES = 1000
_LONGEST_PREAMBLE = 20_000
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "mean", "average")


def read_delimited(data: bytes, label: str, request: Request, separator: str = "") -> Table:
    """Read UTF-8 text. Only its first lines are looked at in Python; pandas reads the rest."""
    head = _head(data)
    if not any(line.strip() for line in head):
        raise XdaError(f"{label} is empty. It needs at least a header row, as in 'lat,lon,t2m'.")
    lines = [line.decode().rstrip("\n") for line in head]
    layout = find_layout(lines, label, request, separator)
    body = _without_footer(data[sum(map(len, head[: layout.data_line])) :], layout, label)
    body = _without_repeats(body, head[layout.header_line : layout.data_line])
    body = _without_comments(body, layout, label)
    body, layout = _within_header(body, layout, label)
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
    head = list(islice(stream, _SAMPLE_LINES))
    while len(head) < _LONGEST_PREAMBLE and head[-200:] and head[-200:][0].startswith(b"#"):
        if not (more := list(islice(stream, _SAMPLE_LINES))):
            break
        head += more
    return head


def _without_footer(body: bytes, layout: Layout, label: str) -> bytes:
    end = len(body)
    while end > 0:
        start = body.rfind(b"\n", 0, end - 1) + 1
        line = body[start:end].decode()
        row = split(line.strip("\n\x1a"), layout.separator)
        cells = [cell for cell in row if cell]
        if (
            cells
            and key(cells[0]).rstrip(":") in _TOTALS
            and all(map(looks_like_number, cells[1:]))
        ):
            warn(f"The last row of {label}, {cells[0]!r}, is taken for a summary and left out.")
        elif _is_cut_short(line, layout):
            warn(
                f"{label} seems cut short, and its last row, {line[:60]!r}, is left out. If that "
                "row is whole, end it with a line break."
            )
        elif len(row) > 1 and cells and not _is_remark(cells, layout):
            break
        end = start
    return body[:end]


def _is_cut_short(line: str, layout: Layout) -> bool:
    """Whether a line with no end lacks cells or decimals that all rows before it have."""
    row = split(line, layout.separator)
    if line.endswith("\n") or is_comment(line, layout.separator) or not re.search(r"\d", line):
        return False
    earlier = layout.sample[:-1]
    if len(earlier) < 2 or len(row) > len(earlier[0]) or len(set(map(len, earlier))) > 1:
        return False
    if len(row) < len(earlier[0]):
        return len(row) > 1 or " " not in line.strip() or line[0].isdigit()
    decimals = {_decimals(each[-1]) for each in earlier}
    return len(earlier) >= 20 and len(decimals) == 1 and -1 < _decimals(row[-1]) < min(decimals)


def _decimals(cell: str) -> int:
    found = re.fullmatch(r"[-+]?\d+(?:[.,](\d*))?", cell)
    return len(found[1] or "") if found else -1


def _is_remark(cells: list[str], layout: Layout) -> bool:
    """Whether a last row is a note, such as its source, in a table whose rows have numbers."""
    if not layout.sample or sum(map(looks_like_number, layout.sample[0])) < 3:
        return False
    words = [cell for cell in cells if cell not in MISSING_TEXT and not re.match(r"\W?\d", cell)]
    return len(cells) == len(words) or (2 * len(words) >= len(cells) and words[0].endswith(":"))


def _without_repeats(body: bytes, header: list[bytes]) -> bytes:
    """Drop the headers, and the units below them, that files joined end to end repeat."""
    if b"\n" + header[0] not in body:
        return body
    return body.replace(b"\n" + b"".join(header), b"\n\n").replace(b"\n" + header[0], b"\n\n")


def _without_comments(body: bytes, layout: Layout, label: str) -> bytes:
    """A mark starts a comment, unless every row starts with it, as stations #1, #2 and #3 do."""
    marks = [mark.encode() for mark in COMMENT_MARKS if mark[0].encode() in body]
    marks = [mark for mark in marks if mark in body]
    if not marks:
        return body
    firsts = [row[0] for row in layout.sample]
    everywhere = bool(firsts) and all(is_comment(first, "\n") for first in firsts)
    named = any(first[:1].isalpha() for first in firsts)
    doubtful: list[str] = []

    def unless_data(found: re.Match[bytes]) -> bytes:
        line = found[0].decode()
        row = split(line, layout.separator)
        whole = len(row) == len(layout.headers) and not re.match(r"\s*\W+ ", line)
        if not is_comment(line, layout.separator) or (whole and everywhere):
            return found[0]
        if whole and named and re.match(r"#\d", line):
            doubtful.append(row[0])
        return b""

    body = re.sub(rb'(?m)^[ \t]*(?:"# |%b).*' % b"|".join(marks), unless_data, body)
    if doubtful:
        warn(
            f"{len(doubtful)} rows of {label}, such as that of {doubtful[0][:40]!r}, are taken for "
            "comments and left out. If '#' is part of a name, put the name in quotes."
        )
    if b" #" in body and layout.sample and _ends_in_number(layout):
        body = re.sub(rb'(?m)(?<=\d) +#[^"\n]*$', b"", body)
    return body


def _ends_in_number(layout: Layout) -> bool:
    """Whether " # checked twice" at the end of a row can only be a comment."""
    last = len(layout.headers) - 1
    cells = [row[last] for row in layout.sample if last < len(row)]
    texts = (cell for row in layout.sample for cell in row[:last])
    return any(map(looks_like_number, cells)) and not any(" #" in cell for cell in texts)


def _within_header(body: bytes, layout: Layout, label: str) -> tuple[bytes, Layout]:
    """Settle the width before pandas gives every row as many cells as the longest."""
    width = len(layout.headers)
    sample = layout.sample
    if any("#" in cell for row in sample for cell in row):  # comments may have gone since
        lines = (line.decode().rstrip("\n") for line in islice(io.BytesIO(body), _SAMPLE_LINES))
        sample = [row for line in lines if any(row := split(line, layout.separator))]
    for number, row in enumerate(sample, 1):
        if len(trimmed(row)) > width:
            raise _too_many_cells(number, layout, label)
    if any(len(row) > width + 1 for row in sample) and layout.separator != WHITESPACE:
        ends = layout.separator.encode() + b" "
        body = b"\n".join(line.rstrip(ends) for line in body.split(b"\n"))
        sample = [trimmed(row) for row in sample]
    if width > 30:
        check_size(body.count(b"\n"), width, label, filled=len(body))
    return body, replace(layout, sample=sample)


def _too_many_cells(number: int, layout: Layout, label: str) -> XdaError:
    return XdaError(
        f"Data row {number} of {label} has more cells than the {len(layout.headers)} of its "
        f"header. Name every column, and put quotes around cells that hold {layout.separator!r}, "
        "as numbers with a decimal comma may."
    )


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
            raise _too_many_cells(int(np.argmax(filled)) + 1, layout, label)
    if layout.separator == WHITESPACE and is_blank(arrays[width - 1]).any():
        for number, line in enumerate(body.decode().split("\n"), layout.data_line + 1):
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
