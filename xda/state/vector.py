"""A state as one vector, and back."""

import copy
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError, listing, suggestion
from xda.labelled import Variable
from xda.state.angles import find_angles, side_by_side, within_a_turn
from xda.state.copies import restate
from xda.state.fields import scaled_coordinates
from xda.state.space import StateSpace
from xda.state.transforms import NEEDS_A_FILTER, Quantiles, limits_in, spread_in_units


class StateVector:
    """One variable after the other, each in its own order, less missing and masked values.

    Vectors are (n,) or (member, n), in float64, on the scales of the space's transforms. `lifted`
    is the same state with positions, if it has none of its own.
    """

    def __init__(
        self, background: StateSpace, names: Sequence[Hashable], lifted: StateSpace | None = None
    ) -> None:
        self.background, self.names, self.placed = background, list(names), lifted or background
        self.member, self._whole = background.member or "member", background.dataset
        self._single = self._whole.isel({self.member: 0}, drop=True, missing_dims="ignore")
        self._transforms = {k: each for k, each in background.transforms.items() if k in names}
        self._angles = find_angles(self._whole, names)
        self._templates: dict[int | None, xr.Dataset] = {}
        self._sizes = {name: dict(self._single.variables[name].sizes) for name in names}
        self._kept: dict[Hashable, Integers] = {}
        self._lacking: dict[Hashable, Integers] = {}  # members, where others have a value
        for name in names:
            self._enter(name)
        ends = np.cumsum([0, *map(len, self._kept.values())]).tolist()
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(names)}
        self.size: int = ends[-1]
        if not self.size:
            self.check_whole()
            raise XdaError("The state holds only missing or masked values. Check it and its mask.")
        if any(isinstance(each, Quantiles) for each in self._transforms.values()):
            raise XdaError(NEEDS_A_FILTER)
        if self._transforms:
            self.vectors(self._whole)  # which refuses values that a transform cannot take

    def _enter(self, name: Hashable) -> None:
        finite: Any = np.isfinite(self._whole.variables[name])
        for mask in self.background.masks(name):
            finite = finite & mask
        valid = self._flat(name, finite)
        self._kept[name] = np.flatnonzero(valid.all(axis=0))
        self._lacking[name] = np.flatnonzero((valid.any(axis=0) & ~valid).any(axis=1))

    def _flat(self, name: Hashable, variable: Variable) -> Array:
        """(member or 1, value)."""
        sizes = self._sizes[name]
        order = (self.member, *sizes) if self.member in variable.dims else tuple(sizes)
        values = (variable if variable.dims == order else variable.transpose(*order)).values
        return values.reshape(-1, math.prod(sizes.values()))

    def check_whole(self) -> None:
        """A value that only some members lack would be left out for all."""
        for name, members in self._lacking.items():
            if members.size:
                raise XdaError(
                    f"Some values of {name!r} are not finite, in the members at positions "
                    f"{listing(members)}. Mend them, or leave those members out."
                )

    @property
    def left_out(self) -> list[Hashable]:
        """The variables that could be estimated, and are not."""
        return [name for name in self.background.estimable if name not in self.names]

    @cached_property
    def plain(self) -> StateVector:
        """The same without transforms: for differences, and for values that are on their scale."""
        plain = copy.copy(self)
        plain._transforms, plain._angles = {}, {}
        return plain

    @property
    def is_plain(self) -> bool:
        return not self._transforms

    # From Datasets

    def vectors(self, state: xr.Dataset) -> Floats:
        """Variables without members count for every member."""
        members = state.sizes.get(self.member)
        x = np.empty((members or 1, self.size))
        for name, kept in self._kept.items():
            values = self._flat(name, state.variables[name])
            x[:, self.slices[name]] = values if len(kept) == values.shape[1] else values[:, kept]
        for name in self._transforms:
            x[:, self.slices[name]] = self._on_scale(name, x[:, self.slices[name]])
        for name, turn in self._angles.items() if members else ():
            x[:, self.slices[name]] = side_by_side(x[:, self.slices[name]], turn, 0)
        return x[0] if members is None else x

    def _on_scale(self, name: Hashable, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            scaled: Floats = self._transforms[name].forward(values)
        faulty = np.flatnonzero((np.isfinite(values) & ~np.isfinite(scaled)).any(axis=1))
        if faulty.size:
            where = f", in the members at positions {listing(faulty)}" * (len(values) > 1)
            raise XdaError(
                f"Some values of {name!r} are outside the domain of its transform{where}. Mend "
                "them, or choose another transform: 'sqrt' takes zeros at any time."
            )
        return scaled

    def spread(self, fields: Mapping[Hashable, Variable], fill: float = np.nan) -> Floats:
        """(n,) from fields that broadcast against the variables; `fill` for those left out."""
        x = np.full(self.size, fill)
        for name in fields.keys() & self.slices.keys():
            sizes = self._sizes[name]
            field = fields[name].squeeze([dim for dim in fields[name].dims if dim not in sizes])
            x[self.slices[name]] = np.ravel(field.set_dims(sizes).values)[self._kept[name]]
        return x

    # To Datasets

    def dataset(self, x: Floats, time: Any = None) -> xr.Dataset:
        """In float64. Values outside the vector are those of the space's own Dataset."""
        template = self._template(x)
        return restate(template, dict(self._arrays(self.in_units(x), template)), time)

    def result(self, x: Floats, time: Any = None, members: Integers | None = None) -> xr.Dataset:
        """In the variables' own precision. `members` says which are left, if some have gone."""
        template = self._template(x, members)
        with np.errstate(over="ignore"):
            arrays = {
                name: array.astype(template.variables[name].dtype, copy=False)
                for name, array in self._arrays(self.in_units(x), template)
            }
        for name, turn in self._angles.items():
            arrays[name] = within_a_turn(arrays[name], template.variables[name].values, turn)
        return restate(template, arrays, time)

    def fields(self, x: Floats, fill: float = np.nan) -> dict[Hashable, Variable]:
        """The numbers as they are, with `fill` outside the vector."""
        template = self._template(x)
        arrays = self._arrays(x, template, fill)
        return {name: xr.Variable(template.variables[name].dims, each) for name, each in arrays}

    def _arrays(
        self, x: Floats, template: xr.Dataset, fill: float | None = None
    ) -> Iterator[tuple[Hashable, Array]]:
        for name, kept in self._kept.items():
            variable, shape = template.variables[name], tuple(self._sizes[name].values())
            values = x[..., self.slices[name]].copy()
            if len(kept) < math.prod(shape):
                own, values = values, np.empty((*x.shape[:-1], math.prod(shape)))
                values[...] = self._flat(name, variable) if fill is None else fill
                values[..., kept] = own
            values = values.reshape((*x.shape[:-1], *shape))
            if x.ndim == 2:
                values = np.moveaxis(values, 0, variable.dims.index(self.member))
            yield name, values

    def _template(self, x: Floats, members: Integers | None = None) -> xr.Dataset:
        if members is not None and len(members) < self.background.members:
            return self._whole.isel({self.member: members})
        count = len(x) if x.ndim == 2 else None
        if count not in self._templates:
            if len(self._templates) > 8:
                self._templates.clear()
            self._templates[count] = self._with_members(count)
        return self._templates[count]

    def _with_members(self, count: int | None) -> xr.Dataset:
        if self.background.member is not None and count == self.background.members:
            return self._whole.compute()
        single = self._single.compute()
        if count is None:
            return single
        sizes = {name: {self.member: count, **self._sizes[name]} for name in self.names}
        template = single.assign(
            {name: single.variables[name].set_dims(sizes[name]) for name in sizes}
        )
        if self.member not in self._whole.coords:
            return template
        attrs = self._whole[self.member].attrs  # they may be what names its role
        return template.assign_coords({self.member: (self.member, np.arange(count), attrs)})

    # On vectors

    def in_units(self, x: Floats) -> Floats:
        """With the transforms undone."""
        x = x.copy() if self._transforms else x
        for name, transform in self._transforms.items():
            with np.errstate(over="ignore"):  # the model then fails, and that is reported
                x[..., self.slices[name]] = transform.backward(x[..., self.slices[name]])
        return x

    def slopes(self, x: Floats) -> Floats:
        """The derivative of `in_units` at x, value by value."""
        values, slopes = self.in_units(x), np.ones(x.shape)
        for name, transform in self._transforms.items():
            own = (..., self.slices[name])
            with np.errstate(all="ignore"):
                slopes[own] = 1 / transform.slope(values[own])
        return slopes

    def spreads(self, x: Floats, deviation: Floats) -> Floats:
        """Standard deviations about x, from the transforms' scales to the variables' units."""
        values, spreads = self.in_units(x), deviation.copy()
        for name, transform in self._transforms.items():
            own = self.slices[name]
            spreads[own] = spread_in_units(transform, deviation[own], values[own])
        return spreads

    def off_bounds(self, x: Floats) -> Floats:
        """Just inside a root's domain: at its edge, central differences give half the slope."""
        if self.is_plain:
            return x
        x, sizes = x.copy(), self.sizes_of(x)
        for name, transform in self._transforms.items():
            with np.errstate(all="ignore"):
                own, edge = self.slices[name], transform.forward(transform.low)
            x[own] = np.maximum(x[own], edge + 1e-4 * sizes[own])
        return x

    def bound(self, x: Floats) -> Floats:
        x = x.copy() if self.background.bounds else x
        for name, limits in self.background.bounds.items():
            if name not in self.slices:
                raise XdaError(f"bounds names {name!r}. {suggestion(name, self.names)}")
            own = self.slices[name]
            x[..., own] = np.clip(x[..., own], *self._ends(name, limits))
        return x

    def _ends(self, name: Hashable, limits: tuple[float, float]) -> Floats:
        ends = limits_in(self._single.variables[name].dtype, *limits)
        if name not in self._transforms:
            return ends
        with np.errstate(all="ignore"):
            ends = self._transforms[name].forward(ends.astype(np.float64))
            inside = ends + 1e-15 * (1 + np.abs(ends)) * [1, -1]  # or the way back may round past
        return np.where(np.isfinite(inside), inside, [-np.inf, np.inf])

    def sizes_of(self, x: Floats) -> Floats:
        """(n,): the RMS of each variable in x, or one where that is zero."""
        sizes = np.ones(self.size)
        for own in self.slices.values():
            if own.stop > own.start:
                sizes[own] = np.sqrt(np.mean(x[own] ** 2)) or 1.0
        return sizes

    def places(self, name: Hashable) -> Variable:
        """Where each of a variable's values is in the vector; −1 if it is not."""
        single = self._single.variables[name]
        index: Integers = np.full(single.size, -1)
        index[self._kept[name]] = np.arange(self.size)[self.slices[name]]
        return xr.Variable(single.dims, index.reshape(single.shape))

    @cached_property
    def points(self) -> Floats:
        """(n, 3), NaN for a variable with no position."""
        points = np.full((self.size, 3), np.nan)
        for layout in (each for each in self.placed.layouts.values() if each.name in self.slices):
            shape = [self.placed.dataset.sizes[dim] for dim in layout.grid.dims]
            nodes = xr.Variable(layout.grid.dims, np.arange(math.prod(shape)).reshape(shape))
            own = self.slices[layout.name]
            points[own] = layout.grid.points(
                self.spread({layout.name: nodes})[own].astype(np.int64)
            )
        return points

    def scaled(self, option: str, value: Any) -> Floats:
        """(n,): the time or height in units of this option, NaN where there is none."""
        layouts = [each for each in self.placed.layouts.values() if each.name in self.slices]
        return self.spread(scaled_coordinates(option, value, self.placed, layouts))
