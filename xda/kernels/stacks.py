"""Handing the observations of a tile out to the layers of a stack."""

from collections.abc import Callable

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel
from xda.kernels.lanes import empty_lanes, if_greater, load, store
from xda.kernels.search import Neighbours

_FACTORS_AT_ONCE = 16_384  # which stay in the cache


@kernel
def _list_in_reach(
    starts: Integers, position: Floats, reach: Floats, ends: Floats, own: Integers, out: Integers
) -> None:
    depth, count = ends.shape[2], 0
    for tile in range(len(starts) - 1):
        for layer in range(depth):
            low, high = ends[0, tile, layer], ends[1, tile, layer]
            for j in range(starts[tile], starts[tile + 1]):
                out[np.uint64(count)] = j
                count += not max(low - position[j], position[j] - high) >= reach[j]
            own[tile * depth + layer + 1] = count


@kernel
def _gaps(
    position: Floats, reach: Floats, entries: Integers, places: Floats, owner: Integers, out: Floats
) -> None:
    """As shares of the reach, up to 1. NaN, which is no limit, becomes 0."""
    for j in range(len(entries)):
        own, unit, place, row = position[entries[j]], reach[entries[j]], places[owner[j]], out[j]
        if len(place) == 1:
            gap = abs(own - place[0]) / unit
            row[0] = min(gap, 1.0) if gap >= 0 else 0.0
        for part in range(len(place) // 8):
            gaps = abs(own - load(place, part))
            gaps = gaps if unit == 1 else gaps / unit
            store(row, part, if_greater(gaps, 0.0, min(gaps, 1.0), 0.0))


@kernel
def _scale(weights: Floats, entries: Integers, factors: Floats, out: Floats) -> None:
    parts = weights.shape[1] // 8
    for j in range(len(entries)):
        for part in range(parts):
            weight = load(weights, entries[j] * parts + part)
            if factors.shape[1] == 1:
                store(out, j * parts + part, weight * factors[j, 0])
            else:
                store(out, j * parts + part, weight * load(factors, j * parts + part))


def by_layer(
    near: Neighbours,
    weights: Floats,
    position: Floats,
    reach: Floats,
    places: Floats,
    taper: Callable[[Floats], Floats],
) -> Neighbours:
    """Each tile once for each layer, with the entries that may reach it and their weights.

    The entries of `near` have `weights` (entry, lane), a `position` and a `reach`. `places` is
    (tile or 1, layer, lane or 1). The weights times the `taper` of the gap over the reach take the
    place of the distances.
    """
    places = np.broadcast_to(places, (near.tiles, *places.shape[1:])).astype(np.float64, order="C")
    ends = np.array([places.min(axis=2), places.max(axis=2)])
    starts = np.zeros(ends[0].size + 1, np.int64)
    entries = np.empty(len(position) * places.shape[1] + 1, np.int64)
    _list_in_reach(near.starts, position, reach, ends, starts, entries)
    entries, places = entries[: starts[-1]], places.reshape(ends[0].size, -1)
    owner, lanes = np.arange(len(places)).repeat(np.diff(starts)), weights.shape[1]
    out = empty_lanes((len(entries), lanes // 8), np.float64).reshape(-1, lanes)
    length = _FACTORS_AT_ONCE // places.shape[1]
    for part in (slice(first, first + length) for first in range(0, len(entries), length)):
        gaps = np.empty((len(entries[part]), places.shape[1]))
        _gaps(position, reach, entries[part], places, owner[part], gaps)
        _scale(weights, entries[part], taper(gaps), out[part])
    return Neighbours(starts, near.index.take(entries), out)
