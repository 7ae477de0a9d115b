"""Local updates for a forward model's predictions, by the solvers of the LETKF and the EnKF.

S and D are as in `xda.kernels.ensemble`: one innovation asks for the square-root update, one for
each member for the Kalman gain.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from xda import lengths
from xda.arrays import Floats, Integers
from xda.covariance.observation_errors import ObservationErrors
from xda.covariance.tapers import Taper, taper_weights
from xda.grids.space import Space
from xda.kernels.lanes import lane_count
from xda.kernels.search import LEAF, Tree
from xda.kernels.sweep import neighbourhoods
from xda.kernels.tiles import scattered_tiles, spatial_order
from xda.methods.block import Block, Evidence, Field, Workload
from xda.methods.localized import LocalizedMethod, solver_tables
from xda.observations.innovations import Innovations
from xda.pipeline.tasks import available_threads


@dataclass(frozen=True, kw_only=True, eq=False)
class Prescribed(LocalizedMethod):
    """Takes S and D as they are."""

    name: ClassVar[str] = "localization"

    S: Floats
    D: Floats

    def _scaled(self, found: Innovations, errors: ObservationErrors) -> tuple[Floats, Floats]:
        return self.S[found.row], self.D[found.row]


@dataclass(frozen=True)
class Localization(ABC):
    points: Floats  # (observation, 3)
    space: Space
    radius: lengths.Length
    taper: Taper

    @abstractmethod
    def updated(self, X: Floats, members: Integers, S: Floats, D: Floats) -> Floats:
        """The analysis of X, which has a column for each of these members."""

    def method(self, S: Floats, D: Floats, **options: Any) -> Prescribed:
        return Prescribed(S=S, D=D, radius=self.radius, taper=self.taper, **options)

    def updated_at(self, points: Floats, values: Floats, S: Floats, D: Floats) -> Floats:
        """The analysis of values (point or 1, row, N) at each of these points."""
        order = spatial_order(self.points, LEAF)
        tables = solver_tables(S[order], D[order])
        evidence = Evidence(self.points[order], order, self.space.wrap, tables)
        field = Field("", np.broadcast_to(values, (len(points), *values.shape[1:])).T.copy(), {})
        workload, threads = Workload(values.shape[1], 1, np.float64), available_threads()
        block = Block([field], points, (len(points),), self.space, workload, threads)
        self.method(S, D)._update(block, evidence)
        return field.values.T

    @cached_property
    def places(self) -> tuple[Floats, Integers]:
        """The observations' distinct positions, and which of them each has."""
        points, index = np.unique(self.points, axis=0, return_inverse=True)
        return points, index.ravel()

    @cached_property
    def shares(self) -> Floats:
        """How much of an independent analysis each place stands for: 1 / Σ taper."""
        reach = lengths.horizontal(self.radius, "radius", self.space.has_length_units)
        points = self.places[0]
        order = spatial_order(points, LEAF)
        tree, total = Tree(points[order], order, self.space.wrap), np.ones(len(points))
        every = scattered_tiles(points, order, lane_count(np.float64))
        for tiles, near in neighbourhoods(tree, points, every, reach):
            weights = taper_weights(self.taper, near.distance, reach)
            total[tiles[tiles >= 0]] = np.add.reduceat(weights, near.starts[:-1])[tiles >= 0]
        return 1 / np.maximum(total, 1)
