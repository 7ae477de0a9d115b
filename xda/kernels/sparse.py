"""A sparse matrix U whose rows come in dense panels, each with columns of its own."""

from typing import NamedTuple

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel
from xda.kernels.lanes import empty_lanes, filled, store
from xda.kernels.products import add_multiple, dot


class SparseRows(NamedTuple):
    """Zeros fill each row to whole lanes."""

    shapes: Integers  # (panel, 2)
    columns: Integers  # panel after panel, and likewise
    values: Floats  # (group of 8 in a row, lane)

    @classmethod
    def of(cls, panels: list[tuple[Integers, Floats]]) -> SparseRows:
        """It takes the panels out of the list, so that they are not held twice."""
        shapes = np.array([panel.shape for _, panel in panels], np.int64)
        columns, widths = np.concatenate([own for own, _ in panels]), -(-shapes[:, 1] // 8)
        ends = np.cumsum(shapes[:, 0] * widths)
        values = empty_lanes((int(ends[-1]),), np.float64)
        for end, (height, width), groups in zip(
            ends[::-1], shapes[::-1], widths[::-1], strict=True
        ):
            own = values[end - height * groups : end].reshape(height, -1)
            own[:, :width], own[:, width:] = panels.pop()[1], 0
        return cls(shapes, columns, values)

    def squared_times(self, x: Floats) -> Floats:
        """Uᵀ U x, for (n, k)."""
        room = empty_lanes((3, int(self.shapes[:, 1].max()) // 8 + 1), np.float64).reshape(3, -1)
        out = np.zeros(x.shape)
        _squared_times(self, np.ascontiguousarray(x), room, out)
        return out


@kernel
def _squared_times(U: SparseRows, x: Floats, room: Floats, out: Floats) -> None:
    columns, values, seen, found, sums = U.columns, U.values, room[0], room[1], room[2]
    for panel in range(len(U.shapes)):
        height, width = U.shapes[panel, 0], U.shapes[panel, 1]
        groups = (width + 7) // 8
        for k in range(x.shape[1]):
            for j in range(8 * groups):
                seen[j], found[j] = x[columns[j], k] if j < width else 0.0, 0.0
            for row in range(height):
                store(sums, 0, dot(values[row * groups :], seen, groups))
                total = (sums[0] + sums[1]) + (sums[2] + sums[3])
                total += (sums[4] + sums[5]) + (sums[6] + sums[7])
                add_multiple(filled(x, total), values[row * groups :], found, groups)
            for j in range(width):
                out[columns[j], k] += found[j]
        columns, values = columns[width:], values[height * groups :]
