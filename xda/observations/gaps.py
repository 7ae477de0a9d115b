"""Keeping land out of an operator's result, since a sum makes a zero of an empty column."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import xarray as xr

from xda.labelled import Variable
from xda.state.copies import is_lazy


def with_gaps(
    result: Variable,
    state: xr.Dataset,
    read: Sequence[Hashable],
    function: Callable[[xr.Dataset], xr.DataArray],
) -> Variable:
    """`function` gave `result` of the variables `read`. It is NaN where it made up a value.

    That is where none of them has one, or where it took an empty profile for zeros.
    """
    empty = {
        name: own for name in read if (own := _empty(state[name].variable, result)) is not None
    }
    if not empty:
        return result
    masked = result.where(~reduce(and_, empty.values())) if len(empty) == len(read) else result
    for name, own in empty.items() if len(read) > 1 else ():
        if own.ndim < state.variables[name].ndim:
            zeros, ones = (_filled(state, name, own, each, function) for each in (0.0, 1.0))
            masked = masked.where(~(own & (result == zeros) & (result != ones)))
    return masked


def _empty(variable: Variable, result: Variable) -> Any:
    """Where the variable has no value at all, on the result's dimensions. None for nowhere."""
    if variable.dtype.kind != "f" or not (is_lazy(variable) or np.isnan(variable.values).any()):
        return None
    return variable.isnull().all([dim for dim in variable.dims if dim not in result.dims])


def _filled(
    state: xr.Dataset,
    name: Hashable,
    empty: Variable,
    value: float,
    function: Callable[[xr.Dataset], xr.DataArray],
) -> Variable:
    with np.errstate(all="ignore"):
        return function(state.assign({name: state.variables[name].where(~empty, value)})).variable
