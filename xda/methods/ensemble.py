"""What ensemble methods share, in the symbols of `xda.kernels.ensemble`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from xda.arrays import Floats, Integers
from xda.grids.space import Space
from xda.kernels.dense import exact_transform
from xda.kernels.lanes import lane_count
from xda.kernels.products import apply_shared
from xda.kernels.tiles import grid_tiles
from xda.methods.base import Method
from xda.methods.block import Block, Evidence, Layer
from xda.methods.options import check_number
from xda.methods.sweep import sweep
from xda.observations.innovations import Innovations

# From anomalies (tile, row, member, lane) to their increments.
Increments: TypeAlias = Callable[[Floats], Floats]

# A ready transform is applied to a few rows of many columns at a time: memory is much faster to
# read in long runs, and these rows are still in the cache when their increments are added.
ROWS_AT_ONCE = 24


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
        transform = evidence.shared.get("transform")
        increments = np.zeros_like if transform is None else partial(apply_shared, transform)

        def work(tiles: Integers) -> None:
            self._apply(parts, tiles, np.float64, increments)
            if layer.diagnosed and transform is not None:
                layer.record(tiles, *evidence.shared["figures"])

        if transform is not None or self._changes_unobserved():
            parts = list(layer.split(ROWS_AT_ONCE))
            tiles = grid_tiles(block.points, block.shape, lane_count(np.float64))
            sweep(tiles, parts[0].rows * block.members, block.threads, work)

    def _changes_unobserved(self) -> bool:
        return self.inflation != 1

    def _apply(
        self, parts: Sequence[Layer], tiles: Integers, dtype: DTypeLike, increments: Increments
    ) -> None:
        """Increments are linear in the anomalies, so these are inflated afterwards."""
        for part in parts:
            anomalies = part.anomalies(tiles, dtype)
            change = increments(anomalies)
            if self.inflation != 1:
                change *= self.inflation
                change += anomalies * anomalies.dtype.type(self.inflation - 1)
            part.add(tiles, change)
