"""A block of a state's columns as arrays, which is what an analysis method updates."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Array, Floats, Integers
from xda.grids.grid import Corners
from xda.grids.space import Space
from xda.kernels.lanes import empty_lanes
from xda.kernels.rows import add_transformed, centre, exchange
from xda.kernels.search import Neighbours


@dataclass(frozen=True)
class Diagnosis:
    """Filled in by the method, as far as it defines them."""

    n_obs: Integers  # (column,)
    dfs: Floats  # (column,)
    # Standard deviations (row, column), where the field's own members do not give them.
    background_error: Floats
    error: Floats


@dataclass(frozen=True)
class Field:
    """One variable's part of a block. A row is a level, or a level at a time."""

    name: str
    values: Floats  # (member, row, column), updated in place
    extras: Mapping[str, Floats]  # the method's `Needs`, each (row or 1, column or 1)
    diagnosis: Diagnosis | None = None
    static: Floats | None = None  # (member, row, column) of a static ensemble

    @property
    def ensemble(self) -> Field:
        """With the members that carry the covariance as its values."""
        return self if self.static is None else replace(self, values=self.static, static=None)

    def at(self, rows: Integers, columns: Integers) -> Field:
        """A copy of some values, with the members that carry the covariance."""
        place, shape = (rows[:, None], columns), self.values.shape[1:]
        extras = {key: np.broadcast_to(each, shape)[place] for key, each in self.extras.items()}
        return Field(self.name, self.ensemble.values[:, place[0], place[1]], extras)


@dataclass(frozen=True)
class Lattice:
    """Coarse nodes around a block's columns, the same whichever block asks."""

    points: Floats  # (node, 3)
    corners: Corners  # (column, corner)


@dataclass(frozen=True)
class Workload:
    """Facts about the whole grid. Choices made from these alone do not depend on chunks."""

    rows: int  # in a column
    variables: int
    dtype: DTypeLike  # float32 only if every variable is
    times: int = 1  # that the rows span


@dataclass(frozen=True)
class Block:
    fields: Sequence[Field]
    points: Floats  # (column, 3)
    shape: tuple[int, ...]  # of the columns
    space: Space
    workload: Workload
    threads: int = 1
    lattice: Lattice | None = None

    @property
    def members(self) -> int:
        return len(self.fields[0].values)

    @property
    def ensemble(self) -> Block:
        return replace(self, fields=[each.ensemble for each in self.fields])

    @classmethod
    def at_points(cls, field: Field, points: Floats, space: Space, threads: int = 1) -> Block:
        """Columns that belong to no grid."""
        workload = Workload(field.values.shape[1], 1, np.float64)
        return cls([field], points, (len(points),), space, workload, threads)

    def layers(self, keys: Sequence[str] = (), apart: bool = False) -> Iterator[Layer]:
        """Group the rows that agree in these extras, keeping variables `apart` if asked."""
        groups: dict[object, tuple[dict[str, Floats], dict[int, list[int]]]] = {}
        for number, each in enumerate(self.fields):
            held = {key: each.extras[key] for key in keys if key in each.extras}
            for row in range(each.values.shape[1]):
                place = {key: extra[row % len(extra)] for key, extra in held.items()}
                label = (apart and each.name, *((k, v.tobytes()) for k, v in place.items()))
                groups.setdefault(label, (place, {}))[1].setdefault(number, []).append(row)
        for place, rows in groups.values():
            yield Layer([(self.fields[number], np.array(rows[number])) for number in rows], place)


@dataclass(frozen=True)
class Layer:
    """Rows that share their weights, and so one solve for each column."""

    parts: Sequence[tuple[Field, Integers]]
    place: Mapping[str, Floats]  # each (column or 1,)

    @property
    def name(self) -> str:
        """Of its first variable."""
        return self.parts[0][0].name

    @cached_property
    def rows(self) -> int:
        return sum(len(rows) for _, rows in self.parts)

    @cached_property
    def ensemble(self) -> Layer:
        carriers = {id(each): each.ensemble for each, _ in self.parts}
        return replace(self, parts=[(carriers[id(each)], rows) for each, rows in self.parts])

    @property
    def depth(self) -> int:
        """How many layers it is made of."""
        return 1

    def _spans(self) -> Iterator[tuple[Field, Integers, int]]:
        offset = 0
        for each, rows in self.parts:
            yield each, rows, offset
            offset += len(rows)

    def sites(self, tiles: Integers, near: Neighbours) -> dict[str, Floats]:
        """`place`, to broadcast against the neighbours' (entry, lane)."""
        return {
            key: place if place.size == 1 else place[tiles].repeat(np.diff(near.starts), axis=0)
            for key, place in self.place.items()
        }

    def anomalies(self, tiles: Integers, dtype: DTypeLike) -> Floats:
        """(tile, row, member, lane)."""
        out = empty_lanes((len(tiles), self.rows, len(self.parts[0][0].values)), dtype)
        self._exchange(tiles, out, back=False)
        centre(out.reshape(-1, *out.shape[2:]))
        return out

    def add(self, tiles: Integers, change: Floats) -> None:
        """Add (tile, row, member, lane) to the fields, except in lanes marked −1."""
        self._exchange(tiles, change, back=True)

    def transform(self, tiles: Integers, transforms: Floats) -> None:
        """Add x G, where x are the anomalies of the members that carry the covariance."""
        for each, rows, _ in self._by_field:
            source = each.ensemble.values
            assert source.flags.c_contiguous and each.values.flags.c_contiguous
            add_transformed(source, each.values, rows, tiles, transforms)

    def _exchange(self, tiles: Integers, lanes: Floats, back: bool) -> None:
        runs = np.empty(len(tiles), bool)
        for each, rows, slots in self._by_field:
            assert each.values.flags.c_contiguous and lanes.flags.c_contiguous
            exchange(each.values, rows, tiles, runs, lanes, slots, back)

    @cached_property
    def _by_field(self) -> list[tuple[Field, Integers, Integers]]:
        """All rows of each, with their places among the layer's."""
        owner = np.concatenate([np.full(len(rows), id(each)) for each, rows in self.parts])
        rows = np.concatenate([rows for _, rows in self.parts])
        fields = {id(each): each for each, _ in self.parts}
        return [
            (each, rows[owner == key], np.flatnonzero(owner == key)) for key, each in fields.items()
        ]

    def extra(self, key: str, tiles: Integers) -> Floats:
        """(tile, row, 1, lane)."""
        parts = []
        for each, rows in self.parts:
            whole = np.broadcast_to(each.extras[key], each.values.shape[1:])
            parts.append(whole[rows[:, None], tiles[:, None]])
        return np.concatenate(parts, axis=1)[:, :, None]

    @property
    def diagnosed(self) -> bool:
        return self.parts[0][0].diagnosis is not None

    def reduce_error(self, tiles: Integers, explained: Floats) -> None:
        """By the share of the variance (tile, row or 1, lane) that the observations explain."""
        remaining = np.sqrt(np.maximum(1 - explained, 0))
        remaining = np.broadcast_to(remaining, (len(tiles), self.rows, tiles.shape[1]))
        real = remaining.swapaxes(0, 1)[:, tiles >= 0]
        for each, rows, offset in self._spans():
            assert each.diagnosis is not None
            each.diagnosis.error[rows[:, None], tiles[tiles >= 0]] *= real[
                offset : offset + len(rows)
            ]

    def record(self, tiles: Integers, count: Array, dfs: Array | float = np.nan) -> None:
        """Note (tile, lane) figures. A column keeps the largest of its layers'."""
        real, columns = tiles >= 0, tiles[tiles >= 0]
        count, dfs = (np.broadcast_to(each, tiles.shape)[real] for each in (count, dfs))
        for each, _ in self.parts:
            if (found := each.diagnosis) is not None:
                found.n_obs[columns] = np.maximum(found.n_obs[columns], count)
                found.dfs[columns] = np.maximum(found.dfs[columns], dfs)


@dataclass(frozen=True)
class Stack(Layer):
    """Layers of the same variables that differ in one place alone, and so share their searches.

    Its tiles come once for each layer, one after the other: each is a problem of its own.
    """

    along: str  # the key of that place, which `place` lacks
    places: Floats  # (layer, column or 1)

    @classmethod
    def of(cls, layers: Sequence[Layer], along: str) -> Stack:
        common = {key: each for key, each in layers[0].place.items() if key != along}
        parts = [part for each in layers for part in each.parts]
        return cls(parts, common, along, np.stack([each.place[along] for each in layers]))

    @property
    def depth(self) -> int:
        return len(self.places)

    def _largest(self, values: Array) -> Array:
        """Over the layers, of (tile × layer, lane)."""
        return values.reshape(-1, self.depth, values.shape[1]).max(axis=1)

    def anomalies(self, tiles: Integers, dtype: DTypeLike) -> Floats:
        whole = super().anomalies(self._largest(tiles), dtype)
        return whole.reshape(len(tiles), -1, *whole.shape[2:])

    def add(self, tiles: Integers, change: Floats) -> None:
        tile, lane = np.nonzero(tiles < 0)
        change[tile, :, :, lane] = 0
        super().add(self._largest(tiles), change.reshape(-1, self.rows, *change.shape[2:]))

    def record(self, tiles: Integers, count: Array, dfs: Array | float = np.nan) -> None:
        figures = (self._largest(np.where(tiles >= 0, each, 0)) for each in (count, dfs))
        super().record(self._largest(tiles), *figures)


def stacked(layers: Iterable[Layer], along: str, most: int) -> Iterator[Layer]:
    """Stacks of at most so many layers. One that has no such place stays as it is."""
    groups: dict[object, list[Layer]] = defaultdict(list)
    for layer in layers:
        parts = tuple((id(each), len(rows)) for each, rows in layer.parts)
        others = tuple((k, v.size if k == along else v.tobytes()) for k, v in layer.place.items())
        groups[(parts, others) if along in layer.place else id(layer)].append(layer)
    for group in groups.values():
        size = math.ceil(len(group) / math.ceil(len(group) / most))
        for own in (group[first : first + size] for first in range(0, len(group), size)):
            yield Stack.of(own, along) if along in own[0].place else own[0]
