"""Finding the observations near each tile of columns.

The observations keep the order in which they are given, and the boxes of the search tree enclose
runs of them. So every column meets its observations in one order, whatever tile or block it is in.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import inlined, kernel, step
from xda.kernels.distance import between, separation
from xda.kernels.lanes import any_greater, empty_lanes, filled, if_greater, load, root, store
from xda.kernels.tiles import spatial_order

LEAF = 8
_LANES = 8  # of float64; a float32 tile is searched in two parts
_SLACK = 1 + 1e-9  # on bounds, so that rounding never loses a point
_CAPACITY = 65536  # entries in one answer, which then stays in the cache


@dataclass(frozen=True)
class Neighbours:
    """For each tile, the observations that reach at least one of its columns."""

    starts: Integers  # (tile + 1,) into the two arrays below
    index: Integers  # (entry,) which observation
    distance: Floats  # (entry, lane); infinite where it does not count for that column

    @property
    def tiles(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def widest(self) -> int:
        """The most observations that any tile has."""
        return int(np.diff(self.starts).max(initial=0))

    def counts(self) -> Integers:
        """(tile, lane): how many observations each column has."""
        running = np.zeros((len(self.distance) + 1, self.distance.shape[1]), np.int64)
        np.cumsum(self.distance < np.inf, axis=0, out=running[1:])
        return np.diff(running[self.starts], axis=0)


@step
def _push_to_heap(heap: Floats, value: float) -> None:
    """Keep the smallest values seen, in a heap with the largest of them first."""
    if value >= heap[0]:
        return
    parent, child = 0, 1
    while child < len(heap):
        if child + 1 < len(heap) and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= value:
            break
        heap[parent], parent, child = heap[child], child, 2 * child + 1
    heap[parent] = value


@step
def _cut(distance: Floats, part: int, most: int, counts: Floats) -> None:
    """Bisect for a distance that leaves `most` in each of 8 lanes, or more where they tie."""
    parts = distance.shape[1] // 8
    entries = range(part, len(distance) * parts, parts)
    low = high = kept = filled(distance, 0.0)
    for j in entries:
        value = load(distance, j)
        high = max(high, if_greater(np.inf, value, value, 0.0))
        kept += if_greater(np.inf, value, 1.0, 0.0)
    for _ in range(40):
        if not any_greater(kept, most):
            break
        middle, count = (low + high) * 0.5, filled(distance, 0.0)
        for j in entries:
            count += if_greater(load(distance, j), middle, 0.0, 1.0)
        low, high = if_greater(most, count, middle, low), if_greater(most, count, high, middle)
        kept = if_greater(most, count, kept, count)
    for j in entries:
        value = load(distance, j)
        store(distance, j, if_greater(value, high, np.inf, value))
    store(counts, part, kept)


@step
def _drop_farthest(distance: Floats, index: Integers, rank: Integers, lane: int) -> None:
    worst, farthest, latest = 0, -1.0, 0
    for j in range(len(index)):
        value = distance[j, lane]
        if value < np.inf and (value > farthest or (value == farthest and rank[index[j]] > latest)):
            worst, farthest, latest = j, value, rank[index[j]]
    distance[worst, lane] = np.inf


@kernel
def _keep_nearest(
    starts: Integers, index: Integers, distance: Floats, rank: Integers, most: int, counts: Floats
) -> int:
    """Leave each lane its `most` nearest, drop entries that no lane wants, and count the rest."""
    lanes, first, kept = distance.shape[1], 0, 0
    for tile in range(len(starts) - 1):
        stop = starts[tile + 1]
        for part in range(lanes // 8):
            _cut(distance[first:stop], part, most, counts)
        for lane in range(lanes):
            for _ in range(int(counts[lane]) - most):
                _drop_farthest(distance[first:stop], index[first:stop], rank, lane)
        for j in range(first, stop):
            wanted = False
            for part in range(lanes // 8):
                value = load(distance, j * (lanes // 8) + part)
                store(distance, kept * (lanes // 8) + part, value)
                wanted |= any_greater(np.inf, value)
            index[kept] = index[j]
            kept += wanted
        first, starts[tile + 1] = stop, kept
    return kept


@inlined
def _squared_gap(a: Floats, b: Floats, period: Floats) -> float:
    """Between two boxes, each its centre and its half-widths."""
    total, axes = 0.0, len(period)
    for axis in range(axes):
        gap = separation(a[axis] - b[axis], period[axis]) - a[axes + axis] - b[axes + axis]
        total += max(gap, 0.0) * gap
    return total


@kernel
def leaves_near(boxes: Floats, box: Floats, reach: float, period: Floats, out: Integers) -> int:
    """List the leaves within reach of a box, in order, and count them."""
    first_leaf, node, found = len(boxes) // 2, 1, 0
    while node:
        if (
            boxes[node, -1] >= 0
            and _squared_gap(boxes[node], box, period) <= reach * reach * _SLACK
        ):
            if node < first_leaf:
                node *= 2
                continue
            out[found] = node - first_leaf
            found += 1
        while node & 1:  # climb to the next subtree on the right
            node >>= 1
        node += node > 0
    return found


@inlined
def _scan(
    points: Floats,
    leaves: Integers,
    sites: Floats,
    reach: float,
    period: Floats,
    index: Integers,
    distance: Floats,
) -> int:
    """Write the points in reach of some site (axis, lane), and count them; −1 if out of room."""
    parts, count, wraps = sites.shape[1] // _LANES, 0, False
    for axis in range(len(period)):
        wraps |= period[axis] < np.inf
    for leaf in leaves:
        if count + LEAF > len(index):
            return -1
        for j in range(leaf * LEAF, min(leaf * LEAF + LEAF, len(points))):
            wanted = False
            for part in range(parts):
                total = filled(sites, 0.0)
                for axis in range(len(period)):
                    difference = load(sites, axis * parts + part) - points[j, axis]
                    apart = separation(difference, period[axis]) if wraps else difference
                    total += apart * apart
                length = root(total)
                store(distance, count * parts + part, if_greater(reach, length, length, np.inf))
                wanted |= any_greater(reach, length)
            index[count] = j
            count += wanted
    return count


@inlined
def enclose(sites: Floats, box: Floats) -> None:
    """The box of sites (axis, lane)."""
    for axis in range(len(sites)):
        low = high = sites[axis, 0]
        for lane in range(sites.shape[1]):
            low, high = min(low, sites[axis, lane]), max(high, sites[axis, lane])
        box[axis], box[len(sites) + axis] = (low + high) / 2, (high - low) / 2


@kernel
def _within(
    points: Floats,
    boxes: Floats,
    period: Floats,
    sites: Floats,
    reach: Floats,
    box: Floats,
    leaves: Integers,
    starts: Integers,
    index: Integers,
    distance: Floats,
) -> int:
    """Search tile after tile until there is no more room, and say how many are done."""
    for tile in range(len(sites)):
        first = starts[tile]
        enclose(sites[tile], box)
        found = leaves[: leaves_near(boxes, box, reach[tile], period, leaves)]
        count = _scan(
            points, found, sites[tile], reach[tile], period, index[first:], distance[first:]
        )
        if count < 0:
            return tile
        starts[tile + 1] = first + count
    return len(sites)


@step
def _first_guess(points: Floats, boxes: Floats, box: Floats, period: Floats, most: int) -> float:
    """A distance that holds `most` points: those stored around a nearby leaf."""
    node = 1
    while node < len(boxes) // 2:
        node *= 2
        left, right = _squared_gap(boxes[node], box, period), boxes[node + 1]
        node += right[-1] >= 0 and _squared_gap(right, box, period) < left
    first = min(max((node - len(boxes) // 2) * LEAF - most // 2, 0), len(points) - most)
    farthest = 0.0
    for j in range(first, first + most):
        farthest = max(farthest, between(points[j], box, period))
    return farthest


@kernel
def _enough(
    points: Floats,
    boxes: Floats,
    period: Floats,
    sites: Floats,
    heap: Floats,
    scratch: Floats,
    leaves: Integers,
    reach: Floats,
) -> None:
    """For each tile, a distance within which each of its sites has `len(heap)` points."""
    box, previous, known = scratch[0], scratch[1], np.inf
    for tile in range(len(sites)):
        enclose(sites[tile], box)
        corner = 0.0  # squared distance from the centre, which the box now shrinks to
        for i in range(len(period), len(box)):
            corner, box[i] = corner + box[i] * box[i], 0.0
        guess = _first_guess(points, boxes, box, period, len(heap))
        guess = min(guess, known + between(box, previous, period)) * _SLACK
        for i in range(len(heap)):
            heap[i] = guess
        for leaf in leaves[: leaves_near(boxes, box, guess, period, leaves)]:
            for j in range(leaf * LEAF, min(leaf * LEAF + LEAF, len(points))):
                _push_to_heap(heap, between(points[j], box, period))
        known, box, previous = heap[0], previous, box
        reach[tile] = (known + np.sqrt(corner)) * _SLACK + 1e-100


def _boxes(points: Floats) -> Floats:
    """A binary heap of boxes, with the root at 1. Empty nodes have negative widths."""
    firsts = np.arange(0, len(points), LEAF)
    leaves = 1 << max(len(firsts) - 1, 0).bit_length()
    low = np.full((2 * leaves, points.shape[1]), 1e100)
    high = -low
    if len(points):
        low[leaves : leaves + len(firsts)] = np.minimum.reduceat(points, firsts)
        high[leaves : leaves + len(firsts)] = np.maximum.reduceat(points, firsts)
    while leaves > 1:
        left, right = slice(leaves, 2 * leaves, 2), slice(leaves + 1, 2 * leaves, 2)
        low[leaves // 2 : leaves] = np.minimum(low[left], low[right])
        high[leaves // 2 : leaves] = np.maximum(high[left], high[right])
        leaves //= 2
    return _box(low, high)


def _box(low: Floats, high: Floats) -> Floats:
    slack = 1e-15 * (abs(low) + abs(high))
    return np.concatenate([(low + high) / 2, (high - low) / 2 + slack], axis=-1)


class Tree:
    """Searches points (n, axis), fastest when they come in `spatial_order`."""

    def __init__(self, points: Floats, rank: Integers, period: Floats) -> None:
        self.points = np.ascontiguousarray(points)
        self.rank = rank  # of equally near points, the lower rank is the nearer
        self.period = period
        self._boxes, self._capacity = _boxes(self.points), _CAPACITY
        self._thinned: dict[int, tuple[Integers, Tree]] = {}

    def around(self, sites: Floats, reach: float, most: int | None = None) -> Integers:
        """A superset of the points that count for any of the sites (n, axis)."""
        box = _box(*np.array([(axis.min(), axis.max()) for axis in sites.T]).T)
        if most is not None and most < len(self.points):
            centre, half_widths = np.split(box, 2)
            enough = self._reach_for(np.repeat(centre[None, :, None], _LANES, axis=2), most)
            reach = min(reach, float(enough[0] + np.linalg.norm(half_widths)))
        leaves = self._leaf_list()
        found = leaves[: leaves_near(self._boxes, box, reach, self.period, leaves)]
        index = (found[:, None] * LEAF + np.arange(LEAF)).ravel()
        return index[index < len(self.points)]

    def near(self, sites: Floats, reach: float, most: int | None = None) -> Neighbours:
        """The points closer than `reach` to sites (tile, axis, lane), at `most` so many for each.

        The answer covers the first tiles, as many as suit the cache and at least one.
        """
        reaches = np.full(len(sites), float(reach))
        if most is None or most >= len(self.points):
            return self._search(sites, reaches)
        if self._turns is not None and self._turns.max() >= most:
            if most not in self._thinned:
                kept: Integers = np.flatnonzero(self._turns < most)
                self._thinned[most] = kept, Tree(self.points[kept], self.rank[kept], self.period)
            kept, tree = self._thinned[most]
            found = tree.near(sites, reach, most)
            return Neighbours(found.starts, kept[found.index], found.distance)
        found = self._search(sites, np.minimum(reaches, self._reach_for(sites, most)))
        entries = _keep_nearest(
            found.starts, found.index, found.distance, self.rank, most, np.empty(sites.shape[2])
        )
        return Neighbours(found.starts, found.index[:entries], found.distance[:entries])

    @cached_property
    def _turns(self) -> Integers | None:
        """How many points of lower rank share each one's position, if many share one.

        Only the first so many at a position can be among the nearest. The rest would all tie, and
        cost quadratic time.
        """
        ends = self.points[LEAF - 1 :: LEAF]
        if not (self.points[: len(ends) * LEAF : LEAF] == ends).all(axis=1).any():
            return None
        order = np.lexsort((self.rank, *self.points.T))
        count, turns = np.arange(len(order)), np.empty(len(order), np.int64)
        is_new = np.append(True, np.diff(self.points[order], axis=0).any(axis=1))
        turns[order] = count - np.maximum.accumulate(count * is_new)
        return turns

    def boxes_of(self, size: int) -> Floats:
        """For `leaves_near`, with leaves of `size` points: LEAF times a power of 2."""
        return self._boxes[: max(len(self._boxes) * LEAF // size, 2)]

    def _leaf_list(self) -> Integers:
        return np.empty(len(self._boxes) // 2, np.int64)

    def _reach_for(self, sites: Floats, most: int) -> Floats:
        reach = np.empty(len(sites))
        scratch = np.empty(most), np.zeros_like(self._boxes[:2]), self._leaf_list()
        _enough(self.points, self._boxes, self.period, sites, *scratch, reach)
        return reach

    def _search(self, sites: Floats, reach: Floats) -> Neighbours:
        lanes, capacity = sites.shape[2], self._capacity
        starts = np.zeros(len(sites) + 1, np.int64)
        scratch = np.empty_like(self._boxes[0]), self._leaf_list()
        while True:
            index = np.empty(capacity, np.int64)
            distance = empty_lanes((capacity, lanes // _LANES), float).reshape(capacity, lanes)
            tree = self.points, self._boxes, self.period
            done = _within(*tree, sites, reach, *scratch, starts, index, distance)
            if done:
                entries = starts[done]
                return Neighbours(starts[: done + 1], index[:entries], distance[:entries])
            self._capacity = capacity = 4 * capacity  # the next tiles will need as much


def nearest_points(points: Floats, count: int, period: Floats) -> Integers:
    """For each point, the `count` nearest others: (n, count), in no order."""
    order = spatial_order(points, LEAF)
    tree = Tree(points[order], order, period)
    padded = np.append(order, np.full(-len(order) % _LANES, order[-1])).reshape(-1, _LANES)
    found, first = np.empty((len(points), count), np.int64), 0
    while first < len(padded):
        tiles = padded[first : first + 128]
        near = tree.near(np.ascontiguousarray(points[tiles].swapaxes(1, 2)), np.inf, count + 1)
        entry, lane = np.nonzero(near.distance < np.inf)
        site = (np.searchsorted(near.starts, entry, side="right") - 1) * _LANES + lane
        other = order[near.index[entry]]
        # Within each site's group, itself comes last and is cut off.
        ranked = other[np.lexsort((other == tiles.ravel()[site], site))].reshape(-1, count + 1)
        found[tiles[: near.tiles].ravel()] = ranked[:, :count]
        first += near.tiles
    return found
