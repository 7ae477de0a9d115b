"""What ensemble methods share, in the symbols of `xda.kernels.ensemble`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda.arrays import Floats, Integers
from xda.grids.space import Space
from xda.kernels.dense import exact_transform
from xda.kernels.lanes import lane_count
from xda.kernels.products import apply_shared
from xda.kernels.tiles import grid_tiles
from xda.methods.base import Method
from xda.methods.block import Block, Evidence, Layer
from xda.methods.options import FieldOption, check_number
from xda.methods.sweep import sweep
from xda.observations.innovations import Innovations


@dataclass(frozen=True, kw_only=True)
class EnsembleMethod(Method):
    """Without localization, one transform serves every column.

    inflation: multiplies the background's anomalies, everywhere.
    """

    _ensemble: ClassVar[bool] = True

    inflation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.inflation, "inflation", "the factor on anomalies")

    def _fields(self) -> Mapping[str, FieldOption]:
        return {}

    def _member_innovations(self, found: Innovations) -> Floats | None:
        """What the gain multiplies, for each member. None asks for the square-root transform."""
        return None

    def _scaled(self, found: Innovations) -> tuple[Floats, Floats]:
        """S, and d or one such column for each member."""
        scale = 1 / (found.error * np.sqrt(found.background.shape[1] - 1))
        # Differences from one member make equal members' anomalies exactly zero.
        S = found.background - found.background[:, :1]
        S -= S.mean(axis=1, keepdims=True)
        S *= scale[:, None]
        D = self._member_innovations(found)
        return S, found.departure * scale if D is None else D * scale[:, None]

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        transform, freedom = exact_transform(*self._scaled(found))
        shared = {"transform": transform, "figures": np.array([len(found), freedom])}
        return replace(evidence.take(np.arange(0)), shared=shared)

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        return evidence

    def _update(self, block: Block, evidence: Evidence) -> None:
        (layer,) = block.layers()
        if not evidence.shared:
            self._transform(block, layer, None)
            return

        def increments(tiles: Integers, anomalies: Floats) -> Floats:
            if layer.diagnosed:
                layer.record(tiles, *evidence.shared["figures"])
            return apply_shared(evidence.shared["transform"], anomalies)

        self._transform(block, layer, increments)

    def _transform(
        self, block: Block, layer: Layer, increments: Callable[[Integers, Floats], Floats] | None
    ) -> None:
        """Add the increments, if there are any, to all columns, in float64."""

        def work(tiles: Integers) -> None:
            anomalies = layer.anomalies(tiles, np.float64)
            change = increments(tiles, anomalies) if increments else np.zeros_like(anomalies)
            self._finish(layer, tiles, anomalies, change)

        if increments or self._changes_unobserved():
            tiles = grid_tiles(block.points, block.shape, lane_count(np.float64))
            sweep(tiles, layer.rows * block.members, block.threads, work)

    def _changes_unobserved(self) -> bool:
        return self.inflation != 1

    def _finish(self, layer: Layer, tiles: Integers, anomalies: Floats, change: Floats) -> None:
        """Add increments that were computed for anomalies not yet inflated, and are linear in them."""
        if self.inflation != 1:
            change *= self.inflation
            change += anomalies * anomalies.dtype.type(self.inflation - 1)
        layer.add(tiles, change)
