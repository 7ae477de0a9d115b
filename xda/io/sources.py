"""Telling a source's format from its content, with the one table of formats."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from xda.errors import XdaError
from xda.io.argo import is_argo, read_argo
from xda.io.bufr import is_bufr, read_bufr
from xda.io.cf import read_dataset
from xda.io.dart import is_dart, read_dart
from xda.io.dart_binary import is_binary_dart, read_binary_dart
from xda.io.decoding import as_utf8, decompressed
from xda.io.delimited import read_delimited
from xda.io.ioda import is_ioda, read_ioda
from xda.io.opening import NETCDF, is_tiff, is_zarr_store, open_dataset
from xda.io.parquet import read_parquet
from xda.io.records import is_json, read_json
from xda.io.request import Request
from xda.io.table import Table, read_frame
from xda.io.truncation import check_sources, is_grib
from xda.io.workbook import is_workbook, read_workbook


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
    def data(self) -> bytes:
        return decompressed(
            self.path.read_bytes() if self.piped is None else self.piped, self.label
        )

    @cached_property
    def text(self) -> bytes:
        return as_utf8(self.data, self.request.encoding, self.label)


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
        return _read_file(_open(path, label, request))
    except FileNotFoundError:
        raise XdaError(f"There is no file {label}. Check the path of the observations.") from None
    except (OSError, EOFError, RuntimeError) as error:  # the last for a damaged chunk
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
        if not dataset.variables and file.start.startswith(b"\x89HDF"):
            raise XdaError(
                f"{file.label} has no variables outside its groups. Pass one of those, as in "
                "xarray.open_dataset(path, group='PRODUCT'); xarray.open_groups(path) lists them."
            )
        return _read_any_dataset(dataset, file.label, file.request)


def _read_unpacked(file: _File) -> Table:
    """The libraries for NetCDF and GRIB need a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, file.path.stem)
        path.write_bytes(file.data)
        return _read_file(_open(path, file.label, file.request))


def _read_file(file: _File) -> Table:
    name = next(name for name in reversed(_FORMATS) if _FORMATS[name].recognises(file))
    file.request.account.remark(f"Format: {name}.")
    return _FORMATS[name].read(file)


# The last format that recognises a file reads it, so the most general comes first.
_FORMATS = {
    "text table": _Format(
        lambda file: True, lambda file: read_delimited(file.text, file.label, file.request)
    ),
    "DART": _Format(lambda file: is_dart(file.text), lambda file: read_dart(file.text, file.label)),
    "JSON": _Format(
        lambda file: is_json(file.text), lambda file: read_json(file.text, file.label, file.request)
    ),
    "BUFR": _Format(
        lambda file: is_bufr(file.data[:512]),
        lambda file: read_bufr(file.data, file.label, file.request),
    ),
    "binary DART": _Format(
        lambda file: is_binary_dart(file.data), lambda file: read_binary_dart(file.data, file.label)
    ),
    "Parquet": _Format(
        lambda file: (
            file.data.startswith(b"PAR1") and not file.data[:8].decode("latin-1").isprintable()
        ),
        lambda file: read_parquet(file.data, file.label),
    ),
    "workbook": _Format(
        lambda file: is_workbook(file.data),
        lambda file: read_workbook(file.data, file.label, file.request),
    ),
    "compressed": _Format(
        lambda file: file.data.startswith(NETCDF) or is_grib(file.data[:32]), _read_unpacked
    ),
    "GRIB": _Format(lambda file: is_grib(file.start), _read_with_xarray),
    "GeoTIFF": _Format(lambda file: is_tiff(file.start), _read_with_xarray),
    "NetCDF": _Format(lambda file: file.start.startswith(NETCDF), _read_with_xarray),
    "IODA": _Format(
        lambda file: file.start.startswith(NETCDF) and is_ioda(file.path),
        lambda file: read_ioda(file.path, file.label),
    ),
    "Zarr": _Format(lambda file: file.path.is_dir(), _read_folder),
}
