"""Transforms solved at coarse nodes and interpolated between them (Yang et al. 2009)."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.grids.geometry import Corners
from xda.kernels.lanes import lane_count
from xda.kernels.products import apply_own, weighted_sums
from xda.kernels.search import Neighbours
from xda.kernels.tiles import grid_tiles
from xda.methods.block import Block, Field

# From tiles, the lanes to change, and their anomalies, to increments.
Increments: TypeAlias = Callable[[Integers, Booleans, Floats], Floats]

_MOST_NUMBERS = 8_000_000  # in the transforms held at one time


def interpolated_transforms(
    block: Block, solve: Callable[[Block], None]
) -> Iterator[tuple[Integers, Increments]]:
    """Stripes of tiles, each with the function that gives its increments."""
    assert block.lattice is not None
    members, corners, dtype = block.members, block.lattice.corners, block.workload.dtype
    tiles = grid_tiles(block.points, block.shape, lane_count(dtype))
    stripes = -(-len(block.lattice.points) * members**2 // _MOST_NUMBERS)
    for stripe in np.array_split(tiles, max(min(stripes, len(tiles)), 1)):
        nodes = np.unique(corners.node[stripe[stripe >= 0]])
        # The increments of the identity's rows are the rows of the transform.
        identity = np.eye(members, dtype=dtype)[:, :, None]
        field = Field("", np.repeat(identity, len(nodes), axis=2), {})
        points, workload = block.lattice.points[nodes], replace(block.workload, rows=members)
        solve(Block([field], points, (len(nodes),), block.space, workload, block.threads))
        transforms = np.ascontiguousarray((field.values - identity).T).reshape(len(nodes), -1)
        yield stripe, partial(_increments, corners, nodes, transforms)


def _increments(
    corners: Corners,
    nodes: Integers,
    transforms: Floats,
    tiles: Integers,
    reached: Booleans,
    anomalies: Floats,
) -> Floats:
    share = corners.weight[tiles] * (reached & (tiles >= 0))[..., None]
    tile, lane, corner = np.nonzero(share)
    node = np.searchsorted(nodes, corners.node[tiles[tile, lane], corner])
    # A tile's nodes play the part of its observations, in an order that no chunking changes.
    pairs, entry = np.unique(tile * len(nodes) + node, return_inverse=True)
    weights = np.zeros((len(pairs), tiles.shape[1]), anomalies.dtype)
    weights[entry, lane] = share[tile, lane, corner]
    starts = np.searchsorted(pairs, np.arange(len(tiles) + 1) * len(nodes))
    own = weighted_sums(Neighbours(starts, pairs % len(nodes), weights), weights, transforms)
    members = anomalies.shape[2]
    return apply_own(own.reshape(len(tiles), members, members, -1), anomalies)
