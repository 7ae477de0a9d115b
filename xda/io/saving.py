"""Writing results, as one file or one for each member."""

import re
import shutil
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array
from xda.errors import XdaError, require, warn
from xda.io.opening import is_netcdf, is_zarr_store
from xda.state.packing import (
    RANGES,
    SLOPE,
    is_unsigned,
    scale_and_offset,
    slope_and_intercept,
    stated_range,
)

_MEMBER = re.compile(r"\{member(?::0?(\d)d?)?\}")


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    real = [path.resolve() for path in outputs]
    if len(set(real)) < len(real):
        raise XdaError("Two outputs have the same path. Give each its own.")
    for path, target in zip(outputs, real, strict=True):
        for source in (each.resolve() for each in inputs if each.exists()):
            nested = target.is_relative_to(source) or source.is_relative_to(target)
            if nested or (target.exists() and target.samefile(source)):
                raise XdaError(
                    f"The output {str(path)!r} would overwrite an input. Choose another."
                )
        is_store = is_zarr(path) and is_zarr_store(target)
        if target.exists() and not (target.is_file() or is_store):
            raise XdaError(
                f"{str(path)!r} is not a file that may be replaced. Name a file to write."
            )
        if is_zarr(path):
            require("zarr", "zarr", "Writing Zarr")


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def member_paths(output: str, inputs: Sequence[Path], members: int) -> list[Path] | None:
    """A path for each member, if the output is a folder or a pattern with {member}."""
    if mark := _MEMBER.search(output):
        count = len(inputs) if len(inputs) > 1 else members
        width = int(mark[1] or len(str(count)))
        return [Path(_MEMBER.sub(f"{n + 1:0{width}}", output)) for n in range(count)]
    if re.search(r"\{.*\}", output):
        raise XdaError(f"The output {output!r} may hold only {{member}} or {{member:03d}}.")
    folder = Path(output)
    if is_zarr(folder) or not (output.endswith(("/", "\\")) or folder.is_dir()):
        return None
    names = [path.name if is_netcdf(path) else f"{path.stem}.nc" for path in inputs]
    if len(set(names)) < len(names):
        raise XdaError(
            "The inputs do not all have different names, so they cannot share one folder. Give a "
            "pattern instead, as in -o 'analysis_{member}.nc'."
        )
    return [folder / name for name in names]


def overwrite_copy(
    source: Path, target: Path, analysis: xr.Dataset, updated: Sequence[Hashable]
) -> None:
    """Copy a NetCDF file and replace these variables' values, so that all else keeps its bytes."""
    shutil.copyfile(source, target)
    overwrite(target, analysis, updated)


def overwrite(path: Path, analysis: xr.Dataset, updated: Sequence[Hashable]) -> None:
    """In place, those of the variables that the file has."""
    import netCDF4

    with netCDF4.Dataset(path, "r+") as file:
        file.setncatts({k: v for k, v in analysis.attrs.items() if str(k).startswith("xda_")})
        for name in (name for name in updated if name in file.variables):
            stored, new = file[str(name)], analysis.variables[name]
            new = new.squeeze([dim for dim in new.dims if dim not in stored.dimensions])
            values = new.set_dims(stored.dimensions).values
            stored.set_auto_maskandscale(False)
            stored[...] = _encoded(stored, values)


def _encoded(stored: Any, values: Array) -> Array:
    """The numbers to store. Where the analysis has no value, the input's own mark stays."""
    raw, present = np.asarray(stored[...]), ~np.isnan(values)
    attrs = {key: stored.getncattr(key) for key in stored.ncattrs()}
    own = values[present].astype(np.float64)
    keys, (scale, offset) = ("scale_factor", "add_offset"), scale_and_offset(attrs)
    if (
        raw.dtype.kind in "iu"
        and (scale, offset) == (1, 0)
        and (found := slope_and_intercept(attrs))
    ):
        keys, (scale, offset) = SLOPE, found
    packed = (own - offset) / scale
    if raw.dtype.kind in "iu":
        raw = raw.view(raw.dtype.str.replace("i", "u")) if is_unsigned(attrs) else raw
        low, high = _free_range(attrs, raw.dtype, stored.dtype)
        if packed.size and not (low <= np.round(packed.min()) and np.round(packed.max()) <= high):
            packed = _repack(stored, own, low, high, keys)
        packed = np.round(packed)
    raw[present] = packed
    if own.size and raw.dtype.kind == "f":
        _widen_range(stored, attrs, raw[present])
    elif own.size and not stated_range(attrs, stored.dtype)[2]:
        _widen_range(stored, attrs, own)
    return raw.view(stored.dtype) if raw.dtype.kind in "iu" else raw


def _free_range(
    attrs: Mapping[str, Any], dtype: np.dtype[Any], stored: np.dtype[Any]
) -> tuple[int, int]:
    """The widest run of integers that are valid and mark nothing as missing."""
    import netCDF4

    limits = np.iinfo(dtype)
    low, high, are_stored = stated_range(attrs, stored)
    low = int(max(low, limits.min)) if are_stored else limits.min
    high = int(min(high, limits.max)) if are_stored else limits.max
    fill = attrs.get("_FillValue", attrs.get("FillValue", netCDF4.default_fillvals[dtype.str[1:]]))
    marks = np.append(attrs.get("missing_value", []), fill).astype(np.float64)
    marks = np.where(marks < 0, marks + 2.0**limits.bits, marks) if is_unsigned(attrs) else marks
    ends = sorted([low - 1, high + 1, *map(int, marks[(marks >= low) & (marks <= high)])])
    widest = int(np.diff(np.array(ends, dtype=float)).argmax())
    return ends[widest] + 1, ends[widest + 1] - 1


def _repack(stored: Any, values: Array, low: int, high: int, keys: tuple[str, str]) -> Array:
    """`keys` are the attributes that get the new scale and offset."""
    warn(f"The analysis of {stored.name!r} does not fit the input's packing, so it gets a new one.")
    scale = float(np.ptp(values)) / (high - low) or 1.0
    offset = float(values.min()) - low * scale
    stored.setncatts(dict(zip(keys, (scale, offset), strict=True)))
    return (values - offset) / scale


def _widen_range(stored: Any, attrs: Mapping[str, Any], values: Array) -> None:
    """Readers would mask the values beyond it."""
    low, high, _ = stated_range(attrs, stored.dtype)
    if values.min() < low or values.max() > high:
        warn(f"The analysis of {stored.name!r} goes beyond its valid range, which is widened.")
        ends = np.array([min(low, values.min()), max(high, values.max())], values.dtype)
        limits = zip(RANGES, (ends, *ends), strict=True)
        stored.setncatts({key: each for key, each in limits if key in attrs})
