"""The rows of data in a text table, without its comments, repeated headers and footer."""

import io
import re
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from xda.errors import XdaError, warn
from xda.io.layout import COMMENT_MARKS, WHITESPACE, Layout, is_comment, split, trimmed
from xda.io.names import key
from xda.io.table import check_size
from xda.numerals import MISSING_TEXT, looks_like_number

SAMPLE_LINES = 1000
_PIECE = 100_000  # bytes, which stay in the cache
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "mean", "average")


class Body(NamedTuple):
    """The text from `start` on. Most tables need no change, and a copy would take long."""

    text: bytes
    start: int = 0

    def holds(self, part: bytes) -> bool:
        # One byte is found many times faster than several.
        return all(self.text.find(each, self.start) >= 0 for each in (part[:1], part))

    def has_zero_after(self, separator: bytes) -> bool:
        """Whether a cell after this byte starts like 01049. NumPy rules out most of the text."""
        characters = np.frombuffer(self.text, np.uint8)
        zero = re.compile(re.escape(separator) + rb'[ "+]*0\d')
        for start in range(self.start, characters.size, _PIECE):
            piece = characters[start : start + _PIECE + 1]
            suspects = (piece[:-1] == ord(separator)) & (piece[1:] <= ord("0"))
            if suspects.any() and zero.search(self.text, start, start + _PIECE + 99):
                return True
        return False

    def has_indented_cell(self, separator: bytes) -> bool:
        characters = np.frombuffer(self.text, np.uint8)
        for start in range(self.start, characters.size, _PIECE) if self.holds(b" ") else ():
            piece = characters[start : start + _PIECE + 1]
            ends = (piece[:-1] == ord(separator)) | (piece[:-1] == ord("\n"))
            if (ends & (piece[1:] == ord(" "))).any():
                return True
        return self.text.startswith(b" ", self.start)

    def rows(self) -> bytes:
        return self.text[self.start :]

    def stream(self) -> io.BytesIO:
        stream = io.BytesIO(self.text)
        stream.seek(self.start)
        return stream


def find_body(data: bytes, head: list[bytes], layout: Layout, label: str) -> tuple[Body, Layout]:
    """The rows of a text whose first lines are `head`, and its layout with a sample of them."""
    body = _without_footer(Body(data, sum(map(len, head[: layout.data_line]))), layout, label)
    body = _without_repeats(body, head[layout.header_line : layout.data_line])
    return _within_header(_without_comments(body, layout, label), layout, label)


def _without_footer(body: Body, layout: Layout, label: str) -> Body:
    end = len(body.text)
    while end > body.start:
        start = max(body.text.rfind(b"\n", body.start, end - 1) + 1, body.start)
        line = body.text[start:end].decode()
        row = split(line.strip("\n\x1a"), layout.separator)
        cells = [cell for cell in row if cell]
        is_total = cells and key(cells[0]).rstrip(":") in _TOTALS
        if is_total and all(map(looks_like_number, cells[1:])):
            warn(f"The last row of {label}, {cells[0]!r}, is taken for a summary and left out.")
        elif _is_cut_short(line, layout):
            warn(
                f"{label} seems cut short, and its last row, {line[:60]!r}, is left out. If that "
                "row is whole, end it with a line break."
            )
        elif len(row) > 1 and cells and not _is_remark(cells, layout):
            break
        end = start
    return body._replace(text=body.text[:end])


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


def _without_repeats(body: Body, header: list[bytes]) -> Body:
    """Drop the headers, and the units below them, that files joined end to end repeat."""
    # The rows seldom have every letter of the header.
    letters = (bytes([each]) for each in dict.fromkeys(header[0]))
    if not (all(map(body.holds, letters)) and body.holds(b"\n" + header[0])):
        return body
    rows = body.rows().replace(b"\n" + b"".join(header), b"\n\n")
    return Body(rows.replace(b"\n" + header[0], b"\n\n"))


def _without_comments(body: Body, layout: Layout, label: str) -> Body:
    """A mark starts a comment, unless every row starts with it, as stations #1, #2 and #3 do."""
    marks = [mark.encode() for mark in COMMENT_MARKS if body.holds(mark.encode())]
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

    rows = re.sub(rb'(?m)^[ \t]*(?:"# |%b).*' % b"|".join(marks), unless_data, body.rows())
    if doubtful:
        warn(
            f"{len(doubtful)} rows of {label}, such as that of {doubtful[0][:40]!r}, are taken for "
            "comments and left out. If '#' is part of a name, put the name in quotes."
        )
    if b" #" in rows and layout.sample and _ends_in_number(layout):
        rows = re.sub(rb'(?m)(?<=\d) +#[^"\n]{0,500}$', b"", rows)
    return Body(rows)


def _ends_in_number(layout: Layout) -> bool:
    """Whether " # checked twice" at the end of a row can only be a comment."""
    last = len(layout.headers) - 1
    cells = [row[last] for row in layout.sample if last < len(row)]
    texts = (cell for row in layout.sample for cell in row[:last])
    return any(map(looks_like_number, cells)) and not any(" #" in cell for cell in texts)


def _within_header(body: Body, layout: Layout, label: str) -> tuple[Body, Layout]:
    """Settle the width before pandas gives every row as many cells as the longest."""
    width = len(layout.headers)
    sample = layout.sample
    if not body.start or len(sample) < SAMPLE_LINES / 2:  # lines may have gone since
        lines = (line.decode().rstrip("\n") for line in islice(body.stream(), SAMPLE_LINES))
        sample = [row for line in lines if any(row := split(line, layout.separator))]
    for number, row in enumerate(sample, 1):
        if len(trimmed(row)) > width:
            raise too_many_cells(number, layout, label)
    if any(len(row) > width + 1 for row in sample) and layout.separator != WHITESPACE:
        ends = layout.separator.encode() + b" "
        body = Body(b"\n".join(line.rstrip(ends) for line in body.rows().split(b"\n")))
        sample = [trimmed(row) for row in sample]
    if width > 30:
        check_size(body.text.count(b"\n"), width, label, filled=len(body.text))
    return body, replace(layout, sample=sample)


def too_many_cells(number: int, layout: Layout, label: str) -> XdaError:
    return XdaError(
        f"Data row {number} of {label} has more cells than the {len(layout.headers)} of its "
        f"header. Name every column, and put quotes around cells that hold {layout.separator!r}, "
        "as numbers with a decimal comma may."
    )
