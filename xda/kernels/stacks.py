"""Handing the observations of a tile out to the layers of a stack."""

from collections.abc import Callable

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel
from xda.kernels.lanes import if_greater, load, store
from xda.kernels.weights import Weights

_FACTORS_AT_ONCE = 65_536  # which stay in the cache


@kernel
def _list_in_reach(
    starts: Integers, position: Floats, reach: Floats, ends: Floats, own: Integers, out: Integers
) -> None:
    depth, count = ends.shape[2], 0
    for tile in range(len(starts) - 1):
        for layer in range(depth):
            low, high = ends[0, tile, layer], ends[1, tile, layer]
            for j in range(np.uint64(starts[tile]), np.uint64(starts[tile + 1])):
                out[np.uint64(count)] = j
                count += not max(low - position[j], position[j] - high) >= reach[j]
            own[tile * depth + layer + 1] = count


@kernel
def _gaps(
    position: Floats,
    reach: Floats,
    starts: Integers,
    entries: Integers,
    places: Floats,
    out: Floats,
) -> None:
    """As shares of the reach, up to 1. NaN, which is no limit, becomes 0."""
    for tile in range(len(starts) - 1):
        place, own = places[tile], entries[starts[tile] : starts[tile + 1]]
        rows = out[starts[tile] - starts[0] :]
        for j in range(len(own) if len(place) == 1 else 0):
            gap = abs(position[np.uint64(own[j])] - place[0]) / reach[np.uint64(own[j])]
            rows[j, 0] = min(gap, 1.0) if gap >= 0 else 0.0
        parts = len(place) // 8
        for part in range(parts):
            for j in range(len(own)):
                gaps = abs(position[own[j]] - load(place, part))
                shares = gaps if reach[own[j]] == 1 else gaps / reach[own[j]]
                store(rows, j * parts + part, if_greater(shares, 0.0, min(shares, 1.0), 0.0))


def by_layer(
    weights: Weights,
    position: Floats,
    reach: Floats,
    places: Floats,
    taper: Callable[[Floats], Floats],
) -> Weights:
    """Each tile once for each layer, with the entries that may reach it.

    The entries have a `position` and a `reach`, and `places` is (tile or 1, layer, lane or 1). The
    weights are multiplied by the `taper` of the gap over the reach.
    """
    places = np.broadcast_to(places, (weights.tiles, *places.shape[1:]))
    places, width = places.astype(np.float64, order="C"), places.shape[2]
    ends = np.array([places.min(axis=2), places.max(axis=2)])
    starts = np.zeros(ends[0].size + 1, np.int64)
    entries = np.empty(len(position) * places.shape[1] + 1, np.int64)
    _list_in_reach(weights.starts, position, reach, ends, starts, entries)
    entries, places = entries[: starts[-1]], places.reshape(-1, width)
    factors = np.empty((len(entries), width), weights.shared.dtype)
    length = max(_FACTORS_AT_ONCE * len(places) // max(factors.size, 1), 1)
    for first in range(0, len(places), length):
        own = starts[first : first + length + 1]
        gaps = np.empty((own[-1] - own[0], width))
        _gaps(position, reach, own, entries, places[first:], gaps)
        factors[own[0] : own[-1]] = taper(gaps)
    return Weights(starts, weights.observation.take(entries), weights.shared, entries, factors)
