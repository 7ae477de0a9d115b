"""Opening background files lazily, in chunks that suit an analysis."""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import XdaError, listing, require
from xda.io.grib import open_grib
from xda.io.truncation import CLASSIC_NETCDF, check_sources, check_whole, is_grib
from xda.labelled import Variable
from xda.state.assignment import Periodic, assign_roles
from xda.state.packing import decoded_background
from xda.state.space import Layout, StateSpace, recognise

NETCDF = (*CLASSIC_NETCDF, b"\x89HDF")  # the first bytes of each version
_BLOCK_BYTES = 64_000_000  # of all members and variables; a worker holds about three blocks
_SIEVE_BYTES = 65_536  # HDF5 reads and writes this much for any shorter run
_LEAST_BLOCKS = 16  # for the cores to share, and for a progress bar to show
_LEAST_COLUMNS = 20_000


def open_file(path: Path) -> xr.Dataset:
    """Anything that xarray opens. Times that cannot be decoded stay as they are."""
    if not path.exists():
        raise XdaError(f"There is no file {str(path)!r}. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            try:
                return open_dataset(path)
            except XdaError:
                raise
            except ValueError, OverflowError:
                return open_dataset(path, decode_times=False)
    except XdaError:
        raise
    except (OSError, ValueError, KeyError, EOFError, RuntimeError) as error:
        raise XdaError(
            f"{str(path)!r} cannot be opened ({str(error).splitlines()[0][:200]}). A background "
            "must be a whole NetCDF, Zarr, GRIB or GeoTIFF file."
        ) from error


def open_dataset(path: Path, **options: Any) -> xr.Dataset:
    """A background or a product, in the format that its content shows, if it is all there."""
    options["cache"] = False
    check_whole(path)
    if path.is_dir():
        require("zarr", "zarr", "Reading Zarr")
        return xr.open_dataset(path, engine="zarr", consolidated=False, **options)
    if is_netcdf(path):
        return xr.open_dataset(path, engine="netcdf4", **options)
    with path.open("rb") as file:
        start = file.read(128)
    if is_tiff(start):
        require("rioxarray", "raster", "Reading GeoTIFF")
        return xr.open_dataset(path, engine="rasterio", **options)
    return open_grib(path, **options) if is_grib(start) else xr.open_dataset(path, **options)


def as_background(dataset: xr.Dataset) -> xr.Dataset:
    """A Dataset that its user opened, with the values that its file means."""
    check_sources(dataset)
    return decoded_background(dataset)


def open_background(
    paths: Sequence[Path], roles: Mapping[str, Any], periodic: Periodic | None = None
) -> xr.Dataset:
    """One file, or one for each member."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise XdaError("A background file is named twice. Give each member's file once.")
    files = [assign_roles(open_file(path), roles, periodic) for path in paths]
    first = recognise(files[0], strict=False)
    chunks = choose_chunks(first, len(files))
    for path, file in zip(paths[1:], files[1:], strict=True):
        _check_alike(first, file, paths[0], path)
    files = [decoded_background(_chunked(file, chunks)) for file in files]
    return files[0] if len(files) == 1 else _join_members(first, files)


def _chunked(file: xr.Dataset, chunks: Mapping[Hashable, int]) -> xr.Dataset:
    """Small variables are read now: many cannot be saved from chunks, such as text and dates."""
    file = file.copy()
    for name, variable in file.variables.items():
        if name not in file.indexes:
            large = variable.ndim and variable.dtype.kind in "iufb"
            own = {dim: chunks.get(dim, -1) for dim in variable.dims}
            variable.data = variable.chunk(own).data if large else variable.values
    return file


def choose_chunks(background: StateSpace, copies: int = 1) -> dict[Hashable, int]:
    """Bands of whole columns, in multiples of the file's own chunks so that each is read once."""
    dataset = background.dataset
    if not background.layouts:
        return {}
    largest = max(background.layouts.values(), key=lambda each: dataset[each.name].nbytes)
    total = copies * sum(dataset.variables[name].nbytes for name in background.layouts)
    columns = math.prod(dataset.sizes[dim] for dim in largest.grid.dims)
    blocks = max(total / _BLOCK_BYTES, min(_LEAST_BLOCKS, columns / _LEAST_COLUMNS))
    stored = dataset.variables[largest.name].encoding.get("preferred_chunks", {})
    chunks = {}
    # Splitting levels repeats the solves, so it comes last.
    for dim in _splittable(largest, dataset, with_levels=total > 16 * _BLOCK_BYTES):
        size, unit = dataset.sizes[dim], stored.get(dim, 1)
        if blocks > 1 and isinstance(unit, int):
            chunks[dim] = min(max(int(size / blocks / unit), 1) * unit, size)
            blocks *= chunks[dim] / size
    if total > 16 * _BLOCK_BYTES and not stored:
        chunks |= _long_runs(dataset.variables[largest.name], chunks)
    for layout in background.layouts.values():  # staggered grids follow
        for own, other in zip(layout.grid.dims, largest.grid.dims, strict=False):
            chunks.setdefault(own, chunks.get(other, -1))
    return chunks


def _long_runs(variable: Variable, chunks: Mapping[Hashable, int]) -> dict[Hashable, int]:
    """A wider band, if that lets a contiguous variable be read in runs that HDF5 does not pad."""
    if variable.ndim < 2 or variable.dims[-1] in chunks or variable.dims[-2] not in chunks:
        return {}
    dim, stored = variable.dims[-2], np.dtype(variable.encoding.get("dtype", variable.dtype))
    rows = min(_SIEVE_BYTES // (variable.shape[-1] * stored.itemsize) + 1, variable.shape[-2])
    return {dim: rows} if chunks[dim] < rows <= 2.5 * chunks[dim] else {}


def _splittable(layout: Layout, dataset: xr.Dataset, with_levels: bool) -> list[Hashable]:
    horizontal = [dim for dim in dataset.variables[layout.name].dims if dim in layout.grid.dims]
    return [*[layout.time] * (layout.time is not None), *horizontal, *layout.rows * with_levels]


def _check_alike(first: StateSpace, file: xr.Dataset, first_path: Path, path: Path) -> None:
    ours = first.dataset
    placing = {name for each in first.layouts.values() for _, name in each.grid.axes}
    placing |= {*ours.indexes, *([first.times.name] if first.times else [])} - {first.member}
    differing = [*(set(ours.variables) ^ set(file.variables))]
    differing += [d for d in ours.dims if d != first.member and ours.sizes[d] != file.sizes.get(d)]
    if not differing:
        present = [name for name in placing if name in ours.variables]
        differing = [
            name for name in present if not ours.variables[name].equals(file.variables[name])
        ]
    if differing and not _same_valid_times(first, file, differing):
        raise XdaError(
            f"{str(path)!r} differs from {str(first_path)!r} in {listing(differing)}. Several "
            "files are taken as members, so they need the same variables, grid and times."
        )


def _same_valid_times(first: StateSpace, file: xr.Dataset, differing: list[Hashable]) -> bool:
    """Members of a lagged ensemble start at different times."""
    times = first.times
    if times is None or differing != [times.name] or times.name in file.indexes:
        return False
    theirs = recognise(file).times
    return bool(theirs and times.values is not None and np.array_equal(times.values, theirs.values))  # type: ignore[arg-type]


def _join_members(first: StateSpace, files: list[xr.Dataset]) -> xr.Dataset:
    dim = first.member
    if dim is None:
        scalars = [name for name in first.catalogue.named("member") if not files[0][name].dims]
        distinct = [
            name for name in scalars if len({file[name].item() for file in files}) == len(files)
        ]
        dim = next(iter(distinct), "member")
        files = [file.drop_vars([dim], errors="ignore") if not distinct else file for file in files]
    varying = [
        name
        for name in files[0].data_vars
        if name in first.layouts
        or not all(file[name].variable.equals(files[0][name].variable) for file in files)
    ]
    return xr.concat(
        files, dim, data_vars=varying, coords="different", compat="equals", join="exact"
    )


def is_netcdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in NETCDF


def is_tiff(start: bytes) -> bool:
    return start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_zarr_store(path: Path) -> bool:
    return any((path / mark).exists() for mark in ("zarr.json", ".zgroup"))
