"""What every kind of horizontal grid provides."""

from typing import NamedTuple, Protocol

from xda.arrays import Floats, Integers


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
