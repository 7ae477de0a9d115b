"""A GRIB file as one Dataset, whatever levels, times and grids its messages mix."""

import tempfile
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from xda.errors import require
from xda.io.names import unused_name
from xda.io.truncation import cut_short
from xda.labelled import Variable

_SHARED = ("number", "time", "step")  # a field that lacks some of these is NaN there


def open_grib(path: Path, **options: Any) -> xr.Dataset:
    require("cfgrib", "grib", "Reading GRIB")
    import cfgrib  # type: ignore[import-untyped, unused-ignore]
    import eccodes  # type: ignore[import-untyped, unused-ignore]

    # Each kind of level is read apart, so the index is kept, but not beside the input.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # cfgrib's own use of xarray
        reading = {
            "indexpath": str(Path(folder, "{short_hash}.idx")),
            "errors": "raise",
            "read_keys": ["resolutionAndComponentFlags", "pv"],  # of its winds and its levels
        }
        try:
            try:
                return xr.open_dataset(path, engine="cfgrib", backend_kwargs=reading, **options)
            except cfgrib.DatasetBuildError:
                parts = cfgrib.open_datasets(str(path), backend_kwargs=reading, **options)
        except eccodes.GribInternalError as error:
            raise cut_short(path, f"a message cannot be read ({error})") from None
    return _merged(parts)


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    """Where names clash, the fields with most levels keep theirs."""
    parts = sorted(parts, key=lambda part: -max(each.size for each in part.data_vars.values()))
    varying = [name for name in _SHARED if _differs(name, parts)]
    taken: dict[Hashable, Variable] = {}
    renamed = []
    for part in parts:
        part = part.rename(_free_names(part, taken))
        part = part.expand_dims([name for name in varying if name in part and not part[name].ndim])
        for name in part.data_vars:  # which tells whose each single level is
            part.variables[name].encoding["coordinates"] = " ".join(map(str, part.coords))
        taken |= part.variables
        renamed.append(part.drop_vars("valid_time", errors="ignore") if varying else part)
    merged = xr.merge(renamed, compat="override", join="outer", combine_attrs="override")
    if varying and "valid_time" in taken and {"time", "step"} <= merged.coords.keys():
        valid = merged.variables["time"].to_base_variable() + merged.variables["step"]
        valid.attrs = taken["valid_time"].attrs
        return merged.assign_coords(valid_time=valid)
    return merged


def _differs(name: str, parts: list[xr.Dataset]) -> bool:
    own = [part.variables[name] for part in parts if name in part.variables]
    return not all(each.equals(own[0]) for each in own)


def _free_names(part: xr.Dataset, taken: dict[Hashable, Variable]) -> dict[Hashable, str]:
    """As "t_surface" beside "t", and "heightAboveGround_2" for a second height."""
    used, names = {*map(str, taken), *map(str, part.variables)}, {}
    for name, field in part.data_vars.items():
        if name in taken:
            names[name] = unused_name(f"{name}_{field.attrs.get('GRIB_typeOfLevel')}", used)
    own = [name for name in part.coords if name not in (*_SHARED, "valid_time")]
    horizontal = [name for name in own if name in ("latitude", "longitude")]
    for group in [horizontal] + [[name] for name in own if name not in horizontal]:
        number, suffix = 1, ""
        while not all(_is_free(f"{name}{suffix}", part.variables[name], taken) for name in group):
            number += 1
            suffix = f"_{number}"
        dims = (dim for name in group for dim in part.variables[name].dims)
        names |= {name: f"{name}{suffix}" for name in (*group, *dims) if suffix}
    return names


def _is_free(name: str, variable: Variable, taken: dict[Hashable, Variable]) -> bool:
    held = taken.get(name, variable)
    return held.shape == variable.shape and bool((held.values == variable.values).all())
