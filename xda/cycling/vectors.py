"""The space in which methods that work on vectors see a state."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.cycling.flattening import Flattening
from xda.cycling.frame import Frame
from xda.cycling.states import restate
from xda.errors import XdaError, listing, suggestion
from xda.methods import Method
from xda.observations.ranges import checked_limits, limits_in


class StateVector(Flattening):
    """The estimated variables, in the Dataset's order."""

    def __init__(self, initial: xr.Dataset, frame: Frame, method: Method) -> None:
        masks = {name: frame.masks(name) for name in state_names(initial, frame, method.variables)}
        super().__init__(initial, frame.member or "member", masks)
        self._frame, self._initial, self._method = frame, initial, method
        self._background = frame.recognised(frame.lift(initial))[0]
        self.geometry = self._background.space
        self._single = initial.isel({self.member: 0}, drop=True) if frame.member else initial
        self._templates: dict[int | None, xr.Dataset] = {}
        if not self.size:
            raise XdaError("initial holds only missing or masked values. Check it and its mask.")

    def dataset(self, x: Floats, time: Any = None, fill: float | None = None) -> xr.Dataset:
        """In float64. Values outside the vector are the initial state's, or `fill`."""
        template = self._template(len(x) if x.ndim == 2 else None)
        return restate(template, dict(self.arrays(x, template, fill)), time)

    def fields(self, x: Floats, fill: float = np.nan) -> dict[Hashable, xr.Variable]:
        template = self._template(len(x) if x.ndim == 2 else None)
        return {
            name: xr.Variable(template.variables[name].dims, array)
            for name, array in self.arrays(x, template, fill)
        }

    def _template(self, members: int | None) -> xr.Dataset:
        if members not in self._templates:
            if len(self._templates) > 8:
                self._templates.clear()
            whole = self._frame.member is not None and members == self._initial.sizes[self.member]
            template = (self._initial if whole else self._single).compute()
            lacking = [name for name in self.names if self.member not in template[name].dims]
            if members is not None and lacking:
                sizes = {self.member: members}
                own = {name: template.variables[name] for name in lacking}
                template = template.assign(
                    {name: each.set_dims({**sizes, **each.sizes}) for name, each in own.items()}
                )
                if not whole and self._frame.member in self._initial.coords:
                    attrs = self._initial[self.member].attrs  # they may be what names its role
                    labels = (self.member, np.arange(members), attrs)
                    template = template.assign_coords({self.member: labels})
            self._templates[members] = template
        return self._templates[members]

    def result(self, x: Floats, time: Any) -> xr.Dataset:
        """In the initial state's precision."""
        template = self._template(len(x) if x.ndim == 2 else None)
        arrays = {
            name: array.astype(template.variables[name].dtype, copy=False)
            for name, array in self.arrays(x, template, None)
        }
        return restate(template, arrays, time)

    def places(self, name: Hashable) -> xr.Variable:
        """Where each of a variable's values is in the vector; −1 if it is not."""
        single = self._single.variables[name]
        index: Integers = np.full(single.size, -1)
        index[self._kept[name]] = np.arange(self.size)[self.slices[name]]
        return xr.Variable(single.dims, index.reshape(single.shape))

    def aligned(
        self, name: Hashable, field: xr.DataArray, option: str, members: bool = False
    ) -> xr.Variable:
        """A user's field, checked against a variable's dimensions and labels."""
        own = self._single[name]
        try:
            if set(field.dims) - {*own.dims, *[self.member] * members}:
                raise ValueError(field.dims)
            xr.align(field, own, join="exact", copy=False)
        except ValueError as error:
            raise XdaError(
                f"{option} has sizes {dict(field.sizes)} or labels that do not fit {name!r}, with "
                f"{dict(own.sizes)}. Bring it onto that grid, as with field.interp_like(initial)."
            ) from error
        return field.variable

    def spread_over(self, name: Hashable, field: xr.Variable) -> Floats:
        """A field that broadcasts against a variable, as that variable's part of a vector."""
        sizes = self._single.variables[name].sizes
        return np.ravel(field.set_dims(dict(sizes)).values)[self._kept[name]]

    @cached_property
    def points(self) -> Floats:
        """(n, 3), NaN for a variable with no position."""
        points = np.full((self.size, 3), np.nan)
        for name in self.names:
            if (layout := self._background.layouts.get(name)) is not None:
                shape = [self._background.dataset.sizes[dim] for dim in layout.grid.dims]
                nodes = xr.Variable(layout.grid.dims, np.arange(math.prod(shape)).reshape(shape))
                nodes = nodes.squeeze([dim for dim in nodes.dims if dim not in self._single.dims])
                points[self.slices[name]] = layout.grid.points(self.spread_over(name, nodes))  # type: ignore[arg-type]
        return points

    def sizes_of(self, x: Floats) -> Floats:
        """(n,): the RMS of each variable in x, or one where that is zero."""
        sizes = np.ones(self.size)
        for own in self.slices.values():
            if own.stop > own.start:
                sizes[own] = np.sqrt(np.mean(x[own] ** 2)) or 1.0
        return sizes

    def bound(self, x: Floats) -> Floats:
        limits = checked_limits(self._method.bounds or {}, "bounds")
        x = x.copy() if limits else x
        for name, (low, high) in limits.items():
            if name not in self.slices:
                raise XdaError(f"bounds names {name!r}. {suggestion(name, self.names)}")
            ends = limits_in(self._single.variables[name].dtype, low, high)
            x[..., self.slices[name]] = np.clip(x[..., self.slices[name]], *ends)
        return x


def state_names(
    initial: xr.Dataset, frame: Frame, asked: str | Sequence[str] | None
) -> list[Hashable]:
    """What is estimated: floating-point variables, in an ensemble only those with members."""
    names = [
        name
        for name in frame.floating
        if frame.member is None or frame.member in initial.variables[name].dims
    ]
    wanted = [asked] if isinstance(asked, str) else names if asked is None else list(asked)
    if stray := [name for name in wanted if name not in names]:
        kind = "floating-point variable" + (" with members" if frame.member else "")
        raise XdaError(
            f"variables names {listing(stray)}, which is no {kind}. {suggestion(stray[0], names)}"
        )
    return [name for name in names if name in wanted]
