"""Lanczos iteration on G = Sᵀ W S, two rows at a time, in the symbols of `xda.kernels.ensemble`.

It suits a few rows with many observations. The basis is not kept orthogonal. That costs a few
steps, but the residual still bounds the error (Druskin, Greenbaum and Knizhnerman 1998).
"""

from numpy.typing import DTypeLike

from xda.arrays import Floats
from xda.kernels.compiling import kernel, step
from xda.kernels.gram import GramRoom, gram_and_pull, gram_then_pull
from xda.kernels.lanczos import normalize
from xda.kernels.lanes import (
    Lanes,
    any_greater,
    empty_lanes,
    filled,
    fused,
    if_greater,
    load,
    root,
    store,
)
from xda.kernels.matmul import times
from xda.kernels.products import dot
from xda.kernels.symmetric import SYMMETRIC_ROWS, symmetric_products
from xda.kernels.tridiagonal import first_columns
from xda.kernels.weights import Local

# What is kept for each row: T, the basis vectors' lengths and their inverses, and the progress.
_DIAGONAL, _BESIDE, _LENGTH, _SCALE, _PROGRESS = range(5)
_PIVOT, _RESIDUAL = range(2)


def empty_pairs(members: int, dtype: DTypeLike) -> tuple[Floats, Floats, Floats, Floats]:
    """Room for the bases (step, 2, N, lane), what is kept of each row, the work, and G."""
    size = members + -members % SYMMETRIC_ROWS
    bases = empty_lanes((members + 2, 2, size), dtype)
    bases[:, :, members:] = 0
    kept, work = empty_lanes((2, 5, members + 1), dtype), empty_lanes((5, members), dtype)
    return bases, kept, work, empty_lanes((size, size | 1), dtype)


@step
def _advance(bases: Floats, k: int, kept: Floats, tolerance: Lanes) -> bool:
    """Turn G times each row's vector k into the next, of length β. Says if some lane goes on."""
    size, before, own, following = bases.shape[2], bases[max(k - 1, 0)], bases[k], bases[k + 1]
    first = second = filled(kept, 0.0)
    for m in range(size):
        first = fused(load(own, m), load(following, m), first)
        second = fused(load(own, size + m), load(following, size + m), second)
    a0, a1, a2 = _recurrence(kept[0], k, first)
    b0, b1, b2 = _recurrence(kept[1], k, second)
    first = second = filled(kept, 0.0)
    for m in range(size):
        n = size + m
        u = fused(a0, load(following, m), fused(a1, load(own, m), a2 * load(before, m)))
        v = fused(b0, load(following, n), fused(b1, load(own, n), b2 * load(before, n)))
        store(following, m, u)
        store(following, n, v)
        first, second = fused(u, u, first), fused(v, v, second)
    return _goes_on(kept[0], k, first, tolerance) | _goes_on(kept[1], k, second, tolerance)


@step
def _recurrence(kept: Floats, k: int, product: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The factors of G v, of v and of the vector before, from v · G v."""
    scale = load(kept[_SCALE], k)
    alpha = product * scale * scale
    store(kept[_DIAGONAL], k, alpha + 1.0)
    return scale, -alpha * scale, -load(kept[_BESIDE], k) * load(kept[_SCALE], max(k - 1, 0))


@step
def _goes_on(kept: Floats, k: int, square: Lanes, tolerance: Lanes) -> bool:
    """A lane that is done gets zero vectors from then on, so the others do not affect it."""
    beta, earlier = root(square), load(kept[_BESIDE], k)
    pivot = load(kept[_DIAGONAL], k) - earlier * earlier / load(kept[_PROGRESS], _PIVOT)
    residual = load(kept[_PROGRESS], _RESIDUAL) * beta / pivot
    store(kept[_BESIDE], k + 1, if_greater(residual, tolerance, beta, 0.0))
    store(kept[_SCALE], k + 1, if_greater(residual, tolerance, 1.0 / beta, 0.0))
    store(kept[_PROGRESS], _PIVOT, pivot)
    store(kept[_PROGRESS], _RESIDUAL, residual)
    return any_greater(residual, tolerance)  # type: ignore[no-any-return]


@step
def _iterate(G: Floats, tolerance: Lanes, bases: Floats, kept: Floats) -> int:
    for row in range(2):
        store(kept[row, _BESIDE], 0, 0.0)
        store(kept[row, _SCALE], 0, 1.0)
        store(kept[row, _PROGRESS], _PIVOT, 1.0)
        store(kept[row, _PROGRESS], _RESIDUAL, 1.0)
    for k in range(len(bases) - 2):
        symmetric_products(G, bases[k], bases[k + 1])
        if not _advance(bases, k, kept, tolerance):
            return k + 1
    return len(bases) - 2


@step
def _combine(basis: Floats, kept: Floats, shares: Floats, out: Floats) -> None:
    """out = Σ share × the basis vector at unit length."""
    for k in range(len(basis)):
        store(shares, k, load(shares, k) * load(kept[_SCALE], k))
    times(shares[: len(basis)], basis, out)


@kernel
def solve_in_pairs(
    local: Local,
    tolerance: Floats,
    square_root: bool,
    rows: Floats,
    late: Floats,
    table: Floats,
    factors: Floats,
    bases: Floats,
    kept: Floats,
    work: Floats,
    G: Floats,
    room: GramRoom,
) -> None:
    """Replace each chosen x by the ETKF's increment, or by A⁻¹ x.

    One that is not done after N steps stays as it is, and gets 1 in `late` (tile, row, lane).
    """
    count, members = rows.shape[1], rows.shape[2]
    SWd, inverse, shrink = work[2], work[3], work[4]
    for tile in range(len(rows)):
        wanted = load(local.chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        if G.itemsize == 8:
            gram_and_pull(local, tile, room, G, SWd)
        else:  # float32 has no digit to spare
            gram_then_pull(local, tile, room, G, SWd)
        for top in range(0, count, 2):
            for row in range(2):
                x = rows[tile, min(top + row, count - 1)]
                store(kept[row, _LENGTH], 0, normalize(x, wanted, bases[0, row]))
            size = _iterate(G, load(tolerance, tile), bases, kept)
            for row in range(min(2, count - top)):
                x, basis, own = rows[tile, top + row], bases[:size, row], kept[row]
                first_columns(own, size, table, factors, work[0], work[1])
                _combine(basis, own, work[0], inverse)
                _combine(basis, own, work[1], shrink)
                shift = dot(inverse, SWd, members * square_root)
                behind = if_greater(load(own[_SCALE], size), 0.0, 1.0, 0.0)
                store(late[tile], top + row, behind)
                for m in range(members):
                    change = load(shrink if square_root else inverse, m) + shift
                    change *= load(own[_LENGTH], 0)
                    store(x, m, if_greater(wanted, behind, change, load(x, m)))
