"""Successive correction: each increment is a weighted mean of the innovations within a radius."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda import lengths
from xda.arrays import Floats, Integers
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.products import weighted_sums
from xda.kernels.sweep import neighbourhoods, sweep
from xda.kernels.tiles import grid_tiles
from xda.methods.base import Method
from xda.methods.block import Block, Evidence
from xda.observations.innovations import Innovations
from xda.options import AUTO, is_auto


@dataclass(frozen=True, kw_only=True)
class SuccessiveCorrection(Method):
    _needs_errors: ClassVar[bool] = False

    radius: lengths.Length | Sequence[lengths.Length] = AUTO

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is None or not self._radii():
            raise XdaError(f'{self.name} needs a radius, such as radius="300 km", or a list.')
        for radius in self._radii():
            if not is_auto(self.radius):
                lengths.horizontal(radius, "radius")

    def _radii(self) -> list[lengths.Length]:
        return list(self.radius) if np.ndim(self.radius) else [self.radius]  # type: ignore[arg-type, list-item]

    def _reach(self, space: Space) -> float:
        return max(lengths.horizontal(r, "radius", space.has_length_units) for r in self._radii())

    def _check(self, count: int, space: Space) -> None:
        self._reach(space)

    @abstractmethod
    def _weights(self, distance: Floats, space: Space) -> Floats:
        """Zero from the radius on."""

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        # A column of ones gives the sum of the weights in the same product.
        table = np.column_stack([found.value[:, None] - found.background, np.ones(len(found))])
        return replace(evidence, each={"innovations": table})

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        return evidence.around(points, self._reach(space))

    def _update(self, block: Block, evidence: Evidence) -> None:
        (layer,) = block.layers()
        tree, reach = evidence.tree, self._reach(block.space)

        def correct(batch: Integers) -> None:
            for tiles, near in neighbourhoods(tree, block.points, batch, reach):
                if not len(near.index):
                    continue
                weights = self._weights(near.distance, block.space)
                sums = weighted_sums(near, weights, evidence.each["innovations"])
                total = sums[:, -1:]
                increment = sums[:, :-1] / np.where(total > 0, total, 1.0)
                layer.add(tiles, np.repeat(increment[:, None], layer.rows, axis=1))
                if layer.diagnosed:
                    layer.record(tiles, near.counts())

        if len(evidence.rank):
            tiles = grid_tiles(block.points, block.shape, 8)
            sweep(tiles, layer.rows * block.members, block.threads, correct)
        for each in block.fields:
            if each.diagnosis is not None:
                each.diagnosis.dfs[:] = np.nan
