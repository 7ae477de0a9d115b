"""Argo profile files, core and biogeochemical (Argo user's manual, format 3.1)."""

import numpy as np
import xarray as xr

from xda.arrays import Array, Booleans
from xda.errors import XdaError
from xda.io.cf import decoded_values
from xda.io.table import Column, Table, as_text, stack_kinds
from xda.state.packing import decoded_observations

_DIMS = ("N_PROF", "N_LEVELS")
# Reference table 2: probably bad, bad, and missing.
_BAD_FLAGS = ["3", "4", "9"]
_RIDERS = {"platform": "PLATFORM_NUMBER", "cycle": "CYCLE_NUMBER", "direction": "DIRECTION"}


def is_argo(dataset: xr.Dataset) -> bool:
    names = {"PRES", "JULD", "LATITUDE", "LONGITUDE"}
    return names <= dataset.variables.keys() and "N_LEVELS" in dataset["PRES"].dims


def read_argo(dataset: xr.Dataset, label: str) -> Table:
    dataset = decoded_observations(dataset)
    if "N_PROF" not in dataset.sizes:  # one profile was selected
        dataset = dataset.expand_dims("N_PROF")
    parameters = [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.dims == _DIMS and f"{name}_QC" in dataset.variables
        if name != "PRES" and not str(name).endswith("_ADJUSTED")
    ]
    if not parameters:
        raise XdaError(f"{label} has no Argo parameter with its flags. Keep TEMP with TEMP_QC.")
    pressure_adjusted = _is_adjusted(dataset, "PRES")
    misplaced = np.isin(_chosen(dataset, "PRES", "_QC", pressure_adjusted), _BAD_FLAGS)
    for name in {"POSITION_QC", "JULD_QC"}.intersection(dataset.variables):
        misplaced |= np.isin(_at_levels(dataset, name), _BAD_FLAGS)
    pressure = _chosen(dataset, "PRES", "", pressure_adjusted)
    shared = {
        "lat": Column(_at_levels(dataset, "LATITUDE")),
        "lon": Column(_at_levels(dataset, "LONGITUDE")),
        "pressure": Column(pressure, {"units": "dbar"}),
        "time": Column(_at_levels(dataset, "JULD")),
    }
    for name, own in _RIDERS.items():
        if own in dataset.variables:
            shared[name] = Column(_at_levels(dataset, own))
    return stack_kinds([_kind(dataset, name, misplaced) for name in parameters], shared, label)


def _kind(dataset: xr.Dataset, name: str, misplaced: Booleans) -> dict[str, Array | str]:
    adjusted = _is_adjusted(dataset, name)
    flags = _chosen(dataset, name, "_QC", adjusted)
    error = np.full(adjusted.size, np.nan)
    if f"{name}_ADJUSTED_ERROR" in dataset.variables:
        error[adjusted] = _at_levels(dataset, f"{name}_ADJUSTED_ERROR")[adjusted]
    return {
        "variable": name,
        "value": _chosen(dataset, name, "", adjusted),
        "error": error,
        "units": str(dataset[name].attrs.get("units", "")),
        "standard_name": str(dataset[name].attrs.get("standard_name", "")),
        "rejected": misplaced | np.isin(flags, _BAD_FLAGS),
        "argo_qc": flags,
        "adjusted": adjusted,
    }


def _chosen(dataset: xr.Dataset, name: str, suffix: str, adjusted: Booleans) -> Array:
    """Adjusted values where the mode calls for them. A gap there is a value found bad."""
    if name + suffix not in dataset.variables:
        return np.full(adjusted.size, "")
    raw = _at_levels(dataset, name + suffix)
    if f"{name}_ADJUSTED{suffix}" not in dataset.variables:
        return raw
    return np.where(adjusted, _at_levels(dataset, f"{name}_ADJUSTED{suffix}"), raw)


def _is_adjusted(dataset: xr.Dataset, name: str) -> Booleans:
    """Mode R is raw; A and D are adjusted. Biogeochemical files give one for each parameter."""
    profiles, levels = (dataset.sizes[dim] for dim in _DIMS)
    if f"{name}_ADJUSTED" not in dataset.variables:
        return np.zeros(profiles * levels, dtype=bool)
    if {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= dataset.variables.keys():
        listed = _letters(dataset["STATION_PARAMETERS"].values, profiles) == name
        modes = _letters(dataset["PARAMETER_DATA_MODE"].values, profiles)
        adjusted = (listed & np.isin(modes, ["A", "D"])).any(axis=1)
    elif "DATA_MODE" in dataset.variables:
        adjusted = np.isin(_letters(dataset["DATA_MODE"].values, profiles)[:, 0], ["A", "D"])
    else:
        adjusted = dataset[f"{name}_ADJUSTED"].notnull().any("N_LEVELS").values
    return np.repeat(adjusted, levels)


def _letters(values: Array, profiles: int) -> Array:
    return np.strings.strip(as_text(values).astype(str)).reshape(profiles, -1 if profiles else 1)


def _at_levels(dataset: xr.Dataset, name: str) -> Array:
    """A variable with one entry for each level of each profile."""
    variable = dataset.variables[name]
    values = decoded_values(variable)
    if values.dtype.kind in "OU" or name.endswith("_QC"):
        values = as_text(values)
    shape = tuple(dataset.sizes[dim] for dim in _DIMS)
    return np.broadcast_to(values if values.ndim == 2 else values.reshape(-1, 1), shape).ravel()
