"""The rows of a field at some tiles: moving them into lanes and back, and transforming them."""

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.kernels.compiling import inlined, kernel
from xda.kernels.lanes import empty_lanes, filled, if_greater, load, store
from xda.kernels.matmul import ROWS, times
from xda.kernels.runs import RUN, TOGETHER, move_one, move_together

# Memory is read in long runs, and these rows are still in the cache when they are written. A small
# block of sums reads a transform more often, so it needs more rows to pay for fetching one.
_TILES_AT_ONCE, _ROWS_AT_ONCE = (40, ROWS) if ROWS > 3 else (10, 6 * ROWS)


@inlined
def _is_in_runs(columns: Integers) -> bool:
    """Whether each four lanes are stored side by side."""
    found = True
    for lane in range(len(columns)):
        found &= columns[lane] == columns[lane - lane % RUN] + lane % RUN and columns[lane] >= 0
    return found


@inlined
def _move_singly(line: Floats, columns: Integers, values: Floats, back: bool | np.bool_) -> None:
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
    runs: Booleans,
    lanes: Floats,
    slots: Integers,
    back: bool | np.bool_,
) -> None:
    """Copy the rows to `lanes` (tile, row, member, lane) at their `slots`, or add them `back`.

    `field` is a contiguous (member, row, column), and the loops follow its storage. Lanes marked −1
    get zeros and give nothing. A value whose change is zero keeps its bits. `runs` is room for
    a mark for each tile.
    """
    for tile in range(len(tiles)):
        runs[tile] = _is_in_runs(tiles[tile])
    members, width, stride = len(field), tiles.shape[1], field.shape[1] * field.shape[2]
    for row in range(len(rows)):
        for low in range(0, members, TOGETHER):
            count, line = min(TOGETHER, members - low), low * stride + rows[row] * field.shape[2]
            ahead = rows[min(row + 1, len(rows) - 1)] * field.shape[2] - line
            ahead = count * stride if low + count < members else ahead
            first, apart = (slots[row] * members + low) * width, lanes.shape[1] * members * width
            for tile in range(np.uint64(len(tiles))):
                at, columns = first + np.int64(tile) * apart, tiles[tile]
                if runs[tile] and count == TOGETHER:
                    move_together(field, line, ahead, columns, lanes, at, back)
                    continue
                for m in range(count):
                    if runs[tile]:
                        move_one(
                            field, line + m * stride, ahead, columns, lanes, at + m * width, back
                        )
                    else:
                        values = lanes[tile, slots[row], low + m]
                        _move_singly(field[low + m, rows[row]], columns, values, back)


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


@kernel
def _add_transformed(
    source: Floats,
    target: Floats,
    rows: Integers,
    tiles: Integers,
    transforms: Floats,
    runs: Booleans,
    slots: Integers,
    x: Floats,
    change: Floats,
) -> None:
    for first in range(0, len(tiles), len(x)):
        group = tiles[first : first + len(x)]
        for top in range(0, len(rows), len(slots)):
            own = rows[top : top + len(slots)]
            exchange(source, own, group, runs, x, slots, np.bool_(False))
            for tile in range(len(group)):
                centre(x[tile, : len(own)])
                G = transforms[(first + tile) % len(transforms)]
                times(x[tile], G, change[tile, : len(own)])
            exchange(target, own, group, runs, change, slots, np.bool_(True))


def add_transformed(
    source: Floats, target: Floats, rows: Integers, tiles: Integers, transforms: Floats
) -> None:
    """Add x G to these rows of the field `target`, where x are the anomalies of those of `source`.

    G is (tile, member, target's member, lane), or (1, member, target's member) for all columns.
    """
    shape = min(len(tiles), _TILES_AT_ONCE), min(len(rows), _ROWS_AT_ONCE)
    lanes = (empty_lanes((*shape, len(each)), transforms.dtype) for each in (source, target))
    runs, slots = np.empty(shape[0], bool), np.arange(shape[1])
    _add_transformed(source, target, rows, tiles, transforms, runs, slots, *lanes)
