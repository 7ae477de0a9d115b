"""Workbooks (xlsx, xlsm, xlsb, xls and ods), through calamine.

A sheet is laid out as freely as a text table, with titles, units and totals, so it is read as one.
"""

import csv
import datetime
import io
import re
import zipfile
from typing import Any

from xda.errors import XdaError, listing, require, warn
from xda.io.delimited import read_delimited
from xda.io.names import split_header, usual_role
from xda.io.request import Request
from xda.io.table import Table, check_size


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"PK\x03\x04"):
        return any(part in data for part in (b"xl/workbook.", b"opendocument.spreadsheet"))
    return data.startswith(b"\xd0\xcf\x11\xe0")


def read_workbook(data: bytes, label: str, request: Request) -> Table:
    """The first sheet that holds observations."""
    sheets = _sheets(data, label)
    placed = [name for name, rows in sheets.items() if _names_position(rows, request)]
    if not sheets:
        raise XdaError(f"{label} is an empty workbook. It needs a sheet with a header row.")
    name = next(iter(placed), None) or max(sheets, key=lambda each: len(sheets[each]))
    if len(placed) > 1:
        warn(
            f"Only the sheet {name!r} of {label} is read, and not {listing(placed[1:])}. To choose "
            "others, pass pandas.read_excel(path, sheet_name=..., engine='calamine')."
        )
    request.account.remark(f"The sheet is {name!r}.")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_spell, row) for row in sheets[name])
    return read_delimited(text.getvalue().encode(), label, request, separator=",")


def _sheets(data: bytes, label: str) -> dict[str, list[list[Any]]]:
    require("python_calamine", "excel", "Reading a workbook")
    import python_calamine as calamine

    try:
        _check_extent(data, label)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            each.name: _cells(_sheet(book, each.name))
            for each in book.sheets_metadata
            if each.visible == calamine.SheetVisibleEnum.Visible
            and each.typ == calamine.SheetTypeEnum.WorkSheet
        }
    except XdaError, KeyboardInterrupt, SystemExit:
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise XdaError(
            f"{label} starts like a workbook but is damaged, cut short or locked "
            f"({str(error)[:200]}). Save it again, with no password."
        ) from None
    return {name: rows for name, rows in sheets.items() if rows}


def _check_extent(data: bytes, label: str) -> None:
    """calamine makes room for every cell up to the farthest, which may be a stray one."""
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for part in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", part):
                sheet = archive.read(part)
                # Only cells that hold something count.
                cells = re.findall(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>', sheet)
                letters = max({each for each, _ in cells}, key=lambda k: (len(k), k), default=b"")
                columns = sum((each - 64) * 26**place for place, each in enumerate(letters[::-1]))
                rows = max((int(each) for _, each in cells), default=0)
                check_size(rows, columns, label, filled=len(cells) + 500_000)


def _sheet(book: Any, name: str) -> Any:
    from python_calamine import MergedCellsNotSupported

    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:  # in OpenDocument files
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _cells(sheet: Any) -> list[list[Any]]:
    """With a merged number or date, such as a station's latitude, in each of its rows."""
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(rows) and left < len(rows[top]) and not isinstance(rows[top][left], str):
            for row in rows[top : bottom + 1]:
                row[left] = rows[top][left]
    return rows


def _names_position(rows: list[list[Any]], request: Request) -> bool:
    """Whether a row has a position's name among others, above numbers. A page of notes has not."""
    for place, row in enumerate(rows[:500]):
        names = [split_header(cell)[0] for cell in row if isinstance(cell, str) and cell]
        roles = {usual_role(request.rename.get(name, name))[0] for name in names}
        if len(names) > 1 and ({"lat", "lon"} <= roles or "x" in roles):
            return any(re.match(r"-?\d", str(cell)) for each in rows[place:] for cell in each)
    return False


def _spell(cell: object) -> str:
    if isinstance(cell, float):
        # With a further zero, 1.234 cannot be a thousand among text that has decimal commas.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime.datetime):  # days as fractions fall short of the whole second
        rounded = cell.microsecond > 998_000 and cell.year < 9999
        return str(cell.replace(microsecond=0) + datetime.timedelta(0, 1) if rounded else cell)
    return re.sub(r"[\r\n\0]+", " ", str(cell))
