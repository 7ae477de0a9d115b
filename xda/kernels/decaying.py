"""Covariances that follow `curves.decay`: their entries, and products that store none of them."""

from dataclasses import dataclass

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import inlined, kernel
from xda.kernels.curves import decay_squares
from xda.kernels.distance import by_axis, separation, squares_to
from xda.kernels.lanes import Lanes, empty_lanes, filled, fused, if_greater, load, store
from xda.kernels.search import Tree, enclose, leaves_near

_RUN = 32  # points that are found together


@kernel
def _covariances(
    first: Floats,
    second: Floats,
    period: Floats,
    shape: Floats,
    left: Floats,
    right: Floats,
    room: Floats,
    out: Floats,
) -> None:
    """A row's last group runs over into the next row, which is written later."""
    for i in range(len(first)):
        row = out[i * len(right) :]
        squares_to(first[i], second, len(room), period, room)
        decay_squares(room, len(room), shape, room)
        for group in range(len(room)):
            store(row, group, load(room, group) * (left[i] * load(right, group)))


@inlined
def _squares(points: Floats, sites: Floats, period: Floats, out: Floats) -> None:
    """Squared distances to sites (axis, lane)."""
    for axis in range(len(period)):
        site, length = load(sites, axis), period[axis]
        for j in range(len(points)):
            apart = site - points[j, axis]
            apart = separation(apart, length) if length < np.inf else apart
            store(out, j, fused(apart, apart, load(out, j)) if axis else apart * apart)


@inlined
def _cut_off(squares: Floats, size: int, reach: float) -> Lanes:
    """Make those beyond the reach infinite, and count the others."""
    count = filled(squares, 0.0)
    for j in range(size):
        count += if_greater(reach * reach, load(squares, j), 1.0, 0.0)
        store(squares, j, if_greater(reach * reach, load(squares, j), load(squares, j), np.inf))
    return count


@kernel
def _sums(
    points: Floats,
    boxes: Floats,
    period: Floats,
    sites: Floats,
    reach: float,
    shape: Floats,
    table: Floats,
    box: Floats,
    runs: Integers,
    room: Floats,
    out: Floats,
    counts: Floats,
    mirrored: Floats,
) -> None:
    """With room in `mirrored` (point, lane), the sites are the points themselves, and the table is
    one column. A tile then takes no later point, and gives each earlier one its own share.
    """
    for tile in range(len(sites)):
        enclose(sites[tile], box)
        stop = min(8 * tile + 8, len(points)) if len(mirrored) else len(points)
        for run in runs[: leaves_near(boxes, box, reach, period, runs)]:
            first = run * _RUN
            own, values = points[first : min(first + _RUN, stop)], table[first:]
            if not len(own):
                break
            _squares(own, sites[tile], period, room)
            if not len(mirrored):  # a block may lack the points beyond, so they must not count
                store(counts, tile, load(counts, tile) + _cut_off(room, len(own), reach))
            decay_squares(room, len(own), shape, room)
            for column in range(table.shape[1]):
                total = load(out[tile], column)
                for j in range(len(own)):
                    total = fused(load(room, j), values[j, column], total)
                store(out[tile], column, total)
            for j in range(min(len(own), 8 * tile - first) if len(mirrored) else 0):
                share = fused(load(room, j), load(table, tile), load(mirrored, first + j))
                store(mirrored, first + j, share)


def decayed_sums(
    tree: Tree,
    sites: Floats,
    reach: float,
    shape: Floats,
    table: Floats,
    mirrored: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Σ decay × table row over the points in reach of sites (tile, axis, 8), in the points' order.

    Returns (tile, table column, lane), and how many points each site has.
    """
    boxes, counts = tree.boxes_of(_RUN), np.zeros((len(sites), 8))
    out, room = np.zeros((len(sites), table.shape[1], 8)), empty_lanes((_RUN,), np.float64)
    posed = tree.points, boxes, tree.period, sites, float(reach), shape
    scratch = np.empty_like(boxes[0]), np.empty(len(boxes), np.int64), room
    table = np.ascontiguousarray(table, np.float64)
    _sums(*posed, table, *scratch, out, counts, room[:0] if mirrored is None else mirrored)
    return out, counts


@dataclass(frozen=True)
class DecayingMatrix:
    """`decay` of the distances among points (n, axis), times a factor for each of the two."""

    points: Floats
    period: Floats
    shape: Floats
    factors: Floats

    def __call__(self, rows: Integers, columns: Integers) -> Floats:
        """These entries."""
        out, factors = np.empty(len(rows) * len(columns) + 8), self.factors
        first, second = self.points.take(rows, 0), by_axis(self.points.take(columns, 0))
        room = empty_lanes((second.shape[1] // 8,), np.float64)
        right = by_axis(factors[columns, None])[0, : len(columns)]
        _covariances(first, second, self.period, self.shape, factors[rows], right, room, out)
        return out[:-8].reshape(len(rows), len(columns))

    def times(self, x: Floats, tree: Tree, reach: float) -> Floats:
        """The product with (n,), of at least the entries in reach.

        The `tree` holds the same points, with their numbers as ranks.
        """
        order, spare = tree.rank, -len(x) % 8
        sites = np.pad(tree.points, ((0, spare), (0, 0)), "edge").reshape(-1, 8, len(self.period))
        seen = np.pad((self.factors * x)[order], (0, spare))[:, None]
        mirrored, out = empty_lanes((len(x),), np.float64), np.empty(len(x))
        mirrored[:] = 0
        sums, _ = decayed_sums(tree, sites.swapaxes(1, 2).copy(), reach, self.shape, seen, mirrored)
        out[order] = sums.ravel()[: len(x)] + mirrored.sum(axis=1)
        return self.factors * out
