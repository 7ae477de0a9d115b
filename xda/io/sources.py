"""Telling a source's format and encoding from its content, with the one table of formats."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from xda.errors import XdaError, warn
from xda.io.argo import is_argo, read_argo
from xda.io.cf import read_dataset
from xda.io.dart import is_binary_dart, is_dart, read_dart
from xda.io.delimited import read_delimited
from xda.io.grib import is_grib
from xda.io.ioda import is_ioda, read_ioda
from xda.io.opening import is_zarr_store, open_dataset
from xda.io.request import Request
from xda.io.table import Table, read_frame
from xda.io.truncation import check_sources

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_FOREIGN = {
    b"PK\x03\x04": "a workbook or a zip archive. Save it as CSV, or pass pandas.read_excel(path)",
    b"\xd0\xcf\x11\xe0": "a workbook. Save it as CSV, or pass pandas.read_excel(path)",
    b"PAR1": "Parquet. Pass pandas.read_parquet(path)",
    b"BUFR": "BUFR. Convert it to a table first, as with pdbufr",
}

# UTF-32 comes first, because its mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class _File:
    path: Path
    label: str
    request: Request
    # The first bytes; none for a folder.
    start: bytes = b""
    # All that came through a pipe, which can be read only once.
    piped: bytes | None = None

    @cached_property
    def text(self) -> bytes:
        data = self.path.read_bytes() if self.piped is None else self.piped
        data = gzip.decompress(data) if self.start.startswith(b"\x1f\x8b") else data
        return _as_utf8(data, self.request.encoding, self.label)


class _Format(NamedTuple):
    recognises: Callable[[_File], object]
    read: Callable[[_File], Table]


def register_reader(
    name: str,
    read: Callable[[Path], pd.DataFrame | xr.Dataset],
    recognises: Callable[[Path], bool],
) -> None:
    """Add a file format, which then works wherever xda takes a path to observations.

    Parameters
    ----------
    name
        What messages call the format. Registering a name again replaces its reader.
    read
        Takes a `pathlib.Path`, and returns a DataFrame or a Dataset, wide or long. Its names,
        times, units and missing values are then handled as those of any other table.
    recognises
        Takes the `pathlib.Path` of any file of observations, and returns whether it is in this
        format. The latest reader is asked first, and the built-in ones last.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import pandas as pd
    >>> import xda
    >>> def read_buoys(path):
    ...     return pd.read_fwf(path, widths=[3, 4, 5], names=["lat", "lon", "sst (degC)"])
    >>> xda.register_reader("buoys", read_buoys, lambda path: path.suffix == ".buoys")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "today.buoys")
    ...     _ = path.write_text("-10-140 27.5")
    ...     obs = xda.read_observations(path)
    >>> [obs[name].item() for name in ("lat", "lon", "variable", "value", "units")]
    [-10.0, -140.0, 'sst', 27.5, 'degC']
    """
    if not (isinstance(name, str) and callable(read) and callable(recognises)):
        raise XdaError(
            "register_reader takes a name and two functions of a path, as in "
            "register_reader('buoys', read_buoys, lambda path: path.suffix == '.buoys')."
        )
    reader = f"The reader {name!r}"  # which is no name of a built-in format
    _FORMATS.pop(reader, None)
    _FORMATS[reader] = _Format(
        partial(_is_registered, reader, recognises), partial(_read_registered, reader, read)
    )


def read_source(source: object, request: Request) -> Table:
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return read_frame(source, "the table")
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="value" if source.name is None else source.name)
    if isinstance(source, xr.Dataset):
        check_sources(source)
        return _read_any_dataset(source, "the Dataset", request)
    if not isinstance(source, str | os.PathLike):
        raise XdaError(
            "Observations are a path, a DataFrame, a Dataset or a list of these, not "
            f"{type(source).__name__}. Build a table with pandas.DataFrame."
        )
    path = Path(source).expanduser()
    label = repr(str(path))
    try:
        file = _open(path, label, request)
        return next(each for each in reversed(_FORMATS.values()) if each.recognises(file)).read(
            file
        )
    except FileNotFoundError:
        raise XdaError(f"There is no file {label}. Check the path of the observations.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise XdaError(
            f"Cannot read {label} ({error}). Check that it is whole and readable."
        ) from None


def _read_any_dataset(dataset: xr.Dataset, label: str, request: Request) -> Table:
    if "_ioda_layout" in dataset.attrs and not dataset.data_vars:
        raise XdaError(f"{label} is the root of an IODA file, without its groups. Pass the path.")
    if is_argo(dataset):
        return read_argo(dataset, label)
    return read_dataset(dataset, label, request)


def _open(path: Path, label: str, request: Request) -> _File:
    if path.is_dir():
        return _File(path, label, request)
    with path.open("rb") as stream:
        start = stream.peek(32)[:32]
        return _File(path, label, request, start, None if stream.seekable() else stream.read())


def _is_registered(reader: str, recognises: Callable[[Path], bool], file: _File) -> bool:
    try:
        return file.path.is_file() and bool(recognises(file.path))
    except Exception as error:
        raise XdaError(
            f"{reader} could not tell whether {file.label} is in its format ({error!r}). Its "
            "`recognises` must return False for files of any other kind."
        ) from error


def _read_registered(reader: str, read: Callable[[Path], object], file: _File) -> Table:
    try:
        found = read(file.path)
    except Exception as error:
        raise XdaError(
            f"{reader} failed on {file.label} ({error!r}). Check the file, and that `recognises` "
            "accepts only files that `read` can read."
        ) from error
    if isinstance(found, pd.DataFrame):
        return read_frame(found, file.label)
    if isinstance(found, xr.Dataset):
        return _read_any_dataset(found, file.label, file.request)
    raise XdaError(
        f"{reader} returned {type(found).__name__} for {file.label}. It must return a "
        "pandas.DataFrame or an xarray.Dataset."
    )


def _read_folder(file: _File) -> Table:
    if not is_zarr_store(file.path):
        raise XdaError(f"{file.label} is a folder. Pass a file in it, or a list of them.")
    return _read_with_xarray(file)


def _read_with_xarray(file: _File) -> Table:
    try:
        dataset = open_dataset(file.path, decode_times=False, decode_timedelta=False)
    except XdaError:
        raise
    except ValueError as error:
        raise XdaError(
            f"xarray cannot open {file.label} ({error}). Open it yourself and pass the Dataset."
        ) from None
    with dataset:
        return _read_any_dataset(dataset, file.label, file.request)


def _foreign_kind(file: _File) -> str | None:
    """What a file that xda does not read is, and how to convert it."""
    if is_binary_dart(file.start):
        return (
            "a binary DART sequence. Write it as text with obs_sequence_tool and "
            "write_binary_obs_sequence = .false"
        )
    return None if file.start.decode("latin-1").isprintable() else _FOREIGN.get(file.start[:4])


def _refuse(file: _File) -> Table:
    raise XdaError(f"{file.label} is {_foreign_kind(file)}.")


# The last format that recognises a file reads it, so the most general comes first.
_FORMATS = {
    "text table": _Format(
        lambda file: True, lambda file: read_delimited(file.text, file.label, file.request)
    ),
    "DART": _Format(lambda file: is_dart(file.text), lambda file: read_dart(file.text, file.label)),
    "foreign": _Format(_foreign_kind, _refuse),
    "GRIB": _Format(lambda file: is_grib(file.start), _read_with_xarray),
    "NetCDF": _Format(lambda file: file.start.startswith(_NETCDF), _read_with_xarray),
    "IODA": _Format(
        lambda file: file.start.startswith(_NETCDF) and is_ioda(file.path),
        lambda file: read_ioda(file.path, file.label),
    ),
    "Zarr": _Format(lambda file: file.path.is_dir(), _read_folder),
}


def _as_utf8(data: bytes, encoding: str | None, label: str) -> bytes:
    encoding = _marked_encoding(data) or encoding
    if encoding is None and data[:4096].rstrip(b"\0").count(b"\0") > 4:
        raise XdaError(
            f"{label} is neither text nor NetCDF. Open it with a library for its format, and pass "
            "the DataFrame or Dataset."
        )
    if encoding is None and not _is_utf8(data):
        data = _from_legacy(data, label)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise XdaError(
                f"Cannot read {label} as {encoding!r} ({error}). Give its `encoding`, such as "
                "'cp1252', or save it as UTF-8."
            ) from None
    # pandas would end a cell at a zero byte, and read "12\\05" as 12.
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b" ")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for pattern, encoding in ((rb"([^\0]\0){8}", "utf-16-le"), (rb"(\0[^\0]){8}", "utf-16-be")):
        if re.match(pattern, data):
            return encoding
    return "utf-8" if data.startswith(codecs.BOM_UTF8) else None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _from_legacy(data: bytes, label: str) -> bytes:
    """Numbers read the same in all code pages, but names do not."""
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:500])
    encoding = _guess(sample)
    if re.search(rb"[^\x00-\x7f\xa0\xb0\xb1\xb5]", sample):  # these signs are the same in most
        warn(
            f"{label} is not valid UTF-8 and is read as {encoding}. If its names look wrong, give "
            "its `encoding` to read_observations."
        )
    return data.decode(encoding, errors="replace").encode()


def _guess(sample: bytes) -> str:
    text = sample.decode(errors="replace")
    if 2 * text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", text)):
        return "utf-8"  # with a stray byte
    # Lone accented letters give a detector too little to go on, and are mostly Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le"]).best()
    return best.encoding if best else "latin-1"
