"""JEDI's IODA files: groups (versions 2 and 3), or names such as "latitude@MetaData" (1)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from xda.arrays import Array
from xda.errors import XdaError
from xda.io.table import Column, Table, as_text, stack_kinds

_Groups = dict[str, dict[str, Any]]
# Marks from 0 to 3 pass in NCEP's scheme, and in JEDI's usual filter.
_WORST_PASSING = 3
# Column, the units that the conventions prescribe, and its names in versions 3 and 2.
_PLACING = (
    ("lat", "", ("latitude",)),
    ("lon", "", ("longitude",)),
    ("time", "", ("dateTime", "datetime")),
    ("pressure", "Pa", ("pressure", "air_pressure")),
    ("depth", "m", ("depth", "depthBelowWaterSurface", "depth_below_water_surface")),
    ("height", "m", ("height", "altitude", "geopotentialHeight", "geopotential_height")),
)
# Version 2 uses the standard names themselves.
_STANDARD_NAMES = {
    "airTemperature": "air_temperature",
    "virtualTemperature": "virtual_temperature",
    "dewpointTemperature": "dew_point_temperature",
    "specificHumidity": "specific_humidity",
    "relativeHumidity": "relative_humidity",
    "windEastward": "eastward_wind",
    "windNorthward": "northward_wind",
    "windSpeed": "wind_speed",
    "stationPressure": "surface_air_pressure",
    "surface_pressure": "surface_air_pressure",
    "waterTemperature": "sea_water_temperature",
    "salinity": "sea_water_salinity",
    "seaSurfaceTemperature": "sea_surface_temperature",
    "seaSurfaceSalinity": "sea_surface_salinity",
    "seaIceFraction": "sea_ice_area_fraction",
}


def is_ioda(path: Path) -> bool:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        return {"ObsValue", "MetaData"} <= _groups(file).keys()


def read_ioda(path: Path, label: str) -> Table:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        groups = _groups(file)
        kinds = [kind for name in groups["ObsValue"] for kind in _kinds(name, groups)]
        if not kinds:
            raise XdaError(f"The group ObsValue of {label} holds no numbers. Check its source.")
        location = next(iter(groups["ObsValue"].values())).dimensions[:1]
        return stack_kinds(kinds, _metadata(groups["MetaData"], location), label)


def _groups(file: Any) -> _Groups:
    groups = {name: dict(group.variables) for name, group in file.groups.items()}
    for name, variable in file.variables.items():
        own, _, group = name.partition("@")
        groups.setdefault(group, {})[own] = variable
    return groups


def _kinds(name: str, groups: _Groups) -> Iterator[dict[str, Any]]:
    """One kind for a variable, or one for each of its channels."""
    variable = groups["ObsValue"][name]
    if np.dtype(variable.dtype).kind not in "fiu" or variable.ndim not in (1, 2):
        return
    value = _numbers(variable)
    error = _companion(name, ("ObsError",), groups, value)
    mark = _companion(name, ("PreQC", "QualityMarker"), groups, value)
    bad = (mark > _WORST_PASSING) | (mark < 0) | (np.isnan(mark) & ~np.isnan(mark).all())
    # JEDI's own verdict, after the last of its outer loops.
    loops = sorted(group for group in groups if group.startswith("EffectiveQC"))
    bad |= np.nan_to_num(_companion(name, ("EffectiveQC", *loops[::-1]), groups, value)) != 0
    channels = _channels(variable, groups) if value.ndim == 2 else [None]
    for place, channel in enumerate(channels):
        part = np.s_[:] if channel is None else np.s_[:, place]
        yield {
            "variable": name if channel is None else f"{name}_{channel}",
            "value": value[part],
            "error": error[part],
            "units": _units(variable),
            "standard_name": _STANDARD_NAMES.get(name, "") if channel is None else "",
            "rejected": bad[part],
            "preqc": mark[part],
        }


def _companion(name: str, places: tuple[str, ...], groups: _Groups, value: Array) -> Array:
    found = (groups[group][name] for group in places if name in groups.get(group, {}))
    variable = next(found, None)
    values = np.array(np.nan) if variable is None else _numbers(variable)
    if variable is not None and variable.dimensions == groups["ObsValue"][name].dimensions[:1]:
        values = values.reshape(value.shape[:1] + (1,) * (value.ndim - 1))
    return np.broadcast_to(values, value.shape)


def _channels(variable: Any, groups: _Groups) -> list[Any]:
    """The instrument's own numbers, since a file may hold only some of its channels."""
    size = variable.shape[1]
    for source in (
        groups["MetaData"].get("sensorChannelNumber"),
        groups.get("VarMetaData", {}).get("sensor_channel"),
        groups.get("", {}).get(variable.dimensions[1]),
    ):
        if source is not None and source.shape == (size,):
            numbers = np.nan_to_num(_numbers(source)).astype(int).tolist()
            if len(set(numbers)) == size:
                return list(numbers)
    return list(range(1, size + 1))


def _metadata(variables: dict[str, Any], location: tuple[str, ...]) -> dict[str, Column]:
    columns = {
        name: Column(_values(variable), {"units": _units(variable)} if _units(variable) else {})
        for name, variable in variables.items()
        if variable.dimensions[:1] == location and (variable.ndim == 1 or variable.dtype == "S1")
    }
    if "time" in columns and {"dateTime", "datetime"}.intersection(columns):
        columns["time_offset"] = columns.pop("time")
    for role, unit, names in _PLACING:
        if name := next((name for name in names if name in columns), None):
            column = columns.pop(name)
            columns[role] = Column(column.values, {"units": unit, **column.attrs})
    ground = columns.get("stationElevation", columns.get("station_elevation"))
    if ground and "height" in columns and _is_on_ground(columns["height"].values, ground.values):
        columns["station_height"] = columns.pop("height")
    return columns


def _is_on_ground(height: Array, ground: Array) -> bool:
    above = np.abs(height - ground)
    return bool((above <= 10).any() and not (above > 10).any())


def _units(variable: Any) -> str:
    units = str(getattr(variable, "units", "")).strip()
    return "" if units.lower() in ("unknown", "none") else units


def _values(variable: Any) -> Array:
    if np.dtype(variable.dtype).kind in "fiu":
        values = np.ma.asarray(variable[...])
        whole = values.dtype.kind in "iu" and not np.ma.is_masked(values)
        return np.asarray(values) if whole and not (values < -2e9).any() else _numbers(variable)
    texts = np.ascontiguousarray(np.ma.filled(variable[...], b""))
    if texts.ndim == 2:
        texts = texts.view(f"S{texts.shape[1]}").ravel()
    texts = as_text(texts)
    return np.where(texts == "*** MISSING ***", "", texts)


def _numbers(variable: Any) -> Array:
    """With NaN for the fill value, and for JEDI's own marks at the low end of each type."""
    raw = np.ma.asarray(variable[...])
    values: Array = np.where(np.ma.getmaskarray(raw), np.nan, raw.data.astype(np.float64))
    lowest = np.iinfo(raw.dtype).min + 8 if raw.dtype.kind == "i" else -1e36
    values[(values <= lowest) | (values > 1e36)] = np.nan
    return values
