"""Lanczos iteration on G = Sᵀ W S, two rows at a time, in the symbols of `xda.kernels.ensemble`.

It suits a few rows with many observations. The basis is not kept orthogonal. That costs a few
steps, but the residual still bounds the error (Druskin, Greenbaum and Knizhnerman 1998).
"""

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel, step
from xda.kernels.gram import gram, symmetric_products
from xda.kernels.lanczos import normalize
from xda.kernels.lanes import (
    BLOCK,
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
from xda.kernels.products import dot, pull, take_rows
from xda.kernels.tridiagonal import add_solutions, factorize

# What is kept for each row: T, the basis vectors' lengths and their inverses, and the progress.
_DIAGONAL, _BESIDE, _LENGTH, _SCALE, _PROGRESS = range(5)
_PIVOT, _RESIDUAL = range(2)


def empty_pairs(members: int, dtype: DTypeLike) -> tuple[Floats, Floats, Floats]:
    """Room for the bases (step, 2, N, lane), for what is kept of each row, and for the work."""
    bases = empty_lanes((members + 2, 2, members + -members % BLOCK), dtype)
    bases[:, :, members:] = 0
    return bases, empty_lanes((2, 5, members + 1), dtype), empty_lanes((5, members), dtype)


@step
def _advance(bases: Floats, row: int, k: int, kept: Floats, tolerance: Lanes) -> bool:
    """Turn G times vector k into the next vector, of length β. Says whether some lane goes on."""
    before, v, following = bases[max(k - 1, 0), row], bases[k, row], bases[k + 1, row]
    size, scale, beta = len(v), load(kept[_SCALE], k), load(kept[_BESIDE], k)
    alpha = dot(v, following, size) * scale * scale
    along, behind = -alpha * scale, -beta * load(kept[_SCALE], max(k - 1, 0))
    for m in range(size):
        own = fused(along, load(v, m), behind * load(before, m))
        store(following, m, fused(scale, load(following, m), own))
    pivot = alpha + 1.0 - beta * beta / load(kept[_PROGRESS], _PIVOT)
    beta = root(dot(following, following, size))
    residual = load(kept[_PROGRESS], _RESIDUAL) * beta / pivot
    store(kept[_DIAGONAL], k, alpha + 1.0)
    # A lane that is done gets zero vectors from then on, so the others do not affect it.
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
    size, going = 0, True
    while going and size < len(bases) - 2:
        symmetric_products(G, bases[size], bases[size + 1])
        going = False
        for row in range(2):
            going |= _advance(bases, row, size, kept[row], tolerance)
        size += 1
    return size


@step
def _combine(
    basis: Floats,
    kept: Floats,
    factors: Floats,
    poles: range,
    own: float,
    work: Floats,
    out: Floats,
) -> None:
    """out = own × the first vector + Σ weight (A + s)⁻¹ times it."""
    for k in range(len(basis)):
        store(work[0], k, 0.0 if k else 1.0)
        store(work[1], k, 0.0 if k else own)
    add_solutions(factors, len(basis), poles, work[:1], work[1:])
    for k in range(len(basis)):
        store(work[1], k, load(work[1], k) * load(kept[_SCALE], k))
    times(work[1, : len(basis)], basis, out)


@kernel
def solve_in_pairs(
    starts: Integers,
    index: Integers,
    weights: Floats,
    anomalies: Floats,
    innovation: Floats,
    chosen: Floats,
    tolerance: Floats,
    square_root: bool,
    rows: Floats,
    late: Floats,
    table: Floats,
    factors: Floats,
    local: Floats,
    bases: Floats,
    kept: Floats,
    work: Floats,
    middle: Floats,
    scaled: Floats,
    G: Floats,
) -> None:
    """Replace each chosen x by the ETKF's increment, or by A⁻¹ x.

    One that is not done after N steps stays as it is, and gets 1 in `late` (tile, row, lane).
    """
    count, members = rows.shape[1], rows.shape[2]
    SWd, inverse, shrink = work[2], work[3], work[4]
    for tile in range(len(rows)):
        first, stop, wanted = starts[tile], starts[tile + 1], load(chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        take_rows(anomalies, index[first:stop], local)
        gram(local, weights[first:stop], scaled, G)
        pull(local, weights[first:stop], innovation, index[first:stop], middle, SWd)
        for top in range(0, count, 2):
            for row in range(2):
                x = rows[tile, min(top + row, count - 1)]
                store(kept[row, _LENGTH], 0, normalize(x, wanted, bases[0, row]))
            size = _iterate(G, load(tolerance, tile), bases, kept)
            for row in range(min(2, count - top)):
                x, basis, own = rows[tile, top + row], bases[:size, row], kept[row]
                poles, shift = factorize(own, size, table, factors), filled(x, 0.0)
                _combine(basis, own, factors, range(1), np.float64(0), work[:2], inverse)
                if square_root:
                    _combine(basis, own, factors, range(1, poles), np.float64(-1), work[:2], shrink)
                    shift = dot(inverse, SWd, members)
                behind = if_greater(load(own[_SCALE], size), 0.0, 1.0, 0.0)
                store(late[tile], top + row, behind)
                for m in range(members):
                    change = load(shrink if square_root else inverse, m) + shift
                    change *= load(own[_LENGTH], 0)
                    store(x, m, if_greater(wanted, behind, change, load(x, m)))
