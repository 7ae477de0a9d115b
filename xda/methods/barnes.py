"""Barnes's analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda import lengths
from xda.arrays import Floats
from xda.covariance.tapers import SIGMAS_IN_RADIUS
from xda.grids.space import Space
from xda.methods.base import Method
from xda.methods.successive import SuccessiveCorrection
from xda.options import check_count, check_number, is_auto


@dataclass(frozen=True, kw_only=True)
class Barnes(SuccessiveCorrection):
    """increment = Σ w innovation / Σ w, with w = exp(−d² / 2L²) within the radius (Barnes 1964).

    radius: where w is cut to zero. A list gives one pass for each, in place of `passes`.
    length_scale: L. Either of the two follows from the other, as radius = 3.65 L.
    passes, gamma: passes after the first use gamma × L², to restore detail.
    """

    name: ClassVar[str] = "barnes"

    length_scale: lengths.Length | None = None
    passes: int = 2
    gamma: float = 0.3

    def __post_init__(self) -> None:
        if self.length_scale is not None:
            lengths.horizontal(self.length_scale, "length_scale")
            if is_auto(self.radius):
                object.__setattr__(self, "radius", _times(self.length_scale, SIGMAS_IN_RADIUS))
        super().__post_init__()
        check_count(self.passes, "passes")
        check_number(self.gamma, "gamma")

    def _passes(self) -> Sequence[Method]:
        first, *others = self._radii()
        if others:
            return [self._with(radius=radius, passes=1) for radius in self._radii()]
        scale = self.length_scale or _times(first, 1 / SIGMAS_IN_RADIUS)
        later = self._with(length_scale=_times(scale, math.sqrt(self.gamma)), passes=1)
        return [self._with(passes=1), *[later] * (self.passes - 1)]

    def _check(self, count: int, space: Space) -> None:
        self._scale(space)

    def _scale(self, space: Space) -> float:
        default = self._reach(space) / SIGMAS_IN_RADIUS
        return lengths.horizontal(
            self.length_scale or default, "length_scale", space.has_length_units
        )

    def _weights(self, distance: Floats, space: Space) -> Floats:
        # The floor keeps a lone far observation from underflowing to 0 / 0.
        exponent = np.maximum(-0.5 * (distance / self._scale(space)) ** 2, -700)
        return np.exp(exponent) * (distance < np.inf)


def _times(length: lengths.Length, factor: float) -> lengths.Length:
    number, unit = lengths.split(length, "A length")
    return f"{number * factor!r} {unit}" if unit else number * factor
