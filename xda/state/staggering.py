"""Moving a vertical coordinate to a staggered variable, as the mean of its neighbours."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats
from xda.grids.cells import length, tree_of
from xda.grids.grid import Corners, Grid
from xda.labelled import Variable
from xda.state.catalogue import Catalogue
from xda.state.copies import is_lazy

_LAYERS_AND_INTERFACES = ({"s_rho", "s_w"}, {"siglay", "siglev"}, {"pfull", "phalf"})


def are_staggered(catalogue: Catalogue, first: Hashable, second: Hashable) -> bool:
    """Whether two vertical dimensions count layers and their interfaces, as lev and ilev do."""
    sizes, (short, long) = catalogue.dataset.sizes, sorted(map(str, (first, second)), key=len)
    related = short in long or {short, long} in _LAYERS_AND_INTERFACES
    return (
        related and abs(sizes[first] - sizes[second]) == 1 and min(sizes[first], sizes[second]) > 1
    )


def neighbours(catalogue: Catalogue, source: Grid, target: Grid) -> Corners:
    """The nodes of `source` around each of `target`."""
    nodes = np.arange(np.prod(target.geometries[0].shape))
    own = target.points(nodes)
    points = source.points(np.arange(np.prod(source.geometries[0].shape)))
    if len(target.dims) == 1 and (listed := _connected(catalogue, target.dims[0], own, points)):
        return listed
    node, weight = source.geometries[0].locate(*target.geometries[0].positions(nodes))
    beyond = np.flatnonzero(~weight.any(axis=1) & np.isfinite(own).all(axis=1))
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    if beyond.size and node.shape[1] > 1 and known.size > 1:
        # On the rim, a point lies between two nodes, or half a cell beyond one.
        distance, nearest = map(np.asarray, tree_of(points[known]).query(own[beyond], 2))
        node[beyond, :2] = known[nearest.astype(int)]
        weight[beyond, :2] = distance <= 1.2 * distance[:, :1]
    return Corners(node, weight)


def _connected(catalogue: Catalogue, dim: Hashable, own: Floats, points: Floats) -> Corners | None:
    """From a mesh's list of each element's nodes, told by the elements lying at their centres."""
    for name, table in catalogue.variables.items():
        if table.ndim != 2 or dim not in table.dims or table.size > 4 * len(own):
            continue
        if np.dtype(table.encoding.get("dtype", table.dtype)).kind not in "iu":
            continue
        numbers = np.nan_to_num(catalogue.variables[name].transpose(dim, ...).values, nan=-1)
        for node in (numbers.astype(np.int64) - first for first in (0, 1)):
            weight = (node >= 0) / np.maximum((node >= 0).sum(axis=1, keepdims=True), 1)
            if node.max() >= len(points):
                continue
            apart = points[node.clip(0)] - own[:, None]
            offset = length(np.einsum("nc,nca->na", weight, apart))
            if (offset < 0.5 * (weight * length(apart)).sum(axis=1)).all():
                return Corners(node.clip(0), weight)
    return None


def to_grid(field: Variable, source: Grid, target: Grid, corners: Corners) -> Variable:
    """Lazy if the field is. Neighbours that have no value are left out."""
    if not set(source.dims) & set(field.dims):
        return field
    others = [dim for dim in field.dims if dim not in source.dims]
    sizes = dict(zip(source.dims, source.geometries[0].shape, strict=False))
    field = field.set_dims({dim: {**sizes, **field.sizes}[dim] for dim in (*others, *source.dims)})
    shape = target.geometries[0].shape
    options: dict[str, Any] = {"kept": len(others), "shape": shape, "corners": corners}
    if not is_lazy(field):
        return xr.Variable((*others, *target.dims), _averaged(field.values, **options))
    data = field.chunk(dict.fromkeys(others, 1) | dict.fromkeys(source.dims, -1)).data
    flat = data.reshape(*data.shape[: len(others)], -1)
    moved = flat.map_blocks(
        _averaged,
        chunks=(*flat.chunks[:-1], *((size,) for size in shape)),
        new_axis=list(range(flat.ndim, len(others) + len(shape))),
        meta=np.empty((0,) * (len(others) + len(shape))),
        **options,
    )
    return xr.Variable((*others, *target.dims), moved)


def _averaged(values: Array, kept: int, shape: tuple[int, ...], corners: Corners) -> Floats:
    flat = values.reshape(*values.shape[:kept], -1)
    total, weights = np.zeros((2, *flat.shape[:-1], len(corners.node)))
    for node, weight in zip(corners.node.T, corners.weight.T, strict=True):
        own = flat[..., node]
        total += np.where(np.isfinite(own), own, 0) * weight
        weights += np.isfinite(own) * weight
    mean: Floats = total / np.where(weights > 1e-9, weights, np.nan)
    return mean.reshape(*flat.shape[:-1], *shape)
