"""The ETKF of columns with fewer observations than members, by a reduction in their space.

In the symbols of `xda.kernels.ensemble`, with Z = W^½ S and C = Z Zᵀ, each pole s gives

    (A + s)⁻¹ = (I − Zᵀ (I + C + s)⁻¹ Z) / (1 + s),  and  dᵀ W S A⁻¹ = dᵀ W^½ (I + C)⁻¹ Z.

The products with S run over the tile's entries. Each lane's C holds its own observations alone, so
that its bits do not depend on the tile.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.householder import ROWS_AT_ONCE, empty_matrices, reduce, rotate
from xda.kernels.lanes import BLOCK, any_greater, empty_lanes, if_greater, lane_count, load, store
from xda.kernels.matmul import times, times_transposed
from xda.kernels.products import dot
from xda.kernels.tridiagonal import add_solutions, empty_factors, factorize
from xda.kernels.weights import Local, take_rows, take_weights


class Room(NamedTuple):
    """For the work on one tile. Where a lane lacks an observation, its root is zero."""

    local: Floats  # S (entry, N)
    across: Floats  # S with the entries in lanes (group, N, lane)
    products: Floats  # S Sᵀ (entry, entry), and
    by_group: Floats  # the same as (group, entry, lane)
    places: Integers  # (2, entry, lane): each own observation's entry, and the other way round
    roots: Floats  # W^½, in those two orders
    rows: Floats  # (3, row, entry or N, lane)
    mean: Floats  # (2, 1, entry, lane)
    matrices: Floats
    factors: Floats


def empty_room(size: int, entries: int, members: int, dtype: DTypeLike) -> Room:
    """For lanes with at most `size` observations, among so many entries of a tile."""
    lanes, entries = lane_count(dtype), entries + BLOCK
    products = empty_lanes((entries, groups := -(-entries // lanes)), dtype)
    return Room(
        np.zeros((entries, members), dtype),
        np.zeros((groups, members, lanes), dtype),
        products.reshape(entries, -1),
        products.swapaxes(0, 1),
        np.empty((2, entries, lanes), np.int64),
        empty_lanes((2, entries), dtype),
        empty_lanes((3, ROWS_AT_ONCE, max(entries, members) | 1), dtype),
        empty_lanes((2, 1, entries), dtype),
        empty_matrices(size, dtype),
        empty_factors(size, dtype),
    )


@step
def _list_own(W: Floats, wanted: Floats, places: Integers, roots: Floats) -> int:
    """Returns how many observations the fullest lane has."""
    most = 0
    for lane in range(len(wanted)):
        count = 0
        for j in range(len(W)):
            places[1, j, lane], roots[1, j, lane] = 0, 0.0
            if wanted[lane] and W[j, lane] > 0:
                places[0, count, lane], places[1, j, lane] = j, count
                roots[0, count, lane] = roots[1, j, lane] = np.sqrt(W[j, lane])
                count += 1
        for spare in range(count, len(W) + BLOCK):
            places[0, spare, lane], roots[0, spare, lane] = places[0, 0, lane] if count else 0, 0.0
        most = max(most, count)
    return most


@step
def _pick(values: Floats, places: Integers, roots: Floats, size: int, out: Floats) -> None:
    for a in range(size):
        for lane in range(places.shape[1]):
            out[a, lane] = values[np.uint64(places[a, lane]), lane] * roots[a, lane]


@step
def _fill(room: Room, entries: int, size: int) -> None:
    """C, from the tile's S."""
    lanes, C, own, roots = room.across.shape[2], room.matrices[0], room.places[0], room.roots[0]
    for j in range(entries):
        for m in range(room.local.shape[1]):
            room.across[j // lanes, m, j % lanes] = room.local[j, m]
    groups = (entries + lanes - 1) // lanes
    times_transposed(room.across[:groups], room.local, room.by_group[:groups, :entries])
    for a in range(size + -size % BLOCK):
        for b in range(a + 1):
            for lane in range(lanes):
                product = room.products[np.uint64(own[a, lane]), np.uint64(own[b, lane])]
                C[a, b, lane] = product * (roots[a, lane] * roots[b, lane])


@step
def _solve(room: Room, size: int, lowest: int, poles: range, given: Floats, found: Floats) -> None:
    """Both end in the basis of the reduction."""
    rotate(room.matrices, size, lowest, np.bool_(True), given)
    for row in range(len(found)):
        for a in range(size):
            store(found[row], a, 0.0)
    add_solutions(room.factors, size, poles, given, found)


@kernel
def solve_among_observations(local: Local, rows: Floats, table: Floats, room: Room) -> None:
    """Replace each chosen x by the ETKF's increment."""
    members, places, roots = rows.shape[2], room.places, room.roots
    for tile in range(len(rows)):
        wanted = load(local.chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        entries = take_weights(local.weights, tile, local.W)
        index = local.weights.observation[local.weights.starts[tile] :]
        take_rows(local.weights, tile, local.anomalies, room.local)
        size = _list_own(local.W[:entries], local.chosen[tile], places, roots)
        _fill(room, entries, size)
        lowest = reduce(room.matrices, size)
        poles = factorize(room.matrices[0, -2:], size, table, room.factors)
        shifts, shares = room.factors[3, 0], room.factors[3, 1]
        for pole in range(1, poles):
            store(shares, pole, load(shares, pole) / (-1.0 - load(shifts, pole)))
        for j in range(entries):
            store(room.mean[1], j, local.innovation[index[j]])
        _pick(room.mean[1, 0], places[0], roots[0], size, room.mean[0, 0])
        _solve(room, size, lowest, range(1), room.mean[0], room.mean[1])
        for top in range(0, rows.shape[1], ROWS_AT_ONCE):
            x = rows[tile, top : top + ROWS_AT_ONCE]
            seen, given, found = (
                room.rows[0, : len(x)],
                room.rows[1, : len(x)],
                room.rows[2, : len(x)],
            )
            times_transposed(x, room.local, seen[:, :entries])
            for row in range(len(x)):
                _pick(seen[row], places[0], roots[0], size, given[row])
            _solve(room, size, lowest, range(1, poles), given, found)
            rotate(room.matrices, size, lowest, np.bool_(False), found)
            for row in range(len(x)):
                _pick(found[row], places[1], roots[1], entries, seen[row])
            times(seen[:, :entries], room.local, found[:, :members])
            for row in range(len(x)):
                shift = dot(given[row], room.mean[1], size)
                for m in range(members):
                    change = load(found[row], m) + shift
                    store(x[row], m, if_greater(wanted, 0.0, change, load(x[row], m)))
