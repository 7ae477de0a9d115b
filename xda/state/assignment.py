"""Recording the roles that a user names.

They are attributes of coordinates, so they survive selection, arithmetic and saving.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xda import lengths
from xda.errors import XdaError, suggestion
from xda.state.catalogue import PERIOD, ROLE, VERTICAL, Catalogue

type Holder = str | xr.DataArray | Sequence[str | xr.DataArray]
type Periodic = bool | str | Sequence[str] | Mapping[str, float]
ROLES = ("member", "lat", "lon", "x", "y", "z", "time", *VERTICAL, "mask")


def assign_roles(
    dataset: xr.Dataset, roles: Mapping[str, Holder | None], periodic: Periodic | None
) -> xr.Dataset:
    """A shallow copy in which each named variable is a coordinate that carries its role."""
    result = dataset.copy()
    given = {role: holder for role, holder in roles.items() if holder is not None}
    for role, holder in given.items():
        if role not in ROLES:
            raise XdaError(f"There is no role {role!r}. {suggestion(role, [*ROLES, 'periodic'])}")
        for variable in result.variables.values():
            if variable.attrs.get(ROLE) == role:
                del variable.attrs[ROLE]
        for each in holder if isinstance(holder, list | tuple) else [holder]:
            result, name = _as_coordinate(result, role, each)
            result.variables[name].attrs[ROLE] = role
    if periodic is not None:
        result = _set_periods(result, periodic, [axis for axis in "xyz" if axis in given])
    return result


def _as_coordinate(dataset: xr.Dataset, role: str, holder: object) -> tuple[xr.Dataset, Hashable]:
    if isinstance(holder, xr.DataArray):
        return _attach(dataset, role, holder)
    if not isinstance(holder, str) or holder not in {*dataset.variables, *dataset.dims}:
        known = dict.fromkeys([*dataset.dims, *dataset.variables])
        raise XdaError(
            f"{role}={holder!r} names no variable or dimension. {suggestion(holder, known)}"
        )
    if holder not in dataset.variables:
        return dataset.assign_coords({holder: np.arange(dataset.sizes[holder])}), holder
    if role in ("member", "x", "y", "z") and dataset[holder].ndim != 1:
        raise XdaError(
            f"{role}={holder!r} has dimensions {dataset[holder].dims}. Name a dimension or a "
            "one-dimensional coordinate; for a curvilinear grid name lat and lon."
        )
    return dataset.set_coords(holder), holder


def _attach(dataset: xr.Dataset, role: str, array: xr.DataArray) -> tuple[xr.Dataset, Hashable]:
    if any(dataset.sizes.get(dim) != size for dim, size in array.sizes.items()):
        raise XdaError(
            f"The array given as {role} has sizes {dict(array.sizes)}, but the dataset has "
            f"{dict(dataset.sizes)}. Give it on the dataset's own grid."
        )
    if array.name in dataset.variables and dataset[array.name].variable.equals(array.variable):
        return dataset.set_coords([array.name]), array.name
    name = role  # arithmetic may have left the array with the name of another variable
    while name in dataset.variables or name in dataset.dims:
        name += "_coordinate"
    return dataset.assign_coords({name: array.copy(deep=False)}), name


def _set_periods(dataset: xr.Dataset, periodic: Periodic, named: list[str]) -> xr.Dataset:
    catalogue = Catalogue(dataset)
    for variable in dataset.variables.values():
        variable.attrs.pop(PERIOD, None)
    if periodic is False:
        return dataset
    if periodic is True:
        periodic = [str(name) for name in catalogue.named(*(named or "xyz"))] or ["x"]
    axes = catalogue.named("x", "y", "z")
    for key in [periodic] if isinstance(periodic, str) else periodic:
        names = [key] if key in axes else catalogue.named(key) if key in ("x", "y", "z") else []
        if not names:
            raise XdaError(
                f"Only Cartesian axes can be periodic, and {key!r} is not one. Name the axis "
                "too, as in assign_roles(x='i', periodic=True). Longitude wraps by itself."
            )
        for name in names:
            dataset, _ = _as_coordinate(dataset, "x", name)
            length = periodic[key] if isinstance(periodic, Mapping) else _length(dataset[name])
            dataset.variables[name].attrs[PERIOD] = lengths.split(length, "A period", "40")[0]
    return dataset


def _length(axis: xr.DataArray) -> float:
    """The period of an axis whose last cell, back to the start, is as wide as its average."""
    extent = float(axis.max() - axis.min())
    return extent * axis.size / (axis.size - 1) if axis.size > 1 else 1.0
