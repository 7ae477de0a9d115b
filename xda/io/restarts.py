"""One file for each member, laid out like its input, for restarting a model."""

import re
import shutil
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array
from xda.errors import XdaError, warn

_MEMBER = re.compile(r"\{member(?::0?(\d)d?)?\}")


def is_netcdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4).startswith((b"CDF", b"\x89HDF"))


def member_paths(output: str, inputs: Sequence[Path], members: int) -> list[Path] | None:
    """A path for each member, if the output is a folder or a pattern with {member}."""
    if mark := _MEMBER.search(output):
        count = len(inputs) if len(inputs) > 1 else members
        width = int(mark[1] or len(str(count)))
        return [Path(_MEMBER.sub(f"{n + 1:0{width}}", output)) for n in range(count)]
    if re.search(r"\{.*\}", output):
        raise XdaError(f"The output {output!r} may hold only {{member}} or {{member:03d}}.")
    folder = Path(output)
    if folder.suffix.lower() == ".zarr" or not (output.endswith(("/", "\\")) or folder.is_dir()):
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
    import netCDF4

    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "r+") as file:
        file.setncatts({k: v for k, v in analysis.attrs.items() if str(k).startswith("xda_")})
        for name in updated:
            stored, new = file[str(name)], analysis[name]
            new = new.squeeze([dim for dim in new.dims if dim not in stored.dimensions])
            values = new.transpose(*stored.dimensions).values
            stored.set_auto_maskandscale(False)
            stored[...] = _encoded(stored, values)


def _encoded(stored: Any, values: Array) -> Array:
    """The numbers to store. Where the analysis has no value, the input's own mark stays."""
    raw, present = np.asarray(stored[...]), ~np.isnan(values)
    scale, offset = getattr(stored, "scale_factor", 1), getattr(stored, "add_offset", 0)
    packed = (values[present].astype(np.float64) - offset) / scale
    if raw.dtype.kind in "iu":
        if str(getattr(stored, "_Unsigned", "")).lower() == "true":
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        low, high = _free_range(stored, raw.dtype)
        if packed.size and not (low <= np.round(packed.min()) and np.round(packed.max()) <= high):
            packed = _repack(stored, values[present].astype(np.float64), low, high)
        packed = np.round(packed)
    raw[present] = packed
    return raw.view(stored.dtype) if raw.dtype.kind in "iu" else raw


def _free_range(stored: Any, dtype: np.dtype[Any]) -> tuple[int, int]:
    """The widest run of integers that are valid and mark nothing as missing."""
    import netCDF4

    limits = np.iinfo(dtype)
    low, high = getattr(stored, "valid_range", (limits.min, limits.max))
    low, high = int(getattr(stored, "valid_min", low)), int(getattr(stored, "valid_max", high))
    fill = getattr(stored, "_FillValue", netCDF4.default_fillvals[dtype.str[1:]])
    marks = np.append(getattr(stored, "missing_value", []), fill)
    marks = marks[(marks >= low) & (marks <= high)].astype(np.int64).tolist()
    ends = sorted([max(low, limits.min) - 1, min(high, limits.max) + 1, *marks])
    widest = int(np.diff(np.array(ends, dtype=float)).argmax())
    return ends[widest] + 1, ends[widest + 1] - 1


def _repack(stored: Any, values: Array, low: int, high: int) -> Array:
    warn(f"The analysis of {stored.name!r} does not fit the input's packing, so it gets a new one.")
    scale = float(np.ptp(values)) / (high - low) or 1.0
    offset = float(values.min()) - low * scale
    stored.setncatts({"scale_factor": scale, "add_offset": offset})
    return (values - offset) / scale
