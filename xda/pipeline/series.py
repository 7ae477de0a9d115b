"""One variable of many NetCDF files as a lazy array, without opening them all."""

import threading
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array

_OPENING = threading.Lock()  # HDF5 must not open one file while it reads another


def open_plain(path: Path, chunks: Any = None) -> xr.Dataset:
    """The numbers as they were written."""
    return xr.open_dataset(
        path,
        engine="netcdf4",
        chunks=chunks,
        mask_and_scale=False,
        decode_timedelta=False,
        cache=False,
    )


def lazy_series(paths: Sequence[Path], name: Hashable, like: xr.Variable) -> Any:
    """(file, ...), where each file holds a variable `like` this one, at one time."""
    import dask.array as da

    chunks = ((1,) * len(paths), *(like.chunks or ((size,) for size in like.shape)))
    source, meta = _Files(tuple(paths), name, like.dims), np.empty((0,) * len(chunks), like.dtype)
    return da.map_blocks(source.read, chunks=chunks, dtype=like.dtype, meta=meta)  # type: ignore[no-untyped-call, unused-ignore]


class _Files:
    def __init__(self, paths: tuple[Path, ...], name: Hashable, dims: tuple[Hashable, ...]) -> None:
        self._paths, self._name, self._dims = paths, name, dims

    def read(self, block_info: Any = None) -> Array:
        (index, _), *ranges = block_info[None]["array-location"]
        part = {dim: slice(*each) for dim, each in zip(self._dims, ranges, strict=True)}
        with _OPENING, open_plain(self._paths[index]) as dataset:
            variable = dataset.variables[self._name].isel(part)
            return variable.values if "time" in variable.dims else variable.values[None]
