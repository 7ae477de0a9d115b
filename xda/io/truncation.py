"""Finding files that were cut short, whose missing part would be read as zeros or skipped.

The layout of classic NetCDF is that of the NetCDF User's Guide, "File Format Specifications".
HDF5 notices a missing end by itself, and so do Zarr's compressors, apart from Blosc.
"""

import json
import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from xda.errors import XdaError, require

CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # the first bytes of each version
_ITEM_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))  # by the type's number


def check_whole(path: Path) -> None:
    if path.is_dir():
        for description in (*path.glob("*/.zarray"), *path.glob("*/zarr.json")):
            _check_chunks(description)
        return
    with path.open("rb") as file:
        start = file.read(128)
        if start[:4] in CLASSIC_NETCDF:
            reason = _classic_fault(file, start[3])
        else:
            reason = _grib_fault(file) if is_grib(start) else ""
    if reason:
        raise cut_short(path, reason)


def _check_chunks(description: Path) -> None:
    """A Blosc chunk states its size in bytes 12 to 15. A plain one has that of its values."""
    try:
        codec, size = _last_codec(json.loads(description.read_bytes()))
    except ValueError, LookupError, TypeError:  # a group, or one for Zarr itself to refuse
        return
    for chunk in description.parent.rglob("[0-9c]*") if codec in ("blosc", "bytes") else ():
        if chunk.is_file() and not chunk.name.strip("c.0123456789"):
            if codec == "blosc":
                with chunk.open("rb", buffering=0) as file:
                    size = max(int.from_bytes(file.read(16)[12:], "little"), 16)
            if (held := chunk.stat().st_size) < size:
                raise cut_short(chunk, f"it has {held:,} bytes of {size:,}")


def _last_codec(array: dict[str, Any]) -> tuple[str, int]:
    """Of a Zarr array in format 2 or 3, with the bytes of a chunk if it is stored plainly."""
    if "codecs" in array:
        codecs = [each["name"] for each in array["codecs"]]
        kind, shape = array["data_type"], array["chunk_grid"]["configuration"]["chunk_shape"]
    else:
        steps = [*(array["filters"] or ()), array["compressor"]]
        codecs = ["bytes", *(each["id"] for each in steps if each)]
        kind, shape = array["dtype"], array["chunks"]
    return codecs[-1], np.dtype(kind).itemsize * math.prod(shape) if codecs == ["bytes"] else 0


def is_grib(start: bytes) -> bool:
    """A bulletin's heading may come before the first message."""
    at = start.find(b"GRIB")
    return at >= 0 and start[at + 7 : at + 8] in (b"\x01", b"\x02")


def _grib_fault(file: BinaryIO) -> str:
    """Each message ends with 7777, and padding may follow the last."""
    file.seek(max(file.seek(0, os.SEEK_END) - 4, 0))
    if (tail := file.read()) == b"7777":
        return ""
    require("eccodes", "grib", "Reading GRIB")
    import eccodes  # type: ignore[import-untyped, unused-ignore]

    try:
        with open(file.name, "rb") as own:
            eccodes.codes_count_in_file(own)
    except eccodes.GribInternalError:
        return "its last message is incomplete"
    return "its last message is incomplete" * tail.endswith((b"7G", b"7GR", b"7GRI"))


def _classic_fault(file: BinaryIO, version: int) -> str:
    file.seek(4)
    header = _Header(file, version)
    try:
        needed = header.data_end()
    except EOFError, LookupError:
        return "its header is incomplete"
    return f"it has {header.size:,} bytes of {needed:,}" if header.size < needed else ""


def check_sources(dataset: xr.Dataset) -> None:
    """For a Dataset that its user opened."""
    encodings = [dataset.encoding, *(each.encoding for each in dataset.variables.values())]
    for source in {str(each["source"]) for each in encodings if "source" in each}:
        if (os.path.isfile(source) or os.path.isdir(source)) and os.access(source, os.R_OK):
            check_whole(Path(source))


def cut_short(path: Path, reason: str) -> XdaError:
    return XdaError(
        f"{str(path)!r} is cut short or damaged: {reason}. Copy the whole file again, or wait "
        "until it has been written."
    )


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file, self.size = file, os.fstat(file.fileno()).st_size
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def data_end(self) -> int:
        """Where the last value ends."""
        records = self._number()
        records = 0 if records == 256**self._count_bytes - 1 else records  # a stream states none
        lengths = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]
        sizes = [size for _, size, by_record in variables if by_record]
        record = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        ends = (
            start + size + by_record * (records - 1) * record
            for start, size, by_record in variables
            if records or not by_record
        )
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._number())
        return self._number()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Its start, its bytes (in one record), and whether it has records."""
        self._skip(self._number())
        shape = [lengths[self._number()] for _ in self._repeats(most=1024)]
        self._skip_attributes()
        item = _ITEM_BYTES[self._number(4)]
        self._number()  # its size, which overflows for a large variable
        size = item * math.prod(length or 1 for length in shape)
        return self._number(self._offset_bytes), size, shape[:1] == [0]

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_ITEM_BYTES[self._number(4)] * self._number())

    def _list(self) -> range:
        self._number(4)  # what it is a list of
        return self._repeats(most=self.size)

    def _repeats(self, most: int) -> range:
        if (count := self._number()) > most:
            raise EOFError
        return range(count)

    def _number(self, width: int = 0) -> int:
        width = width or self._count_bytes
        if len(data := self._file.read(width)) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, count: int) -> None:
        if count > self.size:
            raise EOFError
        self._file.seek(_padded(count), os.SEEK_CUR)


def _padded(count: int) -> int:
    return count + -count % 4
