"""Keeping only the nearest of a column's observations."""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import any_greater, filled, if_greater, load, store


@step
def offer(heap: Floats, value: float) -> None:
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
def keep_nearest(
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
