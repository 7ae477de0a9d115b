"""The shape of a text table: its separator, its header, and the rows of units below that.

The rows of data decide. A header is a row of words as wide as they are, with words where they have
numbers. What the words mean counts only between lines that fit equally well.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from xda.errors import XdaError
from xda.io.names import POSITION, key, split_header, usual_role
from xda.io.numbers import is_missing
from xda.io.request import Request
from xda.io.table import check_size
from xda.numerals import MISSING_TEXT, looks_like_number
from xda.units import is_known

WHITESPACE = " "
COMMENT_MARKS = ("#", "%", "//", "!")
type Row = list[str]

_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)
_MARK = re.compile(r'\s*(?:#+|%+(?=\s*\w)|//+(?=[^/])|!+(?=\s*\w)|(?="# ))[ ]*')
_VALUE = re.compile(r"[-+−–(<>'=\"]{0,2}[.,]?\d")
# Numbers with a separator between them, which show that the line was split at another.
_JOINED = re.compile(r"\d[;\t|]\s*[-+]?\d|^[-+]?\d+ +[-+]?\d+$")
_RULE = re.compile(r"[-=:+–]*")
# So many rows, and cells of each, are enough to tell the shape.
_ROWS, _CELLS = 30, 200


@dataclass(frozen=True)
class Layout:
    separator: str
    headers: list[str]
    units: list[str]
    # The line of the header and the first line of data, counted from zero.
    header_line: int
    data_line: int
    # The first rows of data, without comments.
    sample: list[Row]


class _HeaderScore(NamedTuple):
    """How well a line suits as the header. Lines are compared field by field, in this order."""

    fits: bool
    splits_cleanly: bool
    uncommented: bool
    known_names: int
    in_last_block: bool
    delimited: bool
    names: int
    # Below a title of as many words, or above rows that describe the columns.
    order: int


def find_layout(lines: list[str], label: str, request: Request, separator: str = "") -> Layout:
    known = _known_names(request)
    found = [
        (score, each, place)
        for each in ([separator] if separator else _SEPARATORS)
        if each == WHITESPACE or any(each in line for line in lines)
        for score, place in _headers(lines, each, known)
    ]
    if not found:
        raise XdaError(
            f"Found no header row in {label}. Its first line should name the columns, as in "
            "'lat,lon,t2m'."
        )
    _, separator, place = max(found, key=lambda each: each[0])
    headers = trimmed(header_cells(lines[place], separator))
    check_size(1, len(headers), label)
    rows = [split(line, separator) for line in lines[place + 1 :]]
    count = _count_header_rows(rows, request)
    below = lines[place + 1 : place + 1 + count]
    extra = [header_cells(line, separator) for line in below]
    extra = [row + [""] * len(headers) for row in extra if not _gives_widths(row)]
    headers = _with_names_of_time(headers, extra)
    data = list(zip(rows[count:], lines[place + 1 + count :], strict=True))
    sample = [row for row, line in data if any(row) and not is_comment(line, separator)]
    sample = sample or [row for row, _ in data if len(row) == len(headers)]
    # Empty cells at the end of the header name nothing, but leave room for a column.
    width = min(
        len(header_cells(lines[place], separator)), max(map(len, map(trimmed, [*sample, []])))
    )
    headers += [""] * (width - len(headers))
    if _has_row_names(headers, sample):
        headers, extra = ["", *headers], []
    return Layout(separator, headers, _units(extra, len(headers)), place, place + 1 + count, sample)


def split(line: str, separator: str) -> Row:
    if separator == WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def trimmed(row: Row) -> Row:
    """Without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def is_comment(line: str, separator: str) -> bool:
    """A spreadsheet's #N/A and a synoptic /// are missing values."""
    return bool(_MARK.match(line)) and line.partition(separator)[0].strip() not in MISSING_TEXT


def without_mark(line: str) -> str:
    found = _MARK.match(line)
    return line[found.end() :] if found else line


def header_cells(line: str, separator: str) -> Row:
    if line.partition(separator)[0].strip() != "#" or separator == WHITESPACE:
        line = without_mark(line)
    if separator == WHITESPACE and '"' not in line:  # "T (K)" is one header
        note = r"[(\[][^()\[\]]*[)\]]"
        return re.findall(rf"[^\s(\[]+(?:\s*{note})?|{note}", line)
    return split(line, separator)


def _known_names(request: Request) -> set[str]:
    expected = request.expected
    names = (
        *expected.variables,
        *expected.coordinates,
        *request.rename,
        *(request.variables or ()),
    )
    return {key(str(name)) for name in names}


def _headers(
    lines: list[str], separator: str, known: set[str]
) -> Iterator[tuple[_HeaderScore, int]]:
    """Each line that could be the header with this separator."""
    comments = [is_comment(line, separator) for line in lines]
    rows = _first_rows(lines, comments, separator)
    data = [row for place, row in rows.items() if not comments[place] and _has_values(row)]
    width, data = _usual_rows(data)
    numeric = _numeric_places(data)
    clean = 2 * sum(any(map(_JOINED.search, row[:_CELLS])) for row in data) <= len(data)
    places = [place for place, row in rows.items() if _is_wordy(row, numeric)]
    # The last row of words above the data, other than a header that joined files repeat.
    end = next((place for place, row in rows.items() if data and row is data[-1]), 0)
    firsts = {tuple(rows[place]): place for place in reversed(places)}.values()
    last = max((place for place in firsts if place < end and not comments[place]), default=-1)
    block, wordy = last, set(places)
    while block > 0 and (block - 1 in wordy or comments[block - 1] or not lines[block - 1].strip()):
        block -= 1
    for place in places:
        row = rows[place]
        agrees = any(
            len(trimmed(row)) <= len(each) and len(trimmed(each)) <= len(row) for each in data
        )
        # Rows may leave out their last cells, unless only spaces part them.
        wider = place == last and len(row) > width > 0 and separator != WHITESPACE
        fits = agrees or wider
        names = {cell for cell in row[:_CELLS] if cell}
        count = sum(_is_known(cell, known) for cell in names)
        rival = (
            fits and len(places) > 1 and not count and (any(comments) or separator == WHITESPACE)
        )
        described = rival and 2 * sum(map(_is_unit, names)) > len(names)
        score = _HeaderScore(
            fits,
            fits and clean,
            fits and not comments[place] and not described,
            count,
            fits and place >= block,
            separator != WHITESPACE,
            len(names),
            place if separator == WHITESPACE and fits and place < end else -place,
        )
        yield score, place


def _first_rows(lines: list[str], comments: list[bool], separator: str) -> dict[int, Row]:
    """Lines of two cells or more by their number, up to where the data have clearly begun."""
    rows: dict[int, Row] = {}
    run = 0
    for place, line in enumerate(lines):
        row = header_cells(line, separator)
        if len(row) < 2 or not any(row) or re.match(r'"?sep=', line, re.I):
            continue
        rows[place] = row
        if not comments[place]:
            run = run + 1 if _has_values(row) and len(trimmed(row)) > 2 else 0
        if run > 4 * _ROWS:
            break
    return rows


def _has_values(row: Row) -> bool:
    return any(map(_VALUE.match, row[:_CELLS]))


def _usual_rows(data: list[Row]) -> tuple[int, list[Row]]:
    """The width that holds most of the last rows' values, and the rows of that width."""
    votes: Counter[int] = Counter()
    for lateness, row in enumerate(data[-_ROWS:], 1):
        values = sum(bool(_VALUE.match(cell)) for cell in row[:_CELLS])
        votes[len(row)] += lateness * min(2, values) ** 2
    width = max(votes, key=votes.__getitem__, default=0)
    return width, [row for row in data if len(row) == width][-_ROWS:]


def _numeric_places(data: list[Row]) -> list[int]:
    counts = Counter(
        place for row in data for place, cell in enumerate(row[:_CELLS]) if _VALUE.match(cell)
    )
    return [place for place, count in counts.items() if 3 * count >= len(data)]


def _is_wordy(row: Row, numeric: list[int]) -> bool:
    """Whether a row has words where the data have numbers. Years may head some columns."""
    cells = [row[place] for place in numeric if place < len(row)] if numeric else row[:_CELLS]
    words = sum(map(_is_word, cells))
    return words > min(1, sum(bool(_VALUE.match(cell)) for cell in cells))


def _is_word(cell: str) -> bool:
    if _VALUE.match(cell):
        return re.match(r"\d+ ?[^\W\d]{2}", cell) is not None  # "10m wind"
    return cell not in MISSING_TEXT and any(map(str.isalpha, cell))


def _is_known(header: str, known: set[str]) -> bool:
    """Names of the time do not count, since a row that translates the header has them too."""
    if len(header) > 200:
        return False
    name = re.split(r"[(\[]", header)[0].strip()
    role = usual_role(split_header(name)[0])[0]
    return key(name) in known or key(header) in known or role in (*POSITION, "variable", "value")


def _count_header_rows(rows: list[Row], request: Request) -> int:
    """How many rows below the header hold units or descriptions."""
    numeric = {
        place
        for row in rows[:_ROWS]
        for place, cell in enumerate(row[:_CELLS])
        if looks_like_number(cell)
    }
    for count, row in enumerate(rows):
        if all(map(_RULE.fullmatch, row)) or _gives_widths(row):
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


def _gives_widths(row: Row) -> bool:
    """As the second row of an RDB table does, with a letter for each type."""
    return all(re.fullmatch(r"\d+[sdn]", cell) for cell in row)


def _with_names_of_time(headers: Row, extra: list[Row]) -> Row:
    """The headers, but for those that mean nothing where a row below says date or time."""
    roles = [usual_role(split_header(header)[0])[0] for header in headers] if extra else []
    headers, taken = list(headers), set(roles)
    for row in reversed(extra):
        for place, own in enumerate(roles):
            role = usual_role(row[place].partition("(")[0])[0]
            if role in ("date", "time") and not own and role not in taken:
                headers[place] = row[place]
    return headers


def _has_row_names(headers: Row, sample: list[Row]) -> bool:
    """R numbers the rows, in a column that its header leaves out."""
    return len(sample) > 1 and all(
        len(row) == len(headers) + 1 and row[0] == str(number) and bool(row[-1])
        for number, row in enumerate(sample, 1)
    )


def _units(extra: list[Row], width: int) -> list[str]:
    rows = [[re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in row[:width]] for row in extra]
    rows = [["" if _RULE.fullmatch(cell) else cell for cell in row] for row in rows]
    shares = [
        sum(map(_is_unit, row[:_CELLS])) / max(1, sum(map(bool, row[:_CELLS]))) for row in rows
    ]
    if not rows or max(shares) == 0:
        return [""] * width
    best = rows[shares.index(max(shares))]
    # A row of descriptions may still give a unit here and there.
    units = best if max(shares) > 0.25 else [cell if _is_unit(cell) else "" for cell in best]
    return units + [""] * (width - len(units))


def _is_unit(text: str) -> bool:
    return text.upper() == "UTC" or " since " in text or is_known(text)
