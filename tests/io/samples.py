"""Two made-up stations in the binary formats, written after each format's documentation."""

import io
import math
import struct

import pytest

STATIONS = {"lat": [41.0, 41.5], "lon": [11.0, 10.5], "t": [281.5, 279.125]}


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def bufr(category, descriptors, keys, subsets=1, compressed=0, **inputs):
    eccodes = pytest.importorskip("eccodes")
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    head = {"dataCategory": category, "numberOfSubsets": subsets, "compressedData": compressed}
    settings = head | inputs | {"unexpandedDescriptors": descriptors} | keys | {"pack": 1}
    for name, value in settings.items():
        (eccodes.codes_set_array if isinstance(value, list) else eccodes.codes_set)(
            handle, name, value
        )
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def binary_dart(order="<", real="d", location=None, extra=()):
    def record(form, *values):
        data = struct.pack(order + form.replace("r", real), *values)
        return struct.pack(f"{order}i{len(data)}si", len(data), data, len(data))

    parts = [record("12s", b"obs_sequence"), record("20s", b"obs_type_definitions"), record("i", 1)]
    parts += [record("i31s", 5, b"RADIOSONDE_TEMPERATURE".ljust(31)), record("4i", 2, 1, 2, 2)]
    parts += [record("64s", each.ljust(64)) for each in (b"truth", b"observations", b"Data QC")]
    parts += [record("2i", 1, 2)]
    for number, (lat, lon, t) in enumerate(zip(*STATIONS.values(), strict=True)):
        place = location or ("3ri", math.radians(lon), math.radians(lat), 85_000, 2)
        parts += [record("r", 0), record("r", t), record("r", 9 * number), record("3i", -1, -1, -1)]
        parts += [record(*place), record("i", 5), *(record(*each) for each in extra)]
        parts += [record("2i", 21_600, 153_464), record("r", 4)]
    return b"".join(parts)
