"""The reader for each source, chosen by its content."""

import gzip
import os
import zlib
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xda.errors import XdaError
from xda.io.argo import is_argo, read_argo
from xda.io.dart import is_binary_dart, is_dart, read_dart
from xda.io.datasets import read_dataset
from xda.io.decoding import as_utf8
from xda.io.delimited import read_delimited
from xda.io.frames import read_frame
from xda.io.ioda import read_ioda
from xda.io.request import Request
from xda.io.table import Table

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_FOREIGN = {
    b"PK\x03\x04": "a workbook or a zip archive. Save it as CSV, or pass pandas.read_excel(path)",
    b"\xd0\xcf\x11\xe0": "a workbook. Save it as CSV, or pass pandas.read_excel(path)",
    b"PAR1": "Parquet. Pass pandas.read_parquet(path)",
    b"BUFR": "BUFR. Convert it to a table first, as with pdbufr",
}


def read_source(source: object, request: Request) -> Table:
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return read_frame(source)
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="value" if source.name is None else source.name)
    if isinstance(source, xr.Dataset):
        return _read_any_dataset(source, "the Dataset", request)
    if not isinstance(source, str | os.PathLike):
        raise XdaError(
            "Observations are a path, a DataFrame, a Dataset or a list of these, not "
            f"{type(source).__name__}. Build a table with pandas.DataFrame."
        )
    path = Path(source).expanduser()
    label = repr(str(path))
    try:
        return _read_path(path, label, request)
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


def _read_path(path: Path, label: str, request: Request) -> Table:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise XdaError(f"{label} is a folder. Pass a file in it, or a list of them.")
        return _read_with_xarray(path, label, request, engine="zarr")
    with path.open("rb") as file:
        start = file.peek(32)[:32]
        if start.startswith(_NETCDF):
            return read_ioda(path, label) or _read_with_xarray(
                path, label, request, engine="netcdf4"
            )
        if start.startswith(b"GRIB") and start[7:8] in (b"\x01", b"\x02"):
            return _read_with_xarray(path, label, request, engine="cfgrib", indexpath="")
        _refuse_foreign(start, label)
        data = path.read_bytes() if file.seekable() else file.read()
    data = gzip.decompress(data) if start.startswith(b"\x1f\x8b") else data
    data = as_utf8(data, request.encoding, label)
    return read_dart(data, label) if is_dart(data) else read_delimited(data, label, request)


def _refuse_foreign(start: bytes, label: str) -> None:
    if is_binary_dart(start):
        raise XdaError(
            f"{label} is a binary DART sequence. Write it as text with obs_sequence_tool and "
            "write_binary_obs_sequence = .false."
        )
    if start[:4] in _FOREIGN and not start.decode("latin-1").isprintable():
        raise XdaError(f"{label} is {_FOREIGN[start[:4]]}.")


def _read_with_xarray(path: Path, label: str, request: Request, **options: Any) -> Table:
    try:
        dataset = xr.open_dataset(path, decode_times=False, decode_timedelta=False, **options)
    except (ValueError, ImportError) as error:
        raise XdaError(
            f"xarray cannot open {label} ({error}). GRIB and Zarr need the extras of those names. "
            "Open it yourself and pass the Dataset."
        ) from None
    with dataset:
        return _read_any_dataset(dataset, label, request)
