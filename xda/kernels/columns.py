"""Moving tiles of columns between a field (member, row, column) and lanes."""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.lanes import filled, if_greater, load, move_four, prefetch, store

# Members lie too far apart for the processor to see a pattern, so they are asked for in advance.
_AHEAD = 2


@step
def _find_runs(tiles: Integers, runs: Integers) -> None:
    """For each four lanes, their first column if they are stored side by side, or else −1."""
    for tile in range(len(tiles)):
        for four in range(runs.shape[1]):
            runs[tile, four] = first = tiles[tile, 4 * four]
            for lane in range(1, 4):
                if tiles[tile, 4 * four + lane] != first + lane:
                    runs[tile, four] = -1


@kernel
def exchange(
    field: Floats,
    rows: Integers,
    tiles: Integers,
    runs: Integers,
    lanes: Floats,
    offset: int,
    back: bool,
) -> None:
    """Copy the rows to `lanes` (tile, row, member, lane) from its row `offset` on, or add `back`.

    Lanes marked −1 get zeros and give nothing. A value whose change is zero keeps its bits. The
    loops follow the field's storage. `runs` is room for (tile, lane / 4).
    """
    _find_runs(tiles, runs)
    members, width = len(field), tiles.shape[1]
    for row in range(len(rows)):
        for member in range(members):
            later = member + _AHEAD
            ahead = field[later % members, rows[min(row + later // members, len(rows) - 1)]]
            line = field[member, rows[row]]
            for tile in range(len(tiles)):
                own = lanes[np.uint64(tile), np.uint64(offset + row), np.uint64(member)]
                for first in range(0, width, 4):
                    start = runs[np.uint64(tile), np.uint64(first >> 2)]
                    prefetch(ahead, start)
                    if start >= 0 and back:
                        move_four(own, first, line, start, True)
                    elif start >= 0:
                        move_four(line, start, own, first, False)
                    else:
                        for lane in range(first, first + 4):
                            column = tiles[tile, lane]
                            if not back:
                                own[lane] = line[column] if column >= 0 else 0.0
                            elif column >= 0 and own[lane] != 0:
                                line[column] += own[lane]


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
