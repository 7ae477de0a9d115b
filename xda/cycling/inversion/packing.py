"""An ensemble as one matrix X (value, member), and back."""

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.covariance.transforms import chosen_transforms
from xda.cycling.flattening import Flattening
from xda.cycling.states import restate
from xda.errors import XdaError, listing, suggestion
from xda.methods import Method
from xda.observations.ranges import checked_limits, limits_in
from xda.state.space import StateSpace


class Packing(Flattening):
    """X holds the values that may change, on the scale of the method's `transforms`."""

    def __init__(self, background: StateSpace, method: Method) -> None:
        if background.member is None or background.members < 2:
            raise XdaError(
                f"{method.name} needs an ensemble of at least two members, but the dimensions are "
                f"{dict(background.dataset.sizes)}. Call the members' dimension 'member', or name "
                "it with ds.xda.assign_roles(member=...)."
            )
        layouts = background.layouts
        masks = {
            name: layouts[name].masks.values() if name in layouts else ()
            for name in _updated(background, method)
        }
        super().__init__(background.dataset, background.member, masks)
        self._prior, self._transforms = background.dataset, chosen_transforms(method.transforms)
        self._bounds = checked_limits(method.bounds or {}, "bounds")
        self.check_whole()
        if self._transforms:
            self._check_domains()

    def _check_domains(self) -> None:
        with np.errstate(all="ignore"):
            finite = np.isfinite(self.matrix(self._prior))
        for name, rows in self.slices.items():
            if (faulty := np.flatnonzero(~finite[rows].all(axis=0))).size:
                raise XdaError(
                    f"Some values of {name!r} are outside the domain of its transform, in the "
                    f"members at positions {listing(faulty)}. Mend them, or leave them out."
                )

    def matrix(self, dataset: xr.Dataset, *, plain: bool = False) -> Floats:
        """`plain` leaves transforms and bounds out, here and in `labelled`."""
        X = np.ascontiguousarray(self.vectors(dataset).T)
        for name in () if plain else self._transforms.keys() & self.slices.keys():
            X[self.slices[name]] = self._transforms[name].forward(X[self.slices[name]])
        return X

    def labelled(self, X: Floats, members: Integers, *, plain: bool = False) -> xr.Dataset:
        """X has a column for each of these members."""
        everyone = len(members) == self._prior.sizes[self.member]
        dataset = self._prior if everyone else self._prior.isel({self.member: members})
        arrays = self.arrays((X if plain else self._physical(X)).T, dataset)
        with np.errstate(over="ignore"):
            own = {
                name: each if plain else each.astype(dataset[name].dtype, copy=False)
                for name, each in arrays
            }
        return restate(dataset, own)

    def _physical(self, X: Floats) -> Floats:
        X = X.copy()
        for name, rows in self.slices.items():
            if name in self._transforms:
                with np.errstate(over="ignore"):  # the member's run then fails, and is reported
                    X[rows] = self._transforms[name].backward(X[rows])
            if name in self._bounds:
                X[rows] = X[rows].clip(*limits_in(self._prior[name].dtype, *self._bounds[name]))
        return X


def _updated(background: StateSpace, method: Method) -> list[str]:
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
