"""The ragged arrays of CF's discrete sampling geometries (CF conventions, section 9.3)."""

import numpy as np
import xarray as xr

from xda.arrays import Integers
from xda.errors import XdaError


def without_raggedness(dataset: xr.Dataset, label: str) -> xr.Dataset:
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
    owner = xr.Variable(sample, index[written].astype(int))
    return dataset.isel({instance: owner}, missing_dims="ignore")
