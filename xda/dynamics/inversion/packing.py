"""An ensemble as one matrix X (value, member), and back."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.arrays import Array, Booleans, Floats, Integers
from xda.covariance.transforms import chosen_transforms
from xda.errors import XdaError, listing, suggestion
from xda.grids.background import Background
from xda.methods import Method
from xda.observations.ranges import checked_limits, limits_in


@dataclass(frozen=True)
class Packing:
    """X holds the values that may change, on the scale of the method's `transforms`."""

    dataset: xr.Dataset
    member: Hashable
    free: dict[str, Booleans]  # by variable, for each of one member's values
    method: Method

    @classmethod
    def of(cls, background: Background, method: Method) -> "Packing":
        if background.member is None or background.members < 2:
            raise XdaError(
                f"{method.name} needs an ensemble of at least two members, but the dimensions are "
                f"{dict(background.dataset.sizes)}. Call the members' dimension 'member', or name "
                "it with ds.xda.assign_roles(member=...)."
            )
        free = {name: _free(background, name, method) for name in _updated(background, method)}
        return cls(background.dataset, background.member, free, method)

    def matrix(self, dataset: xr.Dataset, *, plain: bool = False) -> Floats:
        """`plain` leaves transforms and bounds out, here and in `labelled`."""
        transforms = {} if plain else chosen_transforms(self.method.transforms)
        parts = []
        for name, free in self.free.items():
            values = _flat(dataset.variables[name], self.member)[free].astype(np.float64)
            parts.append(transforms[name].forward(values) if name in transforms else values)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def labelled(self, X: Floats, members: Integers, *, plain: bool = False) -> xr.Dataset:
        """X has a column for each of these members."""
        everyone = len(members) == self.dataset.sizes[self.member]
        dataset = self.dataset if everyone else self.dataset.isel({self.member: members})
        dataset = dataset.copy()
        for name, free, rows in self._spans(X):
            variable = dataset.variables[name]
            values = _flat(variable, self.member).astype(np.float64 if plain else variable.dtype)
            values[free] = rows if plain else self._physical(name, rows, values.dtype)
            axis = variable.dims.index(self.member)
            shape = (*np.delete(variable.shape, axis), len(members))
            variable.values = np.moveaxis(values.reshape(shape), -1, axis)
        return dataset

    def _spans(self, X: Floats) -> Iterator[tuple[str, Booleans, Floats]]:
        first = 0
        for name, free in self.free.items():
            count = int(free.sum())
            yield name, free, X[first : first + count]
            first += count

    def _physical(self, name: str, rows: Floats, dtype: np.dtype[np.floating]) -> Floats:
        if transform := chosen_transforms(self.method.transforms).get(name):
            with np.errstate(over="ignore"):  # the member's run then fails, and is reported
                rows = transform.backward(rows)
        if limits := checked_limits(self.method.bounds or {}, "bounds").get(name):
            rows = np.clip(rows, *limits_in(dtype, *limits))
        return rows


def _flat(variable: xr.Variable, member: Hashable) -> Array:
    values = np.moveaxis(variable.values, variable.dims.index(member), -1)
    return values.reshape(-1, values.shape[-1])


def _updated(background: Background, method: Method) -> list[str]:
    dataset = background.dataset
    able = [
        str(name)
        for name in dataset.data_vars
        if background.member in dataset.variables[name].dims
        and dataset.variables[name].dtype.kind == "f"
        and name not in background.catalogue.named("lat", "lon", "mask")
    ]
    asked = [method.variables] if isinstance(method.variables, str) else method.variables
    named = {"variables": asked, "bounds": method.bounds, "transforms": method.transforms}
    for option, names in named.items():
        for name in (name for name in names or () if name not in able):
            raise XdaError(
                f"{option} names {name!r}, which is no floating-point variable with members. "
                f"{suggestion(name, able)}"
            )
    if not (chosen := able if asked is None else list(dict.fromkeys(asked))):
        raise XdaError(
            f"Nothing is left to estimate among {listing(dataset.data_vars)}. Give a "
            f"floating-point variable the dimension {background.member!r}."
        )
    return chosen


def _free(background: Background, name: str, method: Method) -> Booleans:
    """Masked points stay as they are, and so do those that no member has a value at."""
    variable, member = background.dataset.variables[name], background.member
    values = _flat(variable, member)
    free: Booleans = np.asarray(~np.isnan(values).all(axis=1))
    for mask in background.layouts[name].masks.values() if name in background.layouts else ():
        free &= _flat(mask.set_dims(variable.sizes), member)[:, 0]
    if transform := chosen_transforms(method.transforms).get(name):
        with np.errstate(all="ignore"):
            values = transform.forward(values)
    if (faulty := np.flatnonzero((~np.isfinite(values) & free[:, None]).any(axis=0))).size:
        cause = "outside the domain of its transform, or missing" if transform else "not finite"
        raise XdaError(
            f"Some values of {name!r} are {cause}, in the members at positions {listing(faulty)}. "
            "Mend them, or leave those members out."
        )
    return free
