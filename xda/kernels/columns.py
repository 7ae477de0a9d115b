"""Moving tiles of columns between a field (member, row, column) and lanes."""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel
from xda.kernels.lanes import filled, if_greater, load, store


@kernel
def gather(field: Floats, rows: Integers, tiles: Integers, offset: int, out: Floats) -> None:
    """Copy the rows to `out` (tile, row, member, lane), from its row `offset` on.

    Lanes marked −1 repeat the field's first column. The loops follow the field's storage.
    """
    for row in range(len(rows)):
        for member in range(len(field)):
            source = field[member, rows[row]]
            for tile in range(len(tiles)):
                columns, target = tiles[tile], out[tile, offset + row, member]
                for lane in range(len(columns)):
                    target[lane] = source[np.uint64(max(columns[lane], 0))]


@kernel
def add_back(field: Floats, rows: Integers, tiles: Integers, offset: int, change: Floats) -> None:
    """The reverse of `gather`, adding. A value whose change is zero keeps its bits."""
    for row in range(len(rows)):
        for member in range(len(field)):
            target = field[member, rows[row]]
            for tile in range(len(tiles)):
                columns, source = tiles[tile], change[tile, offset + row, member]
                for lane in range(len(columns)):
                    if columns[lane] >= 0 and source[lane] != 0:
                        target[np.uint64(columns[lane])] += source[lane]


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
