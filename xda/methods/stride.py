"""Transforms solved at coarse nodes and interpolated between them (Yang et al. 2009)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Booleans, Floats, Integers
from xda.grids.grid import Corners
from xda.kernels.lanes import lane_count
from xda.kernels.products import weighted_sums
from xda.kernels.tiles import grid_tiles
from xda.kernels.weights import Weights
from xda.state.block import Block

_MOST_NUMBERS = 8_000_000  # in the transforms held at one time


@dataclass(frozen=True)
class Transforms:
    corners: Corners  # of the block's columns, in its lattice
    nodes: Integers  # those of the lattice that are solved
    solved: Floats  # (node, member, member)

    def at(self, tiles: Integers, reached: Booleans) -> Floats:
        """(tile, member, member, lane); zero in the columns that no observation reaches."""
        share, count = self.corners.weight[tiles] * reached[..., None], len(self.nodes)
        tile, lane, corner = np.nonzero(share * (tiles >= 0)[..., None])
        node = np.searchsorted(self.nodes, self.corners.node[tiles[tile, lane], corner])
        # A tile's nodes play the part of its observations, in an order that no chunking changes.
        pairs, entry = np.unique(tile * count + node, return_inverse=True)
        weights = np.zeros((len(pairs), tiles.shape[1]), self.solved.dtype)
        weights[entry, lane] = share[tile, lane, corner]
        starts = np.searchsorted(pairs, np.arange(len(tiles) + 1) * count)
        solved = self.solved.reshape(count, -1)
        own = weighted_sums(Weights.plain(starts, pairs % count, weights), solved)
        return own.reshape(len(tiles), *self.solved.shape[1:], -1)


def coarse_transforms(
    block: Block, dtype: DTypeLike, solve: Callable[[Floats], Floats]
) -> Iterator[tuple[Integers, Transforms]]:
    """Stripes of tiles, each with the transforms around it. `solve` gives those at some points."""
    assert block.lattice is not None
    members, corners = block.members, block.lattice.corners
    tiles = grid_tiles(block.points, block.shape, lane_count(dtype))
    stripes = -(-len(block.lattice.points) * members**2 // _MOST_NUMBERS)
    for stripe in np.array_split(tiles, max(min(stripes, len(tiles)), 1)) if len(tiles) else ():
        nodes = np.unique(corners.node[stripe[stripe >= 0]])
        yield stripe, Transforms(corners, nodes, solve(block.lattice.points[nodes]))
