"""The state space: what each dimension of each variable is for."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.errors import XdaError, listing, suggestion
from xda.grids.grid import Grid
from xda.grids.space import Space
from xda.labelled import Variable
from xda.options import Limits, checked_limits, chosen_names
from xda.state.bounds import bounds_borne_out, natural_bounds
from xda.state.catalogue import Catalogue
from xda.state.copies import is_lazy
from xda.state.horizontal import coordinate_names, find_grids
from xda.state.identifiers import labelled_grids
from xda.state.levels import Levels, find_levels, numbers_first
from xda.state.masks import find_masks
from xda.state.times import Times, find_times
from xda.state.transforms import Transform, chosen_transforms

_PART_OF_IOAPI = (
    " XORIG and YORIG place only a whole grid of NCOLS by NROWS. For a part that starts at column "
    "i and row j, counted from 0, use ds.assign_attrs(XORIG=ds.XORIG + i * ds.XCELL, "
    "YORIG=ds.YORIG + j * ds.YCELL, NCOLS=ds.COL.size, NROWS=ds.ROW.size)."
)


@dataclass(frozen=True, eq=False)
class Layout:
    """One variable, seen as (member, time, rows..., horizontal...)."""

    name: Hashable
    grid: Grid
    member: Hashable | None
    time: Hashable | None
    rows: tuple[Hashable, ...]  # the vertical first
    levels: Mapping[str, Levels]
    masks: Mapping[Hashable, Variable]  # each true where there is a value

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (self.member or "xda_member", self.time or "xda_time", *self.rows, *self.grid.dims)

    @property
    def has_levels(self) -> bool:
        return any(each.dim for each in self.levels.values())

    def arranged(self, variable: Variable) -> Any:
        """A view of the array with these dimensions, of length one where `variable` has none."""
        data = variable.data if is_lazy(variable) else variable.values
        own = _transposed(data, variable.dims, [dim for dim in self.dims if dim in variable.dims])
        return own[tuple(slice(None) if dim in variable.dims else None for dim in self.dims)]

    @staticmethod
    def labelled(array: Any, dims: tuple[Hashable, ...], order: Iterable[Hashable]) -> Variable:
        """The reverse, for an array with some of these dimensions, to be put in this order."""
        kept = [dim for dim in order if dim in dims]
        own = array[(*(slice(None) if dim in kept else 0 for dim in dims), ...)]
        arranged = _transposed(own, [dim for dim in dims if dim in kept], kept)
        # The fast path skips a check for which xarray would import dask.array, which is slow.
        return xr.Variable(kept, arranged, fastpath=True)


def _transposed(array: Any, dims: Sequence[Hashable], order: list[Hashable]) -> Any:
    """On dask, even a transposition that changes nothing would add a task for each block."""
    return array if list(dims) == order else array.transpose([*map(dims.index, order)])


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x: a Dataset with the meaning of its variables and dimensions."""

    catalogue: Catalogue
    times: Times | None
    layouts: Mapping[Hashable, Layout]  # of the numeric variables that have a position
    transforms: Mapping[Hashable, Transform] = field(default_factory=dict)
    bounds: Mapping[Hashable, tuple[float, float]] = field(default_factory=dict)

    @property
    def dataset(self) -> xr.Dataset:
        return self.catalogue.dataset

    @property
    def member(self) -> Hashable | None:
        return self.catalogue.member

    @property
    def members(self) -> int:
        return 1 if self.member is None else self.dataset.sizes[self.member]

    @property
    def space(self) -> Space:
        """Where its positions live."""
        return next((layout.grid.space for layout in self.layouts.values()), Space())

    @cached_property
    def describing(self) -> list[Hashable]:
        """The data variables that say where values lie or are valid, and are no part of x."""
        names = _describing(self.catalogue)
        return [name for name in self.dataset.data_vars if name in names]

    @cached_property
    def estimable(self) -> list[Hashable]:
        """Floating-point variables, with a position or not; in an ensemble, those with members."""
        variables = self.dataset.variables
        return [
            name
            for name in self.dataset.data_vars
            if variables[name].dtype.kind == "f"
            and name not in self.describing
            and self.member in (None, *variables[name].dims)
        ]

    def estimated(
        self, asked: str | Sequence[str] | None, option: str = "variables"
    ) -> list[Hashable]:
        """Those of `estimable` that an option names; all of them if it is None."""
        wanted = chosen_names(asked)
        if stray := [name for name in wanted or () if name not in self.estimable]:
            kind = "floating-point variable" + (" with members" if self.member else "")
            raise XdaError(
                f"{option} names {listing(stray)}, which is no {kind}. "
                f"{suggestion(stray[0], self.estimable)}"
            )
        return [name for name in self.estimable if wanted is None or name in wanted]

    def is_flat(self, layout: Layout) -> bool:
        """Whether it has one value in each column, as on a dimension with the one level 2 m."""
        return all(self.dataset.sizes[dim] == 1 for dim in layout.rows)

    def is_parameter(self, name: Hashable) -> bool:
        """Whether it has no position, where other variables have one."""
        return bool(self.layouts) and name not in self.layouts

    def masks(self, name: Hashable) -> Iterable[Variable]:
        """Each is true where the variable has a value."""
        return self.layouts[name].masks.values() if name in self.layouts else ()

    def holding(self, dataset: xr.Dataset) -> StateSpace:
        """The same space for a Dataset that differs only in its values, or in how many members."""
        catalogue = copy.copy(self.catalogue)
        catalogue.dataset = dataset
        catalogue.variables = {**catalogue.variables, **dataset.variables}
        return replace(self, catalogue=catalogue)

    def natural_bounds(self, names: Iterable[Hashable]) -> dict[str, Any]:
        """As the option `bounds` takes them. It reads the first member of those that have any."""
        found = {}
        for name in names:
            variable = self.dataset.variables[name]
            if isinstance(name, str) and (known := natural_bounds(name, variable.attrs)):
                for mask in self.masks(name):
                    variable = variable.where(mask)
                first = variable.isel({self.member: 0}, missing_dims="ignore")
                found[name] = bounds_borne_out(known, first)
        return {name: ends for name, ends in found.items() if ends != [None, None]}

    def counting_levels(self) -> StateSpace:
        """For observations that are placed by the numbers of levels."""
        layouts = {
            name: replace(each, levels=numbers_first(each.levels))
            for name, each in self.layouts.items()
        }
        return replace(self, layouts=layouts)

    def analysed_as(
        self,
        transforms: Mapping[str, str] | None,
        bounds: Limits | str | None,
        reports: Callable[[str], tuple[Floats, Floats]] = lambda _: (np.empty(0), np.empty(0)),
    ) -> StateSpace:
        """With the options of these names. `reports` gives a variable's values and errors."""
        if not (transforms or bounds or self.transforms or self.bounds):
            return self
        limits: dict[Any, tuple[float, float]] = checked_limits(bounds or {}, "bounds")
        suited: dict[Hashable, Transform] = {
            name: each.suited(*limits.get(name) or self._range(name), *reports(name))
            for name, each in chosen_transforms(transforms).items()
        }
        return replace(self, transforms=suited, bounds=limits)

    def _range(self, name: Hashable) -> tuple[float, float]:
        attrs = self.dataset.variables[name].attrs if name in self.dataset.variables else {}
        if known := natural_bounds(name, attrs):
            return known.low, known.high
        return -math.inf, math.inf

    def with_fixed_transforms(self) -> StateSpace:
        """For a state vector, whose scale must not change from point to point or in time."""
        variables = self.dataset.variables
        fixed = {
            name: each.fixed(variables[name].values if name in variables else np.empty(0))
            for name, each in self.transforms.items()
        }
        return replace(self, transforms=fixed)


def recognise(dataset: xr.Dataset, *, strict: bool = True) -> StateSpace:
    """Reads coordinates, and no fields. If `strict`, some variable must have a position."""
    if empty := [dim for dim, size in dataset.sizes.items() if size == 0]:
        raise XdaError(
            f"The background is empty along {listing(empty)}. Check the selection: a slice of a "
            "descending coordinate must descend too."
        )
    catalogue = Catalogue(dataset)
    times = find_times(catalogue)
    time = times.dim if times else None
    others = _describing(catalogue)
    names = [
        name
        for name in dataset.data_vars
        if name not in others and catalogue.variables[name].dtype.kind in "iuf"
    ]
    grids = find_grids(catalogue, names, time)
    if strict and not (grids := grids or labelled_grids(catalogue, names, time)):
        raise XdaError(
            f"No variable has a position that xda recognises; the dimensions are "
            f"{listing(dataset.dims)}. Name the coordinates with "
            "ds.xda.assign_roles(lat=..., lon=...) or ds.xda.assign_roles(x=..., y=...)."
            + (_PART_OF_IOAPI if "XORIG" in dataset.attrs else "")
        )
    layouts = {
        name: layout_on(catalogue, name, grids[name], time) for name in names if name in grids
    }
    return StateSpace(catalogue, times, layouts)


def _describing(catalogue: Catalogue) -> set[Hashable]:
    return {*coordinate_names(catalogue), *catalogue.named("mask"), *catalogue.bounds}


def layout_on(catalogue: Catalogue, name: Hashable, grid: Grid, time: Hashable | None) -> Layout:
    dims = catalogue.variables[name].dims
    member = catalogue.member if catalogue.member in dims else None
    own_time = time if time in dims and time not in grid.dims else None
    rows = tuple(dim for dim in dims if dim not in (member, own_time, *grid.dims))
    levels = find_levels(catalogue, name, rows, grid, time)
    vertical = {each.dim for each in levels.values()}
    rows = tuple(sorted(rows, key=lambda dim: (dim not in vertical, str(dim))))
    return Layout(name, grid, member, own_time, rows, levels, find_masks(catalogue, name, grid))
