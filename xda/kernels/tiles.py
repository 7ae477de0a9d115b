"""Choosing tiles of neighbouring columns."""

import math

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.kernels.compiling import inlined, kernel


@inlined
def _longest_axis(points: Floats, order: Integers, first: int, stop: int) -> int:
    longest, extent = 0, -1.0
    for axis in range(points.shape[1]):
        low = high = points[order[first], axis]
        for i in range(first, stop, 1 + (stop - first) // 64):  # a sample is enough
            low, high = min(low, points[order[i], axis]), max(high, points[order[i], axis])
        if high - low > extent:
            longest, extent = axis, high - low
    return longest


@inlined
def _partition(keys: Floats, order: Integers, low: int, middle: int, high: int) -> None:
    """Hoare's selection: afterwards no key before `middle` exceeds one from there to `high`."""
    while low < high:
        pivot, i, j = keys[order[middle]], low, high
        while i <= j:
            while keys[order[i]] < pivot:
                i += 1
            while keys[order[j]] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@kernel
def _split(points: Floats, order: Integers, span: int, group: int) -> None:
    while span > group:
        for first in range(0, len(order) - span // 2, span):
            stop = min(first + span, len(order))
            keys = points[:, _longest_axis(points, order, first, stop)]
            _partition(keys, order, first, first + span // 2, stop - 1)
        span //= 2


def spatial_order(points: Floats, group: int) -> Integers:
    """The order of a k-d tree: every aligned run of `group` × 2ᵏ points is compact."""
    order = np.arange(len(points))
    span = group << max(math.ceil(len(points) / group) - 1, 0).bit_length()
    _split(np.ascontiguousarray(points), order, span, group)
    return order


def scattered_tiles(points: Floats, columns: Integers, lanes: int) -> Integers:
    """Tiles (tile, lane) of any columns. Spare lanes hold −1."""
    ordered = columns[spatial_order(points[columns], lanes)]
    return np.append(ordered, np.full(-len(ordered) % lanes, -1)).reshape(-1, lanes)


def is_placed(points: Floats) -> Booleans:
    """Axis by axis, since NumPy is slow to reduce along a short last one."""
    return np.isfinite(sum(points.T, np.zeros(len(points))))


def grid_tiles(points: Floats, shape: tuple[int, ...], lanes: int) -> Integers:
    """Tiles (tile, lane) of all columns that have a position. Spare lanes hold −1.

    On a structured grid they are patches in the order of storage, which memory serves fastest.
    """
    placed = is_placed(points)
    height, width = lanes // 4, 4
    if len(shape) < 2 or shape[-2] < height or shape[-1] < width or not placed.all():
        return scattered_tiles(points, np.flatnonzero(placed), lanes)
    columns = np.arange(len(points)).reshape(-1, *shape[-2:])
    rows, runs = shape[-2] - shape[-2] % height, shape[-1] // width
    main = columns[:, :, : runs * width].reshape(len(columns), shape[-2], runs, width)
    patches = main[:, :rows].reshape(-1, height, runs, width).swapaxes(1, 2)
    # The edges that are left make longer tiles, or a small block would have many idle lanes.
    edges = main[:, rows:].swapaxes(1, 2), columns[:, :, runs * width :]
    return np.concatenate([patches.reshape(-1, lanes), *(_filled(each, lanes) for each in edges)])


def _filled(columns: Integers, lanes: int) -> Integers:
    """Tiles of (plane, ...) in their order, each within one plane."""
    count = columns[0].size
    tiles = np.full((len(columns), count + -count % lanes), -1)
    tiles[:, :count] = columns.reshape(len(columns), count)
    return tiles.reshape(-1, lanes)
