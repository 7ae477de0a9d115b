"""Optimal interpolation's local solve, for tiles of columns.

C   (k, k) H B Hᵀ + R of a column's k observations, with Cholesky factor L
c   (k,) their covariances with the column, per unit of its background error
"""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.distance import squares_to
from xda.kernels.lanes import Lanes, empty_lanes, filled, fused, load, root, store
from xda.kernels.products import add_multiple, dot
from xda.kernels.search import Neighbours


@kernel
def _pair_up(
    starts: Integers,
    index: Integers,
    users: Integers,
    points: Floats,
    period: Floats,
    local: Floats,
    out: Floats,
) -> int:
    """Squared distances between those of a tile's observations that some column uses together.

    `local` (axis + 1, entry) takes the tile's points, and one row of the answer.
    """
    count, squares = 0, local[len(period)]
    for tile in range(len(starts) - 1):
        first = starts[tile]
        for i in range(starts[tile + 1] - first):
            point = points[index[first + i]]
            squares_to(point, local, (i + 7) // 8, period, squares)
            for axis in range(len(period)):
                local[axis, i] = point[axis]
            for j in range(i):
                out[np.uint64(count)] = squares[j]
                count += (users[first + i] & users[first + j]) != 0
    return count


@step
def _fill(matrix: Floats, users: Integers, own: Integers, lane: int, packed: Floats) -> None:
    """One lane's C, packed by rows, from the tile's matrix."""
    count = 0
    for j in range(len(users)):
        if users[j] >> lane & 1:
            own[count] = j
            count += 1
    for a in range(count):
        source, row = matrix[own[a]], packed[a * (a + 1) // 2 :]
        for b in range(a + 1):
            row[b, lane] = source[np.uint64(own[b])]


@step
def _cholesky(packed: Floats, size: int, rows: int) -> None:
    """L by columns, four rows at a time, with 1 / L on the diagonal. Further rows become L⁻¹ c."""
    for b in range(size):
        pivot = packed[b * (b + 1) // 2 :]
        scale = 1.0 / root(load(pivot, b) - dot(pivot, pivot, b))
        store(pivot, b, scale)
        for a in range(b + 1, rows, 4):
            a1, a2, a3 = min(a + 1, rows - 1), min(a + 2, rows - 1), min(a + 3, rows - 1)
            i0, i1 = a * (a + 1) // 2, a1 * (a1 + 1) // 2
            i2, i3 = a2 * (a2 + 1) // 2, a3 * (a3 + 1) // 2
            s0, s1 = load(packed, i0 + b), load(packed, i1 + b)
            s2, s3 = load(packed, i2 + b), load(packed, i3 + b)
            for k in range(b):
                x = -load(pivot, k)
                s0, s1 = fused(x, load(packed, i0 + k), s0), fused(x, load(packed, i1 + k), s1)
                s2, s3 = fused(x, load(packed, i2 + k), s2), fused(x, load(packed, i3 + k), s3)
            store(packed, i0 + b, s0 * scale)
            store(packed, i1 + b, s1 * scale)
            store(packed, i2 + b, s2 * scale)
            store(packed, i3 + b, s3 * scale)


@step
def _back_substitute(packed: Floats, size: int, vector: Floats) -> None:
    """vector ← L⁻ᵀ vector."""
    for a in range(size - 1, -1, -1):
        row = packed[a * (a + 1) // 2 :]
        value = load(vector, a) * load(row, a)
        store(vector, a, value)
        add_multiple(-value, row, vector, a)


@step
def _signal_degrees(packed: Floats, size: int, noise: Floats, vector: Floats) -> Lanes:
    """trace(H K) = k − trace(R C⁻¹), from the rows of L⁻¹."""
    total = filled(packed, size)
    for a in range(size):
        for b in range(a + 1):
            store(vector, b, 1.0 if a == b else 0.0)
        _back_substitute(packed, a + 1, vector)
        for b in range(a + 1):
            total -= load(vector, b) * load(vector, b) * load(noise, b)
    return total


@kernel
def _solve(
    starts: Integers,
    index: Integers,
    users: Integers,
    correlations: Floats,
    scale: Floats,
    noise: Floats,
    diagnose: bool,
    gains: Floats,
    diagnosis: Floats,
    matrix: Floats,
    own: Integers,
    packed: Floats,
    work: Floats,
) -> None:
    size, pair = own.shape[1], 0
    c = packed[size * (size + 1) // 2 :]
    for tile in range(len(starts) - 1):
        first, stop = starts[tile], starts[tile + 1]
        for i in range(first, stop):
            row, sigma = matrix[i - first], scale[index[i]]
            for j in range(first, i):
                if users[i] & users[j]:
                    row[j - first] = correlations[pair] * sigma * scale[index[j]]
                    pair += 1
            row[i - first] = sigma * sigma + noise[index[i]]
        for lane in range(len(own)):
            _fill(matrix, users[first:stop], own[lane], lane, packed)
            for a in range(size):
                j = first + own[lane, a]
                c[a, lane] = gains[j, lane] * scale[index[j]]
                work[0, a, lane] = noise[index[j]]
        _cholesky(packed, size, size + 1)
        store(diagnosis[0], tile, dot(c, c, size))
        if diagnose:
            store(diagnosis[1], tile, _signal_degrees(packed, size, work[0], work[1]))
        _back_substitute(packed, size, c)
        for lane in range(len(own)):
            for a in range(size):
                gains[first + own[lane, a], lane] = c[a, lane]


def users_of(near: Neighbours) -> Integers:
    """For each entry, one bit for each lane that uses it."""
    return np.packbits(near.distance < np.inf, bitorder="little")


def pair_distances(near: Neighbours, users: Integers, points: Floats, period: Floats) -> Floats:
    """The distances whose correlations `solve_gains` needs, in its order."""
    out = np.empty(int((np.diff(near.starts) ** 2).sum()) // 2 + 1)
    local = np.zeros((len(period) + 1, near.widest + 8))
    squares = out[: _pair_up(near.starts, near.index, users, points, period, local, out)]
    return np.sqrt(squares, out=squares)


def solve_gains(
    near: Neighbours,
    users: Integers,
    correlations: Floats,
    scale: Floats,
    noise: Floats,
    diagnose: bool,
    gains: Floats,
) -> Floats:
    """Replace the correlations with each column, in `gains` (entry, lane), by C⁻¹ c.

    `scale` is the background error and `noise` the error variance of each observation. Returns
    (2, tile, lane): cᵀ C⁻¹ c, the share of variance explained, and with `diagnose` trace(H K).
    """
    size = int(np.count_nonzero(users[: near.starts[1]] & 1))  # every column has as many
    diagnosis = empty_lanes((2, near.tiles), float)
    work: tuple[Floats, Integers, Floats, Floats] = (
        np.empty((near.widest, near.widest)),
        np.empty((gains.shape[1], size), np.int64),
        empty_lanes(((size + 1) * (size + 2) // 2,), float),
        empty_lanes((2, size), float),
    )
    _solve(
        near.starts,
        near.index,
        users,
        correlations,
        scale,
        noise,
        diagnose,
        gains,
        diagnosis,
        *work,
    )
    return diagnosis
