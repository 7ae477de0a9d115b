"""Reading a lazy ensemble in smaller pieces, where a block of all its members would be too large.

`open_mfdataset` gives one chunk for each member's file, and an analysis needs all members at once.
`rechunk` is no cure, since it reads each chunk whole. So the reads themselves are split, and the
steps that follow them are done again on the pieces.
"""

import math
import operator
from collections.abc import Hashable, Mapping
from functools import cache
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array import chunk
from dask.array.core import getter
from dask.task_spec import Task

from xda.io.opening import choose_chunks
from xda.labelled import Variable
from xda.pipeline.graph import as_node
from xda.state.catalogue import Catalogue
from xda.state.copies import is_lazy
from xda.state.space import recognise

_MOST_BYTES = 256_000_000  # of a block of all members
_SMALL = 1_000_000  # bytes
_ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
# Steps that mean the same on a dask array as on a chunk.
_REPEATABLE = (
    *(operator.getitem, chunk.getitem, chunk.astype, np.broadcast_to, np.transpose, np.where),
    *_ARITHMETIC,
)


class _Unknown(Exception):
    """A step whose meaning may depend on where the chunks end."""


def in_bounded_blocks(dataset: xr.Dataset) -> xr.Dataset:
    """With the same values. All variables are split alike, so that they can share their solves."""
    member = Catalogue(dataset).member
    lazy = {
        name: each.variable for name, each in dataset.data_vars.items() if is_lazy(each.variable)
    }
    if all(_block_bytes(each, member) <= _MOST_BYTES for each in lazy.values()):
        return dataset
    lengths, split = choose_chunks(recognise(dataset)), {}
    for name, variable in lazy.items():
        own = enumerate(variable.dims, -variable.ndim)
        steps = {axis: lengths[dim] for axis, dim in own if lengths.get(dim, -1) > 0}
        if steps and (array := _split(variable.data, steps)) is not None:
            split[name] = variable.copy(deep=False, data=array)
    return dataset.assign(split)


def _block_bytes(variable: Variable, member: Hashable | None) -> int:
    lengths = (sum(e) if dim == member else max(e) for dim, e in variable.chunksizes.items())
    return int(math.prod(lengths) * variable.dtype.itemsize)


def _split(array: da.Array, steps: Mapping[int, int]) -> da.Array | None:
    """Read in these steps along its sources' axes, counted from the last; None if it cannot be."""
    graph = dict(array.__dask_graph__())

    @cache
    def again(key: Any) -> Any:
        node = as_node(key, graph[key], graph)
        inputs = {each: again(each) for each in node.dependencies}
        if not isinstance(node, Task):
            if isinstance(value := node(inputs), np.ndarray) and value.nbytes > _SMALL:
                raise _Unknown  # it is in memory already, and steps on it would be done at once
            return value
        if node.func is getter and len(node.args) == 2:
            return Task(key, _read, *node.args, steps)(inputs)
        if node.func in _REPEATABLE or isinstance(node.func, np.ufunc):
            return node(inputs)
        raise _Unknown

    def nested(keys: Any) -> Any:
        return [nested(each) for each in keys] if isinstance(keys, list) else again(keys)

    try:
        whole = da.block(nested(array.__dask_keys__()))  # type: ignore[no-untyped-call, unused-ignore]
    except _Unknown, KeyError, TypeError, ValueError, NotImplementedError, RecursionError:
        return None
    return whole if (whole.shape, whole.dtype) == (array.shape, array.dtype) else None


def _read(source: Any, window: tuple[slice, ...], steps: Mapping[int, int]) -> da.Array:
    """The window of a source, in chunks that begin where it does."""
    chunks = []
    for number, (size, part) in enumerate(zip(source.shape, window, strict=True)):
        start, stop, _ = part.indices(size)
        inner = range(start, stop, steps.get(number - len(window), max(size, 1)))
        chunks.append(tuple(np.diff(sorted({0, start, *inner, stop, size})).tolist()))
    meta = np.empty((0,) * len(window), source.dtype)
    return da.from_array(source, tuple(chunks), name=False, meta=meta)[window]  # type: ignore[no-any-return]
