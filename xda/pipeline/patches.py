"""What a block of columns needs besides its values: their positions and the evidence near them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from xda.arrays import Floats
from xda.grids.grid import Corners, Grid
from xda.grids.rectilinear import product
from xda.grids.space import Space
from xda.methods import Method
from xda.methods.block import Evidence, Lattice
from xda.pipeline.screening import Case


@dataclass(frozen=True)
class Window:
    """A block's place in its grid."""

    sizes: tuple[int, ...]  # of the whole grid
    ranges: tuple[range, ...]
    times: range

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ranges))


@dataclass(frozen=True)
class Patch:
    space: Space
    points: Sequence[Floats]  # one, or for a moving grid one for each of the window's times
    lattices: Sequence[Lattice | None]
    evidence: Mapping[Case, Evidence]

    def evidence_for(self, case: Case) -> Evidence:
        return self.evidence.get(case) or Evidence.empty(self.space)


def cut_patch(
    method: Method,
    grid: Grid,
    window: Window,
    cases: Sequence[Case],
    all_evidence: Mapping[Case, Evidence],
) -> Patch:
    nodes = np.zeros(1, np.int64)
    for size, indices in zip(window.sizes, window.ranges, strict=True):
        nodes = (nodes[:, None] * size + np.arange(indices.start, indices.stop)).ravel()
    times = window.times if grid.moves else range(1)
    points = [grid.points(nodes, time) for time in times]
    stride = getattr(method, "stride", 1)
    lattices = [_lattice(grid, window, stride, time) if stride > 1 else None for time in times]
    sites = [*points, *(each.points for each in lattices if each)]
    everywhere = sites[0] if len(sites) == 1 else np.concatenate(sites)
    evidence = {
        case: method._select(all_evidence[case], everywhere, grid.space)
        for case in cases
        if case in all_evidence
    }
    return Patch(grid.space, points, lattices, evidence)


def _lattice(grid: Grid, window: Window, stride: int, time: int) -> Lattice:
    """Every `stride`-th node of the whole grid along each axis, and the last."""

    def widen(outer: Corners, axis: tuple[int, range]) -> Corners:
        size, index = axis[0], np.array(axis[1])
        low = index // stride * stride
        high = np.minimum(low + stride, size - 1)
        share = (index - low) / np.maximum(high - low, 1)
        node, weight = np.column_stack([low, high]), np.column_stack([1 - share, share])
        repeated = Corners(outer.node.repeat(len(index), 0), outer.weight.repeat(len(index), 0))
        tiled = Corners(np.tile(node, (len(outer.node), 1)), np.tile(weight, (len(outer.node), 1)))
        return product(repeated, tiled, size)

    origin = Corners(np.zeros((1, 1), np.int64), np.ones((1, 1)))
    corners = reduce(widen, zip(window.sizes, window.ranges, strict=True), origin)
    nodes, own = np.unique(corners.node, return_inverse=True)
    return Lattice(
        grid.points(nodes, time), Corners(own.reshape(corners.node.shape), corners.weight)
    )
