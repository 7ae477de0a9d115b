"""Cressman's analysis, and what successive corrections share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda.arrays import Floats, Integers
from xda.covariance.localization import SEPARATIONS, Localization
from xda.errors import XdaError
from xda.kernels.products import weighted_sums
from xda.kernels.sweep import sweep
from xda.kernels.tiles import grid_tiles
from xda.methods.families import AnalysisMethod, Localizable
from xda.observations.table import Observations
from xda.options import is_auto
from xda.state.block import Block, Layer
from xda.state.space import StateSpace


@dataclass(frozen=True, kw_only=True)
class SuccessiveCorrection(Localizable, AnalysisMethod):
    """Each increment is a weighted mean of the innovations within a radius.

    Parameters
    ----------
    radius : float, str, sequence, mapping or xarray.DataArray
        Where the weight reaches zero. It may go by variable, or be a field. A list gives successive
        passes, each correcting the grid that the last one left. "auto" estimates it.
    """

    _needs_errors: ClassVar[bool] = False
    _reasons: ClassVar[Mapping[str, str]] = {
        "taper": "its own weights are what defines it.",
        "influence": "it corrects each variable with its own observations alone.",
        **dict.fromkeys(
            ("inflation", "covariance", "obs_correlation"),
            'it weighs by distance alone, and knows no errors. Use "oi" or "letkf".',
        ),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        for radius in self._radii[1:]:
            self._with(radius=radius)  # which checks it

    @property
    def _radii(self) -> list[Any]:
        several = not isinstance(self.radius, xr.DataArray | Mapping) and np.ndim(self.radius)
        radii = list(self.radius) if several else [self.radius]
        if not radii or any(each is None or (several and is_auto(each)) for each in radii):
            raise XdaError(f'{self.name} needs a radius, such as radius="300 km", or a list.')
        return radii

    @property
    def _limits(self) -> dict[str, Any]:
        """The options of the first pass's `Localization`."""
        return {"radius": self._radii[0]} | {
            name: getattr(self, name) for name in (*SEPARATIONS, "max_obs")
        }

    def _check(self, count: int, background: StateSpace) -> None:
        for each in self._passes():
            each._localization._horizontal(np.zeros(1), {}, {}, background.space)

    def _prepare(self, observations: Observations) -> Observations:
        # A column of ones gives the sum of the weights in the same product.
        innovations = observations.value[:, None] - observations.predicted
        table = self._localization._placed(observations).only(*self._localization._columns)
        return table.assign(innovations=np.column_stack([innovations, np.ones(len(table))]))

    def _update(self, block: Block, observations: Observations) -> None:
        for layer, near in self._localization._layers(block, observations):
            work = partial(self._correct, layer, block.points, near)
            sweep(
                grid_tiles(block.points, block.shape, 8),
                layer.rows * block.members,
                block.threads,
                work,
            )
        for each in block.fields:
            if each.diagnosis is not None:
                each.diagnosis.dfs[:] = np.nan

    def _correct(
        self, layer: Layer, points: Floats, observations: Observations, batch: Integers
    ) -> None:
        for tiles, near, weights in self._localization._near(observations, points, layer, batch):
            if len(near.index):
                sums = weighted_sums(weights, observations["innovations"])
                increment = sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1.0)
                layer.add(tiles, np.repeat(increment[:, None], layer.rows, axis=1))
                if layer.diagnosed:
                    layer.record(tiles, near.counts())


@dataclass(frozen=True, kw_only=True)
class Cressman(SuccessiveCorrection):
    """Cressman's (1959) analysis.

    The increment is Σ w innovation / Σ w, with w = (R² − d²) / (R² + d²) for the radius R. The
    same curve limits it in the vertical and in time, if those have a radius.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": ("x", [0.0, 0.0])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.Cressman(radius=0.5)).t.values
    array([2., 0.])
    """

    name: ClassVar[str] = "cressman"

    @cached_property
    def _localization(self) -> Localization:
        return Localization(**self._limits, taper="cressman")

    def _passes(self) -> Sequence[AnalysisMethod]:
        return (
            [self] if len(self._radii) == 1 else [self._with(radius=each) for each in self._radii]
        )
