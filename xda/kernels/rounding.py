"""How much a column's sums over its observations round in float32.

Unlike terms round up or down by chance. Repeated or crowded reports give like terms, which all
round the same way, so that their errors add up.
"""

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel
from xda.kernels.lanes import empty_lanes, filled, fused, if_greater, load, store
from xda.kernels.weights import Weights, weight_of

_CLASSES = 64  # unlike terms may share one, which errs on the safe side
_IGNORED_BITS = 18  # so that strengths within about 2% are alike


@kernel
def _sum_by_class(
    weights: Weights, strength: Floats, bits: Integers, counts: Floats, sums: Floats, out: Floats
) -> None:
    starts, index, shared, source, factors = weights
    for tile in range(len(out)):
        for kind in range(_CLASSES):
            store(counts, kind, 0.0)
            store(sums, kind, 0.0)
        for j in range(starts[tile], starts[tile + 1]):
            weight, own = weight_of(shared, source, factors, j), np.uint64(index[np.uint64(j)])
            kind = (bits[own] >> _IGNORED_BITS) & (_CLASSES - 1)
            store(counts, kind, load(counts, kind) + if_greater(weight, 0.0, 1.0, 0.0))
            store(sums, kind, fused(weight, strength[own], load(sums, kind)))
        total = filled(out, 0.0)
        for kind in range(_CLASSES):
            total = fused(load(counts, kind), load(sums, kind), total)
        store(out, tile, total)


def like_terms(weights: Weights, strength: Floats) -> Floats:
    """(tile, lane): Σ weight × strength, with each term counted as often as it has likes."""
    out, room = empty_lanes((weights.tiles,), np.float32), empty_lanes((2, _CLASSES), np.float32)
    _sum_by_class(weights, strength, strength.view(np.int32), room[0], room[1], out)
    return out
