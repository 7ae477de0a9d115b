"""A Dataset in the CF conventions as a table: grids, points, and ragged arrays (section 9.3)."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xda.arrays import Array, Integers
from xda.errors import XdaError
from xda.grids.projected import is_mapping
from xda.io.dates import decode_cf_times
from xda.io.names import usual_role
from xda.io.products import product_parts
from xda.io.request import Request
from xda.io.table import Column, Table, as_text
from xda.labelled import Variable
from xda.state.packing import decoded_observations


def read_dataset(dataset: xr.Dataset, label: str, request: Request) -> Table:
    dataset = _without_raggedness(_with_track_on_time(decoded_observations(dataset)), label)
    first, *others = (_as_table(part, label, request) for part in product_parts(dataset, request))
    return replace(first, others=others)


def _as_table(dataset: xr.Dataset, label: str, request: Request) -> Table:
    listed = {
        name
        for variable in dataset.variables.values()
        for name in str(variable.attrs.get("coordinates", "")).split()
    }
    columns = {
        str(name): Column(
            variable.values if _has_given_origin(str(name), request) else decoded_values(variable),
            variable.attrs,
            tuple(map(str, variable.dims)),
            declared=name in listed or _is_coordinate(str(name), dataset),
        )
        for name, variable in dataset.variables.items()
        if not is_mapping(variable.attrs)
    }
    if not any(_is_latitude(name, column) for name, column in columns.items()):
        columns |= _counted_axes(dataset, request)
    feature = str(dataset.attrs.get("featureType", "")).lower()
    return Table(columns, label, feature, attrs=dataset.attrs)


def _with_track_on_time(dataset: xr.Dataset) -> xr.Dataset:
    """OceanSITES gives the position at each time on dimensions that nothing else has."""
    dims = {usual_role(str(dim))[0] or str(dim).lower(): dim for dim in dataset.sizes}
    if not {"lat", "lon", "time"} <= dims.keys():
        return dataset
    own = {dims[role] for role in ("lat", "lon", "position") if role in dims}
    if any(each.ndim > 1 and own.intersection(each.dims) for each in dataset.variables.values()):
        return dataset
    moved = {}
    for name, variable in dataset.variables.items():
        if own.intersection(variable.dims) and variable.size == dataset.sizes[dims["time"]]:
            moved[name] = xr.Variable([dims["time"]], variable.values, variable.attrs)
        elif own.intersection(variable.dims) and variable.size == 1:
            moved[name] = xr.Variable((), variable.values[0], variable.attrs)
    declared = [name for name in moved if name in dataset.coords]
    return dataset.drop_vars(moved).assign(moved).set_coords(declared)


def decoded_values(variable: Variable) -> Array:
    """The values, with CF times as dates wherever they can be read."""
    values, units = variable.values, str(variable.attrs.get("units", ""))
    if values.dtype.kind == "S":
        return as_text(values)
    if " since " not in units or values.dtype.kind not in "fiu":
        return values
    times = decode_cf_times(values, units, str(variable.attrs.get("calendar", "standard")))
    return values if times is None else times


def _has_given_origin(name: str, request: Request) -> bool:
    names = (name, "time") if usual_role(name)[0] == "time" else (name,)
    return " since " in (request.units_of(*names) or "")


def _is_coordinate(name: str, dataset: xr.Dataset) -> bool:
    attrs = dataset.variables[name].attrs
    geographic = str(attrs.get("units", "")).lower() in ("degrees_north", "degrees_east")
    return name in dataset.coords or "axis" in attrs or "positive" in attrs or geographic


def _is_latitude(name: str, column: Column) -> bool:
    described = (column.attribute("standard_name"), column.attribute("units"))
    return usual_role(name)[0] == "lat" or "latitude" in described or "degrees_north" in described


def _counted_axes(dataset: xr.Dataset, request: Request) -> dict[str, Column]:
    """A Cartesian dimension with no coordinate counts from zero, as it does in xarray."""
    return {
        str(name): Column(np.arange(size), dims=(str(name),), declared=True)
        for name, size in dataset.sizes.items()
        if name not in dataset.variables
        and request.expected.coordinates.get(str(name), name) in ("x", "y", "z")
    }


def _without_raggedness(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """Repeat what belongs to a station or a profile for each of its samples."""
    # Counts come first: in a series of profiles, they carry the stations' index to the samples.
    while counters := _having("sample_dimension", dataset):
        dataset = _from_counts(dataset, counters, label)
    while pointers := _having("instance_dimension", dataset):
        dataset = _from_index(dataset, pointers[0], label)
    return dataset


def _having(attribute: str, dataset: xr.Dataset) -> list[str]:
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.ndim == 1 and str(variable.attrs.get(attribute)) in dataset.sizes
    ]


def _from_counts(dataset: xr.Dataset, counters: list[str], label: str) -> xr.Dataset:
    counts = {name: np.nan_to_num(dataset[name].values).astype(int).clip(0) for name in counters}
    samples = {name: dataset[name].attrs["sample_dimension"] for name in counters}
    main = max(counters, key=lambda name: counts[name].sum())
    instance, sample = dataset[main].dims[0], samples[main]
    siblings = [name for name in counters if dataset[name].dims == (instance,)]
    dataset = dataset.drop_vars(siblings)
    for name in siblings:
        if counts[name].sum() > dataset.sizes.get(samples[name], 0) > 0:
            raise XdaError(
                f"{name!r} in {label} counts more samples than the dimension {samples[name]!r} "
                "has. Select from a ragged file only after read_observations."
            )
    owner = np.repeat(np.arange(counts[main].size), counts[main])
    dataset = dataset.isel({sample: slice(owner.size)}, missing_dims="ignore")
    for name in siblings:
        if samples[name] != sample and samples[name] in dataset.sizes:
            dataset = _aligned(
                dataset, (samples[name], counts[name]), (sample, counts[main]), label
            )
    return dataset.isel({instance: xr.Variable(sample, owner)}, missing_dims="ignore")


def _aligned(
    dataset: xr.Dataset, own: tuple[str, Integers], main: tuple[str, Integers], label: str
) -> xr.Dataset:
    """Spread variables that some profiles lack, as in the World Ocean Database, over all."""
    (dimension, counts), (sample, all_counts) = own, main
    if ((counts != all_counts) & (counts != 0)).any():
        raise XdaError(
            f"The dimensions {dimension!r} and {sample!r} of {label} hold different samples. "
            "Open the file with xarray, and drop one of them with drop_dims."
        )
    if not counts.any():
        return dataset.drop_dims(dimension)
    present = xr.Variable(sample, np.repeat(counts > 0, all_counts))
    places = xr.Variable(sample, (np.cumsum(present.values) - 1).clip(0))
    moved = {
        name: xr.DataArray(variable.isel({dimension: places})).where(present)
        for name, variable in dataset.variables.items()
        if dimension in variable.dims
    }
    return dataset.drop_dims(dimension).assign(moved)


def _from_index(dataset: xr.Dataset, pointer: str, label: str) -> xr.Dataset:
    instance, sample = dataset[pointer].attrs["instance_dimension"], dataset[pointer].dims[0]
    index = dataset[pointer].values
    written = np.flatnonzero(index >= 0)
    if (index >= dataset.sizes[instance]).any():
        raise XdaError(
            f"{pointer!r} in {label} points beyond the dimension {instance!r}. CF counts from "
            "zero: subtract one if the file counts from one."
        )
    dataset = dataset.drop_vars(pointer).isel({sample: written}, missing_dims="ignore")
    owner = xr.Variable([sample], index[written].astype(int))
    return dataset.isel({instance: owner}, missing_dims="ignore")
