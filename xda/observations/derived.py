"""Making sense of `operators`: quantities derived from the state, and H(x) computed elsewhere."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.errors import XdaError, listing
from xda.grids.grid import Grid
from xda.state.catalogue import Catalogue
from xda.state.space import Layout, StateSpace, layout_on

Operator: TypeAlias = Callable[[xr.Dataset], Any]


def call(name: str, operator: Operator, dataset: xr.Dataset) -> xr.DataArray:
    try:
        result = operator(dataset.copy())
    except (AttributeError, KeyError) as error:
        raise XdaError(
            f"The operator for {name!r} failed with {error!r}. It is given a Dataset with "
            f"{listing(dataset.data_vars)}."
        ) from error
    if not isinstance(result, xr.DataArray):
        raise XdaError(
            f"The operator for {name!r} must return a DataArray, not {type(result).__name__}. "
            "Compute with the Dataset's variables themselves, not their .values."
        )
    return result


def inspect(operator: Operator, background: StateSpace) -> tuple[list[Layout], Grid | None]:
    """The variables that an operator reads, and the grid of its result; None if it mixes grids.

    It is tried on a few points, where mixing grids cannot fill the memory.
    """
    layouts = list(background.layouts.values())
    horizontal = {dim for layout in layouts for dim in layout.grid.dims}
    corner = background.dataset.isel(dict.fromkeys(horizontal, slice(0, 2)))

    def dims_of(dataset: xr.Dataset) -> set[Hashable] | None:
        try:
            return set(operator(dataset.copy()).dims) & horizontal
        except Exception:  # a real fault shows when it is called on the whole grid
            return None

    if (dims := dims_of(corner)) is None:
        return layouts, layouts[0].grid
    read = [each for each in layouts if dims_of(corner.drop_vars([each.name])) is None] or layouts
    grids = dict.fromkeys(layout.grid for layout in [*read, *layouts])
    fitting = [grid for grid in grids if set(grid.dims) == dims or not dims]
    shared = [layout.grid for layout in read if layout.grid in fitting]
    if len({layout.grid for layout in read}) == 1:
        return read, next(iter(fitting), read[0].grid)
    return read, None if len(set(shared)) > 1 else next(iter(fitting), None)


def layout_of(name: str, result: xr.DataArray, background: StateSpace, grid: Grid) -> Layout:
    """The layout of a derived field, which shares the background's grid object."""
    grids = [grid, *(layout.grid for layout in background.layouts.values())]
    sizes = background.dataset.sizes
    home = next((each for each in grids if set(each.dims) <= set(result.dims)), None)
    if home is None or any(sizes.get(dim, size) != size for dim, size in result.sizes.items()):
        raise XdaError(
            f"The operator for {name!r} gave sizes {dict(result.sizes)}. It must keep the whole "
            f"grid {tuple(grid.dims)}, or give H(x) itself on the dimension 'obs'."
        )
    dataset = background.dataset.assign({"xda_derived": result.variable})
    time = background.times.dim if background.times else None
    return replace(layout_on(Catalogue(dataset), "xda_derived", home, time), name=name)


def given_values(
    name: str, given: Any, background: StateSpace, rows: Integers, table_rows: int
) -> Floats:
    """H(x) (row, member), from one value for each of these rows or for each row of the table."""
    if isinstance(given, xr.DataArray) and background.member in given.dims:
        labels = background.dataset.indexes.get(background.member)
        own = given.indexes.get(background.member)
        if labels is not None and own is not None and own.is_unique and own.isin(labels).all():
            given = given.reindex({background.member: labels}) if len(own) == len(labels) else given
        given = given.transpose(background.member, ...)
    try:
        values = np.atleast_2d(np.asarray(given, dtype=np.float64))
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.shape not in ((background.members, len(rows)), (background.members, table_rows)):
        raise XdaError(
            f"operators[{name!r}] must be a function of the Dataset, or H(x) with sizes "
            f"(member: {background.members}, obs: {len(rows)}), in the order of the table's "
            f"{name!r} rows; got {type(given).__name__} of shape {np.shape(given)}."
        )
    return values.T if values.shape[1] == len(rows) else values.T[rows]
