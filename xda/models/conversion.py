"""From Datasets and times to a model's arrays and steps, cheaply: it is called very often."""

import datetime
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Array, Floats
from xda.errors import XdaError, listing
from xda.labelled import Variable

_ROUNDING = 1e-6  # of a step: times that are sums of steps miss whole multiples by less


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


def restored(array: Floats, dims: Sequence[Hashable], like: Variable) -> Floats:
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
        variables["time"].data = np.asarray(scalar_time(time))
    return result


def scalar_time(time: Any) -> Any:
    """A time without the array round it."""
    return np.asarray(getattr(time, "values", time))[()]


def elapsed(t0: Any, t1: Any, time_unit: lengths.Duration | None) -> float:
    """t1 − t0 in the model's units."""
    span = scalar_time(t1) - scalar_time(t0)
    if isinstance(span, datetime.timedelta | np.timedelta64):
        if time_unit is None:
            raise XdaError(
                "The times are dates, but the model counts in plain numbers. Say how long one "
                'unit of its time is, as in time_unit="1 day".'
            )
        span = np.timedelta64(span) / np.timedelta64(1, "s")
        span /= lengths.duration(time_unit, "time_unit")
    if not 0 <= span < math.inf:
        raise XdaError(
            f"A model runs forward in time, not from {scalar_time(t0)} to {scalar_time(t1)}."
        )
    return float(span)


def equal_steps(span: float, longest: float) -> tuple[int, float]:
    """The fewest equal steps that cover the span, and their length."""
    count = max(math.ceil(span / longest - _ROUNDING), 1) if span else 0
    return count, span / max(count, 1)


def whole_steps(span: float, step: float) -> int:
    count = round(span / step)
    if abs(span / step - count) > _ROUNDING:
        raise XdaError(
            f"The model takes whole steps of {step:g} and cannot run for {span:g}. Put the "
            "observations at multiples of the step, or change step."
        )
    return count
