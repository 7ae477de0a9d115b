"""Cheap copies of a state with other values in it. A cycle makes several."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xda.arrays import Array
from xda.labelled import Variable


def restate(state: xr.Dataset, arrays: Mapping[Hashable, Any], time: Any = None) -> xr.Dataset:
    """A shallow copy with other arrays of the same shapes, and perhaps at another time."""
    result = state.copy()
    for name, array in (arrays if time is None else {**arrays, "time": np.asarray(time)}).items():
        variable = result.variables[name]
        if isinstance(array, np.ndarray) and array.dtype.kind == "f" and hasattr(variable, "_data"):
            # The public setter imports dask.array, which takes longer than a small analysis.
            assert array.shape == variable.shape
            variable._data = array
        else:
            variable.data = array
    return result


def labels_along(state: xr.Dataset, *dims: Hashable) -> xr.Coordinates:
    """The coordinates along one of these dimensions, with their indexes, even a MultiIndex."""
    coords = state.coords.to_dataset()
    wanted = [(dim,) for dim in dims]
    return coords.drop_vars([k for k, v in coords.variables.items() if v.dims not in wanted]).coords


def is_lazy(variable: Variable) -> bool:
    """Asking for chunks is slow, and a cycled run asks thousands of times."""
    if isinstance(variable, xr.IndexVariable):
        return False
    is_array = isinstance(getattr(variable, "_data", None), np.ndarray)
    return not is_array and variable.chunks is not None


def has_lazy(state: xr.Dataset) -> bool:
    return any(map(is_lazy, state.variables.values()))


def same(first: Variable, second: Variable) -> bool:
    if first.dims != second.dims:
        return False
    if not (is_lazy(first) or is_lazy(second)):
        ours, theirs = first.values, second.values
        if ours is theirs or np.array_equal(ours, theirs):
            return True
    return bool(first.equals(second))  # it knows missing values, and lazy arrays by their names


def settled(state: xr.Dataset) -> xr.Dataset:
    """Computed but still in chunks, so that the graph does not grow from cycle to cycle."""
    return state.persist() if has_lazy(state) else state


def across_members(
    change: Callable[..., None], variable: Variable, member: Hashable, *fields: Variable
) -> Any:
    """The data of a variable after `change(members, *fields)`, lazily if it is lazy.

    That works in place on a copy (member, value), with each field as (value,) or as one number.
    """
    dtype = variable.dtype if variable.dtype.kind == "f" else np.dtype(np.float64)
    axis = variable.dims.index(member)
    if not is_lazy(variable):
        arrays = [_broadcastable(each, variable.dims).values for each in fields]
        return _changed(change, axis, dtype, variable.values, *arrays)
    variable = variable.chunk({member: -1})
    lazy = [_broadcastable(each, variable.dims) for each in fields]
    chunks = [
        {dim: variable.chunksizes[dim] if size > 1 else -1 for dim, size in each.sizes.items()}
        for each in lazy
    ]
    blocks = [each.chunk(own).data for each, own in zip(lazy, chunks, strict=True)]
    meta = np.empty((0,) * variable.ndim, dtype)
    return variable.data.map_blocks(partial(_changed, change, axis, dtype), *blocks, meta=meta)


def _broadcastable(field: Variable, dims: tuple[Hashable, ...]) -> Variable:
    own = field.transpose(*(dim for dim in dims if dim in field.dims))
    index = tuple(slice(None) if dim in field.dims else None for dim in dims)
    return xr.Variable(dims, (own.data if is_lazy(own) else own.values)[index], fastpath=True)


def _changed(
    change: Callable[..., None], axis: int, dtype: DTypeLike, values: Array, *fields: Array
) -> Array:
    members = np.array(np.moveaxis(values, axis, 0), dtype, order="C")
    flat = [
        each.item()
        if each.size == 1
        else np.broadcast_to(each.squeeze(axis), members.shape[1:]).ravel()
        for each in fields
    ]
    change(members.reshape(len(members), -1), *flat)
    return np.moveaxis(members, 0, axis)
