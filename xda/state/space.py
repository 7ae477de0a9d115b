"""Recognition: what each dimension of each variable is for."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import XdaError, listing
from xda.grids.grid import Grid
from xda.grids.space import Space
from xda.state.catalogue import Basis, Catalogue
from xda.state.horizontal import coordinate_names, find_grids
from xda.state.levels import Levels, find_levels
from xda.state.times import Times, find_times


def is_lazy(variable: xr.Variable) -> bool:
    """Asking for chunks is slow, and a cycled run asks thousands of times."""
    return not isinstance(variable._data, np.ndarray) and variable.chunks is not None


@dataclass(frozen=True, eq=False)
class Layout:
    """One variable, seen as (member, time, rows..., horizontal...)."""

    name: Hashable
    grid: Grid
    member: Hashable | None
    time: Hashable | None
    rows: tuple[Hashable, ...]  # the vertical first
    levels: Mapping[str, Levels]
    masks: Mapping[Hashable, xr.Variable]  # each true where there is a value

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (self.member or "xda_member", self.time or "xda_time", *self.rows, *self.grid.dims)

    def arranged(self, variable: xr.Variable) -> Any:
        """A view of the array with these dimensions, of length one where `variable` has none."""
        dims = (*(dim for dim in self.dims if dim not in variable.dims), *variable.dims)
        data = variable.data if is_lazy(variable) else variable.values
        widened = data[(None,) * (len(dims) - variable.ndim)]
        return widened.transpose([dims.index(dim) for dim in self.dims])

    @staticmethod
    def labelled(array: Any, dims: tuple[Hashable, ...], order: Iterable[Hashable]) -> xr.Variable:
        """The reverse, for an array with some of these dimensions, to be put in this order."""
        kept = [dim for dim in order if dim in dims]
        arranged = array.transpose(
            [*map(dims.index, kept), *(i for i, dim in enumerate(dims) if dim not in kept)]
        )
        # The fast path skips a check for which xarray would import dask.array, which is slow.
        return xr.Variable(kept, arranged[(..., *[0] * (len(dims) - len(kept)))], fastpath=True)


@dataclass(frozen=True, eq=False)
class StateSpace:
    catalogue: Catalogue
    times: Times | None
    layouts: Mapping[Hashable, Layout]  # of the numeric variables that have a position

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
        return next(iter(self.layouts.values())).grid.space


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
    others = {*coordinate_names(catalogue), *catalogue.named("mask"), *catalogue.bounds}
    names = [
        name
        for name in dataset.data_vars
        if name not in others and catalogue.variables[name].dtype.kind in "iuf"
    ]
    grids = find_grids(catalogue, names, time)
    if strict and not grids:
        raise XdaError(
            f"No variable has a position that xda recognises; the dimensions are "
            f"{listing(dataset.dims)}. Name the coordinates with "
            "ds.xda.assign_roles(lat=..., lon=...) or ds.xda.assign_roles(x=..., y=...)."
        )
    layouts = {
        name: layout_on(catalogue, name, grids[name], time) for name in names if name in grids
    }
    return StateSpace(catalogue, times, layouts)


def layout_on(catalogue: Catalogue, name: Hashable, grid: Grid, time: Hashable | None) -> Layout:
    dims = catalogue.variables[name].dims
    member = catalogue.member if catalogue.member in dims else None
    time = time if time in dims and time not in grid.dims else None
    rows = tuple(dim for dim in dims if dim not in (member, time, *grid.dims))
    levels = find_levels(catalogue, name, rows)
    vertical = {each.dim for each in levels.values()}
    rows = tuple(sorted(rows, key=lambda dim: (dim not in vertical, str(dim))))
    return Layout(name, grid, member, time, rows, levels, _masks(catalogue, dims, grid))


def _masks(
    catalogue: Catalogue, dims: tuple[Hashable, ...], grid: Grid
) -> dict[Hashable, xr.Variable]:
    names = [name for name in catalogue.named("mask") if set(grid.dims) <= {*catalogue.dims(name)}]
    assigned = [name for name in names if catalogue.sureness(name) == Basis.ASSIGNED]
    masks = {}
    for name in assigned or names:
        valid = catalogue.static(name) > 1e-3  # a packed mask holds only nearly 0 and 1
        # A surface field under a mask with levels is valid wherever some level is.
        masks[name] = valid.any([dim for dim in valid.dims if dim not in dims])
    return masks
