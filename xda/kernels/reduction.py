"""The local ensemble problem by reducing Sᵀ W S, in the symbols of `xda.kernels.ensemble`.

Nothing iterates, and all rows of a column share the work.
"""

import numpy as np

from xda.arrays import Floats
from xda.kernels.compiling import kernel
from xda.kernels.gram import GramRoom, gram_then_pull
from xda.kernels.householder import reduce, rotate, rotate_both_sides
from xda.kernels.lanes import any_greater, if_greater, load, store
from xda.kernels.products import dot
from xda.kernels.tridiagonal import add_solutions, factorize, signal_degrees, sum_of_inverses
from xda.kernels.weights import Local


@kernel
def solve_among_members(
    local: Local,
    square_root: bool,
    rows: Floats,
    dfs: Floats,
    table: Floats,
    factors: Floats,
    work: Floats,
    matrices: Floats,
    room: GramRoom,
) -> None:
    """Replace each chosen x by the ETKF's increment, or by A⁻¹ x.

    `work` is (2, row + 1, N, lane).
    """
    count, members = rows.shape[1], rows.shape[2]
    given, found, band = work[0], work[1], matrices[0, -2:]  # their last row is Sᵀ W d
    for tile in range(len(rows)):
        wanted = load(local.chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        gram_then_pull(local, tile, room, matrices[0, :-3], given[count])
        lowest = reduce(matrices, members)
        if not count:
            store(dfs, tile, signal_degrees(band, members, found))
            continue
        for row in range(count):
            for m in range(members):
                store(given[row], m, load(rows[tile, row], m))
        rotate(matrices, members, lowest, np.bool_(True), given)
        for row in range(count + 1):
            sign = -1.0 if square_root and row < count else 0.0
            for m in range(members):
                store(found[row], m, sign * load(given[row], m))
        poles = factorize(band, members, table, factors)
        used = range(1, poles) if square_root else range(1)
        add_solutions(factors, members, used, given[:count], found[:count])
        add_solutions(factors, members, range(1), given[count:], found[count:])
        rotate(matrices, members, lowest, np.bool_(False), found[:count])
        for row in range(count):
            x, shift = rows[tile, row], dot(given[row], found[count], members * square_root)
            for m in range(members):
                store(x, m, if_greater(wanted, 0.0, load(found[row], m) + shift, load(x, m)))


@kernel
def transform_among_members(
    local: Local,
    square_root: bool,
    out: Floats,
    table: Floats,
    factors: Floats,
    work: Floats,
    matrices: Floats,
    F: Floats,
    room: GramRoom,
) -> None:
    """The same for N unit rows, as Q f(T) Qᵀ: the chosen columns of `out` (tile, N, N, lane).

    `work` is (2, 1, N, lane), and F has the shape of one of the `matrices`.
    """
    members, pull, mean, band = out.shape[1], work[0], work[1], matrices[0, -2:]
    for tile in range(len(out)):
        wanted = load(local.chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        gram_then_pull(local, tile, room, matrices[0, :-3], pull[0])
        lowest = reduce(matrices, members)
        poles = factorize(band, members, table, factors)
        rotate(matrices, members, lowest, np.bool_(True), pull)
        for m in range(members):
            store(mean[0], m, 0.0)
        add_solutions(factors, members, range(1), pull, mean)
        rotate(matrices, members, lowest, np.bool_(False), mean)
        sum_of_inverses(factors, members, range(1, poles) if square_root else range(1), F)
        for m in range(members * square_root):
            store(F[m], m, load(F[m], m) - 1.0)
        rotate_both_sides(matrices, members, lowest, F)
        for row in range(members):
            G, shift = out[tile, row], load(mean[0], row) * square_root
            for m in range(members):
                entry = load(F[max(row, m)], min(row, m))
                store(G, m, if_greater(wanted, 0.0, entry + shift, load(G, m)))
