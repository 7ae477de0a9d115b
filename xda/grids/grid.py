"""A horizontal grid, and what every kind of geometry provides."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from xda.arrays import Floats, Integers
from xda.grids.space import Space

type Axes = tuple[tuple[str, Hashable], ...]  # each axis of the space, with its coordinate's name


class Corners(NamedTuple):
    """The nodes around each position and their interpolation weights, both (n, corners).

    Nodes count through the grid in C order and are always valid indices. Weights are not negative
    and sum to one, or are all zero for a position that the grid does not cover or that is NaN.
    """

    node: Integers
    weight: Floats


class Geometry(Protocol):
    """A horizontal grid. Positions are (lat, lon) in degrees on Earth, else (x[, y[, z]])."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        """One float64 array for each axis of the space; NaN for a node with no position."""

    def locate(self, *position: Floats) -> Corners:
        """The cell around each position."""


@dataclass(frozen=True, eq=False)
class Grid:
    kind: str
    axes: Axes
    dims: tuple[Hashable, ...]
    geometries: tuple[Geometry, ...]  # one, or one for each time of a grid that moves
    space: Space

    @property
    def moves(self) -> bool:
        return len(self.geometries) > 1

    def points(self, nodes: Integers, time: int = 0) -> Floats:
        """(n, 3), NaN for a node with no position."""
        geometry = self.geometries[time if self.moves else 0]
        if hasattr(geometry, "points"):  # it has a shorter way to the same
            return geometry.points(nodes)  # type: ignore[no-any-return]
        return self.space.points(*geometry.positions(nodes))
