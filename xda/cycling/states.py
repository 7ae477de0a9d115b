"""Cheap copies of a state with other values in it. A cycle makes several."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.pipeline.prior import with_arrays


def restate(state: xr.Dataset, values: Mapping[Hashable, Any], time: Any = None) -> xr.Dataset:
    """With new arrays of the same shapes, and perhaps at another time."""
    return with_arrays(state, values if time is None else {**values, "time": np.asarray(time)})


def in_memory(variable: xr.Variable) -> bool:
    """Many times quicker than asking for its chunks."""
    return isinstance(variable, xr.IndexVariable) or isinstance(variable.data, np.ndarray)


def same(first: xr.Variable, second: xr.Variable) -> bool:
    if first.dims != second.dims:
        return False
    if in_memory(first) and in_memory(second):
        ours, theirs = first.values, second.values
        if ours is theirs or np.array_equal(ours, theirs):
            return True
    return bool(first.equals(second))  # it knows missing values, and lazy arrays by their names


def is_lazy(state: xr.Dataset) -> bool:
    return not all(map(in_memory, state.variables.values()))


def settled(state: xr.Dataset) -> xr.Dataset:
    """Computed but still in chunks, so that the graph does not grow from cycle to cycle."""
    return state.persist() if is_lazy(state) else state
