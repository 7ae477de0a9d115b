"""Lazy arrays on their way to and from NetCDF and Zarr files."""

import json
import math
import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore, ZarrStore

from xda.arrays import Array
from xda.io.saving import is_zarr
from xda.labelled import Variable
from xda.state.packing import without_packing

_STORAGE = ("chunks", "shards", "preferred_chunks", "chunksizes", "original_shape", "contiguous")
_CODECS = ("compressor", "compressors", "filters", "serializer")  # each Zarr format has its own
_LARGEST_CHUNK = 32_000_000  # bytes
_OPENING = threading.Lock()  # HDF5 must not open one file while it reads another


class _Writer:
    """What xarray hands each array to."""

    def __init__(self) -> None:
        self.work: list[Any] = []

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        import dask.array as da  # slow to import, and a cycled run's store can do without

        if isinstance(source, da.Array):
            self.work.append(da.store(source, target, lock=False, regions=region, compute=False))
        else:
            target[region or ...] = source


@contextmanager
def writing(
    result: xr.Dataset | xr.DataTree, path: Path, remote: bool = False
) -> Iterator[list[Any]]:
    """Lay out the file, and give the dask work that fills it; `remote` if a cluster is to do it.

    `to_netcdf(compute=False)` would not do: dask gives what it returns a private copy of the graph,
    so every block would be read and analysed once more for each output.
    """
    groups = result.to_dict() if isinstance(result, xr.DataTree) else {"/": result}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        warnings.filterwarnings("ignore", message=".*(Zarr V3|Zarr format 3).*")
        writer, store = _Writer(), _open(path, remote)
        with closing(store):
            for name, dataset in groups.items():
                own = store if name == "/" else store.get_child_store(name)
                unlimited = [
                    dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims
                ]
                _prepared(dataset, is_zarr(path)).dump_to_store(
                    own, writer=writer, unlimited_dims=None if is_zarr(path) else unlimited
                )
            if remote:  # the workers take turns to open it
                store.close()
            yield writer.work


def _open(path: Path, remote: bool) -> Any:
    if is_zarr(path):
        return ZarrStore.open_group(str(path), mode="w", consolidate_on_close=True)
    store = NetCDF4DataStore.open(str(path), mode="w", autoclose=remote)
    store.ds.set_fill_off()  # else each variable is written twice, first with its fill value
    return store


def _prepared(dataset: xr.Dataset, for_zarr: bool) -> xr.Dataset:
    dataset = dataset.copy()
    dataset.encoding = {}
    for variable in dataset.variables.values():
        if not _can_store_marks(variable):
            plain = without_packing(variable)
            variable.attrs, variable.encoding = plain.attrs, plain.encoding
        variable.encoding = _writable(variable)
        if for_zarr and variable.chunks:
            variable.data = variable.data.rechunk(variable.data.chunksize)  # it needs even ones
            variable.encoding["chunks"] = _zarr_chunks(variable.data)
    holders: list[Any] = [] if for_zarr else [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {key: _for_netcdf(value) for key, value in holder.attrs.items()}
    return dataset


def _for_netcdf(value: Any) -> Any:
    """Zarr's attributes may be anything that JSON holds."""
    nested = isinstance(value, list) and any(isinstance(each, list | Mapping) for each in value)
    return json.dumps(value) if nested or isinstance(value, bool | Mapping | None) else value


def _writable(variable: Variable) -> dict[Any, Any]:
    """The input's encoding, less what xarray can read but not write."""
    dropped = (*_STORAGE, *(() if "serializer" in variable.encoding else _CODECS))
    encoding = {key: value for key, value in variable.encoding.items() if key not in dropped}
    if variable.chunks and (encoding.get("zlib") or "chunksizes" in variable.encoding):
        # One task for each stored chunk: otherwise it would be compressed again and again.
        lengths = [sizes[0] for sizes in variable.chunks]
        encoding["chunksizes"] = (*[1] * max(len(lengths) - 2, 0), *lengths[-2:])
    if "_FillValue" in encoding and not np.array_equal(
        encoding.get("missing_value", ()), encoding["_FillValue"]
    ):
        encoding.pop("missing_value", None)
    return encoding


def _zarr_chunks(array: Any) -> tuple[int, ...]:
    """Parts of the blocks: compressing a large block whole would take twice its memory again."""
    lengths = [max(each, 1) for each in array.chunksize]
    for axis in range(len(lengths) - 2):
        if math.prod(lengths) * array.itemsize > _LARGEST_CHUNK:
            lengths[axis] = 1
    return tuple(lengths)


def _can_store_marks(variable: Variable) -> bool:
    """Packing tools may leave integers with the fill value of the floats that they were."""
    encoding = variable.encoding
    stored: np.dtype[Any] = np.dtype(encoding.get("dtype", variable.dtype))
    marks = (encoding.get(key) for key in ("_FillValue", "missing_value"))
    sizes = (np.max(np.abs(np.asarray(mark, float))) for mark in marks if mark is not None)
    return stored.kind not in "iu" or not any(each > np.iinfo(stored).max + 1 for each in sizes)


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


def lazy_series(paths: Sequence[Path], name: Hashable, like: Variable) -> Any:
    """(file, ...) without opening any: each holds a variable `like` this one, at one time."""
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
