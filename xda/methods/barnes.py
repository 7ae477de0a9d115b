"""Barnes's analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from xda import lengths
from xda.arrays import Floats
from xda.covariance.localization import Localization, Places
from xda.covariance.tapers import SIGMAS_IN_RADIUS
from xda.grids.space import Space
from xda.methods.cressman import SuccessiveCorrection
from xda.methods.families import AnalysisMethod
from xda.options import AUTO, check_count, check_number, is_auto


@dataclass(frozen=True, kw_only=True)
class _Gaussian(Localization):
    """exp(−d² / 2L²) within the radius, where L need not follow from that."""

    length_scale: lengths.Length | None
    narrowing: float  # of L

    def _horizontal(self, distance: Floats, source: Places, site: Places, space: Space) -> Floats:
        radius = source.get("reach", site.get("radius"))
        inside = distance < (np.inf if radius is None else radius)
        scale = (self._reach(space) if radius is None else radius) / SIGMAS_IN_RADIUS
        if self.length_scale is not None:
            scale = lengths.horizontal(self.length_scale, "length_scale", space.has_length_units)
        # The floor keeps a lone far observation from underflowing to 0 / 0.
        return np.exp(np.fmax(-0.5 * (distance / (self.narrowing * scale)) ** 2, -700)) * inside


@dataclass(frozen=True, kw_only=True)
class Barnes(SuccessiveCorrection):
    """Barnes's (1964) analysis.

    The increment is Σ w innovation / Σ w, with w = exp(−d² / 2L²) within the radius. A list of
    radii gives one pass for each, in place of `passes`.

    Parameters
    ----------
    length_scale : float or str, optional
        L. It and the radius follow from each other, as radius = 3.65 L.
    passes : int
        How many corrections are made.
    gamma : float
        Passes after the first use gamma × L², to restore detail.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": ("x", [0.0, 0.0])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.Barnes(length_scale=0.2)).t.values
    array([2., 0.])
    """

    name: ClassVar[str] = "barnes"
    _is_first: ClassVar[bool] = True

    length_scale: lengths.Length | None = None
    passes: int = 2
    gamma: float = 0.3

    def __post_init__(self) -> None:
        check_count(self.passes, "passes")
        check_number(self.gamma, "gamma")
        given = self.localization.radius if isinstance(self.localization, Localization) else AUTO
        if self.length_scale is not None:
            lengths.horizontal(self.length_scale, "length_scale")
            if is_auto(self.radius) and is_auto(given):
                number, unit = lengths.split(self.length_scale, "length_scale")
                radius = number * SIGMAS_IN_RADIUS
                object.__setattr__(self, "radius", f"{radius!r} {unit}" if unit else radius)
        super().__post_init__()

    @cached_property
    def _localization(self) -> Localization:
        narrowing = 1.0 if self._is_first else math.sqrt(self.gamma)
        return _Gaussian(
            **self._limits, taper="gaussian", length_scale=self.length_scale, narrowing=narrowing
        )

    def _passes(self) -> Sequence[AnalysisMethod]:
        if len(self._radii) > 1:
            return [self._with(radius=radius, passes=1) for radius in self._radii]
        return [self, *[self._as(_LaterPass)] * (self.passes - 1)]


class _LaterPass(Barnes):
    _is_first = False
