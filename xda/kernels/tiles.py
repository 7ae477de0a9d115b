"""Tiles of neighbouring columns: choosing them, and moving them between a field and lanes."""

import math

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import filled, if_greater, load, move_four, prefetch, store

# Members lie too far apart for the processor to see a pattern, so they are asked for in advance.
_TOGETHER = 4


@step
def _longest_axis(points: Floats, order: Integers, first: int, stop: int) -> int:
    longest, extent = 0, -1.0
    for axis in range(points.shape[1]):
        low = high = points[order[first], axis]
        for i in range(first, stop, 1 + (stop - first) // 64):  # a sample is enough
            low, high = min(low, points[order[i], axis]), max(high, points[order[i], axis])
        if high - low > extent:
            longest, extent = axis, high - low
    return longest


@step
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
    spare = ((0, 0), (0, -shape[-2] % height), (0, -shape[-1] % width))
    padded = np.pad(columns, spare, constant_values=-1)
    patches = padded.reshape(-1, height, padded.shape[-1] // width, width)
    return patches.swapaxes(1, 2).reshape(-1, lanes)


@step
def _find_runs(tiles: Integers, runs: Integers) -> None:
    """For each four lanes, their first column if they are stored side by side, or else −1."""
    for tile in range(len(tiles)):
        for four in range(runs.shape[1]):
            runs[tile, four] = first = tiles[tile, 4 * four]
            for lane in range(1, 4):
                if tiles[tile, 4 * four + lane] != first + lane:
                    runs[tile, four] = -1


@step
def _move_singly(line: Floats, columns: Integers, values: Floats, back: bool) -> None:
    for lane in range(len(values)):
        if not back:
            values[lane] = line[columns[lane]] if columns[lane] >= 0 else 0.0
        elif columns[lane] >= 0 and values[lane] != 0:
            line[columns[lane]] += values[lane]


@kernel
def exchange(
    field: Floats,
    rows: Integers,
    tiles: Integers,
    runs: Integers,
    lanes: Floats,
    slots: Integers,
    back: bool,
) -> None:
    """Copy the rows to `lanes` (tile, row, member, lane) at their `slots`, or add them `back`.

    `field` is a contiguous (member, row, column), and the loops follow its storage. Lanes marked −1
    get zeros and give nothing. A value whose change is zero keeps its bits. `runs` is room for
    (tile, lane / 4).
    """
    _find_runs(tiles, runs)
    members, width, step = len(field), tiles.shape[1], field.shape[1] * field.shape[2]
    for row in range(len(rows)):
        for low in range(0, members, _TOGETHER):
            count, line = min(_TOGETHER, members - low), low * step + rows[row] * field.shape[2]
            ahead = rows[min(row + 1, len(rows) - 1)] * field.shape[2]
            ahead = line + count * step if low + count < members else ahead
            for tile in range(len(tiles)):
                own = ((tile * lanes.shape[1] + slots[row]) * members + low) * width
                for first in range(0, width, 4):
                    start = runs[np.uint64(tile), np.uint64(first >> 2)]
                    for m in range(count):
                        at, there = own + m * width + first, line + m * step + start
                        prefetch(field, ahead + m * step + start)
                        prefetch(lanes, at + _TOGETHER * width)
                        if start >= 0 and back:
                            move_four(lanes, at, field, there, True)
                        elif start >= 0:
                            move_four(field, there, lanes, at, False)
                        else:
                            values = lanes[tile, slots[row], low + m, first : first + 4]
                            _move_singly(
                                field[low + m, rows[row]], tiles[tile, first:], values, back
                            )


@kernel
def centre(rows: Floats) -> None:
    """Turn (row, member, lane) into anomalies: zero where some member is not finite."""
    members = rows.shape[1]
    for row in range(len(rows)):
        x = rows[row]
        # Differences from one member are exact, so a large mean costs float32 no precision.
        first, total = load(x, 0), filled(x, 0.0)
        for m in range(members):
            total += load(x, m) - first
        mean = total / members
        for m in range(members):
            store(x, m, if_greater(np.inf, abs(mean), load(x, m) - first - mean, 0.0))
