"""The weights of each tile's observations, and taking a tile's share of them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xda.arrays import Floats, Integers
from xda.kernels.compiling import inlined, step
from xda.kernels.lanes import Lanes, copy_row, empty_lanes, load, store
from xda.kernels.search import Neighbours


class Weights(NamedTuple):
    """The weight of entry j in each lane is shared[source[j]] × factors[j].

    The layers of a stack share their horizontal weights. Multiplied out, they would not fit the
    cache. Without a `source`, `shared` holds the weights themselves.
    """

    starts: Integers  # (tile + 1,) into the entries
    observation: Integers  # (entry,)
    shared: Floats  # (any, lane)
    source: Integers  # (entry or 0,)
    factors: Floats  # (entry or 0, lane or 1)

    @classmethod
    def of(cls, near: Neighbours, values: Floats) -> Weights:
        return cls.plain(near.starts, near.index, values)

    @classmethod
    def plain(cls, starts: Integers, index: Integers, values: Floats) -> Weights:
        return cls(starts, index, values, index[:0], values[:0])

    @property
    def tiles(self) -> int:
        return len(self.starts) - 1

    @property
    def widest(self) -> int:
        """The most observations that any tile has."""
        return int((self.starts[1:] - self.starts[:-1]).max(initial=0))

    def parts(self, most: int) -> Iterator[tuple[slice, Weights]]:
        """Runs of tiles with about so many entries. It must have no `source`."""
        ends = np.searchsorted(self.starts, np.arange(0, self.starts[-1], most)[1:])
        for first, stop in pairwise(sorted({0, *ends.tolist(), self.tiles})):
            starts = self.starts[first : stop + 1]
            own = slice(starts[0], starts[-1])
            part = self.plain(starts - starts[0], self.observation[own], self.shared[own])
            yield slice(first, stop), part

    def values(self, entries: Integers | slice) -> Floats:
        """(entry, lane)."""
        if not len(self.source):
            return self.shared[entries]
        return self.shared[self.source[entries]] * self.factors[entries]


class Local(NamedTuple):
    """The local problems of some tiles, in the symbols of `xda.kernels.ensemble`."""

    weights: Weights
    anomalies: Floats  # (observation, N)
    innovation: Floats  # (observation,)
    chosen: Floats  # (tile, lane): 1 in the columns to solve
    # Room for one tile.
    S: Floats  # (entry, N)
    W: Floats  # (entry, lane)
    Wd: Floats  # (entry, lane)

    @classmethod
    def of(cls, weights: Weights, anomalies: Floats, innovation: Floats, chosen: Floats) -> Local:
        entries, N, dtype = weights.widest, anomalies.shape[1], anomalies.dtype
        S, (W, Wd) = np.empty((entries, N), dtype), empty_lanes((2, entries), dtype)
        return cls(weights, anomalies, innovation, chosen, S, W, Wd)


@inlined
def weight_of(shared: Floats, source: Integers, factors: Floats, j: int) -> Lanes:
    """Of entry j, from the last three arrays of `Weights`."""
    if not len(source):
        return load(shared, j)
    weight = load(shared, source[np.uint64(j)])
    return weight * factors[np.uint64(j), 0] if factors.shape[1] == 1 else weight * load(factors, j)


@inlined
def take_weights(weights: Weights, tile: int, out: Floats) -> int:
    """Multiply out a tile's weights, and count them."""
    starts, _, shared, source, factors = weights
    for j in range(starts[tile + 1] - starts[tile]):
        store(out, j, weight_of(shared, source, factors, starts[tile] + j))
    return starts[tile + 1] - starts[tile]  # type: ignore[no-any-return]


@inlined
def take_rows(weights: Weights, tile: int, table: Floats, out: Floats) -> None:
    """Copy a tile's observations next to each other. The table is C-contiguous."""
    index = weights.observation[weights.starts[tile] : weights.starts[tile + 1]]
    for j in range(len(index)):
        copy_row(table[np.uint64(index[j])], out[j])


@inlined
def weigh_innovations(local: Local, index: Integers) -> None:
    """Fill W d from W, for a tile's observations."""
    for j in range(len(index)):
        store(local.Wd, j, load(local.W, j) * local.innovation[np.uint64(index[j])])


@step
def take_tile(local: Local, tile: int) -> int:
    """Fill S, W and W d, and count the entries."""
    weights, anomalies, _, _, S, W, _ = local
    entries, index = take_weights(weights, tile, W), weights.observation[weights.starts[tile] :]
    take_rows(weights, tile, anomalies, S)
    weigh_innovations(local, index[:entries])
    return entries
