"""The local ensemble problem by Lanczos iteration, in the symbols of `xda.kernels.ensemble`.

It never forms A, and one step costs two products with the tile's S. Each row has its own basis.
"""

import numpy as np

from xda.arrays import Floats
from xda.kernels.compiling import inlined, kernel
from xda.kernels.lanes import Lanes, any_greater, filled, if_greater, load, root, store
from xda.kernels.products import add_multiple, dot, sandwich, weighted_sum
from xda.kernels.tridiagonal import first_columns
from xda.kernels.weights import Local, take_tile


@inlined
def normalize(x: Floats, chosen: Lanes, out: Floats) -> Lanes:
    """Put x / |x| in `out`, and return |x|. Scaling first keeps tiny units from underflowing."""
    largest = filled(x, 0.0)
    for m in range(len(x)):
        largest = max(largest, abs(load(x, m)))
    scale = if_greater(largest * chosen, 0.0, 1.0 / max(largest, np.finfo(x.dtype).tiny), 0.0)
    for m in range(len(x)):
        store(out, m, load(x, m) * scale)
    length = root(dot(out, out, len(x)))
    unit = if_greater(length, 0.0, 1.0 / length, 0.0)
    for m in range(len(x)):
        store(out, m, load(out, m) * unit)
    return if_greater(length, 0.0, length / scale, 0.0)


@inlined
def _lanczos(
    S: Floats, W: Floats, tolerance: Lanes, basis: Floats, band: Floats, middle: Floats
) -> int:
    """Extend the basis until each lane's residual of A u = basis[0] is within its tolerance.

    A lane that is done gets zero vectors from then on, so the others do not affect it. The basis
    is kept orthogonal, so N steps are exact however accurate the observations.
    """
    members: int = basis.shape[1]
    residual, pivot, beta = filled(W, 1.0), filled(W, 1.0), filled(W, 0.0)
    for k in range(members):
        v, following = basis[k], basis[k + 1]
        sandwich(S, W, S, v, middle, following)
        add_multiple(-beta, basis[max(k - 1, 0)], following, members)
        alpha = dot(v, following, members)
        add_multiple(-alpha, v, following, members)
        for i in range(k + 1):
            add_multiple(-dot(basis[i], following, members), basis[i], following, members)
        store(band[0], k, alpha + 1.0)
        store(band[1], k, beta)
        pivot = alpha + 1.0 - beta * beta / pivot
        beta = root(dot(following, following, members))
        residual *= beta / pivot
        if not any_greater(residual, tolerance):
            return k + 1
        beta = if_greater(residual, tolerance, beta, 0.0)
        scale = if_greater(beta, 0.0, 1.0 / beta, 0.0)
        for m in range(members):
            store(following, m, load(following, m) * scale)
    return members


@kernel
def solve_by_lanczos(
    local: Local,
    tolerance: Floats,
    square_root: bool,
    rows: Floats,
    table: Floats,
    factors: Floats,
    work: Floats,
) -> None:
    """Replace each chosen x by the ETKF's increment, or by A⁻¹ x.

    `work` is (N + 7, N, lane).
    """
    members = rows.shape[2]
    basis, band, SWd = work[: members + 1], work[members + 1 : members + 3], work[members + 3]
    shrink, inverse, result = work[members + 4], work[members + 5], work[members + 6]
    for tile in range(len(rows)):
        wanted = load(local.chosen, tile)
        if not any_greater(wanted, 0.0):
            continue
        entries = take_tile(local, tile)
        S, W, middle = local.S, local.W[:entries], local.Wd[:entries]
        weighted_sum(middle, S, SWd)
        for row in range(rows.shape[1]):
            x = rows[tile, row]
            length = normalize(x, wanted, basis[0])
            if not any_greater(length, 0.0):
                continue
            size = _lanczos(S, W, load(tolerance, tile), basis, band, middle)
            first_columns(band, size, table, factors, inverse, shrink)
            shift = filled(x, 0.0)
            for k in range(size if square_root else 0):
                shift += load(inverse, k) * dot(basis[k], SWd, members)
            for m in range(members):
                store(result, m, shift)
            for k in range(size):
                add_multiple(load(shrink if square_root else inverse, k), basis[k], result, members)
            for m in range(members):
                store(x, m, if_greater(wanted, 0.0, load(result, m) * length, load(x, m)))
