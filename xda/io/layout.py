"""Where the table is in a text file: its separator, its header rows and its first data."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from xda.errors import XdaError
from xda.io.names import POSITION, key, split_header, usual_role
from xda.io.numbers import decimal_marks, is_missing, looks_like_number
from xda.io.request import Request
from xda.units import is_known

WHITESPACE = " "
_SEPARATORS = ("\t", ";", ",", "|")
_LONGEST_PREAMBLE = 500
_Row = list[str]


@dataclass(frozen=True)
class Layout:
    separator: str
    headers: list[str]
    units: list[str]
    # The line of the header and the first line of data, counted from zero.
    header_line: int
    data_line: int
    # The first rows of data.
    sample: list[_Row]


def find_layout(lines: list[str], label: str, request: Request) -> Layout:
    separator, place = _find_header(lines, label, request)
    headers = _header_cells(lines[place], separator)
    rows = [split(line, separator) for line in lines[place + 1 :]]
    count = _count_header_rows(rows, request)
    extra = [
        _header_cells(line, separator) + [""] * len(headers)
        for line in lines[place + 1 : place + 1 + count]
    ]
    headers = [_best_name(headers, column, extra) for column in range(len(headers))]
    units = _units(extra, len(headers))
    return Layout(separator, headers, units, place, place + 1 + count, rows[count:])


def split(line: str, separator: str) -> _Row:
    if separator == WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def decimal_mark(layout: Layout) -> str:
    """The mark that most of the clear numbers have. Semicolons are there to free the comma."""
    cells = {cell for row in layout.sample[:300] for cell in row}
    votes = Counter(decimal_marks(cell) for cell in cells)
    if votes[","] == votes["."] == 0 and layout.separator == ";":
        return "," if any("," in cell and looks_like_number(cell) for cell in cells) else "."
    return "," if votes[","] > votes["."] else "."


def _header_cells(line: str, separator: str) -> _Row:
    line = re.sub(r"^\s*(#+|%(?=\s*\w))[ ]*", "", line)
    if separator == WHITESPACE and '"' not in line:  # "T (K)" is one header
        return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]", line)
    return split(line, separator)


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
    for separator in (*_SEPARATORS, WHITESPACE):
        if separator == WHITESPACE and best is not None and best[0][0]:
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
