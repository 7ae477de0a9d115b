"""Cressman's analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.grids.space import Space
from xda.kernels import curves
from xda.methods.base import Method
from xda.methods.successive import SuccessiveCorrection


@dataclass(frozen=True, kw_only=True)
class Cressman(SuccessiveCorrection):
    """increment = Σ w innovation / Σ w, with w = (R² − d²) / (R² + d²) (Cressman 1959).

    radius: R. A list gives successive passes, each correcting the grid that the last one left.
    """

    name: ClassVar[str] = "cressman"

    def _passes(self) -> Sequence[Method]:
        return [self._with(radius=radius) for radius in self._radii()]

    def _weights(self, distance: Floats, space: Space) -> Floats:
        weights = np.empty(distance.shape)
        curves.cressman(distance.ravel(), self._reach(space), weights.reshape(-1))
        return weights
