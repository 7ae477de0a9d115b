"""Between Datasets and arrays, cheaply: a model is called thousands of times."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats
from xda.errors import XdaError, listing
from xda.models.clock import plain


def check_dataset(state: object) -> None:
    if not isinstance(state, xr.Dataset):
        raise XdaError(f"A state is a Dataset, not a {type(state).__name__}. Use .to_dataset().")


def floating(state: xr.Dataset) -> list[Hashable]:
    return [name for name in state.data_vars if state.variables[name].dtype.kind == "f"]


def aligned(dataset: xr.Dataset, name: Hashable, dims: Sequence[Hashable]) -> Floats:
    """A variable in float64 with these dimensions, of length one where it has none."""
    if name not in dataset.variables:
        raise XdaError(
            f"The model needs the variable {name!r}, but was given {listing(dataset.data_vars)}. "
            "A perturbation or a sensitivity has every variable of the state."
        )
    variable = dataset.variables[name]
    if extra := [dim for dim in variable.dims if dim not in dims]:
        raise XdaError(
            f"{name!r} varies along {listing(extra)}, so what the model is to advance must too. "
            "Broadcast it first."
        )
    order = (*(dim for dim in dims if dim not in variable.dims), *variable.dims)
    widened = np.asarray(variable.values, np.float64)[(None,) * (len(dims) - variable.ndim)]
    return widened.transpose([order.index(dim) for dim in dims])


def restored(array: Floats, dims: Sequence[Hashable], like: xr.Variable) -> Floats:
    """The transpose of `aligned`: it sums where that broadcasts."""
    kept = [dim for dim in dims if dim in like.dims]
    if len(kept) < len(dims):
        array = array.sum(tuple(axis for axis, dim in enumerate(dims) if dim not in kept))
    dtype = like.dtype if like.dtype.kind == "f" else np.float64
    return np.asarray(array, dtype).transpose([kept.index(dim) for dim in like.dims])


def replaced(like: xr.Dataset, values: Mapping[Hashable, Array], time: Any = None) -> xr.Dataset:
    """A shallow copy with new values in some variables, at a new time."""
    result = like.copy(deep=False)
    variables = result.variables
    for name, array in values.items():
        variables[name].data = array
    if time is not None and "time" in variables and not variables["time"].ndim:
        variables["time"].data = np.asarray(plain(time))
    return result
