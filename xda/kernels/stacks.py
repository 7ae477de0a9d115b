"""Handing the observations of a tile out to the layers of a stack."""

from collections.abc import Callable

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel
from xda.kernels.lanes import empty_lanes, load, store
from xda.kernels.search import Neighbours

_FACTORS_AT_ONCE = 16_384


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


def entries_by_layer(
    near: Neighbours, position: Floats, reach: Floats, places: Floats
) -> tuple[Integers, Integers]:
    """For each tile and layer in turn, the entries of `near` that may reach it; and their starts.

    The entries have a `position` and a `reach`. `places` is (tile or 1, layer, lane or 1). NaN is
    in reach of everything.
    """
    ends = np.empty((2, near.tiles, places.shape[1]))
    ends[0], ends[1] = places.min(axis=2), places.max(axis=2)
    starts = np.zeros(ends[0].size + 1, np.int64)
    entries = np.empty(len(position) * places.shape[1] + 1, np.int64)
    _list_in_reach(near.starts, position, reach, ends, starts, entries)
    return starts, entries[: starts[-1]]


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


def scaled_entries(
    weights: Floats, entries: Integers, factors: Callable[[slice], Floats], width: int
) -> Floats:
    """weights[entries] × factors (entry, `width`), which are made a few at a time for the cache."""
    lanes, length = weights.shape[1], _FACTORS_AT_ONCE // width
    out = empty_lanes((len(entries), lanes // 8), np.float64).reshape(-1, lanes)
    for part in (slice(first, first + length) for first in range(0, len(entries), length)):
        _scale(weights, entries[part], factors(part), out[part])
    return out
